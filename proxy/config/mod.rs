//! From a file as somebody saved it to a typed [`Config`].

mod account;
mod advice;
mod auth;
mod changes;
mod checksum;
mod columns;
mod commands;
mod env_file;
mod fault;
mod files;
mod fill;
mod keep;
mod like;
mod lists;
mod model;
mod presets;
mod routed_lists;
mod rules;
mod secret;
mod source;
mod textual;
mod typing;
mod units;
mod upstream;
mod validate;

pub use auth::{Auth, AuthKind, Sign};
pub use changes::{Changes, Ends};
pub use checksum::Checksum;
pub use columns::{COLUMN, ColumnType};
pub use commands::{Commands, Reading, reading_of};
pub use fault::{Fault, ensure, suggest};
pub use files::Files;
pub use lists::{Lists, Paging};
pub use model::LogLevel;
pub use model::{Caller, Certificate, Config, Jwt, LogFormat, OneOrMany, Priority, Server, Store};
pub use rules::Rules;
pub use secret::{ProxyUrl, Secret};
pub use source::{Source, is_sensitive};
pub use units::{Address, Rate, Size, Span};
pub use upstream::{Budget, Keep, Scope, Tls, Upstream};

use fill::Filling;
use serde_json::{Map, Value};
use std::path::Path;
use typing::typed_or_faults;

pub struct Loaded {
    pub config: Config,
    pub source: Source,
    /// Optional upstreams that were left out, each with the variables that would bring it in.
    pub skipped: Vec<(String, Vec<String>)>,
}

/// The error is ready to print.
pub fn load(path: &Path, files: &mut Files) -> Result<Loaded, String> {
    let remedy = |error| {
        format!("{error}; name a config with --config, or write one with `sluicegate init`")
    };
    let bytes = files
        .read(Path::new(path.file_name().unwrap_or_default()))
        .map_err(remedy)?;
    let (mut source, mut root) = Source::parse(path.display().to_string(), files::decode(&bytes))?;
    let mut filling = fill::fill(&mut root, files);
    source.filled = std::mem::take(&mut filling.filled);
    let mut skipped = Vec::new();
    let mut of_likes = Vec::new();
    if let Some(Value::Object(upstreams)) = root.get_mut("upstreams") {
        skipped = leave_out_unset(upstreams, &mut filling);
        of_likes = like::expand(upstreams, &mut source);
    }
    source.warnings = std::mem::take(&mut filling.warnings);
    let mut faults = filling.into_faults();
    faults.extend(of_likes);
    let config = match read(root) {
        Ok(config) if faults.is_empty() => config,
        other => {
            // A value that could not be filled in is wrong for that reason alone.
            let mut more = other.err().unwrap_or_default();
            more.retain(|new| !faults.iter().any(|old| source.is_same_place(old, new)));
            faults.extend(more);
            return Err(source.explain_all(&faults));
        }
    };
    if config.upstreams.is_empty() {
        let ways = skipped
            .iter()
            .map(|(name, variables)| format!("\n  for {name}, set {}", variables.join(", ")));
        let remedy = if skipped.is_empty() {
            "; add an [upstreams.NAME] table".into()
        } else {
            ways.collect::<String>()
        };
        return Err(source.explain(&Fault::at(
            "",
            format!("there is no upstream to serve{remedy}"),
        )));
    }
    Ok(Loaded {
        config,
        source,
        skipped,
    })
}

/// Takes out the optional upstreams whose variables are unset, and those that are `like` them.
fn leave_out_unset(
    upstreams: &mut Map<String, Value>,
    filling: &mut Filling,
) -> Vec<(String, Vec<String>)> {
    let mut skipped: Vec<(String, Vec<String>)> = Vec::new();
    let written = upstreams.clone();
    loop {
        let before = skipped.len();
        upstreams.retain(|name, table| {
            let key = ["upstreams".into(), name.clone()];
            let model = like::model_of(table);
            let unset = match skipped.iter().find(|(name, _)| Some(&**name) == model) {
                Some((_, variables)) => Some(variables.clone()),
                None if like::is_optional(name, &written) => filling.unset_in(&key),
                None => None,
            };
            let Some(variables) = unset else { return true };
            filling.forget(&key);
            skipped.push((name.clone(), variables));
            false
        });
        if skipped.len() == before {
            return skipped;
        }
    }
}

fn read(mut root: Value) -> Result<Config, Vec<Fault>> {
    let mut faults = Vec::new();
    let mut preset_routes = Vec::new();
    let mut namesakes = Vec::new();
    if let Some(Value::Object(upstreams)) = root.get_mut("upstreams") {
        for (name, table) in upstreams {
            let mut own = routed_lists::unknown_keys(table);
            match presets::expand(table) {
                Ok(routes) => preset_routes.push(routes),
                Err(fault) => own.push(fault),
            }
            faults.extend(
                own.into_iter()
                    .map(|fault| fault.under(&["upstreams", name])),
            );
            namesakes.push(
                table
                    .get_mut("auth")
                    .map(auth::take_namesakes)
                    .unwrap_or_default(),
            );
        }
    }
    let mut config: Config = match typed_or_faults(root) {
        Ok(config) if faults.is_empty() => config,
        other => return Err([faults, other.err().unwrap_or_default()].concat()),
    };
    for (upstream, routes) in config.upstreams.values_mut().zip(preset_routes) {
        upstream.url = upstream
            .url
            .as_ref()
            .map(|url| url.trim().trim_end_matches('/').to_owned());
        upstream.preset_routes = routes.map(typed_or_faults).transpose()?.unwrap_or_default();
    }
    for ((name, upstream), credentials) in config.upstreams.iter_mut().zip(namesakes) {
        for (key, value) in credentials {
            let secret = serde_json::from_value(value)
                .map_err(|error| vec![Fault::at(key, error).under(&["upstreams", name, "auth"])])?;
            upstream.auth.credentials.insert(key.to_owned(), secret);
        }
    }
    Ok(config)
}

impl Loaded {
    /// The config in force as TOML: presets expanded, defaults filled in, secrets hidden.
    pub fn effective(&self) -> Result<String, Box<dyn std::error::Error>> {
        let mut root = serde_json::to_value(toml::Table::try_from(&self.config)?)?;
        fill::each_string(&mut root, &mut Vec::new(), &mut |key, text| {
            let filled = self.source.filled.iter().any(|(at, _)| at == key);
            let credential = matches!(key.as_slice(), [.., table, name]
                if ["headers", "form", "json"].contains(&table.as_str()) && is_sensitive(name) && !text.starts_with('{'));
            if credential || (filled && key.last().is_none_or(|name| name != "url")) {
                *text = secret::HIDDEN.into();
            }
        });
        Ok(toml::to_string(&root)?)
    }
}

pub fn schema() -> String {
    format!("{:#}\n", schemars::schema_for!(Config).to_value())
}

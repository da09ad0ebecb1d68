//! From a file as somebody saved it to a typed [`Config`].

mod account;
mod advice;
mod auth;
mod changes;
mod checksum;
mod columns;
mod commands;
mod fault;
mod files;
mod fill;
mod keep;
mod lists;
mod model;
mod presets;
mod routed_lists;
mod rules;
mod secret;
mod source;
mod textual;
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
pub use model::{Caller, Certificate, Config, Jwt, LogFormat, OneOrMany, Priority, Server, Store};
pub use rules::Rules;
pub use secret::{ProxyUrl, Secret};
pub use source::{Source, is_sensitive};
pub use units::{Address, Rate, Size, Span};
pub use upstream::{Budget, Keep, Scope, Tls, Upstream};

use serde_json::Value;
use std::path::Path;

const NUMBER: &str = "a whole number from 0 up";
const SWITCH: &str = "true or false";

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
    let mut skipped = Vec::new();
    if let Some(Value::Object(upstreams)) = root.get_mut("upstreams") {
        upstreams.retain(|name, table| {
            let optional = table.get("optional") == Some(&Value::Bool(true));
            let unset = optional
                .then(|| filling.take_unset(&["upstreams".into(), name.clone()]))
                .flatten();
            let Some(variables) = unset else { return true };
            skipped.push((name.clone(), variables));
            false
        });
    }
    source.filled = filling.filled;
    let unset = |(key, name)| Fault {
        key,
        message: format!("the environment variable {name} is not set, or is empty"),
    };
    let faults: Vec<Fault> = filling
        .missing
        .into_iter()
        .map(unset)
        .chain(filling.faults)
        .collect();
    if !faults.is_empty() {
        return Err(faults
            .iter()
            .map(|fault| source.explain(fault))
            .collect::<Vec<_>>()
            .join("\n"));
    }
    let config = read(root).map_err(|fault| source.explain(&fault))?;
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

fn read(mut root: Value) -> Result<Config, Fault> {
    let mut preset_routes = Vec::new();
    let mut namesakes = Vec::new();
    if let Some(Value::Object(upstreams)) = root.get_mut("upstreams") {
        for (name, table) in upstreams {
            preset_routes
                .push(presets::expand(table).map_err(|fault| fault.under(&["upstreams", name]))?);
            namesakes.push(
                table
                    .get_mut("auth")
                    .map(auth::take_namesakes)
                    .unwrap_or_default(),
            );
        }
    }
    let mut config: Config = typed(root)?;
    for (upstream, routes) in config.upstreams.values_mut().zip(preset_routes) {
        upstream.url = upstream
            .url
            .as_ref()
            .map(|url| url.trim().trim_end_matches('/').to_owned());
        upstream.preset_routes = routes.map(typed).transpose()?.unwrap_or_default();
    }
    for ((name, upstream), credentials) in config.upstreams.iter_mut().zip(namesakes) {
        for (key, value) in credentials {
            let secret = serde_json::from_value(value)
                .map_err(|error| Fault::at(key, error).under(&["upstreams", name, "auth"]))?;
            upstream.auth.credentials.insert(key.to_owned(), secret);
        }
    }
    Ok(config)
}

/// A number or a switch may be given as text, which is all that `${NAME}` can give.
fn typed<T: serde::de::DeserializeOwned>(mut root: Value) -> Result<T, Fault> {
    loop {
        let error = match serde_path_to_error::deserialize(&root) {
            Ok(typed) => return Ok(typed),
            Err(error) => error,
        };
        let key = error.path().iter().map(|segment| match segment {
            serde_path_to_error::Segment::Seq { index } => index.to_string(),
            other => other.to_string(),
        });
        let fault = Fault {
            key: key.collect(),
            message: reword(&error.inner().to_string()),
        };
        let wants_plain = [NUMBER, SWITCH]
            .iter()
            .any(|kind| fault.message.ends_with(kind));
        let Some(value) = root
            .pointer_mut(&format!("/{}", fault.key.join("/")))
            .filter(|_| wants_plain)
        else {
            return Err(fault);
        };
        let plain = value
            .as_str()
            .and_then(|text| text.to_lowercase().parse::<Value>().ok());
        *value = plain
            .filter(|plain| plain.is_u64() || plain.is_boolean())
            .ok_or(fault)?;
    }
}

/// Puts serde's messages in the file's terms, and drops the values that they quote.
fn reword(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    if message.starts_with("unknown field") {
        format!(
            "unknown key; {}",
            suggest(quoted.next().unwrap_or_default(), quoted)
        )
    } else if message.starts_with("unknown variant") {
        let choices = message
            .rsplit_once(", expected ")
            .unwrap_or_default()
            .1
            .split('`')
            .skip(1)
            .step_by(2);
        format!(
            "unknown value; {}",
            suggest(quoted.next().unwrap_or_default(), choices)
        )
    } else if message.starts_with("missing field") {
        format!("`{}` is missing", quoted.next().unwrap_or_default())
    } else if let Some((_, expected)) = message
        .strip_prefix("invalid ")
        .and_then(|rest| rest.rsplit_once(", expected "))
    {
        let expected = match expected {
            "u16" | "u32" | "u64" | "usize" => NUMBER,
            "a boolean" => SWITCH,
            "a sequence" => {
                "a list in square brackets, or [[double brackets]] around a table's name"
            }
            "path string" => "a path in quotes",
            table if table.starts_with("struct") || table == "a map" => "a table",
            other => other,
        };
        format!("expected {expected}")
    } else {
        message.to_owned()
    }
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

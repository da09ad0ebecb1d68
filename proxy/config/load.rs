//! The steps from a config file to its typed values.

use super::fault::{Fault, Key};
use super::files::{self, Files};
use super::fill::{self, Filling};
use super::model::Config;
use super::source::{Source, is_sensitive};
use super::typing::typed;
use super::unreadable::UnreadableValues;
use super::{compat, like, presets, secret};
use serde_json::{Map, Value};
use std::collections::HashMap;
use std::path::Path;

pub struct Loaded {
    pub config: Config,
    pub source: Source,
    /// Optional upstreams that were left out, each with the variables that would bring it in.
    pub skipped: Vec<(String, Vec<String>)>,
    /// What `config` lacks. Only [`load_readable`] leaves anything here.
    pub unreadable: UnreadableValues,
}

/// Fails if any value cannot be read. The error is ready to print.
pub fn load(path: &Path, files: &mut Files) -> Result<Loaded, String> {
    let loaded = load_readable(path, files)?;
    if !loaded.unreadable.faults.is_empty() {
        return Err(loaded.source.explain_all(&loaded.unreadable.faults));
    }
    Ok(loaded)
}

/// Leaves out the values that cannot be read, so that the rest can still be checked. Fails only if
/// nothing is left to check.
pub fn load_readable(path: &Path, files: &mut Files) -> Result<Loaded, String> {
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
    let mut unreadable = UnreadableValues::default();
    if let Some(Value::Object(upstreams)) = root.get_mut("upstreams") {
        skipped = leave_out_unset(upstreams, &mut filling);
        for fault in like::expand(upstreams, &mut source) {
            unreadable.add_incomplete_upstream(fault);
        }
    }
    source.warnings = std::mem::take(&mut filling.warnings);

    let config = read_values(root, &mut unreadable);
    // A value that could not be filled in is wrong for that reason alone.
    let unfilled = filling.into_faults();
    let is_unfilled = |fault: &Fault| {
        unfilled
            .iter()
            .any(|other| source.is_same_place(other, fault))
    };
    unreadable.faults.0.retain(|fault| !is_unfilled(fault));
    unreadable.faults.0.extend(unfilled);

    let Some(config) = config.filter(|config| !config.upstreams.is_empty()) else {
        if unreadable.faults.is_empty() {
            unreadable.faults.add(no_upstream(&skipped));
        }
        return Err(source.explain_all(&unreadable.faults));
    };
    Ok(Loaded {
        config,
        source,
        skipped,
        unreadable,
    })
}

fn no_upstream(skipped: &[(String, Vec<String>)]) -> Fault {
    let mut message = "there is no upstream to serve".to_owned();
    if skipped.is_empty() {
        message += "; add an [upstreams.NAME] table";
    }
    for (name, variables) in skipped {
        message += &format!("\n  for {name}, set {}", variables.join(", "));
    }
    Fault::at("", message)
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

/// The parts of an upstream's table that serde must not see, and that are put back afterwards.
struct SetAside {
    /// They are kept apart from the user's routes.
    preset_routes: Option<Value>,
    /// Credentials that have the name of a setting.
    credentials: Vec<(&'static str, Value)>,
}

/// Expands the presets, and gives every value its type.
fn read_values(mut root: Value, unreadable: &mut UnreadableValues) -> Option<Config> {
    let mut set_aside = HashMap::new();
    if let Some(Value::Object(upstreams)) = root.get_mut("upstreams") {
        for (name, table) in upstreams {
            let preset_routes = presets::expand(table).unwrap_or_else(|fault| {
                unreadable.add_incomplete_upstream(fault.under(&["upstreams", name]));
                None
            });
            let credentials = table
                .get_mut("auth")
                .map(compat::take_credentials_named_like_settings)
                .unwrap_or_default();
            let parts = SetAside {
                preset_routes,
                credentials,
            };
            set_aside.insert(name.clone(), parts);
        }
    }
    let faults = &mut unreadable.faults;
    let whole = typed::<Config>(root, faults);
    unreadable.removed = whole.removed;
    let mut config = whole.value?;
    for (name, upstream) in &mut config.upstreams {
        if let Some(url) = &mut upstream.url {
            *url = url.trim().trim_end_matches('/').to_owned();
        }
        let Some(parts) = set_aside.remove(name) else {
            continue;
        };
        if let Some(routes) = parts.preset_routes {
            upstream.preset_routes = typed(routes, faults).value.unwrap_or_default();
        }
        for (key, value) in parts.credentials {
            let secret = serde_json::from_value(value).map_err(|error| Fault::at(key, error));
            if let Some(secret) = faults.record_under(&["upstreams", name, "auth"], secret) {
                upstream.auth.credentials.insert(key.to_owned(), secret);
            }
        }
    }
    Some(config)
}

impl Loaded {
    /// The config in force as TOML: presets expanded, defaults filled in, secrets hidden.
    pub fn effective(&self) -> Result<String, Box<dyn std::error::Error>> {
        let mut root = serde_json::to_value(toml::Table::try_from(&self.config)?)?;
        fill::each_string(&mut root, &mut Vec::new(), &mut |key, text| {
            if self.may_be_secret(key, text) {
                *text = secret::HIDDEN.into();
            }
        });
        Ok(toml::to_string(&root)?)
    }

    /// A `Secret` hides itself. This finds the plain strings that may hold a secret all the same.
    fn may_be_secret(&self, key: &Key, text: &str) -> bool {
        /// The tables whose keys the user names.
        const FREE_FORM: [&str; 3] = ["headers", "form", "json"];
        let [.., table, name] = key.as_slice() else {
            return false;
        };
        let is_filled_in = self.source.filled.iter().any(|(at, _)| at == key);
        // A `url` with a password or a query is refused, so it holds no secret.
        if is_filled_in && name != "url" {
            return true;
        }
        let is_placeholder = text.starts_with('{');
        FREE_FORM.contains(&table.as_str()) && is_sensitive(name) && !is_placeholder
    }
}

//! Names the config in force, and says how it differs from the one before.

use crate::admin::Revision;
use crate::clock;
use crate::config::{Config, Files, is_sensitive};
use crate::digest::name_of;
use serde_json::Value;
use std::collections::BTreeMap;

/// The most changed keys that are reported.
const MAX_KEYS: usize = 100;

/// Each key of a config, joined by dots, with presets and defaults included. Secrets are hidden.
type Settings = BTreeMap<String, Setting>;

#[derive(PartialEq)]
struct Setting {
    /// The names of the tables around it, and then its own. A name may hold a dot.
    path: Vec<String>,
    /// As JSON, or empty for a table.
    value: String,
}

/// What the next config will be compared with.
pub struct InForce {
    settings: Settings,
    files: Files,
    pub revision: Revision,
}

impl InForce {
    pub fn first(config: &Config, files: Files) -> InForce {
        let settings = settings_of(&serde_json::to_value(config).unwrap_or_default());
        let revision = Revision {
            hash: hash_of(&settings),
            loaded_at: clock::wall().rfc3339(chrono::SecondsFormat::Secs),
            changed_keys: Vec::new(),
            changed_files: Vec::new(),
        };
        InForce {
            settings,
            files,
            revision,
        }
    }

    /// Returns whether anything has changed. If nothing has, the revision stays as it is.
    pub fn replace(&mut self, config: &Config, files: Files) -> bool {
        let mut next = InForce::first(config, files);
        next.revision.changed_keys = changed_keys(&self.settings, &next.settings);
        next.revision.changed_files = next.files.changed_since(&self.files);
        if next.revision.changed_keys.is_empty() && next.revision.changed_files.is_empty() {
            return false;
        }
        *self = next;
        true
    }
}

fn settings_of(config: &Value) -> Settings {
    let mut settings = Settings::new();
    flatten(Vec::new(), config, &mut settings);
    settings
}

/// A table has an entry of its own too, so that a new table is one change and not one for each key.
fn flatten(path: Vec<String>, value: &Value, settings: &mut Settings) {
    let mut text = String::new();
    if let Value::Object(table) = value {
        for (name, inner) in table {
            let mut inner_path = path.clone();
            inner_path.push(name.clone());
            flatten(inner_path, inner, settings);
        }
    } else {
        text = value.to_string();
    }
    settings.insert(path.join("."), Setting { path, value: text });
}

/// A header or a login's field may hold a credential, and the hash must be no way to test a guess at one.
/// Their names are the user's own, so only the name can say whether to leave the value out.
fn hash_of(settings: &Settings) -> String {
    let mut parts = Vec::new();
    for (key, setting) in settings {
        parts.push(key.as_str());
        let name = key.rsplit('.').next().unwrap_or_default();
        if !is_sensitive(name) {
            parts.push(&setting.value);
        }
    }
    name_of(parts).chars().take(12).collect()
}

/// A table that was added or removed stands for all that is in it.
fn changed_keys(old: &Settings, new: &Settings) -> Vec<String> {
    let all: BTreeMap<&String, &Setting> = old.iter().chain(new).collect();
    let mut changed: Vec<&[String]> = Vec::new();
    for (key, setting) in all {
        let is_in_changed_table = changed.iter().any(|table| setting.path.starts_with(table));
        if old.get(key) != new.get(key) && !is_in_changed_table {
            changed.push(&setting.path);
        }
        if changed.len() == MAX_KEYS {
            break;
        }
    }
    changed.iter().map(|path| path.join(".")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_new_upstream_hides_no_change_to_one_whose_name_begins_with_its_own() {
        let old = json!({ "upstreams": { "fw.paris": { "retries": 1 } } });
        let new = json!({ "upstreams": { "fw": { "retries": 1 }, "fw.paris": { "retries": 2 } } });
        assert_eq!(
            changed_keys(&settings_of(&old), &settings_of(&new)),
            ["upstreams.fw", "upstreams.fw.paris.retries"]
        );
    }
}

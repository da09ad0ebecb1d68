//! Names the config in force, and says how it differs from the one before.

use crate::admin::Revision;
use crate::clock;
use crate::config::{Config, Files, is_sensitive};
use crate::digest::name_of;
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};

const MAX_KEYS: usize = 100;

/// Each key of a config with its value, presets and defaults included. Secrets are hidden.
type Settings = BTreeMap<String, String>;

/// What the next config will be compared with.
pub struct InForce {
    settings: Settings,
    files: Files,
    pub revision: Revision,
}

impl InForce {
    pub fn first(config: &Config, files: Files) -> InForce {
        let mut settings = Settings::new();
        flatten(
            "",
            &serde_json::to_value(config).unwrap_or_default(),
            &mut settings,
        );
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
        let is_same =
            next.revision.changed_keys.is_empty() && next.revision.changed_files.is_empty();
        if !is_same {
            *self = next;
        }
        !is_same
    }
}

/// A table has an entry of its own too, so that a new table is one change and not one for each key.
fn flatten(key: &str, value: &Value, settings: &mut Settings) {
    let Value::Object(table) = value else {
        settings.insert(key.to_owned(), value.to_string());
        return;
    };
    settings.insert(key.to_owned(), String::new());
    for (name, value) in table {
        let dot = if key.is_empty() { "" } else { "." };
        flatten(&format!("{key}{dot}{name}"), value, settings);
    }
}

/// A header or a login's field may hold a credential, and the hash must be no way to test a guess at one.
fn hash_of(settings: &Settings) -> String {
    let mut parts = Vec::new();
    for (key, value) in settings {
        parts.push(key.as_str());
        if !is_sensitive(key.rsplit('.').next().unwrap_or_default()) {
            parts.push(value);
        }
    }
    name_of(parts).chars().take(12).collect()
}

fn changed_keys(old: &Settings, new: &Settings) -> Vec<String> {
    let all: BTreeSet<&String> = old.keys().chain(new.keys()).collect();
    let mut changed: Vec<String> = Vec::new();
    for key in all {
        let is_within = |table: &String| {
            key.strip_prefix(table)
                .is_some_and(|rest| rest.starts_with('.'))
        };
        if old.get(key) != new.get(key) && !changed.iter().any(is_within) {
            changed.push(key.clone());
        }
        if changed.len() == MAX_KEYS {
            break;
        }
    }
    changed
}

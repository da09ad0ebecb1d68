//! `like = "NAME"`: an upstream takes the keys that it lacks from another.

use super::fault::{Fault, Key, ensure, suggest};
use super::source::Source;
use serde_json::{Map, Value};

/// These say which device an upstream is, so they are never taken over.
const OWN_KEYS: [&str; 4] = [
    "url",
    "tls.pin_sha256",
    "auth.tls.pin_sha256",
    "budget.name",
];

/// The upstream that `table` is like.
pub fn model_of(table: &Value) -> Option<&str> {
    table.get("like")?.as_str()
}

/// What `optional` will be for the upstream `name`, once its table is complete.
pub fn is_optional(name: &str, written: &Map<String, Value>) -> bool {
    let models = models_of(name, written).unwrap_or_default();
    let mut names = std::iter::once(name).chain(models);
    names.find_map(|name| written[name].get("optional")) == Some(&Value::Bool(true))
}

/// Completes each table in place. A table that cannot be completed is emptied, as all else about it would be wrong too.
pub fn expand(upstreams: &mut Map<String, Value>, source: &mut Source) -> Vec<Fault> {
    let written = upstreams.clone();
    let mut faults = Vec::new();
    for (name, table) in upstreams {
        let models = match models_of(name, &written) {
            Ok(models) => models,
            Err(fault) => {
                faults.push(fault.under(&["upstreams", name]));
                *table = Map::new().into();
                continue;
            }
        };
        for model in models {
            let mut taken = Vec::new();
            take_missing(table, &written[model], &mut Vec::new(), &mut taken);
            for key in taken {
                let under = |name: &str| [&["upstreams".into(), name.into()], &key[..]].concat();
                source.note_copy(&under(model), &under(name));
            }
        }
    }
    faults
}

/// The upstream that `name` is like, the one that this is like, and so on.
fn models_of<'a>(name: &str, written: &'a Map<String, Value>) -> Result<Vec<&'a str>, Fault> {
    let own = &written[name];
    let mut models = Vec::new();
    let mut table = own;
    while let Some(model) = model_of(table) {
        let Some(next) = written.get(model) else {
            let hint = suggest(model, written.keys().map(String::as_str));
            let message = format!("there is no upstream `{model}`; {hint}");
            return Err(Fault::at("like", message));
        };
        ensure(
            !models.contains(&model),
            "like",
            "this leads in a circle; write one of these upstreams out",
        )?;
        // It would otherwise send the model's credentials to the preset's address.
        ensure(
            own.get("url").is_some() || next.get("url").is_none(),
            "url",
            "this is missing, and `like` does not take it over",
        )?;
        models.push(model);
        table = next;
    }
    Ok(models)
}

/// `taken` gets the key of each value that is copied.
fn take_missing(table: &mut Value, model: &Value, key: &mut Key, taken: &mut Vec<Key>) {
    let (Value::Object(table), Value::Object(model)) = (table, model) else {
        return;
    };
    for (name, value) in model {
        key.push(name.clone());
        let is_own = OWN_KEYS.contains(&key.join(".").as_str());
        if !is_own && !table.contains_key(name) {
            taken.push(key.clone());
            let start = if value.is_object() {
                Map::new().into()
            } else {
                value.clone()
            };
            table.insert(name.clone(), start);
        }
        if let Some(own) = table.get_mut(name) {
            take_missing(own, value, key, taken);
        }
        key.pop();
    }
}

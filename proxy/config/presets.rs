//! Lays an upstream's table over the preset that it names.

use super::fault::{Fault, suggest};
use super::units::Rate;
use serde_json::Value;

/// Name and text of every file in `config/presets/`, gathered by the build script.
const PRESETS: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/presets.rs"));

/// The user's lists add to these, so that naming one more path does not lift the preset's.
const PROTECTIONS: [&str; 4] = [
    "/deny",
    "/cache/never",
    "/auth/login/aliases",
    "/auth/owner_paths",
];

/// Expands `upstream` in place, and returns the preset's routes, which are kept apart from the user's.
pub fn expand(upstream: &mut Value) -> Result<Option<Value>, Fault> {
    let given = match upstream.get("preset") {
        Some(Value::String(name)) => name.trim().to_lowercase().replace(['_', ' '], "-"),
        Some(Value::Number(number)) => number.to_string(),
        _ => return Ok(None),
    };
    let Some((name, text)) = PRESETS.iter().find(|(name, _)| *name == given) else {
        let containing: Vec<&str> = PRESETS
            .iter()
            .map(|(name, _)| *name)
            .filter(|name| name.contains(&given))
            .collect();
        let hint = match containing.as_slice() {
            [_, _, ..] => format!("it could mean `{}`", containing.join("` or `")),
            _ => suggest(&given, PRESETS.iter().map(|(name, _)| *name)),
        };
        return Err(Fault::at(
            "preset",
            format!("there is no preset `{given}`; {hint}"),
        ));
    };
    let mut table: Value = toml::from_str(text).map_err(|error| Fault::at("preset", error))?;
    let routes = table
        .as_object_mut()
        .and_then(|table| table.shift_remove("routes"));
    for pointer in PROTECTIONS {
        if let (Some(Value::Array(preset)), Some(Value::Array(own))) =
            (table.pointer(pointer), upstream.pointer_mut(pointer))
        {
            own.extend(preset.iter().cloned());
        }
    }
    overlay(&mut table, upstream.take());
    table["preset"] = (*name).into();
    *upstream = table;
    Ok(routes)
}

/// The `budget.limits` of the preset with this name.
pub fn limits_of(preset: &str) -> Vec<Rate> {
    let found = PRESETS.iter().find(|(name, _)| *name == preset);
    let table: Value = found
        .and_then(|(_, text)| toml::from_str(text).ok())
        .unwrap_or_default();
    serde_json::from_value(table["budget"]["limits"].clone()).unwrap_or_default()
}

fn overlay(base: &mut Value, over: Value) {
    match (base, over) {
        (Value::Object(base), Value::Object(over)) => {
            for (key, value) in over {
                overlay(base.entry(key).or_insert(Value::Null), value);
            }
        }
        (base, over) => *base = over,
    }
}

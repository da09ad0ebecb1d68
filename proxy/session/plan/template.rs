//! Fills in the `{name}` placeholders of a login's description.

use serde_json::Value;

/// Replaces each `{name}` that `lookup` knows.
pub fn fill(template: &str, mut lookup: impl FnMut(&str) -> Option<String>) -> String {
    let mut out = String::new();
    let mut rest = template;
    while let Some((before, after)) = rest.split_once('{') {
        out.push_str(before);
        let found = after.split_once('}').filter(|(name, _)| {
            !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_')
        });
        let (text, after) = found
            .and_then(|(name, after)| Some((lookup(name)?, after)))
            .unwrap_or(("{".to_owned(), after));
        out.push_str(&text);
        rest = after;
    }
    out + rest
}

/// Fills every string. One that is nothing but a placeholder takes the type of its value.
pub fn fill_json(template: &Value, lookup: &impl Fn(&str) -> Option<Value>) -> Value {
    match template {
        Value::String(text) => {
            let whole = text
                .strip_prefix('{')
                .and_then(|rest| rest.strip_suffix('}'))
                .and_then(lookup);
            let as_text = |name: &str| {
                lookup(name).map(|value| value.as_str().map_or(value.to_string(), str::to_owned))
            };
            whole.unwrap_or_else(|| fill(text, as_text).into())
        }
        Value::Array(items) => items.iter().map(|item| fill_json(item, lookup)).collect(),
        Value::Object(table) => table
            .iter()
            .map(|(key, item)| (key.clone(), fill_json(item, lookup)))
            .collect(),
        other => other.clone(),
    }
}

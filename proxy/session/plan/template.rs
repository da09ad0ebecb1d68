//! Fills in the `{name}` placeholders of a login's description.

use serde_json::Value;

/// The placeholder for the session's token, in a logout's path.
pub const TOKEN: &str = "token";
/// The placeholder for the newest refresh token, in a login's form.
pub const REFRESH_TOKEN: &str = "refresh_token";

/// `name` as it is written in a template.
pub fn placeholder(name: &str) -> String {
    format!("{{{name}}}")
}

/// Replaces each `{name}` that `lookup` knows. What is filled in is not searched again.
pub fn fill(template: &str, mut lookup: impl FnMut(&str) -> Option<String>) -> String {
    let mut out = String::new();
    let mut rest = template;
    while let Some((before, after_brace)) = rest.split_once('{') {
        out.push_str(before);
        if let Some((name, after_name)) = after_brace.split_once('}')
            && is_name(name)
            && let Some(value) = lookup(name)
        {
            out.push_str(&value);
            rest = after_name;
        } else {
            out.push('{');
            rest = after_brace;
        }
    }
    out + rest
}

fn is_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || c == '_')
}

/// Fills every string in `template`. A string that is nothing but a placeholder takes the JSON type
/// of the placeholder's value.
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

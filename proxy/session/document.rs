//! Parses the small body of a login's reply or an error, and finds its fields by dotted paths.

use serde_json::Value;

/// Reads JSON, with or without a byte-order mark. Any other body becomes one string.
pub fn parse(bytes: &[u8]) -> Value {
    let (text, ..) = encoding_rs::UTF_8.decode(bytes);
    let text = text.trim();
    match serde_json::from_str(text) {
        // A bare token of digits must keep every one of them.
        Ok(Value::Number(_)) | Err(_) => text.into(),
        Ok(value) => value,
    }
}

/// As [`parse`], but it also knows the form with which some OAuth servers answer.
pub fn parse_login(bytes: &[u8]) -> Value {
    let body = parse(bytes);
    let text = body.as_str().unwrap_or_default();
    let pairs = form_urlencoded::parse(text.as_bytes()).into_owned();
    // Base64 ends in `=`, and is no form.
    if text.trim_end_matches('=').contains('=') && !text.starts_with('<') {
        return pairs.collect();
    }
    body
}

/// The value at a dotted path. The empty path is the whole body, and a number picks from an array.
pub fn field<'a>(body: &'a Value, path: &str) -> Option<&'a Value> {
    body.pointer(&pointer(path))
}

/// A dotted path as a JSON pointer (RFC 6901).
pub fn pointer(path: &str) -> String {
    path.split('.')
        .filter(|name| !name.is_empty())
        .map(|name| format!("/{}", name.replace('~', "~0").replace('/', "~1")))
        .collect()
}

/// A string, number or boolean as text.
pub fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

/// A number, which some vendors write as a string.
pub fn number(value: &Value) -> Option<f64> {
    value
        .as_f64()
        .or_else(|| value.as_str()?.trim().parse().ok())
}

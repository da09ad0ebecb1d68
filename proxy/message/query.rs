//! Reads and edits a query while leaving the rest of it byte for byte as it was.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use std::borrow::Cow;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~')
    .remove(b'@');

pub fn path_of(target: &str) -> &str {
    target.split_once('?').map_or(target, |(path, _)| path)
}

pub fn encode(text: &str) -> Cow<'_, str> {
    utf8_percent_encode(text, RESERVED).into()
}

/// Each raw `name=value` of a target, with its decoded name.
pub fn pairs(target: &str) -> impl Iterator<Item = (Cow<'_, str>, &str)> {
    let query = target.split_once('?').map_or("", |(_, query)| query);
    query
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| {
            let name = pair.split_once('=').map_or(pair, |(name, _)| name);
            (percent_decode_str(name).decode_utf8_lossy(), pair)
        })
}

/// The decoded value of the first parameter with the name `wanted`.
pub fn get(target: &str, wanted: &str) -> Option<String> {
    let (_, pair) = pairs(target).find(|(name, _)| name == wanted)?;
    form_urlencoded::parse(pair.as_bytes())
        .next()
        .map(|(_, value)| value.into_owned())
}

/// `target` without the parameters whose names are `unwanted`.
pub fn without(target: &str, unwanted: impl Fn(&str) -> bool) -> Cow<'_, str> {
    if !pairs(target).any(|(name, _)| unwanted(&name)) {
        return target.into();
    }
    let mut rest = path_of(target).to_owned();
    for (name, pair) in pairs(target) {
        if !unwanted(&name) {
            push_raw(&mut rest, pair);
        }
    }
    rest.into()
}

/// Appends a `name=value` that is already encoded.
pub fn push_raw(target: &mut String, pair: &str) {
    match target.split_once('?') {
        None => target.push('?'),
        Some((_, query)) if query.is_empty() || query.ends_with('&') => {}
        Some(_) => target.push('&'),
    }
    target.push_str(pair);
}

/// Appends a parameter, and encodes its name and value.
pub fn push(target: &mut String, name: &str, value: impl ToString) {
    push_raw(
        target,
        &format!("{}={}", encode(name), encode(&value.to_string())),
    );
}

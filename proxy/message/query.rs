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

pub fn get(target: &str, wanted: &str) -> Option<String> {
    let (_, pair) = pairs(target).find(|(name, _)| name == wanted)?;
    form_urlencoded::parse(pair.as_bytes())
        .next()
        .map(|(_, value)| value.into_owned())
}

pub fn without(target: &str, unwanted: impl Fn(&str) -> bool) -> Cow<'_, str> {
    if !pairs(target).any(|(name, _)| unwanted(&name)) {
        return target.into();
    }
    let mut kept = path_of(target).to_owned();
    pairs(target)
        .filter(|(name, _)| !unwanted(name))
        .for_each(|(_, pair)| push_raw(&mut kept, pair));
    kept.into()
}

pub fn push_raw(target: &mut String, pair: &str) {
    if !target.contains('?') {
        target.push('?');
    } else if !target.ends_with('&') && path_of(target).len() + 1 < target.len() {
        target.push('&');
    }
    target.push_str(pair);
}

pub fn push(target: &mut String, name: &str, value: impl ToString) {
    push_raw(
        target,
        &format!("{}={}", encode(name), encode(&value.to_string())),
    );
}

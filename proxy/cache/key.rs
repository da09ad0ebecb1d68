//! What makes two requests the same to the cache.

use super::entry::selecting;

use crate::message::fields;
use http::{HeaderMap, HeaderName};
use std::hash::BuildHasher;
use std::str::FromStr;

/// One of `cache.key_headers`.
pub struct KeyHeader {
    name: HeaderName,
    /// With any other value, the header selects nothing.
    only: Option<String>,
}

impl FromStr for KeyHeader {
    type Err = http::header::InvalidHeaderName;

    fn from_str(text: &str) -> Result<KeyHeader, Self::Err> {
        let (name, only) = text
            .split_once(':')
            .map_or((text, None), |(name, value)| (name, Some(value.trim())));
        Ok(KeyHeader {
            name: name.trim().parse()?,
            only: only.map(str::to_owned),
        })
    }
}

impl KeyHeader {
    pub fn selects(&self, headers: &HeaderMap) -> bool {
        let Some(only) = &self.only else {
            return headers.contains_key(&self.name);
        };
        let mut values =
            fields::members(headers, &self.name).filter_map(|member| member.split(';').next());
        values.any(|value| value.trim().eq_ignore_ascii_case(only))
    }
}

pub fn key(
    namespace: &str,
    form: char,
    target: &str,
    key_headers: &[KeyHeader],
    headers: &HeaderMap,
) -> String {
    let mut key = String::with_capacity(namespace.len() + target.len() + 2);
    key.push_str(namespace);
    key.push(form);
    key.push_str(target);
    // Neither a target nor a header can hold a line break, so no two requests share a key by accident.
    for (index, header) in key_headers
        .iter()
        .enumerate()
        .filter(|(_, header)| header.selects(headers))
    {
        key.push_str(&format!(
            "\n{index}:{}",
            selecting(headers, header.name.as_str()).unwrap_or_default()
        ));
    }
    key
}

/// Equal for requests whose headers could not make a vendor treat them differently.
pub fn header_hash(headers: &HeaderMap) -> u64 {
    let is_incidental = |name: &str| {
        let tracing = [
            "x-request-id",
            "traceparent",
            "tracestate",
            "baggage",
            "b3",
            "x-correlation-id",
        ];
        let for_the_cache = [
            "cache-control",
            "pragma",
            "if-none-match",
            "if-modified-since",
            "if-range",
            "range",
        ];
        tracing.contains(&name) || for_the_cache.contains(&name) || name.starts_with("x-b3-")
    };
    let lines = headers
        .iter()
        .filter(|(name, _)| !is_incidental(name.as_str()));
    lines
        .map(|line| foldhash::quality::FixedState::default().hash_one(line))
        .fold(0, u64::wrapping_add)
}

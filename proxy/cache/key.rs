//! What makes two requests the same to the cache.

use super::vary;
use crate::message::fields;
use http::{HeaderMap, HeaderName};
use std::hash::BuildHasher;
use std::str::FromStr;

/// One of `cache.key_headers`, written as `Name` or `Name: value`.
pub struct KeyHeader {
    name: HeaderName,
    /// With any other value, the header selects nothing.
    only: Option<String>,
}

impl FromStr for KeyHeader {
    type Err = http::header::InvalidHeaderName;

    fn from_str(text: &str) -> Result<KeyHeader, Self::Err> {
        let (name, only) = match text.split_once(':') {
            Some((name, value)) => (name, Some(value.trim())),
            None => (text, None),
        };
        Ok(KeyHeader {
            name: name.trim().parse()?,
            only: only.map(str::to_owned),
        })
    }
}

impl KeyHeader {
    /// Whether a request with `headers` gets a key of its own for this header.
    pub fn selects(&self, headers: &HeaderMap) -> bool {
        let Some(only) = &self.only else {
            return headers.contains_key(&self.name);
        };
        let mut values =
            fields::members(headers, &self.name).filter_map(|member| member.split(';').next());
        values.any(|value| value.trim().eq_ignore_ascii_case(only))
    }
}

/// The key of a request, apart from its user. Keys are stored, so their layout must stay as it is.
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
    for (index, header) in key_headers.iter().enumerate() {
        if header.selects(headers) {
            let value = vary::value_of(headers, header.name.as_str()).unwrap_or_default();
            key.push_str(&format!("\n{index}:{value}"));
        }
    }
    key
}

/// Equal for requests whose headers could not make a vendor treat them differently. The hashes of the lines
/// are added up, so their order does not matter. Replicas compare the result, so the hasher has no random seed.
pub fn header_hash(headers: &HeaderMap) -> u64 {
    headers
        .iter()
        .filter(|(name, _)| !is_incidental(name.as_str()))
        .map(|line| foldhash::quality::FixedState::default().hash_one(line))
        .fold(0, u64::wrapping_add)
}

/// Whether a header only traces the request, or is one that the cache acts on itself.
fn is_incidental(name: &str) -> bool {
    const TRACING: [&str; 6] = [
        "x-request-id",
        "traceparent",
        "tracestate",
        "baggage",
        "b3",
        "x-correlation-id",
    ];
    const FOR_THE_CACHE: [&str; 6] = [
        "cache-control",
        "pragma",
        "if-none-match",
        "if-modified-since",
        "if-range",
        "range",
    ];
    TRACING.contains(&name) || name.starts_with("x-b3-") || FOR_THE_CACHE.contains(&name)
}

//! Which requests a reply with `Vary` is for (RFC 9111 section 4.1).

use crate::message::fields;
use http::{HeaderMap, header};

/// The request headers that a reply varies by, each with the value that one request has for it.
pub type Variant = Vec<(String, Option<String>)>;

/// A request header as `Vary` compares it: its lines joined, and the spaces around commas dropped.
pub fn value_of(request: &HeaderMap, name: &str) -> Option<String> {
    let lines: Vec<_> = request
        .get_all(name)
        .iter()
        .map(|line| line.as_bytes().escape_ascii().to_string())
        .collect();
    if lines.is_empty() {
        return None;
    }
    let members: Vec<&str> = lines
        .iter()
        .flat_map(|line| fields::split_unquoted(line, ','))
        .map(str::trim)
        .collect();
    Some(members.join(","))
}

/// Whether `request` has the values of `variant`.
pub fn selects(request: &HeaderMap, variant: &Variant) -> bool {
    variant
        .iter()
        .all(|(name, value)| value_of(request, name) == *value)
}

/// Whether a reply says `Vary: *`, and so is for no other request than the one that fetched it.
pub fn is_star(reply: &HeaderMap) -> bool {
    fields::members(reply, header::VARY).any(|name| name == "*")
}

//! Carries over the entries that an earlier release has stored.

use super::entry::{Entry, Facts};

/// An earlier release stored the vendor's rate headers among an entry's other headers, where a hit would
/// repeat an old budget. This moves `rate_headers`, which were found there, to the entry's facts.
pub fn with_rate_headers_apart(entry: Entry, rate_headers: Vec<(String, String)>) -> Entry {
    if rate_headers.is_empty() {
        return entry;
    }
    let facts = Facts {
        rate_headers,
        ..entry.facts.clone()
    };
    entry.relabelled(entry.head.headers.clone(), facts)
}

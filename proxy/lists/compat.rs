//! Carries over what earlier releases stored.

use super::render::slice::PagingFacts;
use super::version::KeptFacts;

/// Earlier releases left the status out of a label where it could only be this.
pub const UNSTATED_STATUS: u16 = 200;

/// Where a stored list has its items, if its label does not say. Earlier releases said so only for a kept list, or
/// for a list that pages can be cut from.
pub fn items_at(kept: Option<&KeptFacts>, paging: Option<&PagingFacts>) -> Option<String> {
    match kept {
        Some(kept) => Some(kept.items_at.clone()),
        None => paging.map(|paging| paging.items_at().to_owned()),
    }
}

/// A stored version's number, if its label has none. Earlier releases numbered only a kept list's versions.
pub fn number(kept: Option<&KeptFacts>) -> u64 {
    kept.map_or(0, |kept| kept.number)
}

/// Earlier releases made a key of the target as it was written. `None` if that gives the same key as `canonical`.
pub fn earlier_key(
    target: &str,
    canonical: &str,
    key_of: impl Fn(&str) -> String,
) -> Option<String> {
    if target == canonical {
        return None;
    }
    Some(key_of(target))
}

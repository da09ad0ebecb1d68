//! A *pair* is a parameter as `lists.changes` writes it, such as `sort=-updated_at`.

use crate::clock::{self, WallTime};
use crate::message::query;
use chrono::SecondsFormat;
use std::time::Duration;

/// A range ends this long after now, whatever the vendor's clock says.
const FAR: Duration = Duration::from_secs(366 * 86_400);

/// The parameter `pair`, with its range filled in to select all from `since` on.
pub fn range_since(pair: &str, since: WallTime) -> String {
    let time = |at: WallTime| at.rfc3339(SecondsFormat::Secs);
    pair.replace("{since}", &time(since))
        .replace("{until}", &time(clock::wall().max(since) + FAR))
}

pub fn name_in(pair: &str) -> &str {
    pair.split('=').next().unwrap_or_default()
}

/// Whether `target` has the parameter with just that value.
pub fn has_pair(target: &str, pair: &str) -> bool {
    pair.split_once('=')
        .is_some_and(|(name, value)| query::get(target, name).as_deref() == Some(value))
}

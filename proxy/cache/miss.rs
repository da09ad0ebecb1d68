//! Why a read was not answered from the cache, and whether its reply was stored.
//!
//! The reason is noted in the request's context as it becomes known. `Cache-Status` and the log show it.

use super::entries::Found;
use super::entry::Entry;
use super::{Cache, CacheResponse, Outcome, Read};
use crate::message::{names, value};
use std::sync::Arc;

impl Cache {
    /// As [`Cache::stored`], and notes why if there is nothing.
    pub fn look_up(&self, read: &Read) -> Option<Arc<Entry>> {
        let reason = match self.entries.find(&read.key, &read.call.headers) {
            Found::Entry(entry) if self.is_valid(entry.facts.generation, read) => {
                tracing::debug!(id = read.context.id(), verdict = ?read.judge(&entry), "the cache has a reply");
                return Some(entry);
            }
            Found::Entry(_) => "outdated",
            Found::Others(_) => "other-variant",
            Found::Unshared(_) | Found::Nothing => "absent",
        };
        tracing::debug!(id = read.context.id(), reason, "the cache has no reply");
        read.context.note_miss(|miss| miss.reason = Some(reason));
        None
    }
}

pub fn note_stored(read: &Read) {
    tracing::debug!(id = read.context.id(), "the reply is stored");
    read.context.note_miss(|miss| miss.stored = Some(true));
}

pub fn note_unstored(read: &Read, reason: &'static str) {
    tracing::debug!(id = read.context.id(), reason, "the reply is not stored");
    read.context.note_miss(|miss| {
        miss.reason = Some(reason);
        miss.stored = Some(false);
    });
}

/// Adds `detail` and `stored` to the `Cache-Status` of a read that has fetched its own reply.
pub fn add_to_status(served: &mut CacheResponse, read: &Read) {
    if !matches!(
        served.outcome,
        Outcome::Miss | Outcome::Expired | Outcome::Declined
    ) {
        return;
    }
    let miss = read.context.miss();
    let Some(is_stored) = miss.stored else {
        return;
    };
    let mut status = String::with_capacity(64);
    status.push_str(served.outcome.cache_status());
    if let Some(reason) = miss.reason {
        status.extend(["; detail=", reason]);
    }
    status.push_str(if is_stored { "; stored" } else { "; stored=?0" });
    // Lines before the last are those of the vendor's own caches.
    let mut fields = served.response.fields.iter_mut();
    if let Some((_, own)) = fields.rfind(|(name, _)| *name == names::CACHE_STATUS) {
        *own = value(status);
    }
}

//! Why a read was not answered from the cache, and whether its reply was stored.
//!
//! The reason is noted in the request's context as it becomes known. `Cache-Status` and the log show it.

use super::outcome::CacheOutcome;
use super::request::Read;
use crate::message::{Response, names, value};

pub fn note_not_found(read: &Read, reason: &'static str) {
    tracing::debug!(id = read.context.id(), reason, "the cache has no reply");
    read.context.note_miss(|miss| miss.reason = Some(reason));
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
pub fn add_to_status(response: &mut Response, outcome: CacheOutcome, read: &Read) {
    if !matches!(
        outcome,
        CacheOutcome::Miss | CacheOutcome::Expired | CacheOutcome::Declined
    ) {
        return;
    }
    let miss = read.context.miss();
    let Some(is_stored) = miss.stored else {
        return;
    };
    let mut status = String::with_capacity(64);
    status.push_str(outcome.cache_status());
    if let Some(reason) = miss.reason {
        status.extend(["; detail=", reason]);
    }
    status.push_str(if is_stored { "; stored" } else { "; stored=?0" });
    // Lines before the last are those of the vendor's own caches.
    let mut fields = response.fields.iter_mut();
    if let Some((_, own)) = fields.rfind(|(name, _)| *name == names::CACHE_STATUS) {
        *own = value(status);
    }
}

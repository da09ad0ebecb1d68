//! Which stopped walk a run may go on from. No I/O.

use super::reader::WalkReader;
use crate::clock::{self, Moment};
use http::HeaderMap;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

/// How long a paused walk may be taken up. It counts from the walk's latest page, so that retries
/// which get nowhere do not prolong it.
pub const LIFE: Duration = Duration::from_secs(600);

/// What a run demands of a stopped walk before it goes on from there.
pub struct Resumption<'a> {
    /// The key under which the pages are stored.
    pub key: String,
    /// The cache's generation, for a walk that begins now.
    pub generation: u64,
    /// Whether no write has outdated what was read at a generation.
    pub is_valid: &'a (dyn Fn(u64) -> bool + Sync),
    /// The walk must have begun after this.
    pub not_before: Moment,
    /// How long after its latest page a walk may be taken up.
    pub life: Duration,
    /// Set once another replica goes on from the stored pages.
    pub lost_lease: &'a AtomicBool,
}

/// A paused walk.
pub struct PausedWalk {
    reader: Box<WalkReader>,
    key: String,
}

impl Resumption<'_> {
    /// For a walk that `began` at `generation`, and whose latest page came at `advanced`.
    pub fn allows(&self, generation: u64, began: Moment, advanced: Moment) -> bool {
        let now = clock::now();
        let began_in_time = self.not_before < began && began <= now;
        let has_expired = now >= advanced + self.life;
        if !began_in_time || has_expired {
            return false;
        }
        (self.is_valid)(generation)
    }
}

impl PausedWalk {
    pub fn new(reader: Box<WalkReader>, resumption: &Resumption) -> PausedWalk {
        PausedWalk {
            reader,
            key: resumption.key.clone(),
        }
    }

    pub fn weight(&self) -> usize {
        self.reader.weight()
    }

    /// `None` unless the pages are still good, and would have been the same for `request`.
    pub fn take_up(self, resumption: &Resumption, request: &HeaderMap) -> Option<Box<WalkReader>> {
        let reader = self.reader;
        let is_good = resumption.allows(reader.feed.generation, reader.began(), reader.advanced());
        let is_same_list = self.key == resumption.key && reader.feed.suits(request);
        if is_good && is_same_list {
            Some(reader)
        } else {
            None
        }
    }
}

//! Walks that nobody is waiting for, kept so that the next request goes on from there.

use super::walk::reader::Reader;
use crate::clock;
use moka::sync::Cache;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

/// Counted from a walk's latest page, so that retries which get nowhere do not keep it.
pub const LIFE: Duration = Duration::from_secs(600);

/// By the list's key, for all upstreams.
#[derive(Clone)]
pub struct PausedWalks(Cache<String, Arc<Paused>>);

struct Paused {
    reader: Mutex<Option<Reader>>,
    /// The cache's generation when the walk was last known to be good.
    generation: u64,
    bytes: usize,
}

/// Under what a walk may pause, and which paused walk will do.
pub struct Resumption<'a> {
    pub key: &'a str,
    pub generation: u64,
    /// Whether no write has outdated what was read at a generation.
    pub is_valid: &'a (dyn Fn(u64) -> bool + Sync),
    /// How old the caller lets the oldest page be.
    pub max_age: Duration,
}

impl PausedWalks {
    /// Their pages count against `max_buffered`, so they may take only a quarter of it.
    pub fn new(max_buffered: usize) -> PausedWalks {
        let weigh = |key: &String, paused: &Arc<Paused>| {
            u32::try_from(key.len() + paused.bytes).unwrap_or(u32::MAX)
        };
        let cache = Cache::builder()
            .max_capacity(max_buffered as u64 / 4)
            .weigher(weigh)
            .time_to_live(LIFE);
        PausedWalks(
            cache
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .build(),
        )
    }

    pub(super) fn take(&self, resumption: &Resumption) -> Option<Reader> {
        let paused = self.0.remove(resumption.key)?;
        let reader = paused.reader.lock().take()?;
        let now = clock::now();
        let is_recent = now < reader.advanced() + LIFE && now < reader.began() + resumption.max_age;
        (is_recent && (resumption.is_valid)(paused.generation)).then_some(reader)
    }

    pub(super) fn keep(&self, key: String, generation: u64, reader: Reader) {
        let bytes = reader.weight();
        self.0.insert(
            key,
            Arc::new(Paused {
                reader: Mutex::new(Some(reader)),
                generation,
                bytes,
            }),
        );
        self.tidy();
    }

    pub fn tidy(&self) {
        self.0.run_pending_tasks();
    }
}

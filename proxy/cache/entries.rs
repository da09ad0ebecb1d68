//! This process's stored replies, for all upstreams, bounded in bytes.

use super::entry::Entry;
use crate::clock::Moment;
use http::HeaderMap;
use moka::ops::compute::Op;
use moka::policy::EvictionPolicy;
use std::sync::Arc;

const MAX_VARIANTS: usize = 16;
/// After an entry this large, room is made at once and not at moka's next batch.
const LARGE: usize = 64 << 10;
/// What a key weighs at least, even if it holds no entry.
const MIN_WEIGHT: usize = 400;

#[derive(Clone)]
pub struct Entries(moka::sync::Cache<String, KeyRecord, foldhash::fast::RandomState>);

/// What is held for one key.
#[derive(Clone)]
enum KeyRecord {
    One(Arc<Entry>),
    /// The newest is first.
    Variants(Arc<[Arc<Entry>]>),
    /// The last reply could not be shared, so until this moment reads do not wait for each other.
    Unshared(Moment),
}

/// What a key holds for one request.
pub enum EntryLookup {
    Entry(Arc<Entry>),
    /// The key has only variants for other request headers. This is the newest of them.
    OtherVariant(Arc<Entry>),
    Unshared(Moment),
    Nothing,
}

impl KeyRecord {
    fn entries(&self) -> &[Arc<Entry>] {
        match self {
            KeyRecord::One(entry) => std::slice::from_ref(entry),
            KeyRecord::Variants(entries) => entries,
            KeyRecord::Unshared(_) => &[],
        }
    }

    fn find(&self, request: &HeaderMap) -> EntryLookup {
        let entries = self.entries();
        if let Some(entry) = entries.iter().find(|entry| entry.selected_by(request)) {
            return EntryLookup::Entry(entry.clone());
        }
        match entries.first() {
            Some(newest) => EntryLookup::OtherVariant(newest.clone()),
            None => EntryLookup::Nothing,
        }
    }
}

impl Entries {
    pub fn new(bytes: usize) -> Entries {
        let weigh = |key: &String, record: &KeyRecord| {
            let entries: usize = record.entries().iter().map(|entry| entry.weight()).sum();
            u32::try_from(key.capacity() + entries.max(MIN_WEIGHT)).unwrap_or(u32::MAX)
        };
        // Eviction is by recency: what was just paid for must get in, however popular the rest has been.
        let builder = moka::sync::Cache::builder()
            .max_capacity(bytes as u64)
            .weigher(weigh)
            .eviction_policy(EvictionPolicy::lru());
        Entries(builder.build_with_hasher(Default::default()))
    }

    pub fn find(&self, key: &str, request: &HeaderMap) -> EntryLookup {
        match self.0.get(key) {
            None => EntryLookup::Nothing,
            Some(KeyRecord::Unshared(until)) => EntryLookup::Unshared(until),
            Some(KeyRecord::One(entry)) if entry.selected_by(request) => EntryLookup::Entry(entry),
            Some(record) => record.find(request),
        }
    }

    /// Replaces the variant that `request` selects, unless that is from a later generation: a slow fetch
    /// must not replace the reply of a fetch that began after it and after a write.
    pub fn store(&self, key: &str, request: &HeaderMap, entry: &Arc<Entry>) {
        self.0.entry_by_ref(key).and_compute_with(|record| {
            let old = record
                .as_ref()
                .map_or(&[][..], |record| record.value().entries());
            let is_later = |old: &Arc<Entry>| {
                old.selected_by(request) && old.facts.generation > entry.facts.generation
            };
            if old.iter().any(is_later) {
                return Op::Nop;
            }
            let others = old
                .iter()
                .filter(|old| !old.selected_by(request))
                .take(MAX_VARIANTS - 1);
            let all: Vec<Arc<Entry>> = [entry].into_iter().chain(others).cloned().collect();
            Op::Put(if all.len() == 1 {
                KeyRecord::One(entry.clone())
            } else {
                KeyRecord::Variants(all.into())
            })
        });
        if entry.body.len() > LARGE {
            self.tidy();
        }
    }

    /// Weighs a key again, after one of its entries has grown.
    pub fn reweigh(&self, key: &str) {
        self.0.entry_by_ref(key).and_compute_with(|record| {
            record.map_or(Op::Nop, |record| Op::Put(record.into_value()))
        });
    }

    /// Drops the entries of `key`, and has its reads fetch without joining each other `until` then.
    pub fn mark_unshared(&self, key: &str, until: Moment) {
        self.0.insert(key.to_owned(), KeyRecord::Unshared(until));
    }

    pub fn tidy(&self) {
        self.0.run_pending_tasks();
    }

    /// The number of keys, and their weight in bytes.
    pub fn size(&self) -> (u64, u64) {
        self.tidy();
        (self.0.entry_count(), self.0.weighted_size())
    }
}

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

#[derive(Clone)]
pub struct Entries(moka::sync::Cache<String, Slot, foldhash::fast::RandomState>);

#[derive(Clone)]
enum Slot {
    One(Arc<Entry>),
    /// The newest is first.
    Variants(Arc<[Arc<Entry>]>),
    /// The last reply could not be shared, so until then callers do not wait for each other.
    Unshared(Moment),
}

pub enum Found {
    Entry(Arc<Entry>),
    /// Only variants for other request headers, such as this one.
    Others(Arc<Entry>),
    Unshared(Moment),
    Nothing,
}

impl Slot {
    fn entries(&self) -> &[Arc<Entry>] {
        match self {
            Slot::One(entry) => std::slice::from_ref(entry),
            Slot::Variants(entries) => entries,
            Slot::Unshared(_) => &[],
        }
    }
}

impl Entries {
    pub fn new(bytes: usize) -> Entries {
        let weigh = |key: &String, slot: &Slot| {
            let entries: usize = slot.entries().iter().map(|entry| entry.weight()).sum();
            u32::try_from(key.capacity() + entries.max(400)).unwrap_or(u32::MAX)
        };
        // By recency: what was just paid for must get in, however popular the rest has been.
        let builder = moka::sync::Cache::builder()
            .max_capacity(bytes as u64)
            .weigher(weigh)
            .eviction_policy(EvictionPolicy::lru());
        Entries(builder.build_with_hasher(Default::default()))
    }

    pub fn find(&self, key: &str, request: &HeaderMap) -> Found {
        match self.0.get(key) {
            None => Found::Nothing,
            Some(Slot::Unshared(until)) => Found::Unshared(until),
            Some(Slot::One(entry)) if entry.selected_by(request) => Found::Entry(entry),
            Some(slot) => match slot
                .entries()
                .iter()
                .find(|entry| entry.selected_by(request))
            {
                Some(entry) => Found::Entry(entry.clone()),
                None => slot
                    .entries()
                    .first()
                    .cloned()
                    .map_or(Found::Nothing, Found::Others),
            },
        }
    }

    /// Replaces what `request` selected, unless that is from a later generation.
    pub fn store(&self, key: &str, request: &HeaderMap, entry: &Arc<Entry>) {
        self.0.entry_by_ref(key).and_compute_with(|slot| {
            let old = slot.as_ref().map_or(&[][..], |slot| slot.value().entries());
            if old.iter().any(|old| {
                old.selected_by(request) && old.facts.generation > entry.facts.generation
            }) {
                return Op::Nop;
            }
            let others = old
                .iter()
                .filter(|old| !old.selected_by(request))
                .take(MAX_VARIANTS - 1);
            let all: Vec<Arc<Entry>> = [entry].into_iter().chain(others).cloned().collect();
            Op::Put(if all.len() == 1 {
                Slot::One(entry.clone())
            } else {
                Slot::Variants(all.into())
            })
        });
        if entry.body.len() > LARGE {
            self.tidy();
        }
    }

    /// Weighs a key again, after one of its entries has grown.
    pub fn reweigh(&self, key: &str) {
        self.0
            .entry_by_ref(key)
            .and_compute_with(|slot| slot.map_or(Op::Nop, |slot| Op::Put(slot.into_value())));
    }

    pub fn mark_unshared(&self, key: &str, until: Moment) {
        self.0.insert(key.to_owned(), Slot::Unshared(until));
    }

    pub fn tidy(&self) {
        self.0.run_pending_tasks();
    }

    /// Keys, and their bytes.
    pub fn size(&self) -> (u64, u64) {
        self.tidy();
        (self.0.entry_count(), self.0.weighted_size())
    }
}

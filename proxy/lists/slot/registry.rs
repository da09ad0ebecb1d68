//! Finds a list's slot by its key, and holds what has to outlast the waiters: paused walks and old versions.

use super::{Machine, Slot};
use crate::lists::PASS_IDLE;
use crate::lists::poll::Polls;
use crate::lists::version::Version;
use crate::lists::walk::resume::LIFE;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::{Arc, Weak};

/// The slots of all upstreams. They outlive a reload.
pub struct Slots {
    by_key: Mutex<HashMap<String, Weak<Slot>>>,
    /// Each slot that has only a paused walk, by its id, with the bytes of that walk.
    paused: moka::sync::Cache<u64, (Arc<Slot>, u32)>,
    /// Versions that a pass may still need, and the answers to narrower queries, with their bytes.
    held: moka::sync::Cache<String, (Version, u32)>,
    pub(in crate::lists) polls: Polls,
}

impl Slots {
    /// Paused pages count against `max_buffered`, so they may take only a quarter of it. Held versions may take as much.
    pub fn new(max_buffered: usize) -> Arc<Slots> {
        let paused = moka::sync::Cache::builder()
            .max_capacity(max_buffered as u64 / 4)
            .weigher(|_, (_, bytes): &(Arc<Slot>, u32)| *bytes)
            .time_to_live(LIFE)
            .eviction_policy(moka::policy::EvictionPolicy::lru());
        let held = moka::sync::Cache::builder()
            .max_capacity(max_buffered as u64 / 4)
            .weigher(|_, (_, bytes): &(Version, u32)| *bytes)
            .time_to_idle(PASS_IDLE)
            .eviction_policy(moka::policy::EvictionPolicy::lru());
        Arc::new(Slots {
            held: held.build(),
            by_key: Mutex::default(),
            paused: paused.build(),
            polls: Polls::default(),
        })
    }

    /// A new slot that no other read can find.
    pub(in crate::lists) fn private(self: &Arc<Self>) -> Arc<Slot> {
        Slot::new(self, String::new())
    }

    /// The slot for `key`, which is made if there is none.
    pub(in crate::lists) fn get(self: &Arc<Self>, key: String) -> Arc<Slot> {
        let mut by_key = self.by_key.lock();
        if let Some(slot) = by_key.get(&key).and_then(Weak::upgrade) {
            return slot;
        }
        let slot = Slot::new(self, key.clone());
        by_key.insert(key, Arc::downgrade(&slot));
        slot
    }

    /// Takes `slot` out of the registry, so that the next read of its key gets a new slot.
    pub(super) fn withdraw(&self, slot: &Slot) {
        let mut by_key = self.by_key.lock();
        // A newer slot may have taken the key, and that one stays.
        let is_registered = by_key
            .get(&slot.key)
            .is_some_and(|registered| std::ptr::eq(registered.as_ptr(), slot));
        if is_registered {
            by_key.remove(&slot.key);
        }
    }

    /// Keeps `slot` alive for the sake of its paused pages, which take so many `bytes`.
    pub(super) fn hold_paused(&self, slot: &Arc<Slot>, bytes: usize) {
        // No later read could find a private slot.
        if slot.is_private() {
            return;
        }
        let bytes = u32::try_from(bytes + slot.key.len()).unwrap_or(u32::MAX);
        self.paused.insert(slot.id, (slot.clone(), bytes));
        self.paused.run_pending_tasks();
    }

    pub(super) fn release_paused(&self, slot: &Slot) {
        self.paused.invalidate(&slot.id);
    }

    /// How many requests in `namespace` wait on another request's run.
    pub(in crate::lists) fn joined(&self, namespace: &str) -> usize {
        let by_key = self.by_key.lock();
        let own = by_key.iter().filter(|(key, _)| key.starts_with(namespace));
        let slots: Vec<Arc<Slot>> = own.filter_map(|(_, slot)| slot.upgrade()).collect();
        // Dropping the last hold on a slot takes this lock.
        drop(by_key);
        slots.iter().map(|slot| slot.look(Machine::joined)).sum()
    }

    /// Holds `version` until it has not been used for [`PASS_IDLE`], or until room is short.
    pub(in crate::lists) fn hold(&self, key: String, version: &Version) {
        let bytes = u32::try_from(version.entry.weight() + key.len()).unwrap_or(u32::MAX);
        self.held.insert(key, (version.clone(), bytes));
    }

    pub(in crate::lists) fn held(&self, key: &str) -> Option<Version> {
        self.held.get(key).map(|(version, _)| version)
    }

    /// Frees what has expired.
    pub fn tidy(&self) {
        self.paused.run_pending_tasks();
        self.held.run_pending_tasks();
        self.polls.tidy();
    }
}

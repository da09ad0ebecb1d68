//! The lists that a config keeps, so that callers get a hit.
//!
//! A kept list is a slot with a timer, and no second mechanism. `slot/timer.rs` says when it is refreshed, and
//! `run/refresh/` how. This folder has what a `[[keep]]` table adds to that.
//!
//! # Invariants
//!
//! - A kept list is read with the upstream's own account, at low priority unless a caller waits for it.
//! - A [`KeptList`] belongs to one config. Its slot, with the version and the [`RefreshRecord`], outlives a reload.
//! - After a write, the next read waits for a refresh. A refresh by changes finds what has a new timestamp, and reads
//!   again any item whose id is in the write's path. Other effects of the write may take until `full_every` to show.
//! - A purge forces a whole read, and so does a store that may have lost the note of a write.
//!
//! # Files
//!
//! | File | Job |
//! |---|---|
//! | `mod.rs` | All the kept lists of an upstream |
//! | `list.rs` | One kept list |
//! | `answers.rs` | Finds the kept list that answers a read |
//! | `notes.rs` | Tells a refresh of the writes and purges since the last |
//! | `checksum.rs` | Asks a vendor whether its config has changed |
//! | `status.rs` | What ops see |

pub mod answers;
pub mod checksum;
mod list;
pub mod notes;
mod status;

pub use list::{KeptList, RefreshRecord};
pub use status::{KeptState, KeptStatus, RefreshedBy};

use super::Lists;
use super::slot::timer::TimerEvent;
use super::slot::{ListRequest, SlotEvent, Slots, Storing};
use crate::budget::LONG;
use crate::cache::Cache;
use crate::config;
use crate::store::Store;
use notes::WriteNotes;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

/// The kept lists of one upstream, under one config.
pub struct KeptLists {
    cache: Arc<Cache>,
    lists: Vec<Arc<KeptList>>,
    pub(super) notes: Arc<WriteNotes>,
    /// The requests that the timers have been set to, in the order of `lists`.
    timers: Mutex<Vec<Weak<ListRequest>>>,
    /// It has been logged that the lists do not fit the budget.
    has_warned: AtomicBool,
}

impl KeptLists {
    pub(super) fn new(
        cache: &Arc<Cache>,
        tables: &[Arc<config::Lists>],
        slots: &Arc<Slots>,
        store: Arc<dyn Store>,
    ) -> KeptLists {
        let mut lists = Vec::new();
        for config in &cache.config.keep {
            let list = KeptList::new(config, cache, tables, slots, &lists);
            lists.extend(list);
        }
        KeptLists {
            notes: Arc::new(WriteNotes::new(store, cache.namespace(), &lists)),
            cache: cache.clone(),
            lists,
            timers: Mutex::default(),
            has_warned: false.into(),
        }
    }

    /// Sets each list's timer to refresh it through `stage`, in place of an earlier config's. A second call does nothing.
    pub(super) fn set_timers(&self, stage: &Arc<Lists>) {
        let mut timers = self.timers.lock();
        if !timers.is_empty() {
            return;
        }
        let notes = self.notes.clone();
        tokio::spawn(async move { notes.note_config().await });
        for list in &self.lists {
            let request = Arc::new(ListRequest {
                lists: stage.clone(),
                read: Arc::new(list.read()),
                is_stream: false,
                storing: Storing::Kept(list.clone()),
            });
            let set = TimerEvent::Set(request.clone(), list.schedule);
            list.slot.step(SlotEvent::Timer(set));
            list.slot.spawn_timer(request.clone());
            timers.push(Arc::downgrade(&request));
        }
    }

    /// A timer that a later config has set stays as it is.
    pub(super) fn unset_timers(&self) {
        let timers = std::mem::take(&mut *self.timers.lock());
        for (list, request) in self.lists.iter().zip(timers) {
            if let Some(request) = request.upgrade() {
                list.slot.step(SlotEvent::Timer(TimerEvent::Unset(request)));
            }
        }
    }

    /// Whether the list's next refresh will be by its changes or its checksum, and not a whole read.
    async fn has_cheap_refresh(&self, list: &KeptList) -> bool {
        let Some(version) = list.slot.version() else {
            return false;
        };
        let Some(kept) = version.kept_facts().filter(|kept| kept.is_synced()) else {
            return false;
        };
        // After a write, a checksum does not vouch for the list.
        let generation = version.entry.facts.generation;
        if list.probe.is_some() && !self.cache.is_valid(generation, &list.read()) {
            return false;
        }
        let pending = self.notes.pending_for(list, version.as_of()).await;
        pending.is_ok_and(|pending| pending.allow_cheap_refresh(kept))
    }

    /// The calls that must be free before a walk of `pages` reads `at_once` more: those, and the calls that
    /// the lists with cheaper refreshes need in a window. `None` if there are no such lists.
    pub(super) fn room_for_smaller(&self, pages: u64, at_once: u64) -> Option<u64> {
        let budget = &self.cache.config.budget;
        let long_windows = || budget.limits.iter().filter(|rate| rate.period >= LONG);
        let hours = long_windows().map(|rate| rate.period).max()?.as_secs_f64() / 3600.0;
        let mut needed = 0.0;
        for list in &self.lists {
            let calls_an_hour = list.calls_needed_an_hour();
            let calls_a_refresh = calls_an_hour / list.config.refreshes_an_hour();
            if list.slot.version().is_some() && calls_a_refresh < pages as f64 / 2.0 {
                needed += (calls_an_hour * hours).ceil();
            }
        }
        if needed <= 0.0 {
            return None;
        }
        // The walk itself has to get on too, so at most half of what low priority may spend is left free.
        let tightest = f64::from(long_windows().map(|rate| rate.limit).min()?);
        let most = tightest * (1.0 - budget.reserve.0) / 2.0;
        Some((needed + at_once as f64).min(most) as u64)
    }

    pub fn status(&self) -> Vec<KeptStatus> {
        self.lists.iter().map(|list| KeptStatus::of(list)).collect()
    }

    /// Says so if the lists, at their present sizes, cannot be refreshed as often as the config asks.
    pub fn shortfall(&self) -> Option<String> {
        let needed = self.lists.iter().map(|list| list.calls_needed_an_hour());
        let of_all = self.cache.config.keep_shortfall(needed.sum());
        of_all.or_else(|| self.lists.iter().find_map(|list| status::slowdown(list)))
    }

    /// What ops should change, if anything.
    pub fn warning(&self) -> Option<String> {
        self.shortfall()
            .or_else(|| self.lists.iter().find_map(|list| status::waste(list)))
    }

    /// Logs the [`KeptLists::shortfall`], once for each config.
    pub fn warn_of_shortfall(&self, upstream: &str) {
        if !self.has_warned.load(Relaxed)
            && let Some(warning) = self.shortfall()
        {
            self.has_warned.store(true, Relaxed);
            tracing::warn!(upstream, "{warning}");
        }
    }
}

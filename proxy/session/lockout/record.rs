//! One secret's [`History`], shared by all the upstreams that have it, and saved for the next start and
//! for other replicas.

use super::history::History;
use crate::clock::{self, Moment};
use crate::store::{self, Store, StoredClock};
use parking_lot::{Mutex, MutexGuard};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;

const KEEP: Duration = Duration::from_secs(30 * 86_400);
/// How often those who wait look again, for trials that end by time or at another replica.
const POLL: Duration = Duration::from_millis(50);

pub struct HistoryRecord {
    key: String,
    store: Arc<dyn Store>,
    /// Whether other processes change the stored history too.
    is_shared: bool,
    /// As it was last seen, on this process's clock.
    known: Mutex<History>,
    /// Held during an update. It says when the store last answered.
    updated: tokio::sync::Mutex<Option<Moment>>,
    changed: Notify,
}

impl HistoryRecord {
    pub fn new(key: String, store: Arc<dyn Store>, is_shared: bool) -> HistoryRecord {
        HistoryRecord {
            key,
            store,
            is_shared,
            known: Mutex::default(),
            updated: Default::default(),
            changed: Notify::new(),
        }
    }

    pub fn known(&self) -> MutexGuard<'_, History> {
        self.known.lock()
    }

    /// Changes the history. `change` is given the clock that the history's times are on. While the
    /// store is away, this process goes by what it knows itself.
    pub async fn update<R>(&self, mut change: impl FnMut(&mut History, StoredClock) -> R) -> R {
        let mut updated = self.updated.lock().await;
        let trusts_store = self.is_shared || updated.is_none();
        let saving = store::update(
            &*self.store,
            &self.key,
            KEEP,
            |saved: &mut History, record| {
                let mut history = if trusts_store && record.value.is_some() {
                    saved.clone()
                } else {
                    self.known().clone().map(|at| record.clock.to_store(at))
                };
                let outcome = change(&mut history, record.clock);
                saved.clone_from(&history);
                if !self.is_shared {
                    // They end with this process.
                    saved.trials.clear();
                }
                (outcome, history.map(|at| record.clock.to_local(at)))
            },
        );
        let outcome = match saving.await {
            Ok((outcome, mut history)) => {
                *updated = Some(clock::now());
                let mut known = self.known();
                history.accepted_at = history.accepted_at.max(known.accepted_at);
                *known = history;
                outcome
            }
            Err(_) => change(&mut self.known(), StoredClock::default()),
        };
        self.changed.notify_waiters();
        outcome
    }

    /// Takes in what an earlier run or another replica has saved, unless that was just done.
    pub async fn refresh(&self) {
        let is_due = match *self.updated.lock().await {
            Some(at) => self.is_shared && clock::now() >= at + POLL,
            None => true,
        };
        if is_due {
            self.update(|_, _| ()).await;
        }
    }

    /// Returns when the history may have changed.
    pub async fn wait(&self) {
        let is_idle = tokio::time::timeout(POLL, self.changed.notified())
            .await
            .is_err();
        if is_idle && self.is_shared && self.updated.try_lock().is_ok() {
            self.refresh().await;
        }
    }
}

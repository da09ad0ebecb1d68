//! One secret's [`SecretHistory`], shared by all the upstreams that have it, and saved for the next start and
//! for other replicas.

use super::history::SecretHistory;
use crate::clock::{self, Moment};
use crate::store::{self, Store, StoredClock};
use indexmap::IndexMap;
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;

const RECORD_TTL: Duration = Duration::from_secs(30 * 86_400);
/// How often a waiting call looks again. No notice comes when a trial times out, or ends at another
/// replica.
const POLL: Duration = Duration::from_millis(50);

/// How many of an account's secrets are remembered: the two in the config, and those of a rollout
/// or a typing mistake.
const MAX_SECRETS: usize = 8;

/// The histories of one account's secrets. This is stored, as format lockout-1.
#[derive(Default, Serialize, Deserialize)]
struct SavedHistories {
    /// By each secret's mark, the newest last.
    secrets: IndexMap<String, SecretHistory>,
}

/// Says which secret is meant.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct SecretId {
    /// The store's key. Keys can be read without `store.secret`, so it is made of the account alone.
    pub key: String,
    /// A short hash of the secret, which picks a history within the stored value.
    pub mark: String,
}

pub struct HistoryRecord {
    id: SecretId,
    store: Arc<dyn Store>,
    /// Whether other processes change the stored history too.
    is_shared: bool,
    /// The history as it was last seen, on this process's clock.
    known: Mutex<SecretHistory>,
    /// When the store last answered. The lock is held during an update, so that a slow update
    /// cannot put an older history in `known`.
    updated: tokio::sync::Mutex<Option<Moment>>,
    changed: Notify,
}

impl SavedHistories {
    fn put(&mut self, mark: &str, mut history: SecretHistory, is_shared: bool) {
        if !is_shared {
            // One node's trials end with its process, and must not hold up the next start.
            history.trials.clear();
        }
        if history.is_empty() && !self.secrets.contains_key(mark) {
            return;
        }
        self.secrets.insert(mark.to_owned(), history);
        if self.secrets.len() > MAX_SECRETS {
            self.secrets.shift_remove_index(0);
        }
    }
}

impl HistoryRecord {
    pub fn new(id: SecretId, store: Arc<dyn Store>, is_shared: bool) -> HistoryRecord {
        HistoryRecord {
            id,
            store,
            is_shared,
            known: Mutex::default(),
            updated: Default::default(),
            changed: Notify::new(),
        }
    }

    pub fn known(&self) -> MutexGuard<'_, SecretHistory> {
        self.known.lock()
    }

    /// Changes the history atomically. `change` is given the clock that the history's times are on.
    /// While the store cannot be reached, this process goes by what it knows itself.
    pub async fn update<R>(
        &self,
        mut change: impl FnMut(&mut SecretHistory, StoredClock) -> R,
    ) -> R {
        let mut updated = self.updated.lock().await;
        // On one node, memory is at least as new as the store once the store has been read.
        let trusts_store = self.is_shared || updated.is_none();
        let saving = store::update(
            &*self.store,
            &self.id.key,
            RECORD_TTL,
            |saved: &mut SavedHistories, record| {
                let mut history = match saved.secrets.get(&self.id.mark) {
                    Some(stored) if trusts_store => stored.clone(),
                    _ => self
                        .known()
                        .clone()
                        .map_times(|at| record.clock.to_store(at)),
                };
                let outcome = change(&mut history, record.clock);
                saved.put(&self.id.mark, history.clone(), self.is_shared);
                (outcome, history.map_times(|at| record.clock.to_local(at)))
            },
        );
        let outcome = match saving.await {
            Ok((outcome, mut history)) => {
                *updated = Some(clock::now());
                let mut known = self.known();
                // Routine acceptances are noted only in memory.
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

//! Makes a read that starts after a write has returned see that write, on every replica.
//!
//! In a fleet the marks live in Redis. A replica serves hits from its copy while it holds a short
//! lease, and a write returns only when the other replicas' leases have run out. A write is also
//! announced before it is sent, so that if its replica dies, the others outdate everything.

use super::invalidations::{Invalidations, Outdated};
use crate::clock::{self, Moment, SECOND};
use crate::store::{self, Record, Store, StoreError};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

const MAX_PATHS: usize = 16_384;
const MAX_SHARED_PATHS: usize = 128;
/// An announcement is renewed while its write lasts, and lapses this long after.
const ANNOUNCEMENT: Duration = Duration::from_secs(3);
const KEEP: Duration = Duration::from_secs(30 * 86_400);

pub struct Writes {
    key: String,
    store: Arc<dyn Store>,
    known: RwLock<Known>,
    refreshing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Known {
    invalidations: Invalidations,
    leased_until: Moment,
    era: Option<u64>,
    /// A write was under way somewhere when Redis was last heard.
    write_open: bool,
    /// A write of ours has yet to be marked in Redis.
    owed: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct Shared {
    #[serde(rename = "marks")]
    invalidations: Invalidations,
    leases: BTreeMap<u64, Moment>,
    announced: BTreeMap<u64, Announcement>,
}

#[derive(Serialize, Deserialize)]
struct Announcement {
    replica: u64,
    /// From here its replica is dead or cut off, and the write may land unheard at any time before `over`.
    lapses: Moment,
    over: Moment,
}

impl Writes {
    pub fn new(key: String, store: Arc<dyn Store>) -> Arc<Writes> {
        let leased_until = if store.fleet().is_some() { Moment(0) } else { Moment::NEVER };
        let mut known = Known { leased_until, ..Known::default() };
        // An upstream that leaves the config and comes back must not find its old entries valid.
        known.invalidations.outdate(&Outdated::Everything, if store.fleet().is_some() { 0 } else { clock::now().0 }, 0);
        Arc::new(Writes { key, store, known: RwLock::new(known), refreshing: tokio::sync::Mutex::new(()) })
    }

    /// Whether what was fetched for `path` at `generation` is still good, as far as is known.
    pub fn is_valid(&self, generation: u64, path: &str) -> bool {
        let known = self.known.read();
        generation == known.invalidations.generation || known.invalidations.is_valid(generation, path)
    }

    /// Whether what is known covers every write that had returned by `now`.
    pub fn is_current(&self, now: Moment) -> bool {
        now < self.known.read().leased_until
    }

    pub fn may_be_behind(&self) -> bool {
        let known = self.known.read();
        known.write_open || known.owed
    }

    /// Catches up with the other replicas if need be, and returns the generation.
    pub async fn current(&self) -> Result<u64, StoreError> {
        let began = clock::now();
        if let Some(fleet) = self.store.fleet().filter(|_| !self.is_current(began)) {
            let _one = self.refreshing.lock().await;
            if !self.is_current(began) {
                let lease = fleet.settings.cache_lease.0;
                let leasing = self.update(|shared, record| {
                    shared.leases.insert(fleet.replica, record.now + lease);
                    record.to_local(record.now + lease)
                });
                let until = Box::pin(leasing).await?;
                self.known.write().leased_until = until;
            }
        }
        Ok(self.known.read().invalidations.generation)
    }

    async fn update<R>(&self, mut change: impl FnMut(&mut Shared, &Record) -> R) -> Result<R, StoreError> {
        let (owed, era, generation) = {
            let known = self.known.read();
            (known.owed, known.era, known.invalidations.generation)
        };
        let me = self.store.fleet().map(|fleet| fleet.replica);
        let updated = store::update(&*self.store, &self.key, KEEP, |shared: &mut Shared, record| {
            let lapsed = shared.announced.values().any(|write| write.lapses <= record.now);
            shared
                .announced
                .retain(|_, write| record.now < write.lapses || (record.now < write.over && Some(write.replica) != me));
            let forgot = shared.invalidations.generation < generation || era.is_some_and(|era| era != record.era);
            if owed || lapsed || forgot {
                shared.invalidations.outdate(&Outdated::Everything, record.now.0.max(generation + 1), 0);
            }
            shared.leases.retain(|_, until| record.now < *until);
            let outcome = change(shared, record);
            (outcome, shared.invalidations.clone(), record.era, !shared.announced.is_empty())
        });
        let (outcome, invalidations, era, write_open) = updated.await?;
        let mut known = self.known.write();
        if invalidations.generation >= known.invalidations.generation {
            (known.invalidations, known.era, known.write_open) = (invalidations, Some(era), write_open);
            known.owed &= !owed;
        }
        Ok(outcome)
    }

    /// Runs `write`, then outdates what it says. `timeout` is the longest that its call can take.
    pub async fn around<R>(
        &self,
        timeout: Duration,
        write: impl Future<Output = (R, Option<Outdated>)>,
    ) -> Result<R, StoreError> {
        let Some(fleet) = self.store.fleet() else {
            let (outcome, outdated) = write.await;
            outdated.inspect(|what| self.known.write().invalidations.outdate(what, 0, MAX_PATHS));
            return Ok(outcome);
        };
        let id = fastrand::u64(..);
        let announce = || {
            self.update(|shared, record| {
                let lapses = record.now + ANNOUNCEMENT;
                shared.announced.insert(id, Announcement { replica: fleet.replica, lapses, over: lapses + timeout });
            })
        };
        let announced = match announce().await {
            Err(error) if fleet.settings.outage_share.is_none() => return Err(error),
            outcome => outcome.is_ok(),
        };
        let renewing = async {
            loop {
                tokio::time::sleep(SECOND).await;
                let _ = announce().await;
            }
        };
        let (outcome, outdated) = tokio::select! {
            done = write => done,
            never = renewing => never,
        };
        if self.finish(id, outdated.as_ref()).await.is_err() && outdated.is_some() {
            (self.known.write().owed, self.known.write().leased_until) = (true, Moment(0));
            // By then the announcement has lapsed, which tells the replicas that can still reach Redis.
            tokio::time::sleep(if announced { ANNOUNCEMENT + fleet.settings.cache_lease.0 } else { Duration::ZERO })
                .await;
        }
        Ok(outcome)
    }

    pub async fn outdate(&self, what: &Outdated) -> Result<(), StoreError> {
        if self.store.fleet().is_some() {
            return self.finish(0, Some(what)).await;
        }
        self.known.write().invalidations.outdate(what, 0, MAX_PATHS);
        Ok(())
    }

    async fn finish(&self, id: u64, outdated: Option<&Outdated>) -> Result<(), StoreError> {
        let Some(fleet) = self.store.fleet() else { return Ok(()) };
        let finishing = self.update(|shared, record| {
            let remembered = shared.announced.remove(&id).is_some();
            let Some(what) = outdated else { return Duration::ZERO };
            shared.invalidations.outdate(what, record.now.0, MAX_SHARED_PATHS);
            let others = shared.leases.iter().filter(|(replica, _)| **replica != fleet.replica);
            let longest = others.map(|(_, until)| until.since(record.now)).max().unwrap_or_default();
            // A Redis that has lost the announcement has lost the leases too.
            if remembered { longest } else { longest.max(fleet.settings.cache_lease.0) }
        });
        let wait = finishing.await?;
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        Ok(())
    }

    /// Marks a write that could not be marked when it was made.
    pub async fn settle(&self) {
        if self.known.read().owed {
            let _ = self.update(|_, _| ()).await;
        }
    }
}

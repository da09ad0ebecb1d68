//! Makes a write through one replica outdate the caches of all.
//!
//! The invalidations live in Redis. A replica serves hits from its copy while it holds a short
//! lease, and a write returns only when the other replicas' leases have run out. A write is also
//! announced before it is sent, so that if its replica dies, the others outdate everything.
//!
//! A replica has one announcement for all its open writes, and changes the shared value once for
//! all that began or ended meanwhile. So the load on Redis does not grow with the number of writes.

use super::open_writes::{OpenWrites, Outcome, Report};
use super::redis::Redis;
use crate::cache::{InvalidationStore, Invalidations, Outage, Outdated};
use crate::clock::{self, Moment, SECOND};
use crate::store::{self, Record, StoreError};
use futures_util::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

const MAX_SHARED_PATHS: usize = 128;
/// An announcement is renewed while its writes last, and lapses this long after.
const ANNOUNCEMENT: Duration = Duration::from_secs(3);
const KEEP: Duration = Duration::from_secs(30 * 86_400);

pub struct RedisInvalidations {
    key: String,
    redis: Arc<Redis>,
    known: RwLock<Known>,
    writes: Mutex<OpenWrites>,
    /// Held while the shared value is changed, so that only other replicas can come between.
    turn: tokio::sync::Mutex<Turn>,
    this: Weak<RedisInvalidations>,
}

#[derive(Default)]
struct Turn {
    /// The last batch left our announcement in Redis.
    is_announced: bool,
    /// Until then, others may hold leases that Redis has lost.
    doubt_until: Moment,
}

/// Ends a write that is dropped half way, as one that may have changed anything.
struct Unfinished<'a>(Option<&'a RedisInvalidations>);

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        if let Some(store) = self.0
            && tokio::runtime::Handle::try_current().is_ok()
        {
            drop(store.report(Report::Ended(Some(Outdated::Everything))));
        }
    }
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

impl RedisInvalidations {
    pub fn new(key: String, redis: Arc<Redis>) -> Arc<RedisInvalidations> {
        let mut known = Known::default();
        known.invalidations.outdate(&Outdated::Everything, 0, 0);
        Arc::new_cyclic(|this| RedisInvalidations {
            key,
            redis,
            known: RwLock::new(known),
            writes: Mutex::default(),
            turn: Default::default(),
            this: this.clone(),
        })
    }

    fn lease(&self) -> Duration {
        self.redis.settings.cache_lease.0
    }

    async fn renew_lease(&self, began: Moment) -> Result<(), StoreError> {
        let _turn = self.turn.lock().await;
        if self.is_current(began) {
            return Ok(());
        }
        let leasing = self.update(|shared, record| {
            shared
                .leases
                .insert(self.redis.replica, record.now + self.lease());
            record.clock.to_local(record.now + self.lease())
        });
        let until = leasing.await?;
        self.known.write().leased_until = until;
        Ok(())
    }

    async fn update<R>(
        &self,
        mut change: impl FnMut(&mut Shared, &Record) -> R,
    ) -> Result<R, StoreError> {
        let (owed, era, generation) = {
            let known = self.known.read();
            (known.owed, known.era, known.invalidations.generation)
        };
        let me = self.redis.replica;
        let updated = store::update(
            &*self.redis,
            &self.key,
            KEEP,
            |shared: &mut Shared, record| {
                let lapsed = shared
                    .announced
                    .values()
                    .any(|write| write.lapses <= record.now);
                shared.announced.retain(|_, write| {
                    record.now < write.lapses || (record.now < write.over && write.replica != me)
                });
                let forgot = shared.invalidations.generation < generation
                    || era.is_some_and(|era| era != record.era);
                if owed || lapsed || forgot {
                    shared.invalidations.outdate(
                        &Outdated::Everything,
                        record.now.0.max(generation + 1),
                        0,
                    );
                }
                shared.leases.retain(|_, until| record.now < *until);
                let outcome = change(shared, record);
                (
                    outcome,
                    shared.invalidations.clone(),
                    record.era,
                    !shared.announced.is_empty(),
                )
            },
        );
        let (outcome, invalidations, era, write_open) = updated.await?;
        let mut known = self.known.write();
        if invalidations.generation >= known.invalidations.generation {
            known.invalidations = invalidations;
            known.era = Some(era);
            known.write_open = write_open;
            known.owed &= !owed;
        }
        Ok(outcome)
    }

    /// Puts `report` in the next batch at once. The batch has a task of its own, so it goes whoever stops waiting.
    fn report(&self, report: Report) -> impl Future<Output = Outcome> + use<> {
        let (mut outcome, is_first) = self.writes.lock().report(report);
        if is_first && let Some(this) = self.this.upgrade() {
            tokio::spawn(async move { this.send_batch().await });
        }
        async move {
            let sent = outcome.wait_for(Option::is_some).await;
            sent.ok()
                .and_then(|sent| sent.clone())
                .unwrap_or_else(|| Err(StoreError("the gateway is stopping".into())))
        }
    }

    async fn send_batch(&self) {
        let mut turn = self.turn.lock().await;
        let (batch, still_open) = self.writes.lock().take(clock::now());
        let me = self.redis.replica;
        let sending = self.update(|shared, record| {
            let was_there = shared.announced.remove(&me).is_some();
            if let Some(timeout) = still_open {
                let lapses = record.now + ANNOUNCEMENT;
                shared.announced.insert(
                    me,
                    Announcement {
                        replica: me,
                        lapses,
                        over: lapses + timeout,
                    },
                );
            }
            for what in &batch.outdated {
                shared
                    .invalidations
                    .outdate(what, record.now.0, MAX_SHARED_PATHS);
            }
            let others = shared.leases.iter().filter(|(replica, _)| **replica != me);
            let longest = others.map(|(_, until)| until.since(record.now)).max();
            (was_there, longest.unwrap_or_default())
        });
        let outcome = sending.await.map(|(was_there, longest)| {
            let now = clock::now();
            // A Redis that has lost the announcement has lost the leases too. A purge has none to tell by.
            if !was_there && (turn.is_announced || !batch.outdated.is_empty()) {
                turn.doubt_until = now + self.lease();
            }
            turn.is_announced = still_open.is_some();
            turn.doubt_until.max(now + longest)
        });
        if outcome.is_err() && batch.ends_changes {
            let mut known = self.known.write();
            known.owed = true;
            known.leased_until = Moment(0);
        }
        batch.outcome.send_replace(Some(outcome));
    }

    async fn keep_announced(&self) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(SECOND).await;
            let is_due = clock::now() >= self.writes.lock().last_sent + SECOND / 4;
            if is_due {
                let _ = self.report(Report::StillOpen).await;
            }
        }
    }
}

async fn sleep_until(moment: Moment) {
    let wait = moment.since(clock::now());
    if !wait.is_zero() {
        tokio::time::sleep(wait).await;
    }
}

#[async_trait::async_trait]
impl InvalidationStore for RedisInvalidations {
    fn is_valid(&self, generation: u64, path: &str) -> bool {
        self.known.read().invalidations.is_valid(generation, path)
    }

    fn is_current(&self, now: Moment) -> bool {
        now < self.known.read().leased_until
    }

    async fn current(&self) -> Result<u64, Outage> {
        let began = clock::now();
        let renewed = if self.is_current(began) {
            Ok(())
        } else {
            self.renew_lease(began).await
        };
        let known = self.known.read();
        renewed
            .map(|()| known.invalidations.generation)
            .map_err(|error| Outage {
                error,
                may_bypass_cache: self.redis.settings.outage_share.is_some(),
                may_serve_stale: !known.write_open && !known.owed,
            })
    }

    async fn around(
        &self,
        timeout: Duration,
        write: BoxFuture<'_, Option<Outdated>>,
    ) -> Result<(), StoreError> {
        let mut unfinished = Unfinished(Some(self));
        let announced = self.report(Report::Begun(timeout)).await;
        if let Err(error) = &announced
            && self.redis.settings.outage_share.is_none()
        {
            unfinished.0 = None;
            drop(self.report(Report::Ended(None)));
            return Err(error.clone());
        }
        let outdated = tokio::select! {
            done = write => done,
            never = self.keep_announced() => match never {},
        };
        unfinished.0 = None;
        let has_changed = outdated.is_some();
        match self.report(Report::Ended(outdated)).await {
            Ok(heard_by_all) if has_changed => sleep_until(heard_by_all).await,
            // By then the announcement has lapsed, which tells the replicas that can still reach Redis.
            Err(_) if has_changed && announced.is_ok() => {
                tokio::time::sleep(ANNOUNCEMENT + self.lease()).await
            }
            _ => {}
        }
        Ok(())
    }

    async fn outdate(&self, what: &Outdated) -> Result<(), StoreError> {
        sleep_until(self.report(Report::Purged(what.clone())).await?).await;
        Ok(())
    }

    async fn settle(&self) {
        if self.known.read().owed {
            let _turn = self.turn.lock().await;
            let _ = self.update(|_, _| ()).await;
        }
    }
}

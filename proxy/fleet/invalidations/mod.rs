//! Makes a write through one replica outdate the caches of all.
//!
//! The invalidations live in Redis. A replica serves hits from its copy while it holds a short
//! lease, and a write returns only when the other replicas' leases have run out. A write is also
//! announced before it is sent, so that if its replica dies, the others outdate everything.
//!
//! A replica has one announcement for all its open writes, and changes the shared value once for
//! all that began or ended meanwhile. So the load on Redis does not grow with the number of writes.
//!
//! A Redis that goes back to a snapshot brings back cached replies, and forgets the writes that outdated
//! them. So a second key says in which of Redis's eras the invalidations were last known to be whole, and
//! the first replica that finds another era outdates everything, even if it has only just started.

mod open_writes;
mod shared_writes;

use super::redis::Redis;
use crate::cache::{InvalidationStore, Invalidations, Outage, Outdated};
use crate::clock::{self, Moment, SECOND};
use crate::digest::name_of;
use crate::store::{self, Record, Store, StoreError, StoredClock};
use futures_util::future::BoxFuture;
use open_writes::{BatchOutcome, OpenWrites, WriteReport};
use parking_lot::{Mutex, RwLock};
use shared_writes::{ANNOUNCEMENT, SharedWrites};
use std::sync::{Arc, Weak};
use std::time::Duration;

const MAX_SHARED_PATHS: usize = 128;
/// In microseconds. Two clocks that part by more than this between two reads have had a step.
const CLOCK_DRIFT: i64 = 5000;
const TTL: Duration = Duration::from_secs(30 * 86_400);

pub struct RedisInvalidations {
    key: String,
    redis: Arc<Redis>,
    known: RwLock<LocalCopy>,
    writes: Mutex<OpenWrites>,
    /// Held while the shared value is changed, so that only other replicas can come between.
    turn: tokio::sync::Mutex<Turn>,
    this: Weak<RedisInvalidations>,
}

#[derive(Default)]
struct Turn {
    /// The last batch left our announcement in Redis.
    is_announced: bool,
}

/// Ends a write that is dropped half way, as one that may have changed anything.
struct UnfinishedWrite<'a>(Option<&'a RedisInvalidations>);

impl Drop for UnfinishedWrite<'_> {
    fn drop(&mut self) {
        if let Some(store) = self.0
            && tokio::runtime::Handle::try_current().is_ok()
        {
            drop(store.report(WriteReport::Ended(Some(Outdated::Everything))));
        }
    }
}

#[derive(Default)]
struct LocalCopy {
    invalidations: Invalidations,
    leased_until: Moment,
    era: Option<u64>,
    era_marked: Option<Moment>,
    /// Redis's clock, as it was last read.
    clock: Option<StoredClock>,
    /// Until then, others may hold leases that Redis has lost or takes for ended.
    doubt_until: Moment,
    /// A write was under way somewhere when Redis was last heard.
    write_open: bool,
    /// A write of ours has yet to be marked in Redis.
    has_unrecorded_write: bool,
}

impl RedisInvalidations {
    pub fn new(key: String, redis: Arc<Redis>) -> Arc<RedisInvalidations> {
        let mut known = LocalCopy::default();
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
            shared.renew_lease(self.redis.replica, self.lease(), record.now);
            record.clock.to_local(record.now + self.lease())
        });
        let until = leasing.await?;
        self.known.write().leased_until = until;
        Ok(())
    }

    /// Earlier releases drop what they do not know from the shared value, so the era has a key of its own.
    fn era_key(&self) -> String {
        format!("era1-{}", name_of([&*self.key]))
    }

    async fn update<R>(
        &self,
        mut change: impl FnMut(&mut SharedWrites, &Record) -> R,
    ) -> Result<R, StoreError> {
        let (has_unrecorded_write, known_era, generation) = {
            let known = self.known.read();
            (
                known.has_unrecorded_write,
                known.era,
                known.invalidations.generation,
            )
        };
        let era = match known_era {
            Some(era) => era,
            None => {
                let marked = self.redis.read(&self.era_key()).await?;
                marked.decode().unwrap_or(marked.era)
            }
        };
        let me = self.redis.replica;
        let updated = store::update(
            &*self.redis,
            &self.key,
            TTL,
            |shared: &mut SharedWrites, record| {
                let lapsed = shared.drop_expired(me, self.lease(), record.now);
                let forgot = shared.invalidations.generation < generation || era != record.era;
                if has_unrecorded_write || lapsed || forgot {
                    shared.invalidations.outdate(
                        &Outdated::Everything,
                        record.now.0.max(generation + 1),
                        0,
                    );
                }
                let outcome = change(shared, record);
                (
                    outcome,
                    shared.invalidations.clone(),
                    (record.era, record.clock),
                    shared.has_open_write(),
                )
            },
        );
        let (outcome, invalidations, (era, stored_clock), write_open) = updated.await?;
        let is_due = self
            .known
            .read()
            .era_marked
            .is_none_or(|at| clock::now() > at + TTL / 30);
        if known_era != Some(era) || is_due {
            self.mark_era(era).await?;
        }
        let mut known = self.known.write();
        // After a step forward, leases that others still hold look as if they had ended.
        let has_stepped = known
            .clock
            .replace(stored_clock)
            .is_some_and(|before| stored_clock.least > before.most + CLOCK_DRIFT);
        if has_stepped {
            known.doubt_until = clock::now() + self.lease();
        }
        if invalidations.generation >= known.invalidations.generation {
            known.invalidations = invalidations;
            known.era = Some(era);
            known.write_open = write_open;
            known.has_unrecorded_write &= !has_unrecorded_write;
        }
        Ok(outcome)
    }

    /// Says that the invalidations are whole in `era`. It is written daily too, so that it never expires.
    async fn mark_era(&self, era: u64) -> Result<(), StoreError> {
        let key = self.era_key();
        let marked = self.redis.read(&key).await?;
        // A conflict is another replica saying the same.
        self.redis
            .swap(&key, &marked, &store::encode(&era), TTL)
            .await?;
        self.known.write().era_marked = Some(clock::now());
        Ok(())
    }

    /// Puts `report` in the next batch at once. The batch has a task of its own, so it goes whoever stops waiting.
    fn report(&self, report: WriteReport) -> impl Future<Output = BatchOutcome> + use<> {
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
            let was_there = shared.announce(me, still_open, record.now);
            for what in &batch.outdated {
                shared
                    .invalidations
                    .outdate(what, record.now.0, MAX_SHARED_PATHS);
            }
            (was_there, shared.longest_lease_of_others(me, record.now))
        });
        let outcome = sending.await.map(|(was_there, longest)| {
            let now = clock::now();
            // A Redis that has lost the announcement has lost the leases too. A purge has none to tell by.
            let doubt_until = &mut self.known.write().doubt_until;
            if !was_there && (turn.is_announced || !batch.outdated.is_empty()) {
                *doubt_until = now + self.lease();
            }
            turn.is_announced = still_open.is_some();
            (*doubt_until).max(now + longest)
        });
        if outcome.is_err() && batch.ends_changes {
            let mut known = self.known.write();
            known.has_unrecorded_write = true;
            known.leased_until = Moment(0);
        }
        batch.outcome.send_replace(Some(outcome));
    }

    async fn renew_announcement(&self) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(SECOND).await;
            let is_due = clock::now() >= self.writes.lock().last_sent + SECOND / 4;
            if is_due {
                let _ = self.report(WriteReport::StillOpen).await;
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
                may_serve_stale: !known.write_open && !known.has_unrecorded_write,
            })
    }

    async fn around(
        &self,
        timeout: Duration,
        write: BoxFuture<'_, Option<Outdated>>,
    ) -> Result<(), StoreError> {
        let mut unfinished = UnfinishedWrite(Some(self));
        let announced = self.report(WriteReport::Begun(timeout)).await;
        if let Err(error) = &announced
            && self.redis.settings.outage_share.is_none()
        {
            unfinished.0 = None;
            drop(self.report(WriteReport::Ended(None)));
            return Err(error.clone());
        }
        let outdated = tokio::select! {
            done = write => done,
            never = self.renew_announcement() => match never {},
        };
        unfinished.0 = None;
        let has_changed = outdated.is_some();
        match self.report(WriteReport::Ended(outdated)).await {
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
        sleep_until(self.report(WriteReport::Purged(what.clone())).await?).await;
        Ok(())
    }

    /// Also notices a loss that only this replica can tell by what it remembers, before others are misled.
    async fn settle(&self) {
        let is_in_use = {
            let known = self.known.read();
            known.has_unrecorded_write || known.era.is_some()
        };
        if is_in_use {
            let _turn = self.turn.lock().await;
            let _ = self.update(|_, _| ()).await;
        }
    }
}

//! Makes a write through one replica outdate the caches of all.
//!
//! The invalidations live in Redis, and each replica has a copy. Three races have to be closed:
//!
//! - **A hit on another replica, just after the write.** A replica serves hits from its copy only while it
//!   holds a short lease. A write returns only when the other replicas' leases have run out.
//! - **The writer dies before it has recorded the write.** A write is *announced* before it is sent. If the
//!   announcement lapses, the other replicas outdate everything, until the write cannot land any more.
//! - **Redis goes back to a snapshot.** That brings back cached replies, and forgets the writes that outdated
//!   them. So a second key says in which of Redis's eras the invalidations were last known to be whole. The
//!   first replica that finds another era outdates everything, even if it has only just started.
//!
//! A replica has one announcement for all its open writes, and changes the shared value once for all that
//! began or ended meanwhile. So the load on Redis does not grow with the number of writes.
//!
//! | File | Job |
//! |---|---|
//! | `shared_writes` | The value in Redis |
//! | `open_writes` | This replica's writes, in batches |

mod open_writes;
mod shared_writes;

use super::redis::Redis;
use crate::cache::{InvalidationOutage, InvalidationStore, Invalidations, Outdated};
use crate::clock::{self, Moment, SECOND};
use crate::digest::name_of;
use crate::store::{self, Store, StoreError, StoredClock, StoredValue};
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
    updating: tokio::sync::Mutex<UpdateState>,
    this: Weak<RedisInvalidations>,
}

#[derive(Default)]
struct UpdateState {
    /// The last batch left our announcement in Redis.
    is_announced: bool,
}

/// What an update has left in Redis.
struct Updated {
    invalidations: Invalidations,
    era: u64,
    clock: StoredClock,
    has_open_write: bool,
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

/// What this replica last read from Redis, and what it has yet to record there.
#[derive(Default)]
struct LocalCopy {
    invalidations: Invalidations,
    /// Hits are served from the copy until this time.
    leased_until: Moment,
    /// Redis's era when the copy was read.
    era: Option<u64>,
    /// When this replica last wrote the era's key.
    era_marked_at: Option<Moment>,
    /// Redis's clock, as it was last read.
    clock: Option<StoredClock>,
    /// Until this time, other replicas may hold leases that Redis has lost or takes for ended.
    lost_leases_until: Moment,
    /// A write was under way somewhere when Redis was last heard.
    has_open_write: bool,
    /// A write of ours could not be recorded in Redis, so the next update outdates everything.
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
            updating: Default::default(),
            this: this.clone(),
        })
    }

    fn lease(&self) -> Duration {
        self.redis.settings.cache_lease.0
    }

    async fn renew_lease(&self, began: Moment) -> Result<(), StoreError> {
        let _only_one = self.updating.lock().await;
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

    /// Changes the shared value, and brings the local copy up to date with it. Before `change`, everything is
    /// outdated if a write may be missing from the value.
    async fn update<R>(
        &self,
        mut change: impl FnMut(&mut SharedWrites, &StoredValue) -> R,
    ) -> Result<R, StoreError> {
        let (has_unrecorded_write, known_era, generation) = {
            let known = self.known.read();
            (
                known.has_unrecorded_write,
                known.era,
                known.invalidations.generation,
            )
        };
        let whole_in_era = match known_era {
            Some(era) => era,
            None => self.marked_era().await?,
        };
        let apply = |shared: &mut SharedWrites, record: &StoredValue| {
            let has_lapsed = shared.drop_expired(self.redis.replica, self.lease(), record.now);
            let has_lost_data =
                shared.invalidations.generation < generation || whole_in_era != record.era;
            let may_lack_a_write = has_unrecorded_write || has_lapsed || has_lost_data;
            if may_lack_a_write {
                tracing::debug!(
                    has_unrecorded_write,
                    has_lapsed,
                    has_lost_data,
                    "the cache is outdated, since Redis may lack a write"
                );
                let next = record.now.0.max(generation + 1);
                shared.invalidations.outdate(&Outdated::Everything, next, 0);
            }
            let outcome = change(shared, record);
            let updated = Updated {
                invalidations: shared.invalidations.clone(),
                era: record.era,
                clock: record.clock,
                has_open_write: shared.has_open_write(),
            };
            (outcome, updated)
        };
        let (outcome, updated) = store::update(&*self.redis, &self.key, TTL, apply).await?;
        let marked_at = self.known.read().era_marked_at;
        let is_mark_due = marked_at.is_none_or(|at| clock::now() > at + TTL / 30);
        if known_era != Some(updated.era) || is_mark_due {
            self.mark_era(updated.era).await?;
        }
        self.update_copy(updated, has_unrecorded_write);
        Ok(outcome)
    }

    /// `is_write_recorded` says whether the update has made up for an unrecorded write.
    fn update_copy(&self, updated: Updated, is_write_recorded: bool) {
        let mut known = self.known.write();
        // After a step forward, leases that others still hold look as if they had ended.
        let earlier = known.clock.replace(updated.clock);
        if earlier.is_some_and(|earlier| updated.clock.least > earlier.most + CLOCK_DRIFT) {
            known.lost_leases_until = clock::now() + self.lease();
        }
        if updated.invalidations.generation < known.invalidations.generation {
            return;
        }
        known.invalidations = updated.invalidations;
        known.era = Some(updated.era);
        known.has_open_write = updated.has_open_write;
        if is_write_recorded {
            known.has_unrecorded_write = false;
        }
    }

    /// The era in which the invalidations were last whole. If nobody has marked one, it is the present era.
    async fn marked_era(&self) -> Result<u64, StoreError> {
        let marked = self.redis.read(&self.era_key()).await?;
        Ok(marked.decode().unwrap_or(marked.era))
    }

    /// Records that the invalidations are whole in `era`. The key is also written daily, so that it never
    /// expires.
    async fn mark_era(&self, era: u64) -> Result<(), StoreError> {
        let key = self.era_key();
        let marked = self.redis.read(&key).await?;
        // A conflict is another replica saying the same.
        self.redis
            .swap(&key, &marked, &store::encode(&era), TTL)
            .await?;
        self.known.write().era_marked_at = Some(clock::now());
        Ok(())
    }

    /// Puts `report` in the next batch at once. The batch has a task of its own, so it is sent even if nobody
    /// waits for it any more.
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
        let mut updating = self.updating.lock().await;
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
            // A Redis that has lost the announcement has lost the leases too. A purge has no announcement
            // that would show such a loss, so it allows for one.
            let should_be_there = updating.is_announced || !batch.outdated.is_empty();
            let lost_leases_until = &mut self.known.write().lost_leases_until;
            if should_be_there && !was_there {
                *lost_leases_until = now + self.lease();
            }
            updating.is_announced = still_open.is_some();
            (*lost_leases_until).max(now + longest)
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

    async fn current(&self) -> Result<u64, InvalidationOutage> {
        let began = clock::now();
        let renewed = if self.is_current(began) {
            Ok(())
        } else {
            self.renew_lease(began).await
        };
        let known = self.known.read();
        renewed
            .map(|()| known.invalidations.generation)
            .map_err(|error| InvalidationOutage {
                error,
                may_bypass_cache: self.redis.settings.outage_share.is_some(),
                may_serve_stale: !known.has_open_write && !known.has_unrecorded_write,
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
        let recorded = self.report(WriteReport::Ended(outdated)).await;
        if !has_changed {
            return Ok(());
        }
        if let Ok(heard_by_all) = recorded {
            sleep_until(heard_by_all).await;
        } else if announced.is_ok() {
            // By then the announcement has lapsed, which tells the replicas that can still reach Redis.
            tokio::time::sleep(ANNOUNCEMENT + self.lease()).await;
        }
        Ok(())
    }

    async fn outdate(&self, what: &Outdated) -> Result<(), StoreError> {
        let heard_by_all = self.report(WriteReport::Purged(what.clone())).await?;
        sleep_until(heard_by_all).await;
        Ok(())
    }

    /// Records a write that could not be recorded before. It also notices a loss that only this replica's
    /// memory shows, before other replicas are misled.
    async fn settle(&self) {
        let is_in_use = {
            let known = self.known.read();
            known.has_unrecorded_write || known.era.is_some()
        };
        if is_in_use {
            let _only_one = self.updating.lock().await;
            let _ = self.update(|_, _| ()).await;
        }
    }
}

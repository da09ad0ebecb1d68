//! Makes a write through one replica outdate the caches of all.
//!
//! The invalidations live in Redis. A replica serves hits from its copy while it holds a short
//! lease, and a write returns only when the other replicas' leases have run out. A write is also
//! announced before it is sent, so that if its replica dies, the others outdate everything.

use super::redis::Redis;
use crate::cache::{InvalidationStore, Invalidations, Outage, Outdated};
use crate::clock::{self, Moment, SECOND};
use crate::store::{self, Record, StoreError};
use futures_util::future::BoxFuture;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

const MAX_SHARED_PATHS: usize = 128;
/// An announcement is renewed while its write lasts, and lapses this long after.
const ANNOUNCEMENT: Duration = Duration::from_secs(3);
const KEEP: Duration = Duration::from_secs(30 * 86_400);

pub struct RedisInvalidations {
    key: String,
    redis: Arc<Redis>,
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

impl RedisInvalidations {
    pub fn new(key: String, redis: Arc<Redis>) -> RedisInvalidations {
        let mut known = Known::default();
        known.invalidations.outdate(&Outdated::Everything, 0, 0);
        RedisInvalidations {
            key,
            redis,
            known: RwLock::new(known),
            refreshing: Default::default(),
        }
    }

    fn lease(&self) -> Duration {
        self.redis.settings.cache_lease.0
    }

    async fn renew_lease(&self, began: Moment) -> Result<(), StoreError> {
        let _only_one = self.refreshing.lock().await;
        if self.is_current(began) {
            return Ok(());
        }
        let leasing = self.update(|shared, record| {
            shared
                .leases
                .insert(self.redis.replica, record.now + self.lease());
            record.to_local(record.now + self.lease())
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

    async fn finish(&self, id: u64, outdated: Option<&Outdated>) -> Result<(), StoreError> {
        let finishing = self.update(|shared, record| {
            let remembered = shared.announced.remove(&id).is_some();
            let Some(what) = outdated else {
                return Duration::ZERO;
            };
            shared
                .invalidations
                .outdate(what, record.now.0, MAX_SHARED_PATHS);
            let others = shared
                .leases
                .iter()
                .filter(|(replica, _)| **replica != self.redis.replica);
            let longest = others
                .map(|(_, until)| until.since(record.now))
                .max()
                .unwrap_or_default();
            // A Redis that has lost the announcement has lost the leases too.
            if remembered {
                longest
            } else {
                longest.max(self.lease())
            }
        });
        let wait = finishing.await?;
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        Ok(())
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
        let id = fastrand::u64(..);
        let announce = || {
            self.update(|shared, record| {
                let lapses = record.now + ANNOUNCEMENT;
                shared.announced.insert(
                    id,
                    Announcement {
                        replica: self.redis.replica,
                        lapses,
                        over: lapses + timeout,
                    },
                );
            })
        };
        let announced = match announce().await {
            Err(error) if self.redis.settings.outage_share.is_none() => return Err(error),
            outcome => outcome.is_ok(),
        };
        let renewing = async {
            loop {
                tokio::time::sleep(SECOND).await;
                let _ = announce().await;
            }
        };
        let outdated = tokio::select! {
            done = write => done,
            never = renewing => never,
        };
        if self.finish(id, outdated.as_ref()).await.is_err() && outdated.is_some() {
            self.known.write().owed = true;
            self.known.write().leased_until = Moment(0);
            if announced {
                // By then the announcement has lapsed, which tells the replicas that can still reach Redis.
                tokio::time::sleep(ANNOUNCEMENT + self.lease()).await;
            }
        }
        Ok(())
    }

    async fn outdate(&self, what: &Outdated) -> Result<(), StoreError> {
        self.finish(0, Some(what)).await
    }

    async fn settle(&self) {
        if self.known.read().owed {
            let _ = self.update(|_, _| ()).await;
        }
    }
}

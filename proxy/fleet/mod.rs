//! All that only replicas need: Redis, and the Redis side of each stage's trait.
//!
//! Replicas never talk to each other. They share values in Redis, and change a value by reading it and then
//! swapping it if nobody else has changed it since. So the policy stays in Rust, and is the same as on one
//! node.
//!
//! # Terms
//!
//! - A *lease* is a right that ends unless it is renewed. It is how a dead replica's work passes to another.
//! - An *era* is a time in which Redis has certainly lost no write that it acknowledged. A restart or a
//!   failover begins a new era. Each read says which era it is from, as a number that is only compared for
//!   equality.
//! - An *evictable* value is a cached reply or list, which may be dropped to make room. The ledgers, tokens
//!   and invalidations are small and must not be lost.
//!
//! # Invariants
//!
//! - Every value that a stage stores is sealed under `store.secret`.
//! - Shared times are on Redis's clock, so the replicas' clocks need not agree. Redis's clock may step, so
//!   whoever reads a lease cuts it to the longest that a lease can last.
//! - A command may be sent twice after a dropped connection, so each one is safe to repeat.
//! - After a change of era, what Redis holds is compared with what the replicas remember.
//! - Replicas of different releases run side by side. An earlier release drops the fields that it does not
//!   know, so a value has to be right without its newer fields.
//!
//! | Part | Job |
//! |---|---|
//! | `connector/` | The connection to the current master |
//! | `redis`, `swap.lua` | Reads and swaps sealed values |
//! | `ledger/` | The shared budget |
//! | `tokens` | The lease on a login |
//! | `invalidations/` | Makes a write outdate every replica's cache |
//! | `evictable`, `cache_put.lua`, `cache_trim.lua` | Stores large values within a bound |
//! | `cache`, `archive` | Cached replies, and whole lists |
//! | `fetch_lease` | Single flight across replicas |
//! | `passes` | Callers' passes through lists |

mod archive;
mod cache;
mod connector;
mod evictable;
mod fetch_lease;
mod invalidations;
mod ledger;
mod passes;
mod redis;
#[cfg(test)]
mod tests;
mod tokens;

pub use self::redis::Redis;

use crate::budget::LedgerStore;
use crate::cache::{InvalidationStore, SharedCache};
use crate::lists::PassStore;
use crate::session::TokenStore;
use crate::store::{Archive, Store};
use crate::telemetry::{FleetStatus, Replica};
use crate::transport::loops;
use ledger::RedisLedger;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

/// Makes the Redis implementation of each stage's trait.
pub struct Fleet {
    redis: Arc<Redis>,
    /// One for each budget in use.
    ledgers: Mutex<Vec<Weak<RedisLedger>>>,
}

impl Fleet {
    pub async fn join(redis: Redis) -> Fleet {
        loops::mark_as_replica(&redis.settings);
        let redis = Arc::new(redis);
        redis.start().await;
        Fleet {
            redis,
            ledgers: Mutex::default(),
        }
    }

    pub fn ledger(&self) -> Arc<dyn LedgerStore> {
        let ledger = Arc::new(RedisLedger::new(self.redis.clone()));
        let mut ledgers = self.ledgers.lock();
        ledgers.retain(|ledger| ledger.strong_count() > 0);
        ledgers.push(Arc::downgrade(&ledger));
        ledger
    }

    pub fn store(&self) -> Arc<dyn Store> {
        self.redis.clone()
    }

    pub fn archive(&self) -> Arc<dyn Archive> {
        Arc::new(archive::RedisArchive(self.redis.clone()))
    }

    pub fn passes(&self) -> Arc<dyn PassStore> {
        Arc::new(passes::RedisPasses(self.redis.clone()))
    }

    pub fn tokens(&self) -> Arc<dyn TokenStore> {
        Arc::new(tokens::RedisTokens(self.redis.clone()))
    }

    pub fn invalidations(&self, key: String) -> Arc<dyn InvalidationStore> {
        invalidations::RedisInvalidations::new(key, self.redis.clone())
    }

    pub fn shared_cache(&self) -> Arc<dyn SharedCache> {
        Arc::new(cache::RedisCache(self.redis.clone()))
    }

    /// Each replica's calls are summed over the budgets.
    pub fn status(&self) -> FleetStatus {
        let mut store_error = self.redis.health().err().map(|error| error.0);
        let mut replicas: BTreeMap<String, Replica> = BTreeMap::new();
        for ledger in self.ledgers.lock().iter().filter_map(Weak::upgrade) {
            let status = ledger.status();
            store_error = store_error.or(status.store_error);
            for seen in status.replicas {
                let sum = replicas.entry(seen.name.clone()).or_insert(Replica {
                    open: 0,
                    waiting: 0,
                    ..seen.clone()
                });
                sum.open += seen.open;
                sum.waiting += seen.waiting;
            }
        }
        FleetStatus {
            store_error,
            replicas: replicas.into_values().collect(),
        }
    }
}

//! All that only replicas need: Redis, and the Redis side of each stage's trait.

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

/// This replica's way to the others.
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

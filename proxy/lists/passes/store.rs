//! Where the records of passes are held. A fleet holds them in Redis, since a pass may reach any replica.

use super::record::{IDLE, Passes};
use crate::clock::{self, Moment};
use parking_lot::Mutex;
use std::sync::Arc;

/// The bytes that one node gives to all records.
const MAX_LOCAL_BYTES: u64 = 16 << 20;

/// Where all replicas find a caller's passes.
#[async_trait::async_trait]
pub trait PassStore: Send + Sync {
    /// Changes a record atomically. `change` is given the store's time. It may run again, or not at all if the store fails.
    async fn update(
        &self,
        key: &str,
        change: &mut (dyn for<'a> FnMut(&'a mut Passes, Moment) + Send),
    );
}

/// For one node. A restart ends the passes, as it does the cache that they read from.
pub struct LocalPasses(moka::sync::Cache<String, (Arc<Mutex<Passes>>, u32)>);

impl Default for LocalPasses {
    fn default() -> LocalPasses {
        let records = moka::sync::Cache::builder()
            .max_capacity(MAX_LOCAL_BYTES)
            .weigher(|_, (_, bytes): &(Arc<Mutex<Passes>>, u32)| *bytes)
            .time_to_idle(IDLE)
            .eviction_policy(moka::policy::EvictionPolicy::lru());
        LocalPasses(records.build())
    }
}

#[async_trait::async_trait]
impl PassStore for LocalPasses {
    async fn update(
        &self,
        key: &str,
        change: &mut (dyn for<'a> FnMut(&'a mut Passes, Moment) + Send),
    ) {
        let (record, _) = self.0.get_with_by_ref(key, Default::default);
        let mut passes = record.lock();
        change(&mut passes, clock::now());
        self.0
            .insert(key.to_owned(), (record.clone(), passes.weight() as u32));
    }
}

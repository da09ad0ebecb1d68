//! Makes a read that starts after a write has returned see that write.

use super::invalidations::{Invalidations, Outdated};
use crate::clock::{self, Moment};
use crate::store::StoreError;
use futures_util::future::BoxFuture;
use parking_lot::RwLock;
use std::time::Duration;

const MAX_PATHS: usize = 16_384;

#[async_trait::async_trait]
pub trait InvalidationStore: Send + Sync {
    /// Whether what was fetched for `path` at `generation` is still good, as far as is known.
    fn is_valid(&self, generation: u64, path: &str) -> bool;

    /// Whether what is known covers every write that had returned by `now`.
    fn is_current(&self, now: Moment) -> bool;

    /// Catches up if need be, and returns the generation for a fetch that begins now.
    async fn current(&self) -> Result<u64, Outage>;

    /// Runs `write`, then outdates what it says. `timeout` is the longest that its call can take.
    async fn around(
        &self,
        timeout: Duration,
        write: BoxFuture<'_, Option<Outdated>>,
    ) -> Result<(), StoreError>;

    async fn outdate(&self, what: &Outdated) -> Result<(), StoreError>;

    /// Records what could not be recorded when it happened.
    async fn settle(&self) {}
}

/// The store cannot say what is outdated, and what a read may do about that.
pub struct Outage {
    pub error: StoreError,
    pub may_bypass_cache: bool,
    pub may_serve_stale: bool,
}

pub struct LocalInvalidations(RwLock<Invalidations>);

impl LocalInvalidations {
    pub fn new() -> LocalInvalidations {
        let mut invalidations = Invalidations::default();
        // An upstream that leaves the config and comes back must not find its old entries valid.
        invalidations.outdate(&Outdated::Everything, clock::now().0, 0);
        LocalInvalidations(RwLock::new(invalidations))
    }
}

#[async_trait::async_trait]
impl InvalidationStore for LocalInvalidations {
    fn is_valid(&self, generation: u64, path: &str) -> bool {
        self.0.read().is_valid(generation, path)
    }

    fn is_current(&self, _: Moment) -> bool {
        true
    }

    async fn current(&self) -> Result<u64, Outage> {
        Ok(self.0.read().generation)
    }

    async fn around(
        &self,
        _: Duration,
        write: BoxFuture<'_, Option<Outdated>>,
    ) -> Result<(), StoreError> {
        match write.await {
            Some(what) => self.outdate(&what).await,
            None => Ok(()),
        }
    }

    async fn outdate(&self, what: &Outdated) -> Result<(), StoreError> {
        self.0.write().outdate(what, 0, MAX_PATHS);
        Ok(())
    }
}

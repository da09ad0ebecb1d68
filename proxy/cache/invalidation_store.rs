//! Makes a read that starts after a write has returned see that write.

use super::invalidations::Outdated;
use crate::clock::Moment;
use crate::store::StoreError;
use futures_util::future::BoxFuture;
use std::time::Duration;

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

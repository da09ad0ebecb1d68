//! Makes a read that starts after a write has returned see that write.
//!
//! The race is between a read's fetch and a write: the vendor may answer the read from before the write, and
//! that reply may arrive after it. So a fetch takes its generation *before* it is sent, and a write starts
//! a new generation *after* the vendor has answered. Every fetch that overlaps a write is then outdated by it.

use super::invalidations::Outdated;
use crate::clock::Moment;
use crate::store::StoreError;
use futures_util::future::BoxFuture;
use std::time::Duration;

/// The record of one upstream's writes.
#[async_trait::async_trait]
pub trait InvalidationStore: Send + Sync {
    /// Whether what was fetched for `path` at `generation` is still good, as far as is known.
    fn is_valid(&self, generation: u64, path: &str) -> bool;

    /// Whether what is known covers every write that had returned by `now`.
    fn is_current(&self, now: Moment) -> bool;

    /// Catches up if need be, and returns the generation for a fetch that begins now.
    async fn current(&self) -> Result<u64, InvalidationOutage>;

    /// Runs `write`, and then outdates what that returns. `timeout` is the longest that the write's call can take.
    async fn around(
        &self,
        timeout: Duration,
        write: BoxFuture<'_, Option<Outdated>>,
    ) -> Result<(), StoreError>;

    /// Outdates `what` without a write, as a purge does.
    async fn outdate(&self, what: &Outdated) -> Result<(), StoreError>;

    /// Records what could not be recorded when it happened.
    async fn settle(&self) {}
}

/// The store cannot say what is outdated, and what a read may do about that.
pub struct InvalidationOutage {
    pub error: StoreError,
    pub may_bypass_cache: bool,
    pub may_serve_stale: bool,
}

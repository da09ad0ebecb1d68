//! A second level of the cache, which other processes may fill too. It only ever saves calls, so
//! its failures count as misses.

use super::entry::Entry;
use crate::config::Priority;
use std::time::Duration;

#[async_trait::async_trait]
pub trait SharedCache: Send + Sync {
    async fn get(&self, key: &str) -> Option<Entry>;

    async fn put(&self, key: &str, entry: &Entry, keep: Duration);

    /// Takes the right to fetch `key`, unless somebody else has it for as high a priority.
    async fn try_lease(&self, key: &str, priority: Priority) -> Option<Box<dyn FetchLease>>;
}

#[async_trait::async_trait]
pub trait FetchLease: Send + Sync {
    /// Keeps the lease for as long as it is polled.
    async fn keep(&self) -> std::convert::Infallible;

    async fn release(&self);
}

/// For one node, where nobody else fetches.
pub struct NoSharedCache;

#[async_trait::async_trait]
impl SharedCache for NoSharedCache {
    async fn get(&self, _: &str) -> Option<Entry> {
        None
    }

    async fn put(&self, _: &str, _: &Entry, _: Duration) {}

    async fn try_lease(&self, _: &str, _: Priority) -> Option<Box<dyn FetchLease>> {
        Some(Box::new(NoSharedCache))
    }
}

#[async_trait::async_trait]
impl FetchLease for NoSharedCache {
    async fn keep(&self) -> std::convert::Infallible {
        std::future::pending().await
    }

    async fn release(&self) {}
}

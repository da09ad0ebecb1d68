//! Where lists outlive the process. An archive only ever saves vendor calls, so a failed read is a
//! miss.

use super::StoreError;
use super::stored_clock::StoredClock;
use bytes::Bytes;
use std::time::Duration;

#[async_trait::async_trait]
pub trait Archive: Send + Sync {
    async fn get(&self, key: &str) -> Option<Bytes>;

    /// Stores `parts` as one value, for at most `ttl`. Other values may be dropped to make room.
    async fn put(&self, key: &str, parts: Vec<Bytes>, ttl: Duration) -> Result<(), StoreError>;

    async fn remove(&self, key: &str);

    /// The clock on which times are stored.
    async fn clock(&self) -> Option<StoredClock>;

    /// Whether a cached list of this size belongs here, or is held by the shared cache.
    fn takes_cached(&self, bytes: usize) -> bool;
}

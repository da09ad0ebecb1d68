//! The cache's second level in Redis.

use super::fetch_lease;
use super::redis::Redis;
use crate::cache::{Entry, LeaseClaim, LeaseRequest, SharedCache};
use crate::digest::name_of;
use crate::lists::Label;
use crate::store::{self, Store};
use bytes::Bytes;
use std::sync::Arc;
use std::time::Duration;

/// Redis serves nobody else while it takes in one value. A list that is larger goes to the archive, in chunks.
pub const MAX_BODY: usize = 16 << 20;

pub struct RedisCache(pub Arc<Redis>);

fn entry_key(key: &str) -> String {
    format!("entry-{}", name_of([key]))
}

#[async_trait::async_trait]
impl SharedCache for RedisCache {
    async fn get(&self, key: &str) -> Option<Entry> {
        let record = self.0.evictable().get(&entry_key(key)).await.ok()?;
        let (label, body): (Label, _) = store::unlabelled(&record.value?.into())?;
        // A copy of the exact size, without the label and the seal around it.
        label.entry(Bytes::copy_from_slice(&body), record.clock)
    }

    async fn put(&self, key: &str, entry: &Entry, ttl: Duration) {
        if entry.body.len() > MAX_BODY || ttl.is_zero() {
            return;
        }
        let Ok(record) = self.0.read("clock").await else {
            return;
        };
        let label = Label::of(entry, record.clock);
        let stored = store::labelled(&label, entry.body.clone()).concat();
        if let Err(error) = self.0.evictable().put(&entry_key(key), &stored, ttl).await {
            tracing::warn!(%error, "cannot put a reply in Redis");
        }
    }

    async fn claim(&self, key: &str, waiting: &LeaseRequest<'_>) -> LeaseClaim {
        fetch_lease::claim(&self.0, key, waiting).await
    }
}

//! The cache's second level in Redis.

use super::fetch_lease;
use super::redis::Redis;
use crate::cache::{Claim, Entry, Facts, SharedCache, Waiting};
use crate::digest::name_of;
use crate::store::{self, Store};
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// Redis serves nobody else while it takes in one value. A list that is larger goes to the archive, in chunks.
pub const MAX_BODY: usize = 16 << 20;

pub struct RedisCache(pub Arc<Redis>);

/// The first line of a stored value; the body follows. Times are on Redis's clock.
#[derive(Serialize, Deserialize)]
struct Label {
    status: u16,
    #[serde(with = "store::stored_headers")]
    headers: HeaderMap,
    facts: Facts,
}

fn entry_key(key: &str) -> String {
    format!("entry-{}", name_of([key]))
}

#[async_trait::async_trait]
impl SharedCache for RedisCache {
    async fn get(&self, key: &str) -> Option<Entry> {
        let record = self.0.shelf().get(&entry_key(key)).await.ok()?;
        let (label, body): (Label, _) = store::unlabelled(&record.value?.into())?;
        let status = StatusCode::from_u16(label.status).ok()?;
        let mut facts = label.facts;
        facts.life = facts.life.map(|at| record.clock.to_local(at));
        Some(Entry::new(status, label.headers, &body, facts))
    }

    async fn put(&self, key: &str, entry: &Entry, keep: Duration) {
        if entry.body.len() > MAX_BODY || keep.is_zero() {
            return;
        }
        let Ok(record) = self.0.read("clock").await else {
            return;
        };
        let mut facts = entry.facts.clone();
        facts.life = facts.life.map(|at| record.clock.to_store(at));
        let label = Label {
            status: entry.status.as_u16(),
            headers: entry.head.headers.clone(),
            facts,
        };
        let stored = store::labelled(&label, entry.body.clone()).concat();
        if let Err(error) = self.0.shelf().put(&entry_key(key), &stored, keep).await {
            tracing::warn!(%error, "cannot put a reply in Redis");
        }
    }

    async fn claim(&self, key: &str, waiting: &Waiting<'_>) -> Claim {
        fetch_lease::claim(&self.0, key, waiting).await
    }
}

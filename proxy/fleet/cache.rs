//! The cache's second level in Redis.

use super::fetch_lease;
use super::redis::Redis;
use crate::cache::{Claim, Entry, Facts, SharedCache, Waiting};
use crate::digest::name_of;
use crate::message::value;
use crate::store::{self, Store};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, HeaderName, StatusCode};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// Anything larger would hold up the budget's commands on the same connection.
pub const MAX_BODY: usize = 16 << 20;

pub struct RedisCache(pub Arc<Redis>);

/// The first line of a stored value; the body follows. Times are on Redis's clock.
#[derive(Serialize, Deserialize)]
struct Label {
    status: u16,
    /// Values are in base64, since they need not be text.
    headers: Vec<(String, String)>,
    facts: Facts,
}

fn entry_key(key: &str) -> String {
    format!("entry-{}", name_of([key]))
}

#[async_trait::async_trait]
impl SharedCache for RedisCache {
    async fn get(&self, key: &str) -> Option<Entry> {
        let record = self.0.read(&entry_key(key)).await.ok()?;
        let stored = record.value.as_deref()?;
        let (label, body) = stored.split_at(memchr::memchr(b'\n', stored)? + 1);
        let Label {
            status,
            headers,
            mut facts,
        } = serde_json::from_slice(label).ok()?;
        facts.life = facts.life.map(|at| record.to_local(at));
        let header = |(name, text): (String, String)| {
            Some((
                name.parse::<HeaderName>().ok()?,
                value(BASE64_STANDARD.decode(text).ok()?),
            ))
        };
        let headers = headers
            .into_iter()
            .map(header)
            .collect::<Option<HeaderMap>>()?;
        Some(Entry::new(
            StatusCode::from_u16(status).ok()?,
            headers,
            body,
            facts,
        ))
    }

    async fn put(&self, key: &str, entry: &Entry, keep: Duration) {
        if entry.body.len() > MAX_BODY || keep.is_zero() {
            return;
        }
        let Ok(record) = self.0.read("clock").await else {
            return;
        };
        let mut facts = entry.facts.clone();
        facts.life = facts.life.map(|at| record.to_store(at));
        let headers = entry
            .head
            .headers
            .iter()
            .map(|(name, value)| (name.to_string(), BASE64_STANDARD.encode(value)))
            .collect();
        let stored = [
            &store::encode(&Label {
                status: entry.status.as_u16(),
                headers,
                facts,
            })[..],
            b"\n",
            &entry.body,
        ]
        .concat();
        if let Err(error) = self.0.cache_put(&entry_key(key), &stored, keep).await {
            tracing::warn!(%error, "cannot put a reply in Redis");
        }
    }

    async fn claim(&self, key: &str, waiting: &Waiting<'_>) -> Claim {
        fetch_lease::claim(&self.0, key, waiting).await
    }
}

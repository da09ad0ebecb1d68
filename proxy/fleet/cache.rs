//! The cache's second level in Redis, and the lease under which one replica fetches for all.

use super::redis::Redis;
use crate::cache::{Entry, Facts, FetchLease, SharedCache};
use crate::clock::{Moment, SECOND};
use crate::config::Priority;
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
/// The replica that fetches renews its lease all the while. If it dies, another takes over after this long.
const LEASE: Duration = Duration::from_secs(3);
pub struct RedisCache(pub Arc<Redis>);

struct RedisLease {
    redis: Arc<Redis>,
    key: String,
    /// The read that uses it, among those of all replicas.
    holder: u64,
    priority: Priority,
}

/// The first line of a stored value; the body follows. Times are on Redis's clock.
#[derive(Serialize, Deserialize)]
struct Label {
    status: u16,
    /// Values are in base64, since they need not be text.
    headers: Vec<(String, String)>,
    facts: Facts,
}

#[derive(Default, Serialize, Deserialize)]
struct Lease {
    holder: u64,
    until: Moment,
    priority: Priority,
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

    async fn try_lease(&self, key: &str, priority: Priority) -> Option<Box<dyn FetchLease>> {
        let key = format!("fetch-{}", name_of([key]));
        let lease = RedisLease {
            redis: self.0.clone(),
            key,
            holder: fastrand::u64(1..),
            priority,
        };
        if lease.extend(LEASE).await {
            Some(Box::new(lease))
        } else {
            None
        }
    }
}

impl RedisLease {
    async fn extend(&self, length: Duration) -> bool {
        let RedisLease {
            holder, priority, ..
        } = *self;
        let leasing = store::update(
            &*self.redis,
            &self.key,
            length,
            |lease: &mut Lease, record| {
                let free = lease.holder == holder
                    || record.now >= lease.until
                    || priority < lease.priority;
                if free {
                    *lease = Lease {
                        holder,
                        until: record.now + length,
                        priority,
                    };
                }
                free
            },
        );
        leasing.await.unwrap_or(true)
    }
}

#[async_trait::async_trait]
impl FetchLease for RedisLease {
    async fn keep(&self) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(SECOND).await;
            self.extend(LEASE).await;
        }
    }

    async fn release(&self) {
        self.extend(Duration::ZERO).await;
    }
}

//! The cache's second level, in Redis. It only ever saves calls, so its failures count as misses.

use super::entry::{Entry, Facts};
use crate::clock::{self, Moment, SECOND};
use crate::config::Priority;
use crate::digest::name_of;
use crate::message::value;
use crate::store::{self, Redis, Store};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, HeaderName, StatusCode};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Anything larger would hold up the budget's commands on the same connection.
const MAX_BODY: usize = 16 << 20;
/// The replica that fetches renews its lease all the while. If it dies, another takes over after this long.
const LEASE: Duration = Duration::from_secs(3);
pub const POLL: Duration = Duration::from_millis(20);

pub struct SharedCache<'a> {
    redis: &'a Redis,
    name: String,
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

impl<'a> SharedCache<'a> {
    pub fn new(redis: &'a Redis, key: &str, priority: Priority) -> SharedCache<'a> {
        SharedCache { redis, name: name_of([key]), holder: fastrand::u64(1..), priority }
    }

    pub async fn get(&self) -> Option<Entry> {
        let record = self.redis.read(&format!("entry-{}", self.name)).await.ok()?;
        let stored = record.value.as_deref()?;
        let (label, body) = stored.split_at(memchr::memchr(b'\n', stored)? + 1);
        let Label { status, headers, mut facts } = serde_json::from_slice(label).ok()?;
        (facts.life.born, facts.life.fetched) = (record.to_local(facts.life.born), record.to_local(facts.life.fetched));
        let header = |(name, text): (String, String)| {
            Some((name.parse::<HeaderName>().ok()?, value(BASE64_STANDARD.decode(text).ok()?)))
        };
        let headers = headers.into_iter().map(header).collect::<Option<HeaderMap>>()?;
        Some(Entry::new(StatusCode::from_u16(status).ok()?, headers, body, facts))
    }

    pub async fn put(&self, entry: &Entry, keep: Duration) {
        if entry.body.len() > MAX_BODY || keep.is_zero() {
            return;
        }
        let Ok(record) = self.redis.read("clock").await else { return };
        let mut facts = entry.facts.clone();
        (facts.life.born, facts.life.fetched) = (record.to_store(facts.life.born), record.to_store(facts.life.fetched));
        let headers =
            entry.head.headers.iter().map(|(name, value)| (name.to_string(), BASE64_STANDARD.encode(value))).collect();
        let stored =
            [&store::encode(&Label { status: entry.status.as_u16(), headers, facts })[..], b"\n", &entry.body].concat();
        if let Err(error) = self.redis.cache_put(&format!("entry-{}", self.name), &stored, keep).await {
            tracing::warn!(%error, "cannot put a reply in Redis");
        }
    }

    async fn lease(&self, length: Duration) -> bool {
        let SharedCache { holder, priority, .. } = *self;
        let key = format!("fetch-{}", self.name);
        let leasing = store::update(self.redis, &key, length, |lease: &mut Lease, record| {
            let free = lease.holder == holder || record.now >= lease.until || priority < lease.priority;
            if free {
                *lease = Lease { holder, until: record.now + length, priority };
            }
            free
        });
        leasing.await.unwrap_or(true)
    }

    /// Takes the right to fetch this key for the fleet, unless another replica has it for as high a priority.
    pub async fn try_lease(&self) -> bool {
        self.lease(LEASE).await
    }

    /// Keeps the lease while `fetch` runs.
    pub async fn holding<R>(&self, fetch: impl Future<Output = R>) -> R {
        let renewing = async {
            loop {
                clock::sleep_until(clock::now() + SECOND).await;
                self.lease(LEASE).await;
            }
        };
        let outcome = tokio::select! {
            outcome = fetch => outcome,
            never = renewing => never,
        };
        self.lease(Duration::ZERO).await;
        outcome
    }
}

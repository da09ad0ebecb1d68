//! The lease under which one replica fetches for all, and how it tells those who wait what came of it.

use super::redis::Redis;
use crate::cache::{Claim, Ending, Fetch, FetchLease, Waiting};
use crate::clock::{Moment, SECOND};
use crate::config::Priority;
use crate::digest::name_of;
use crate::store::{self, Record};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// The replica that fetches renews its lease all the while. If it dies, another takes over after this long.
const LEASE: Duration = Duration::from_secs(3);

/// Earlier releases know only the first three fields, and drop the others when they take the lease.
/// The names of those carry their version.
#[derive(Default, Serialize, Deserialize)]
struct Lease {
    holder: u64,
    until: Moment,
    priority: Priority,
    /// With its time on Redis's clock.
    #[serde(default, rename = "fetch_1")]
    fetch: Option<Fetch>,
    /// The last holder to have ended, who may not be the present one.
    #[serde(default, rename = "ended_1")]
    ended: Option<(u64, Ending)>,
}

struct RedisLease {
    redis: Arc<Redis>,
    key: String,
    /// The read that uses it, among those of all replicas.
    holder: u64,
    priority: Priority,
    fetch: Option<Fetch>,
}

/// If Redis cannot say who fetches, everybody may.
pub async fn claim(redis: &Arc<Redis>, key: &str, waiting: &Waiting<'_>) -> Claim {
    let own = RedisLease {
        redis: redis.clone(),
        key: format!("fetch-{}", name_of([key])),
        holder: fastrand::u64(1..),
        priority: waiting.priority,
        fetch: waiting.fetch.clone(),
    };
    let refused = own.update(|lease, record| {
        if let Some((holder, ending)) = &lease.ended
            && Some(*holder) == waiting.on
        {
            return Some(Claim::Ended(ending.clone()));
        }
        // Redis's clock may have stepped back since the lease was taken.
        lease.until = lease.until.min(record.now + LEASE);
        let is_useful = lease.fetch.clone().is_none_or(|mut fetch| {
            fetch.began = record.clock.to_local(fetch.began);
            (waiting.can_use)(&fetch)
        });
        if record.now < lease.until && lease.priority <= own.priority && is_useful {
            return Some(Claim::Held(lease.holder));
        }
        own.hold(lease, record);
        None
    });
    refused
        .await
        .flatten()
        .unwrap_or_else(|| Claim::Taken(Box::new(own)))
}

impl RedisLease {
    async fn update<R>(&self, change: impl FnMut(&mut Lease, &Record) -> R) -> Option<R> {
        store::update(&*self.redis, &self.key, LEASE, change)
            .await
            .ok()
    }

    fn hold(&self, lease: &mut Lease, record: &Record) {
        lease.holder = self.holder;
        lease.until = record.now + LEASE;
        lease.priority = self.priority;
        lease.fetch = self.fetch.clone().map(|fetch| Fetch {
            began: record.clock.to_store(fetch.began),
            ..fetch
        });
    }
}

#[async_trait::async_trait]
impl FetchLease for RedisLease {
    fn holder(&self) -> u64 {
        self.holder
    }

    async fn keep(&self) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(SECOND).await;
            let renewing = self.update(|lease, record| {
                if lease.holder == self.holder || record.now >= lease.until {
                    self.hold(lease, record);
                }
            });
            renewing.await;
        }
    }

    async fn release(&self, ending: Option<Ending>) {
        let releasing = self.update(|lease, _| {
            if lease.holder == self.holder {
                lease.until = Moment(0);
                lease.fetch = None;
                lease.ended = ending.clone().map(|ending| (self.holder, ending));
            }
        });
        releasing.await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leases_of_version_1_are_read_and_written_as_pinned() {
        for pinned in include_str!("../../tests/stored/fetch-1/leases.jsonl").lines() {
            let lease: Lease = serde_json::from_str(pinned).unwrap();
            assert_eq!(store::encode(&lease), pinned.as_bytes());
        }
    }

    #[test]
    fn a_lease_of_an_earlier_release_holds() {
        let lease: Lease =
            serde_json::from_str(r#"{"holder":7,"until":9,"priority":"low"}"#).unwrap();
        assert_eq!((lease.holder, lease.until), (7, Moment(9)));
    }
}

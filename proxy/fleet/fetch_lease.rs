//! Single flight across replicas: the lease under which one replica fetches for all, and how it tells the
//! waiting replicas what came of the fetch.
//!
//! A read waits for the holder unless it cannot use the holder's reply, or has a higher priority. A walk or a
//! kept list's refresh is not taken over for its priority, since its pages would be paid for twice. The
//! holder takes on the priority of the waiting reads instead, at its next renewal.
//!
//! A holder may stall past the end of its lease, and another replica then takes the lease. So each renewal
//! and the release first check who the holder is. A holder that has lost the lease stops.

use super::redis::Redis;
use crate::cache::{Ending, Fetch, FetchLease, LeaseClaim, LeaseRequest};
use crate::clock::{self, Moment};
use crate::config::Priority;
use crate::context::{Progress, RequestContext};
use crate::digest::name_of;
use crate::store::{self, StoredValue};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// The replica that fetches renews its lease all the while. If it dies, another takes over after this long.
const LEASE: Duration = Duration::from_secs(3);
/// Short, since the holder takes on the priority of those who wait only when it renews.
const RENEWAL: Duration = Duration::from_millis(250);

/// Earlier releases know only the first three fields, and drop the others when they take the lease. The
/// stored names of those others carry their version.
#[derive(Default, Serialize, Deserialize)]
struct StoredLease {
    holder: u64,
    until: Moment,
    priority: Priority,
    /// What is being fetched, with its time on Redis's clock. A kept list's refresh has none.
    #[serde(default, rename = "fetch_1")]
    fetch: Option<Fetch>,
    /// The last holder to have ended, who may not be the present one.
    #[serde(default, rename = "ended_1")]
    ended: Option<(u64, Ending)>,
    /// `None` while an earlier release holds the lease. Such a holder shows no progress and takes on no
    /// priority.
    #[serde(default, rename = "live_1", skip_serializing_if = "Option::is_none")]
    live: Option<LiveStatus>,
}

/// What the holder and the waiting reads tell each other.
#[derive(Default, Serialize, Deserialize)]
struct LiveStatus {
    /// The highest priority with which anybody has waited since the last renewal.
    wanted: Option<Priority>,
    /// Set once the fetch has proved to be a walk of several pages.
    progress: Option<Progress>,
    is_reserved: bool,
}

enum LeaseRenewal {
    /// With the highest priority of the reads that have waited since the last renewal.
    Held {
        wanted: Option<Priority>,
    },
    Lost,
}

struct RedisLease {
    redis: Arc<Redis>,
    key: String,
    /// Tells this read from all others, on any replica.
    holder: u64,
    fetch: Option<Fetch>,
}

/// Takes the lease on `key`, or says who holds it or how the awaited fetch ended. If Redis cannot say who
/// fetches, every replica may fetch.
pub async fn claim(redis: &Arc<Redis>, key: &str, waiting: &LeaseRequest<'_>) -> LeaseClaim {
    let own = RedisLease {
        redis: redis.clone(),
        key: format!("fetch-{}", name_of([key])),
        holder: fastrand::u64(1..),
        fetch: waiting.fetch.clone(),
    };
    let refused = own.update(|lease, record| {
        if let Some((holder, ending)) = &lease.ended
            && Some(*holder) == waiting.on
        {
            return Some(LeaseClaim::Ended(ending.clone()));
        }
        // Redis's clock may have stepped back since the lease was taken.
        lease.until = lease.until.min(record.now + LEASE);
        let is_useful = lease.fetch.clone().is_none_or(|mut fetch| {
            fetch.began = record.clock.to_local(fetch.began);
            (waiting.can_use)(&fetch)
        });
        if record.now < lease.until {
            if is_useful && is_worth_awaiting(lease, waiting.context) {
                return Some(LeaseClaim::Held(lease.holder));
            }
            let reason = if is_useful {
                "lower-priority"
            } else {
                "unusable"
            };
            tracing::debug!(
                id = waiting.context.id(),
                reason,
                "the read does not wait for another replica's fetch"
            );
        }
        own.hold(lease, record, waiting.context);
        None
    });
    refused
        .await
        .flatten()
        .unwrap_or_else(|| LeaseClaim::Taken(Box::new(own)))
}

/// Whether a read that can use the holder's reply waits for it. If the holder makes several calls, the read
/// lends it its priority and is given its progress. A single call is awaited only if it ranks as high.
fn is_worth_awaiting(lease: &mut StoredLease, waiting: &RequestContext) -> bool {
    let priority = waiting.priority();
    let ranks_as_high = lease.priority <= priority;
    let Some(live) = &mut lease.live else {
        return ranks_as_high;
    };
    let is_single_call = lease.fetch.is_some() && live.progress.is_none();
    if is_single_call {
        return ranks_as_high;
    }
    if live.wanted.is_none_or(|wanted| priority < wanted) {
        live.wanted = Some(priority);
    }
    if let Some(progress) = live.progress {
        waiting.set_progress(Progress {
            began: clock::now(),
            is_reserved: live.is_reserved,
            ..progress
        });
    }
    true
}

impl RedisLease {
    async fn update<R>(
        &self,
        change: impl FnMut(&mut StoredLease, &StoredValue) -> R,
    ) -> Option<R> {
        store::update(&*self.redis, &self.key, LEASE, change)
            .await
            .ok()
    }

    /// `None` if Redis does not answer.
    async fn renew(&self, context: &RequestContext) -> Option<LeaseRenewal> {
        let renewing = self.update(|lease, record| {
            // A lease that has vanished is lost too: another replica may have taken it, and finished since.
            if lease.holder != self.holder {
                return LeaseRenewal::Lost;
            }
            let wanted = lease.live.as_ref().and_then(|live| live.wanted);
            self.hold(lease, record, context);
            LeaseRenewal::Held { wanted }
        });
        renewing.await
    }

    fn hold(&self, lease: &mut StoredLease, record: &StoredValue, context: &RequestContext) {
        lease.holder = self.holder;
        lease.until = record.now + LEASE;
        lease.priority = context.priority();
        let progress = context.progress();
        lease.live = Some(LiveStatus {
            wanted: None,
            progress,
            is_reserved: progress.is_some_and(|progress| progress.is_reserved),
        });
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

    async fn renew_until_lost(
        &self,
        context: &RequestContext,
        lend: &(dyn Fn(Option<Priority>) + Sync),
    ) {
        loop {
            tokio::time::sleep(RENEWAL).await;
            if context
                .progress()
                .is_some_and(|progress| progress.is_unshared)
            {
                self.release(None).await;
                return std::future::pending().await;
            }
            match self.renew(context).await {
                Some(LeaseRenewal::Held { wanted }) => lend(wanted),
                Some(LeaseRenewal::Lost) => return,
                // While Redis does not answer, nobody else can take the lease either.
                None => {}
            }
        }
    }

    async fn release(&self, ending: Option<Ending>) {
        let releasing = self.update(|lease, _| {
            if lease.holder == self.holder {
                lease.until = Moment(0);
                lease.fetch = None;
                lease.live = None;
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
        let without_progress = include_str!("../../tests/stored/fetch-1/leases.jsonl");
        let with_progress = include_str!("../../tests/stored/live-1/leases.jsonl");
        for pinned in without_progress.lines().chain(with_progress.lines()) {
            let lease: StoredLease = serde_json::from_str(pinned).unwrap();
            assert_eq!(store::encode(&lease), pinned.as_bytes());
        }
    }

    #[test]
    fn a_lease_of_an_earlier_release_holds() {
        let lease: StoredLease =
            serde_json::from_str(r#"{"holder":7,"until":9,"priority":"low"}"#).unwrap();
        assert_eq!(lease.holder, 7, "the holder");
        assert_eq!(lease.until, Moment(9), "the end");
    }
}

//! The lease under which one replica fetches for all, and how it tells those who wait what came of it.

use super::redis::Redis;
use crate::cache::{Claim, Ending, Fetch, FetchLease, Waiting};
use crate::clock::{self, Moment};
use crate::config::Priority;
use crate::context::{Progress, RequestContext};
use crate::digest::name_of;
use crate::store::{self, Record};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// The replica that fetches renews its lease all the while. If it dies, another takes over after this long.
const LEASE: Duration = Duration::from_secs(3);
/// Short, since the holder takes on the priority of those who wait only when it renews.
const RENEWAL: Duration = Duration::from_millis(250);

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
    /// `None` while an earlier release holds the lease, which neither heeds nor shows any of it.
    #[serde(default, rename = "live_1", skip_serializing_if = "Option::is_none")]
    live: Option<Live>,
}

/// What the holder and those who wait tell each other.
#[derive(Default, Serialize, Deserialize)]
struct Live {
    /// The highest priority  with which anybody has waited since the last renewal.
    wanted: Option<Priority>,
    /// Set once the fetch has proved to be a walk of several pages.
    progress: Option<Progress>,
    is_reserved: bool,
}

struct RedisLease {
    redis: Arc<Redis>,
    key: String,
    /// The read that uses it, among those of all replicas.
    holder: u64,
    fetch: Option<Fetch>,
}

/// If Redis cannot say who fetches, everybody may.
pub async fn claim(redis: &Arc<Redis>, key: &str, waiting: &Waiting<'_>) -> Claim {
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
            return Some(Claim::Ended(ending.clone()));
        }
        // Redis's clock may have stepped back since the lease was taken.
        lease.until = lease.until.min(record.now + LEASE);
        let is_useful = lease.fetch.clone().is_none_or(|mut fetch| {
            fetch.began = record.clock.to_local(fetch.began);
            (waiting.can_use)(&fetch)
        });
        if record.now < lease.until && is_worth_awaiting(lease, is_useful, waiting.context) {
            return Some(Claim::Held(lease.holder));
        }
        own.hold(lease, record, waiting.context);
        None
    });
    refused
        .await
        .flatten()
        .unwrap_or_else(|| Claim::Taken(Box::new(own)))
}

/// Any fetch is taken over by a read that cannot use it, and one of a single call also by a higher priority.
/// A walk or a refresh is lent the priority of `waiting` instead, so that its pages are not paid for twice.
fn is_worth_awaiting(lease: &mut Lease, is_useful: bool, waiting: &RequestContext) -> bool {
    let priority = waiting.priority();
    let is_refresh = lease.fetch.is_none();
    let Some(live) = lease
        .live
        .as_mut()
        .filter(|live| is_useful && (is_refresh || live.progress.is_some()))
    else {
        return is_useful && lease.priority <= priority;
    };
    if live.wanted.is_none_or(|wanted| priority < wanted) {
        live.wanted = Some(priority);
    }
    if let Some(progress) = live.progress {
        let began = clock::now();
        waiting.set_progress(Progress {
            began,
            is_reserved: live.is_reserved,
            ..progress
        });
    }
    true
}

impl RedisLease {
    async fn update<R>(&self, change: impl FnMut(&mut Lease, &Record) -> R) -> Option<R> {
        store::update(&*self.redis, &self.key, LEASE, change)
            .await
            .ok()
    }

    fn hold(&self, lease: &mut Lease, record: &Record, context: &RequestContext) {
        lease.holder = self.holder;
        lease.until = record.now + LEASE;
        lease.priority = context.priority();
        let progress = context.progress();
        lease.live = Some(Live {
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

    async fn keep(&self, context: &RequestContext, lend: &(dyn Fn(Option<Priority>) + Sync)) {
        loop {
            tokio::time::sleep(RENEWAL).await;
            if context
                .progress()
                .is_some_and(|progress| progress.is_unshared)
            {
                self.release(None).await;
                return std::future::pending().await;
            }
            // A lease that has vanished counts as lost too: another may have taken it, and finished since.
            let renewing = self.update(|lease, record| {
                (lease.holder == self.holder).then(|| {
                    let wanted = lease.live.as_ref().and_then(|live| live.wanted);
                    self.hold(lease, record, context);
                    wanted
                })
            });
            match renewing.await {
                Some(Some(wanted)) => lend(wanted),
                Some(None) => return,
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

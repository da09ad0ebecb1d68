//! What replicas share about one account's writes: the invalidations, each replica's lease on its copy
//! of them, and the writes that are under way. All times are on Redis's clock. No I/O.

use crate::cache::Invalidations;
use crate::clock::Moment;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;

/// An announcement is renewed while its writes last, and lapses this long after.
pub const ANNOUNCEMENT: Duration = Duration::from_secs(3);

#[derive(Default, Serialize, Deserialize)]
pub struct SharedWrites {
    #[serde(rename = "marks")]
    pub invalidations: Invalidations,
    /// When each replica's lease ends.
    leases: BTreeMap<u64, Moment>,
    /// Each lease's `cache_lease`, in milliseconds. Earlier releases drop it.
    #[serde(default, rename = "lease_ms_1")]
    lease_millis: BTreeMap<u64, u64>,
    announced: BTreeMap<u64, Announcement>,
}

#[derive(Serialize, Deserialize)]
struct Announcement {
    replica: u64,
    /// From this time the replica counts as dead or cut off, and its write may land unrecorded.
    lapses: Moment,
    /// After this time the write cannot land any more.
    over: Moment,
}

impl SharedWrites {
    /// Drops what has ended, and returns whether a write may have landed unrecorded. `lease` is this
    /// replica's `cache_lease`, which stands in for a length that was not stored.
    ///
    /// A lease or announcement that ends further ahead than it can last shows that Redis's clock has stepped
    /// back. It is cut to its length.
    pub fn drop_expired(&mut self, me: u64, lease: Duration, now: Moment) -> bool {
        for (replica, until) in &mut self.leases {
            let length = self
                .lease_millis
                .get(replica)
                .copied()
                .map_or(lease, Duration::from_millis);
            *until = (*until).min(now + length);
        }
        self.leases.retain(|_, until| now < *until);
        self.lease_millis
            .retain(|replica, _| self.leases.contains_key(replica));
        for write in self.announced.values_mut() {
            let step = write.lapses.since(now + ANNOUNCEMENT);
            write.lapses = write.lapses - step;
            write.over = write.over - step;
        }
        let has_lapsed = self.announced.values().any(|write| write.lapses <= now);
        self.announced.retain(|_, write| {
            // Our own lapsed announcement can go, since this replica is evidently alive.
            let may_still_land = now < write.over && write.replica != me;
            now < write.lapses || may_still_land
        });
        has_lapsed
    }

    pub fn renew_lease(&mut self, me: u64, lease: Duration, now: Moment) {
        self.leases.insert(me, now + lease);
        self.lease_millis.insert(me, lease.as_millis() as u64);
    }

    /// How long another replica may go on serving hits from its copy.
    pub fn longest_lease_of_others(&self, me: u64, now: Moment) -> Duration {
        let others = self.leases.iter().filter(|(replica, _)| **replica != me);
        others
            .map(|(_, until)| until.since(now))
            .max()
            .unwrap_or_default()
    }

    /// Replaces this replica's announcement. `still_open` is the longest that its open writes can take, if it
    /// has any. Returns whether its last announcement was still there.
    pub fn announce(&mut self, me: u64, still_open: Option<Duration>, now: Moment) -> bool {
        let was_there = self.announced.remove(&me).is_some();
        if let Some(timeout) = still_open {
            let lapses = now + ANNOUNCEMENT;
            self.announced.insert(
                me,
                Announcement {
                    replica: me,
                    lapses,
                    over: lapses + timeout,
                },
            );
        }
        was_there
    }

    pub fn has_open_write(&self) -> bool {
        !self.announced.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::SECOND;

    const LEASE: Duration = Duration::from_millis(100);
    const NOW: Moment = Moment(1_000_000_000);

    #[test]
    fn after_a_step_back_a_write_waits_for_one_lease_of_the_holders_length() {
        for step in [Duration::ZERO, SECOND / 2, SECOND * 10] {
            for theirs in [LEASE, SECOND] {
                let mut shared = SharedWrites::default();
                shared.renew_lease(2, theirs, NOW);
                shared.drop_expired(1, LEASE, NOW - step);
                assert_eq!(
                    shared.longest_lease_of_others(1, NOW - step),
                    theirs,
                    "{step:?}"
                );
            }
        }
    }

    #[test]
    fn after_a_step_back_a_dead_replicas_write_lapses_as_soon_as_without_it() {
        let mut shared = SharedWrites::default();
        shared.announce(2, Some(SECOND * 60), NOW);
        let stepped = NOW - SECOND * 10;
        assert!(!shared.drop_expired(1, LEASE, stepped));
        assert!(shared.drop_expired(1, LEASE, stepped + ANNOUNCEMENT));
    }
}

//! A ledger as it is stored in Redis, with the replicas that spend from it.

use crate::budget::Reserved;
use crate::budget::clock_reading::is_step;
use crate::budget::ledger::Ledger;
use crate::budget::queue::round::RoomClaim;
use crate::clock::Moment;
use crate::store::{StoreError, StoredValue};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;

/// A replica that is silent this long is taken for dead, and its open calls count as spent.
pub const SILENCE: Duration = Duration::from_secs(5);
/// A silent replica's claim lapses sooner, so that it keeps nobody waiting.
const CLAIM_LIFE: Duration = Duration::from_millis(1200);
/// Nobody spends for this long after Redis has lost data, so that every replica can restore what it knows.
pub const RESTORING: Duration = Duration::from_secs(3);

#[derive(Default, Serialize, Deserialize)]
pub struct SharedLedger {
    pub ledger: Ledger,
    /// Each replica's entry, by its number.
    pub members: BTreeMap<u64, Member>,
    /// No call is granted before this time. See [`RESTORING`].
    pub closed_until: Moment,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    /// How many rounds the replica has committed. If it remembers more, Redis has lost data.
    pub rounds: u64,
    pub seen: Moment,
    pub claim: Option<RoomClaim>,
    #[serde(default)]
    pub reserved: Reserved,
}

impl SharedLedger {
    /// A ledger that is missing may have been lost, so a new ledger starts closed.
    pub fn of(key: &str, record: &StoredValue) -> Result<SharedLedger, StoreError> {
        if record.value.is_none() {
            return Ok(SharedLedger {
                closed_until: record.now + RESTORING,
                ..SharedLedger::default()
            });
        }
        record
            .decode()
            .ok_or_else(|| StoreError(format!("`{key}` in Redis is not a ledger")))
    }

    pub fn live_claims(&self, now: Moment) -> Vec<RoomClaim> {
        let members = self.members.values();
        let live = members.filter(|member| now < member.seen + CLAIM_LIFE);
        live.filter_map(|member| member.claim).collect()
    }

    pub fn reserved(&self) -> Reserved {
        let members = self.members.values();
        members.fold(Reserved::default(), |sum, member| sum.plus(member.reserved))
    }

    /// `step` is how far Redis's clock has jumped against ours since our last round. The first replica to
    /// come after a step moves the ledger. To the other replicas the ledger then looks freshly written, so
    /// they do not move it again.
    pub fn follow_clock(&mut self, step: i64, now: Moment) {
        let Some(written) = self.members.values().map(|member| member.seen).max() else {
            return self.ledger.cap_times(now);
        };
        let age = now.offset_from(written);

        // The ledger has yet to follow `step` if its age is nearer to that than to zero. Otherwise only a
        // ledger from the future shows a step.
        let step = if is_step(step) && (age - step).abs() < age.abs() {
            step
        } else {
            age.min(0)
        };
        if is_step(step) {
            self.ledger.follow_step(step);
            self.ledger.cap_times(now);
            self.closed_until = self.closed_until.shifted(step);
            for member in self.members.values_mut() {
                member.seen = member.seen.shifted(step);
                member.claim = None;
            }
        }
    }
}

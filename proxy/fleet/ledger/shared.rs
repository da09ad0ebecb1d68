//! A ledger as it is stored in Redis, with the replicas that spend from it.

use crate::budget::Reserved;
use crate::budget::clock_reading::is_step;
use crate::budget::ledger::Ledger;
use crate::budget::queue::round::RoomClaim;
use crate::clock::Moment;
use crate::store::{Record, StoreError};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;

/// A replica that is silent this long is dead: its permits are written off.
pub const SILENCE: Duration = Duration::from_secs(5);
/// Its claim lapses sooner, so that it keeps nobody waiting.
const CLAIM_LIFE: Duration = Duration::from_millis(1200);
/// Nobody spends for this long after Redis has lost data, so that every replica can restore what it knows.
pub const RESTORING: Duration = Duration::from_secs(3);

#[derive(Default, Serialize, Deserialize)]
pub struct SharedLedger {
    pub ledger: Ledger,
    pub members: BTreeMap<u64, Member>,
    pub closed_until: Moment,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    /// How many rounds it has committed. Fewer than it remembers means that Redis has lost data.
    pub rounds: u64,
    pub seen: Moment,
    pub claim: Option<RoomClaim>,
    #[serde(default)]
    pub reserved: Reserved,
}

impl SharedLedger {
    /// What is missing may have been lost, so it starts closed.
    pub fn of(key: &str, record: &Record) -> Result<SharedLedger, StoreError> {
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

    /// `step` is how far Redis's clock has jumped against ours since the last round. Whoever comes
    /// first after a step moves the ledger. To the others it then looks freshly written.
    pub fn follow_clock(&mut self, step: i64, now: Moment) {
        let Some(written) = self.members.values().map(|member| member.seen).max() else {
            return self.ledger.cap_times(now);
        };
        let age = now.offset_from(written);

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

//! The exact account of what has been spent. No I/O and no clock: events and the time come in.
//!
//! The vendor counts arrivals. A call arrives after it is written, and before the earlier of its
//! reply's first byte and the write plus a guard. Its slot is free one window after that.

pub mod allowance;
mod boundary;
pub mod clock_steps;
mod recovery;
mod replies;
#[cfg(test)]
mod tests;
pub mod window;

use crate::budget::signals::Signals;
use crate::clock::Moment;
use crate::config::{self, Priority};
use allowance::{Allowances, PathScope};
use boundary::Arrival;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;
use window::{LONG, RateWindow, Skew, WindowSlot};

/// A widened guard loses half of its extra in this time.
const GUARD_HALF_LIFE: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ledger {
    pub(in crate::budget) windows: Vec<RateWindow>,
    pub(in crate::budget) open: BTreeMap<u64, Ticket>,
    /// Tickets that are granted but not yet written. Each takes a slot of every window.
    pub(in crate::budget) unwritten: u32,
    pub(in crate::budget) writes: u32,
    pub(in crate::budget) paused_until: Moment,
    pub(in crate::budget) paused_at: Moment,
    refusals: u32,
    extra_guard: Duration,
    pub(in crate::budget) skew: Option<Skew>,
    /// The usual time from a write to the latest that the call can have arrived.
    lag: Duration,
    pub(in crate::budget) granted_at: Moment,
    #[serde(rename = "crowded_at")]
    pub(in crate::budget) saturated_at: Moment,
    /// The keys of ledgers that were once kept apart for this account, and whose calls are counted here.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(in crate::budget) absorbed: Vec<String>,
    #[serde(default, skip_serializing_if = "Allowances::is_empty")]
    pub(in crate::budget) allowances: Allowances,
}

/// One call, from its grant until its reply has been read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::budget) struct Ticket {
    pub owner: u64,
    pub write: bool,
    pub arrival: Option<Arrival>,
    pub answered: bool,
    pub slots: Vec<WindowSlot>,
    #[serde(default)]
    pub scope: PathScope,
}

#[derive(Clone, Debug)]
pub enum Event {
    Written {
        began: Moment,
        ended: Moment,
    },
    Answered {
        at: Moment,
        signals: Signals,
    },
    /// If it was never written, it cost nothing.
    Ended,
    /// Ops have cleared all that was learnt from the vendor. It is about no ticket.
    Resumed,
}

impl Event {
    /// A route's ledger only counts. What a reply says goes into the account's.
    pub fn for_route(&self) -> Event {
        match self {
            Event::Answered { at, .. } => Event::Answered {
                at: *at,
                signals: Signals::default(),
            },
            other => other.clone(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LedgerGate {
    Open,
    Until(Moment),
    /// An open call has to be answered, or to end, first.
    Busy,
}

impl Ledger {
    pub fn advance(&mut self, now: Moment) {
        self.windows
            .iter_mut()
            .for_each(|window| window.advance(now));
        self.allowances.advance(now);
    }

    pub(in crate::budget) fn remaining(&self, window: &RateWindow) -> u64 {
        u64::from(window.limit()).saturating_sub(window.taken() + u64::from(self.unwritten))
    }

    pub fn longest_period(&self) -> Duration {
        self.windows
            .iter()
            .map(|window| window.period)
            .max()
            .unwrap_or_default()
    }

    pub fn is_open(&self, ticket: u64) -> bool {
        self.open.contains_key(&ticket)
    }

    pub fn open_calls_of(&self, owner: u64) -> usize {
        self.open
            .values()
            .filter(|ticket| ticket.owner == owner)
            .count()
    }

    pub(in crate::budget) fn skew(&self) -> Skew {
        self.skew.unwrap_or_default()
    }

    pub(in crate::budget) fn enforced(&self) -> impl Iterator<Item = &RateWindow> {
        self.windows
            .iter()
            .filter(|window| window.configured.is_some())
    }

    pub fn guard(&self, terms: &config::Budget, now: Moment) -> Duration {
        if self.extra_guard.is_zero() {
            return terms.guard.0;
        }
        terms.guard.0
            + self
                .extra_guard
                .mul_f64(0.5_f64.powf(now.since(self.paused_at).div_duration_f64(GUARD_HALF_LIFE)))
    }

    fn reserve(window: &RateWindow, terms: &config::Budget, priority: Priority) -> u32 {
        let applies = priority == Priority::Low && window.period >= LONG;
        if applies {
            (f64::from(window.limit()) * terms.reserve.0 + 1e-9) as u32
        } else {
            0
        }
    }

    /// When the `nth` call from now can go, if the ones before it go as soon as they can.
    pub fn turn(
        &self,
        terms: &config::Budget,
        priority: Priority,
        nth: u64,
        now: Moment,
    ) -> Moment {
        self.turn_within(Duration::ZERO, terms, priority, nth, now)
    }

    /// The same, by the windows of at least `shortest`.
    pub fn turn_within(
        &self,
        shortest: Duration,
        terms: &config::Budget,
        priority: Priority,
        nth: u64,
        now: Moment,
    ) -> Moment {
        let start = now.max(self.paused_until);
        let free_at = |window: &RateWindow, from: Moment| {
            window.free_at(
                Arrival {
                    from,
                    by: from + self.lag,
                },
                self.skew(),
            )
        };
        let turns =
            self.enforced()
                .filter(|window| window.period >= shortest)
                .map(|window| {
                    let usable = u64::from(
                        window
                            .limit()
                            .saturating_sub(Ledger::reserve(window, terms, priority)),
                    )
                    .max(1);
                    let laps = nth.saturating_sub(1) / usable;
                    let place = nth.saturating_sub(1) % usable + 1;
                    let first = match (window.taken() + u64::from(self.unwritten) + place)
                        .saturating_sub(usable)
                    {
                        0 => start,
                        needed => start
                            .max(window.freed_by(needed, (free_at(window, now), self.unwritten))),
                    };
                    let lap = if window.utc || window.boundary.is_known() {
                        window.period
                    } else {
                        window.period + self.lag
                    };
                    match u32::try_from(laps).unwrap_or(u32::MAX) {
                        0 => first,
                        laps => free_at(window, first) + lap.saturating_mul(laps - 1),
                    }
                });
        turns.max().unwrap_or(start)
    }

    /// Whether a call may go now and still leave room for `others`.
    pub fn gate(
        &self,
        terms: &config::Budget,
        priority: Priority,
        others: u32,
        now: Moment,
    ) -> LedgerGate {
        let turn = self.turn(terms, priority, 1, now);
        if turn > now {
            return LedgerGate::Until(turn);
        }
        let taken = i64::from(self.unwritten) + i64::from(others);
        let tight = self
            .enforced()
            .any(|window| window.room() - taken <= Ledger::reserve(window, terms, priority).into());
        let full = terms
            .concurrency
            .is_some_and(|cap| self.open.len() + others as usize >= cap as usize);
        if tight || full {
            LedgerGate::Busy
        } else {
            LedgerGate::Open
        }
    }

    /// When `count` calls can go by what the vendor has said of `scope` alone.
    pub fn turn_in_scope(
        &self,
        scope: PathScope,
        terms: &config::Budget,
        priority: Priority,
        count: u64,
        now: Moment,
    ) -> Moment {
        let reserve = reserved_share(terms, priority);
        let turns = self
            .allowances
            .of(scope)
            .filter_map(|own| own.turn(count, reserve));
        turns.fold(now, Moment::max)
    }

    /// Whether a call may go now by the same.
    pub fn gate_of_scope(
        &self,
        scope: PathScope,
        terms: &config::Budget,
        priority: Priority,
        now: Moment,
    ) -> LedgerGate {
        let reserve = reserved_share(terms, priority);
        let Some(usable) = self
            .allowances
            .of(scope)
            .map(|own| own.usable(reserve))
            .min()
        else {
            return LedgerGate::Open;
        };
        let open = self
            .open
            .values()
            .filter(|ticket| ticket.scope == scope && !ticket.answered);
        if usable == 0 {
            LedgerGate::Until(self.turn_in_scope(scope, terms, priority, 1, now))
        } else if open.count() >= usable as usize {
            LedgerGate::Busy
        } else {
            LedgerGate::Open
        }
    }

    pub fn takes_writes(&self, terms: &config::Budget, others: u32) -> bool {
        terms
            .write_concurrency
            .is_none_or(|cap| self.writes + others < cap)
    }

    /// Notes that a call had to wait for a window.
    pub fn note_saturation(&mut self, now: Moment) {
        self.saturated_at = now;
    }

    /// While the budget is saturated and the guard costs over 2%, calls are spaced evenly to find the window's edge.
    pub fn spaced_until(&self, now: Moment) -> Moment {
        let learning = self.enforced().filter(|window| {
            window.boundary.wants_evidence(now)
                && now < self.saturated_at + window.period * 2
                && self.lag > window.period / 50
        });
        learning
            .map(|window| self.granted_at + window.period / window.limit())
            .max()
            .unwrap_or_default()
    }

    pub fn grant(&mut self, id: u64, owner: u64, write: bool, scope: PathScope, now: Moment) {
        self.admit(
            id,
            Ticket {
                owner,
                write,
                arrival: None,
                answered: false,
                slots: Vec::new(),
                scope,
            },
        );
        self.granted_at = now;
    }

    pub(in crate::budget) fn admit(&mut self, id: u64, ticket: Ticket) {
        self.unwritten += u32::from(ticket.arrival.is_none());
        self.writes += u32::from(ticket.write);
        self.open.insert(id, ticket);
    }

    pub(in crate::budget) fn end(&mut self, id: u64) {
        if let Some(ticket) = self.open.remove(&id) {
            self.unwritten = self
                .unwritten
                .saturating_sub(ticket.arrival.is_none().into());
            self.writes = self.writes.saturating_sub(ticket.write.into());
            if ticket.arrival.is_some() && !ticket.answered {
                self.allowances.spend(ticket.scope);
            }
            self.count_uncertain_calls();
        }
    }

    /// An event for a ticket that is unknown, or that has had it already, changes nothing.
    pub fn apply(&mut self, terms: &config::Budget, id: u64, event: &Event) {
        match event {
            Event::Written { began, ended } => {
                self.advance(*began);
                self.written(
                    id,
                    Arrival {
                        from: *began,
                        by: *ended + self.guard(terms, *ended),
                    },
                );
            }
            Event::Answered { at, signals } => self.answered(terms, id, *at, signals),
            Event::Ended => self.end(id),
            Event::Resumed => self.forget_what_was_learnt(),
        }
    }

    pub(in crate::budget) fn written(&mut self, id: u64, call: Arrival) {
        let skew = self.skew();
        if let Some(ticket) = self
            .open
            .get_mut(&id)
            .filter(|ticket| ticket.arrival.is_none())
        {
            ticket.arrival = Some(call);
            ticket.slots = self
                .windows
                .iter_mut()
                .map(|window| window.hold(1, window.free_at(call, skew)))
                .collect();
            self.unwritten = self.unwritten.saturating_sub(1);
        }
    }
}

/// The share of a long window that `priority` may not spend.
fn reserved_share(terms: &config::Budget, priority: Priority) -> f64 {
    if priority == Priority::Low {
        terms.reserve.0
    } else {
        0.0
    }
}

//! The exact account of what has been spent. No I/O and no clock: events and the time come in.
//!
//! A token bucket is not a vendor's window: a bucket of 1,200 an hour admits nearly 2,400 calls in its first
//! hour. So each limit is a [`RateWindow`] of *slots*. A call takes one slot in every window, and the ledger
//! knows when each slot is free again. A call has a *ticket* from its grant until its reply has been read,
//! and each [`TicketEvent`] names a ticket.
//!
//! # The guard
//!
//! The vendor counts a call when it arrives, and the gateway knows only when it was sent. Two calls that are
//! sent a second apart can arrive closer together. So the ledger assumes that a call arrived as late as it
//! could have: when the reply's first byte came, or one *guard* (`budget.guard`) after the write, whichever
//! is earlier. The call's slot is free again one period after that.
//!
//! This is safe whether the vendor's windows roll, follow the calendar or start with a first call, as long as
//! no call is delayed by more than the guard. A 429 therefore widens the guard for a while.
//!
//! # Invariants
//!
//! - In doubt, the ledger counts too much. A call that is granted but not yet written takes a slot of every
//!   window, and is refunded only if it ends unwritten.
//! - An event that is applied twice counts once, so a store may repeat an event after a failure.
//! - All that was learnt from the vendor expires or is tested again, and [`TicketEvent::Resumed`] clears it.
//! - The ledger is stored as JSON that other releases read too, so the stored names never change.
//!
//! | File | Job |
//! |---|---|
//! | `window` | One limit's slots, and the calls that other users of the key have made |
//! | `arrival` | When a call reached the vendor |
//! | `replies` | The steps by which a reply changes the ledger |
//! | `pause` | The pause after a 429, and the widened guard |
//! | `boundary` | Wins the guard back for a short window that is fixed to the vendor's clock |
//! | `allowance` | Limits that hold for one part of the API |
//! | `recovery` | Reloads, crashes, dead replicas, lost data and steps of the clock |
//! | `compat` | Ledgers of earlier releases |

pub mod allowance;
mod arrival;
mod boundary;
pub mod compat;
pub mod pause;
mod recovery;
mod replies;
#[cfg(test)]
mod tests;
pub mod window;

use crate::budget::signals::Signals;
use crate::clock::Moment;
use crate::config::{self, Priority};
use allowance::{Allowances, PathScope};
use arrival::Arrival;
use pause::Pause;
use replies::AnsweredCall;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;
use window::{RateWindow, Skew, WindowSlot};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ledger {
    pub(in crate::budget) windows: Vec<RateWindow>,
    pub(in crate::budget) open: BTreeMap<u64, Ticket>,
    /// Tickets that are granted but not yet written. Each takes a slot of every window.
    pub(in crate::budget) unwritten: u32,
    /// Open tickets that are for writes, which `budget.write_concurrency` caps.
    writes: u32,
    #[serde(flatten)]
    pub(in crate::budget) pause: Pause,
    /// What `Date` headers have shown of the vendor's clock, on which a `utc` window turns.
    skew: Option<Skew>,
    /// The usual time from a write to the latest that the call can have arrived.
    lag: Duration,
    /// When the latest call was granted.
    granted_at: Moment,
    /// When a call last had to wait for a window.
    #[serde(rename = "crowded_at")]
    saturated_at: Moment,
    /// The keys of the ledgers that [`compat::absorb`] has added to this one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    absorbed: Vec<String>,
    #[serde(default, skip_serializing_if = "Allowances::is_empty")]
    pub(in crate::budget) allowances: Allowances,
}

/// One call, from its grant until its reply has been read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::budget) struct Ticket {
    /// The replica that makes the call. On one node it is 0.
    pub owner: u64,
    pub write: bool,
    /// `None` until the request is written.
    pub arrival: Option<Arrival>,
    pub answered: bool,
    /// The call's slot in each window. It is emptied when the windows are rebuilt, and the slots then stay as
    /// they are held.
    pub slots: Vec<WindowSlot>,
    #[serde(default)]
    pub scope: PathScope,
}

/// What has happened to a ticket's call.
#[derive(Clone, Debug)]
pub enum TicketEvent {
    /// The request was written to the vendor between these times.
    Written { began: Moment, ended: Moment },
    /// The head of the reply has come.
    Answered { at: Moment, signals: Signals },
    /// The call is over. If it was never written, it cost nothing.
    Ended,
    /// Ops have cleared all that was learnt from the vendor. It is about no ticket.
    Resumed,
}

impl TicketEvent {
    /// A route's ledger only counts. What a reply says goes into the account's.
    pub fn for_route(&self) -> TicketEvent {
        match self {
            TicketEvent::Answered { at, .. } => TicketEvent::Answered {
                at: *at,
                signals: Signals::default(),
            },
            other => other.clone(),
        }
    }
}

/// Whether the ledger lets a call go.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LedgerGate {
    Open,
    Until(Moment),
    /// An open call has to be answered, or to end, first.
    Busy,
}

impl Ledger {
    /// Frees the slots whose time has come, and drops what has expired.
    pub fn advance(&mut self, now: Moment) {
        for window in &mut self.windows {
            window.advance(now);
        }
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

    fn skew(&self) -> Skew {
        self.skew.unwrap_or_default()
    }

    /// The windows that the config has.
    pub(in crate::budget) fn enforced(&self) -> impl Iterator<Item = &RateWindow> {
        self.windows.iter().filter(|window| window.is_enforced())
    }

    /// The longest that a call is assumed to take from its write to the vendor.
    pub fn guard(&self, terms: &config::Budget, now: Moment) -> Duration {
        self.pause.guard(terms.guard.0, now)
    }

    /// When a call that was written between `began` and `ended` arrives, as long as no reply says more.
    fn arrival(&self, terms: &config::Budget, began: Moment, ended: Moment) -> Arrival {
        Arrival {
            from: began,
            by: ended + self.guard(terms, ended),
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

    /// As [`Ledger::turn`], but only windows with a period of at least `shortest` count.
    pub fn turn_within(
        &self,
        shortest: Duration,
        terms: &config::Budget,
        priority: Priority,
        nth: u64,
        now: Moment,
    ) -> Moment {
        let share = reserved_share(terms, priority);
        self.enforced()
            .filter(|window| window.period >= shortest)
            .map(|window| self.turn_in_window(window, share, nth, now))
            .max()
            .unwrap_or(now.max(self.pause.until))
    }

    /// When the `nth` call can go by `window` alone, if it may not spend the last `reserved_share`.
    ///
    /// The calls go in laps that each fill the window. The `nth` has the same place in its lap as one
    /// call of the first lap, and so goes a whole number of laps after that call.
    fn turn_in_window(
        &self,
        window: &RateWindow,
        reserved_share: f64,
        nth: u64,
        now: Moment,
    ) -> Moment {
        let free_after = |sent: Moment| {
            let arrival = Arrival {
                from: sent,
                by: sent + self.lag,
            };
            window.free_at(arrival, self.skew())
        };
        let usable = window
            .limit()
            .saturating_sub(window.reserve(reserved_share));
        let per_lap = u64::from(usable).max(1);
        let earlier_calls = nth.saturating_sub(1);
        let laps = u32::try_from(earlier_calls / per_lap).unwrap_or(u32::MAX);
        let place_in_lap = earlier_calls % per_lap + 1;

        let wanted = window.taken() + u64::from(self.unwritten) + place_in_lap;
        let mut in_first_lap = now.max(self.pause.until);
        if wanted > per_lap {
            let unwritten = (free_after(now), self.unwritten);
            in_first_lap = in_first_lap.max(window.freed_by(wanted - per_lap, unwritten));
        }
        if laps == 0 {
            return in_first_lap;
        }
        let lap = if window.utc || window.boundary.is_known() {
            window.period
        } else {
            window.period + self.lag
        };
        free_after(in_first_lap) + lap.saturating_mul(laps - 1)
    }

    /// Whether a call may go now and still leave room for `others` calls of other replicas.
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
        let share = reserved_share(terms, priority);
        let taken = i64::from(self.unwritten) + i64::from(others);
        let may_be_spent = self
            .enforced()
            .any(|window| window.room() - taken <= window.reserve(share).into());
        let is_at_cap = terms
            .concurrency
            .is_some_and(|cap| self.open.len() + others as usize >= cap as usize);
        if may_be_spent || is_at_cap {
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
            .filter_map(|allowance| allowance.turn(count, reserve));
        turns.fold(now, Moment::max)
    }

    /// Whether a call may go now by what the vendor has said of `scope` alone.
    pub fn gate_of_scope(
        &self,
        scope: PathScope,
        terms: &config::Budget,
        priority: Priority,
        now: Moment,
    ) -> LedgerGate {
        let reserve = reserved_share(terms, priority);
        let allowances = self.allowances.of(scope);
        let Some(usable) = allowances.map(|allowance| allowance.usable(reserve)).min() else {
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

    /// Whether one more write fits `budget.write_concurrency`, beside `others` of other replicas.
    pub fn takes_writes(&self, terms: &config::Budget, others: u32) -> bool {
        terms
            .write_concurrency
            .is_none_or(|cap| self.writes + others < cap)
    }

    /// Notes that a call had to wait for a window.
    pub fn note_saturation(&mut self, now: Moment) {
        self.saturated_at = now;
    }

    /// When the next call may go if calls are being spaced evenly, and otherwise a time long past.
    ///
    /// Calls are spaced to find a window's boundary. That is worth it only while the budget is saturated
    /// and the guard costs over 2% of it.
    pub fn spaced_until(&self, now: Moment) -> Moment {
        let is_worth_learning = |window: &&RateWindow| {
            let is_guard_costly = self.lag > window.period / 50;
            let would_gain = is_guard_costly && window.is_saturated(self.saturated_at, now);
            would_gain && window.boundary.wants_evidence(now)
        };
        self.enforced()
            .filter(is_worth_learning)
            .map(|window| self.granted_at + window.period / window.limit())
            .max()
            .unwrap_or_default()
    }

    /// Opens the ticket `id` for a call that the replica `owner` will make.
    pub fn grant(&mut self, id: u64, owner: u64, write: bool, scope: PathScope, now: Moment) {
        let ticket = Ticket {
            owner,
            write,
            arrival: None,
            answered: false,
            slots: Vec::new(),
            scope,
        };
        self.open_ticket(id, ticket);
        self.granted_at = now;
    }

    fn open_ticket(&mut self, id: u64, ticket: Ticket) {
        self.unwritten += u32::from(ticket.arrival.is_none());
        self.writes += u32::from(ticket.write);
        self.open.insert(id, ticket);
    }

    fn close_ticket(&mut self, id: u64) {
        let Some(ticket) = self.open.remove(&id) else {
            return;
        };
        if ticket.arrival.is_none() {
            self.unwritten = self.unwritten.saturating_sub(1);
        } else if !ticket.answered {
            // No reply has counted the call in its scope, but the vendor may have had it.
            self.allowances.spend(ticket.scope);
        }
        if ticket.write {
            self.writes = self.writes.saturating_sub(1);
        }
        self.count_uncertain_calls();
    }

    /// Enters what has happened to the ticket `id`. Nothing changes if the ticket is unknown, or has had
    /// this event already.
    pub fn apply(&mut self, terms: &config::Budget, id: u64, event: &TicketEvent) {
        match event {
            TicketEvent::Written { began, ended } => {
                self.advance(*began);
                self.mark_written(id, self.arrival(terms, *began, *ended));
            }
            TicketEvent::Answered { at, signals } => {
                if let Some(call) = self.mark_answered(id, *at, signals) {
                    call.enter_in(self, terms);
                }
            }
            TicketEvent::Ended => self.close_ticket(id),
            TicketEvent::Resumed => self.forget_what_was_learnt(),
        }
    }

    /// Gives the ticket its slot in each window.
    fn mark_written(&mut self, id: u64, arrival: Arrival) {
        let skew = self.skew();
        let Some(ticket) = self.open.get_mut(&id) else {
            return;
        };
        if ticket.arrival.is_some() {
            return;
        }
        ticket.arrival = Some(arrival);
        let windows = self.windows.iter_mut();
        ticket.slots = windows
            .map(|window| window.hold(1, window.free_at(arrival, skew)))
            .collect();
        self.unwritten = self.unwritten.saturating_sub(1);
    }

    /// `None` unless the ticket's call is written and has had no answer yet.
    fn mark_answered<'a>(
        &mut self,
        id: u64,
        at: Moment,
        signals: &'a Signals,
    ) -> Option<AnsweredCall<'a>> {
        let ticket = self.open.get_mut(&id)?;
        let mut arrival = ticket.arrival?;
        if ticket.answered {
            return None;
        }
        ticket.answered = true;
        // The call arrived before its reply did.
        arrival.by = arrival.by.min(at).max(arrival.from);
        Some(AnsweredCall {
            arrival,
            slots: std::mem::take(&mut ticket.slots),
            scope: ticket.scope,
            at,
            signals,
        })
    }

    fn count_uncertain_calls(&mut self) {
        for window in &mut self.windows {
            window.count_uncertain_calls(unanswered(&self.open));
        }
    }

    /// Leaves only the config, and the count of our own calls.
    fn forget_what_was_learnt(&mut self) {
        self.pause.clear();
        self.skew = None;
        self.allowances = Allowances::default();
        for window in &mut self.windows {
            window.forget_what_was_learnt();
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

/// The calls that are written and have had no reply yet.
fn unanswered(open: &BTreeMap<u64, Ticket>) -> impl Iterator<Item = Arrival> {
    open.values()
        .filter(|ticket| !ticket.answered)
        .filter_map(|ticket| ticket.arrival)
}

//! The ledgers that one round of the scheduler decides on: an account's, and those of its routes.

use super::{Ask, QueueRank, RouteKey};
use crate::budget::ledger::window::LONG;
use crate::budget::ledger::{Ledger, LedgerGate};
use crate::clock::Moment;
use crate::config::{self, Priority};
use serde::{Deserialize, Serialize};
use std::cmp::Ordering;
use std::time::Duration;

pub struct Round<'a> {
    /// Our clock, by which deadlines go.
    pub now: Moment,
    pub account: LedgerView<'a>,
    /// A call whose route is missing here waits, as it does for a store that is slow.
    pub routes: Vec<(RouteKey, LedgerView<'a>)>,
}

/// One ledger as a round finds it.
pub struct LedgerView<'a> {
    pub ledger: &'a mut Ledger,
    pub terms: &'a config::Budget,
    /// The round's instant on the ledger's clock.
    pub now: Moment,
    /// How many more calls the store has allowed for.
    pub credit: u32,
    /// Calls that are set aside for walks.
    pub reserved: u32,
    /// What this replica has been waiting for.
    pub claim: Option<RoomClaim>,
    /// What the other replicas are waiting for.
    pub rivals: &'a [RoomClaim],
}

/// What a replica is waiting for. Replicas post their claims in the shared ledger, so that priority holds
/// across them and equals take turns.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct RoomClaim {
    pub rank: QueueRank,
    /// Calls of that rank that wait for nothing but room.
    pub count: u32,
    /// The time of the replica's last grant, or at which it began to wait. Among equals, the earliest goes
    /// first.
    pub since: Moment,
    /// The rank and `since` of its waiting writes, which have a cap of their own.
    pub write: Option<(QueueRank, Moment)>,
}

/// Why a ledger does not let a call go now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Holdup {
    /// A window is full for this long.
    Window(Duration),
    /// An open call has to end, or another replica goes first.
    Others,
    /// There is room, but the store has not yet allowed for the call.
    Store,
}

impl Holdup {
    fn at(gate: LedgerGate, now: Moment) -> Option<Holdup> {
        match gate {
            LedgerGate::Until(turn) => Some(Holdup::Window(turn.since(now))),
            LedgerGate::Busy => Some(Holdup::Others),
            LedgerGate::Open => None,
        }
    }
}

impl<'a> Round<'a> {
    /// For one node with no routes, and a store that allows for any number of calls.
    #[cfg(any(test, feature = "internals"))]
    pub fn alone(ledger: &'a mut Ledger, terms: &'a config::Budget, now: Moment) -> Round<'a> {
        Round {
            now,
            account: LedgerView::alone(ledger, terms, now),
            routes: Vec::new(),
        }
    }

    pub fn route(&self, key: &RouteKey) -> Option<&LedgerView<'a>> {
        let (_, view) = self.routes.iter().find(|(other, _)| other == key)?;
        Some(view)
    }

    pub(super) fn route_of(&self, ask: &Ask) -> Option<&LedgerView<'a>> {
        self.route(ask.route.as_ref()?)
    }

    /// What keeps `ask` back, by its own route's limits or by its scope's. Other calls pass it meanwhile.
    pub(super) fn own_holdup(&self, ask: &Ask) -> Option<Holdup> {
        if let Some(holdup) = self.scope_holdup(ask) {
            return Some(holdup);
        }
        match self.route(ask.route.as_ref()?) {
            Some(route) => route.holdup(ask),
            None => Some(Holdup::Store),
        }
    }

    pub(super) fn scope_holdup(&self, ask: &Ask) -> Option<Holdup> {
        let LedgerView {
            ledger, terms, now, ..
        } = &self.account;
        Holdup::at(
            ledger.gate_of_scope(ask.scope, terms, spending_priority(ask), *now),
            *now,
        )
    }

    /// How long until `ask` can go, if it is the `nth` at the account and the `nth_on_route` at its route.
    pub(super) fn wait(&self, ask: &Ask, nth: usize, nth_on_route: usize) -> Duration {
        let at_route = self
            .route_of(ask)
            .map(|route| route.wait(ask, nth_on_route));
        self.account
            .wait(ask, nth)
            .max(at_route.unwrap_or_default())
    }

    pub(super) fn advance(&mut self) {
        self.account.ledger.advance(self.account.now);
        for (_, route) in &mut self.routes {
            route.ledger.advance(route.now);
        }
    }

    /// Enters one ticket in the account's ledger and the route's.
    pub(super) fn grant(&mut self, ask: &Ask, ticket: u64, owner: u64) {
        self.account.grant(ask, ticket, owner);
        for (key, route) in &mut self.routes {
            if ask.route.as_ref() == Some(key) {
                route.grant(ask, ticket, owner);
            }
        }
    }
}

impl<'a> LedgerView<'a> {
    /// With nothing reserved, no other replica, and no bound from the store.
    pub fn alone(ledger: &'a mut Ledger, terms: &'a config::Budget, now: Moment) -> LedgerView<'a> {
        LedgerView {
            ledger,
            terms,
            now,
            credit: u32::MAX,
            reserved: 0,
            claim: None,
            rivals: &[],
        }
    }

    /// What keeps `ask` back in this ledger. Room is left for all calls of a replica that ranks higher, and
    /// for one call of each equal that has waited longer.
    pub(super) fn holdup(&self, ask: &Ask) -> Option<Holdup> {
        let since = self.waiting_since();
        let goes_first = |rival: &RoomClaim| match rival.rank.cmp(&ask.rank) {
            Ordering::Less => rival.count,
            Ordering::Equal => u32::from(rival.count > 0 && rival.since < since),
            Ordering::Greater => 0,
        };
        let others = self.rivals.iter().map(goes_first).sum();
        let gate = self
            .ledger
            .gate(self.terms, spending_priority(ask), others, self.now);
        if gate == LedgerGate::Open && self.credit == 0 {
            return Some(Holdup::Store);
        }
        Holdup::at(gate, self.now)
    }

    pub(super) fn waiting_since(&self) -> Moment {
        self.claim.map_or(self.now, |claim| claim.since)
    }

    fn wait(&self, ask: &Ask, nth: usize) -> Duration {
        let outranking = self.rivals.iter().filter(|rival| rival.rank < ask.rank);
        let before: u32 = outranking.map(|rival| rival.count).sum();
        let nth = nth as u64 + u64::from(before);
        let LedgerView {
            ledger, terms, now, ..
        } = self;
        let turn = ledger.turn(terms, ask.rank.priority(), nth, *now);
        turn.max(ledger.turn_in_scope(ask.scope, terms, spending_priority(ask), 1, *now))
            .since(*now)
    }

    /// If `ask` would take a call that is reserved for a walk, and leave that walk waiting for
    /// longer than `max_wait`: how long until there is room for both. `queued` others come first.
    pub(super) fn wait_for_reserved(
        &self,
        ask: &Ask,
        queued: impl FnOnce() -> usize,
    ) -> Option<Duration> {
        let priority = ask.rank.priority();
        let may_take_reserved = ask.reserved || priority == Priority::High;
        if may_take_reserved || self.reserved == 0 {
            return None;
        }
        let nth = u64::from(self.reserved) + queued() as u64 + 1;
        let turn = self
            .ledger
            .turn_within(LONG, self.terms, priority, nth, self.now);
        let wait = turn.since(self.now);
        if wait > self.terms.max_wait.0 {
            Some(wait)
        } else {
            None
        }
    }

    /// A grant sends this replica behind the others.
    fn grant(&mut self, ask: &Ask, ticket: u64, owner: u64) {
        self.ledger
            .grant(ticket, owner, ask.write, ask.scope, self.now);
        self.credit = self.credit.saturating_sub(1);
        if let Some(claim) = &mut self.claim {
            claim.since = self.now;
            if ask.write {
                claim.write = None;
            }
        }
    }
}

/// The priority by which the reserve applies to `ask`. A walk of low priority was admitted outside the
/// reserve. Later calls may use up that room, so its pages may spend the reserve too.
fn spending_priority(ask: &Ask) -> Priority {
    if ask.reserved {
        Priority::Normal
    } else {
        ask.rank.priority()
    }
}

//! Decides who goes, who waits and who is refused. No I/O and no clock.
//!
//! An account has one queue, whatever routes its calls are on. The next to go is the first in that
//! queue's order whose own route has room, and it gets one ticket that counts in both ledgers. So a
//! call that waits holds nothing, and a full route keeps back no call but its own.

use super::order::Queue;
use super::round::{Holdup, RoomClaim, Round};
use super::{Ask, QueueRank, RANKS, RouteKey};
use crate::clock::{Moment, SECOND};
use std::time::Duration;

/// Time past a deadline that the store may take. A slow disk is not a spent budget.
const STORE_GRACE: Duration = Duration::from_secs(5);

pub struct Scheduler<T> {
    /// Calls that have come since the last round, which will queue or refuse them.
    arrivals: Vec<(Ask, T)>,
    pub queue: Queue<T>,
    next_ticket: u64,
    owner: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum QueueRefusal {
    /// Its turn would come only after this long.
    TooLate(Duration),
    QueueFull,
}

/// What one round has decided.
pub struct Decisions<T> {
    /// Each with its ticket's number.
    pub granted: Vec<(Ask, T, u64)>,
    pub refused: Vec<(T, QueueRefusal)>,
    /// When to hold the next round if nothing happens before.
    pub wake: Moment,
    /// Some call waits for an open call or for another replica, and so not for a time that is known.
    pub busy: bool,
    /// How far past their deadlines calls may stay, since the wait is the gateway's own doing.
    grace: Duration,
}

impl<T> Decisions<T> {
    fn wait_out(&mut self, holdup: Holdup, now: Moment) {
        match holdup {
            Holdup::Window(wait) => self.wake = self.wake.min(now + wait),
            Holdup::Others => self.busy = true,
            Holdup::Store => self.grace = STORE_GRACE,
        }
    }
}

impl<T> Scheduler<T> {
    /// `owner` tells this replica's tickets from those of others.
    pub fn new(owner: u64, first_ticket: u64) -> Scheduler<T> {
        Scheduler {
            arrivals: Vec::new(),
            queue: Queue::default(),
            next_ticket: first_ticket,
            owner,
        }
    }

    pub fn len(&self) -> usize {
        self.arrivals.len() + self.queue.len()
    }

    pub fn len_on(&self, route: &RouteKey) -> usize {
        let is_on = |ask: &Ask| ask.route.as_ref() == Some(route);
        let arrived = self.arrivals.iter().filter(|(ask, _)| is_on(ask));
        arrived.count() + self.queue.count(is_on)
    }

    pub fn arrive(&mut self, ask: Ask, waiter: T) {
        self.arrivals.push((ask, waiter));
    }

    pub fn leave(&mut self, place: u64) {
        if self.queue.remove(place).is_none() {
            self.arrivals.retain(|(ask, _)| ask.place != place);
        }
    }

    /// Takes out all waiting calls, or only those on `route` if one is given.
    pub fn drain(&mut self, route: Option<&RouteKey>) -> Vec<T> {
        let is_meant = |ask: &Ask| route.is_none() || ask.route.as_ref() == route;
        let arrived = self.arrivals.extract_if(.., |(ask, _)| is_meant(ask));
        let mut all: Vec<T> = arrived.map(|(_, waiter)| waiter).collect();
        all.extend(self.queue.remove_all(is_meant));
        all
    }

    /// A ticket without queueing, if nobody waits and the ledgers allow.
    pub fn pass(&mut self, round: &mut Round, ask: &Ask) -> Option<u64> {
        round.advance();
        if self.len() > 0 || self.wait_for_reserved(round, ask).is_some() {
            return None;
        }
        let account = &round.account;
        if ask.write && !account.ledger.takes_writes(account.terms, 0) {
            return None;
        }
        if round.own_holdup(ask).is_some() || account.holdup(ask).is_some() {
            return None;
        }
        if account.now < account.ledger.spaced_until(account.now) {
            return None;
        }
        Some(self.ticket(round, ask))
    }

    /// Holds one round. `note_turn` is told when the turn of each newcomer should come.
    pub fn round(&mut self, round: &mut Round, note_turn: impl Fn(&T, Moment)) -> Decisions<T> {
        round.advance();
        let allowances = round.account.ledger.allowances.iter();
        self.queue
            .set_limited_scopes(allowances.map(|allowance| allowance.scope).collect());
        let mut out = Decisions {
            granted: Vec::new(),
            refused: Vec::new(),
            wake: Moment::NEVER,
            busy: false,
            grace: Duration::ZERO,
        };
        self.queue_arrivals(round, note_turn, &mut out);
        self.grant(round, &mut out);
        self.note_passed_over(round, &mut out);
        for rank in RANKS {
            self.refuse_the_late(round, rank, &mut out);
        }
        self.refuse_paused_walks(round, &mut out);
        self.shed(round.account.terms.max_queue, &mut out);
        out
    }

    /// Queues each newcomer, unless it is already clear that its turn would come too late.
    fn queue_arrivals(
        &mut self,
        round: &Round,
        note_turn: impl Fn(&T, Moment),
        out: &mut Decisions<T>,
    ) {
        for (ask, waiter) in std::mem::take(&mut self.arrivals) {
            let wait = self.wait_behind_queue(round, &ask);
            if let Some(wait) = self.wait_for_reserved(round, &ask) {
                out.refused.push((waiter, QueueRefusal::TooLate(wait)));
            } else if !wait.is_zero() && round.now + wait > ask.deadline {
                out.refused.push((waiter, QueueRefusal::TooLate(wait)));
            } else {
                note_turn(&waiter, round.now + wait);
                self.queue.push(ask, waiter);
            }
        }
    }

    /// How long a newcomer has to wait. Calls on other routes are not counted as ahead of it, since it
    /// may well pass them.
    fn wait_behind_queue(&self, round: &Round, ask: &Ask) -> Duration {
        let ahead = self.queue.ahead(ask, |other| {
            other.route.is_none() || other.route == ask.route
        });
        let ahead_on_route = match ask.route {
            Some(_) => self.queue.ahead(ask, |other| other.route == ask.route),
            None => 0,
        };
        round.wait(ask, ahead + 1, ahead_on_route + 1)
    }

    /// If `ask` would take a call that a walk needs: how long until there is room for both.
    fn wait_for_reserved(&self, round: &Round, ask: &Ask) -> Option<Duration> {
        let queued = || self.queue.len() - self.queue.reserved_len();
        let queued_on_route = || {
            self.queue
                .count(|other| !other.reserved && other.route == ask.route)
        };
        let at_route = round
            .route_of(ask)
            .and_then(|route| route.wait_for_reserved(ask, queued_on_route));
        round.account.wait_for_reserved(ask, queued).max(at_route)
    }

    fn ticket(&mut self, round: &mut Round, ask: &Ask) -> u64 {
        self.next_ticket += 1;
        round.grant(ask, self.next_ticket, self.owner);
        self.next_ticket
    }

    /// Grants calls in their order until the account holds one up, and notes what that call waits for.
    fn grant(&mut self, round: &mut Round, out: &mut Decisions<T>) {
        while let Some(ask) = self.next(round) {
            let account = &mut round.account;
            let spacing = account.ledger.spaced_until(account.now).since(account.now);
            // Spacing only serves to learn a boundary, so it never makes a call miss its deadline.
            let is_spaced = !spacing.is_zero() && round.now + spacing <= ask.deadline;
            match account.holdup(ask) {
                Some(holdup @ Holdup::Window(_)) => {
                    account.ledger.note_saturation(account.now);
                    out.wait_out(holdup, round.now);
                }
                None | Some(Holdup::Store) if is_spaced => {
                    out.wait_out(Holdup::Window(spacing), round.now);
                    out.grace = STORE_GRACE;
                }
                Some(holdup) => out.wait_out(holdup, round.now),
                None => {
                    if let Some((ask, waiter)) = self.queue.serve(ask.place) {
                        let ticket = self.ticket(round, &ask);
                        out.granted.push((ask, waiter, ticket));
                        continue;
                    }
                }
            }
            break;
        }
    }

    /// Notes what the calls that were passed over are waiting for, so that the next round comes in time.
    fn note_passed_over(&self, round: &Round, out: &mut Decisions<T>) {
        let takes_writes = self.takes_writes(round);
        for ask in self.queue.first_of_each_class() {
            if let Some(holdup) = round.own_holdup(ask) {
                out.wait_out(holdup, round.now);
            } else if ask.write && !takes_writes {
                out.wait_out(Holdup::Others, round.now);
            }
        }
    }

    /// Refuses as soon as it is certain that the nearest deadline will be missed, not when it has been.
    fn refuse_the_late(&mut self, round: &Round, rank: QueueRank, out: &mut Decisions<T>) {
        while let Some(ask) = self.queue.most_urgent(rank) {
            let soonest = round.wait(ask, 1, 1);
            let last_chance = if soonest.is_zero() {
                ask.deadline + out.grace
            } else {
                ask.deadline
            };
            if round.now + soonest <= last_chance && round.now < last_chance {
                out.wake = out.wake.min(last_chance);
                break;
            }
            let Some((ask, waiter)) = self.queue.remove(ask.place) else {
                break;
            };
            let wait = self.wait_behind_queue(round, &ask);
            let wait = if wait.is_zero() { SECOND } else { wait };
            out.refused.push((waiter, QueueRefusal::TooLate(wait)));
            // The call behind it may be able to go at once.
            out.wake = out.wake.min(round.now);
        }
    }

    /// An admitted walk waits out our own queue, but not a long pause that the vendor asked for.
    fn refuse_paused_walks(&mut self, round: &Round, out: &mut Decisions<T>) {
        let account = &round.account;
        let pause = account.ledger.pause.until.since(account.now);
        if pause > account.terms.max_wait.0 && self.queue.reserved_len() > 0 {
            for waiter in self.queue.remove_all(|ask| ask.reserved) {
                out.refused.push((waiter, QueueRefusal::TooLate(pause)));
            }
        }
    }

    /// Refuses calls until the queue fits `max_queue`. Pages of admitted walks do not count.
    fn shed(&mut self, max_queue: usize, out: &mut Decisions<T>) {
        while self.queue.len() - self.queue.reserved_len() > max_queue
            && let Some(place) = self.queue.most_dispensable()
            && let Some((_, waiter)) = self.queue.remove(place)
        {
            out.refused.push((waiter, QueueRefusal::QueueFull));
        }
    }

    /// The first call that waits for nothing but room in the account.
    fn next(&self, round: &Round) -> Option<&Ask> {
        let takes_writes = self.takes_writes(round);
        self.queue
            .next(|ask| (takes_writes || !ask.write) && round.own_holdup(ask).is_none())
    }

    /// Whether a write may go. Writes are passed over while their cap is full, or while another replica's
    /// write comes first.
    fn takes_writes(&self, round: &Round) -> bool {
        let account = &round.account;
        let theirs = account.rivals.iter().filter_map(|rival| rival.write);
        let before =
            theirs.filter(|theirs| self.write_claim(round).is_some_and(|ours| *theirs < ours));
        account
            .ledger
            .takes_writes(account.terms, before.count() as u32)
    }

    /// The rank of this replica's first write that could go, and since when it has had writes waiting.
    fn write_claim(&self, round: &Round) -> Option<(QueueRank, Moment)> {
        let first = self
            .queue
            .next(|ask| ask.write && round.own_holdup(ask).is_none())?;
        let earlier = round.account.claim.and_then(|claim| claim.write);
        let since = earlier.map_or(round.account.now, |(_, since)| since);
        Some((first.rank, since))
    }

    /// What to tell other replicas that this one still waits for in the account, after a round.
    ///
    /// A call claims no room while it waits for its route or for another write. It would keep out calls
    /// that could go, and the very call that it waits for.
    pub fn claim(&self, round: &Round) -> Option<RoomClaim> {
        let first = self.queue.next(|_| true)?;
        let ready = self.next(round);
        let count = ready.map_or(0, |ready| {
            self.queue
                .count(|ask| ask.rank == ready.rank && round.own_holdup(ask).is_none())
        });
        Some(RoomClaim {
            rank: ready.unwrap_or(first).rank,
            count: count as u32,
            since: round.account.waiting_since(),
            write: self.write_claim(round),
        })
    }

    /// What to tell other replicas that this one still waits for on the route `key`, after a round.
    pub fn claim_on(&self, key: &RouteKey, round: &Round) -> Option<RoomClaim> {
        let takes_writes = self.takes_writes(round);
        let is_ready = |ask: &Ask| {
            let is_on_route = ask.route.as_ref() == Some(key);
            let is_held_elsewhere =
                || (ask.write && !takes_writes) || round.scope_holdup(ask).is_some();
            is_on_route && !is_held_elsewhere()
        };
        let rank = self.queue.next(is_ready)?.rank;
        Some(RoomClaim {
            rank,
            count: self.queue.count(|ask| ask.rank == rank && is_ready(ask)) as u32,
            since: round.route(key)?.waiting_since(),
            write: None,
        })
    }
}

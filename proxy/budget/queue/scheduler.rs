//! Decides who goes, who waits and who is refused. No I/O and no clock.

use super::reservation::Reservations;
use super::{Ask, Queue, RANKS, Rank};
use crate::budget::ledger::window::LONG;
use crate::budget::ledger::{Gate, Ledger};
use crate::clock::{Moment, SECOND};
use crate::config::{Budget, Priority};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Time past a deadline that the store may take. A slow disk is not a spent budget.
const STORE_GRACE: Duration = Duration::from_secs(5);

pub struct Scheduler<T> {
    arrivals: Vec<(Ask, T)>,
    pub queue: Queue<T>,
    pub reservations: Reservations,
    next_ticket: u64,
    owner: u64,
}

/// What a round is decided on.
pub struct Round<'a> {
    pub terms: &'a Budget,
    /// Our clock, by which deadlines go.
    pub now: Moment,
    /// The same instant on the ledger's clock.
    pub ledger_now: Moment,
    /// How many calls the store has allowed for.
    pub credit: u32,
    /// What this replica has been waiting for, and what the others have.
    pub claim: Option<Claim>,
    pub rivals: &'a [Claim],
}

/// What a replica is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub rank: Rank,
    /// Calls of that rank that wait for nothing but room.
    pub count: u32,
    /// Since its last grant, or since it began to wait.
    pub since: Moment,
    /// The same for writes, which have a cap of their own.
    pub write: Option<(Rank, Moment)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    /// Its turn would come only after this long.
    TooLate(Duration),
    QueueFull,
}

pub struct Decisions<T> {
    /// Each with its ticket's number.
    pub granted: Vec<(Ask, T, u64)>,
    pub refused: Vec<(T, Refusal)>,
    /// When to hold the next round if nothing happens before.
    pub wake: Moment,
    /// Somebody waits for an open call or another replica, not for a time.
    pub busy: bool,
}

impl<T> Scheduler<T> {
    /// `owner` tells this replica's tickets from those of others.
    pub fn new(owner: u64, first_ticket: u64) -> Scheduler<T> {
        Scheduler {
            arrivals: Vec::new(),
            queue: Queue::default(),
            reservations: Reservations::default(),
            next_ticket: first_ticket,
            owner,
        }
    }

    pub fn len(&self) -> usize {
        self.arrivals.len() + self.queue.len()
    }

    pub fn arrive(&mut self, ask: Ask, waiter: T) {
        self.arrivals.push((ask, waiter));
    }

    pub fn leave(&mut self, place: u64) {
        if self.queue.remove(place).is_none() {
            self.arrivals.retain(|(ask, _)| ask.place != place);
        }
    }

    pub fn drain(&mut self) -> Vec<T> {
        let mut all: Vec<T> = self.arrivals.drain(..).map(|(_, waiter)| waiter).collect();
        while let Some((_, waiter)) = self
            .queue
            .next(true)
            .map(|ask| ask.place)
            .and_then(|place| self.queue.remove(place))
        {
            all.push(waiter);
        }
        all
    }

    /// A ticket without queueing, if nobody waits and the ledger allows.
    pub fn pass(
        &mut self,
        ledger: &mut Ledger,
        terms: &Budget,
        ask: &Ask,
        now: Moment,
    ) -> Option<u64> {
        ledger.advance(now);
        let is_first = self.len() == 0 && self.wait_for_reserved(ledger, terms, ask, now).is_none();
        let has_room = !ask.write || ledger.takes_writes(terms, 0);
        let is_open = || {
            ledger.gate(terms, spending(ask), 0, now) == Gate::Open
                && ledger.spaced_until(now) <= now
        };
        (is_first && has_room && is_open()).then(|| self.ticket(ledger, ask.write, now))
    }

    /// If `ask` would take a call that is reserved for a walk, and leave that walk waiting for
    /// longer than `max_wait`: how long until there is room for both.
    fn wait_for_reserved(
        &self,
        ledger: &Ledger,
        terms: &Budget,
        ask: &Ask,
        now: Moment,
    ) -> Option<Duration> {
        let priority = ask.rank.priority();
        if ask.reserved || priority == Priority::High {
            return None;
        }
        let reserved = Some(self.reservations.total().all).filter(|reserved| *reserved > 0)?;
        let queued = self.queue.len().saturating_sub(self.queue.reserved_len());
        let wait = ledger
            .turn_within(
                LONG,
                terms,
                priority,
                u64::from(reserved) + queued as u64 + 1,
                now,
            )
            .since(now);
        (wait > terms.max_wait.0).then_some(wait)
    }

    fn ticket(&mut self, ledger: &mut Ledger, write: bool, now: Moment) -> u64 {
        self.next_ticket += 1;
        ledger.grant(self.next_ticket, self.owner, write, now);
        self.next_ticket
    }

    /// `expect` is told when each newcomer's turn should come.
    pub fn round(
        &mut self,
        ledger: &mut Ledger,
        round: &Round,
        expect: impl Fn(&T, Moment),
    ) -> Decisions<T> {
        ledger.advance(round.ledger_now);
        let mut out = Decisions {
            granted: Vec::new(),
            refused: Vec::new(),
            wake: Moment::NEVER,
            busy: false,
        };
        for (ask, waiter) in std::mem::take(&mut self.arrivals) {
            let wait = round.wait(
                ledger,
                ask.rank,
                self.queue.ahead(&ask.caller, ask.rank) + 1,
            );
            if let Some(wait) = self.wait_for_reserved(ledger, round.terms, &ask, round.ledger_now)
            {
                out.refused.push((waiter, Refusal::TooLate(wait)));
            } else if !wait.is_zero() && round.now + wait > ask.deadline {
                out.refused.push((waiter, Refusal::TooLate(wait)));
            } else {
                expect(&waiter, round.now + wait);
                self.queue.push(ask, waiter);
            }
        }
        let grace = self.grant(ledger, round, &mut out);
        for rank in RANKS {
            self.refuse_the_late(ledger, round, rank, grace, &mut out);
        }
        // An admitted walk waits out our own queue, but not a long pause that the vendor asked for.
        let pause = ledger.paused_until.since(round.ledger_now);
        if pause > round.terms.max_wait.0 && self.queue.reserved_len() > 0 {
            let pages = self
                .queue
                .reserved()
                .into_iter()
                .filter_map(|place| self.queue.remove(place));
            out.refused
                .extend(pages.map(|(_, waiter)| (waiter, Refusal::TooLate(pause))));
        }
        while self.queue.len().saturating_sub(self.queue.reserved_len()) > round.terms.max_queue {
            let Some((_, waiter)) = self
                .queue
                .most_dispensable()
                .and_then(|place| self.queue.remove(place))
            else {
                break;
            };
            out.refused.push((waiter, Refusal::QueueFull));
        }
        out
    }

    /// Grants all that can go. Returns how far past their deadlines the rest may stay.
    fn grant(&mut self, ledger: &mut Ledger, round: &Round, out: &mut Decisions<T>) -> Duration {
        let Round {
            terms, ledger_now, ..
        } = *round;
        while let Some(ask) = self.next(ledger, round, out) {
            let since = round.since(out);
            let others = round
                .rivals
                .iter()
                .map(|rival| match rival.rank.cmp(&ask.rank) {
                    std::cmp::Ordering::Less => rival.count,
                    std::cmp::Ordering::Equal => u32::from(rival.count > 0 && rival.since < since),
                    std::cmp::Ordering::Greater => 0,
                });
            let spaced = round.now + ledger.spaced_until(ledger_now).since(ledger_now);
            match ledger.gate(terms, spending(ask), others.sum(), ledger_now) {
                Gate::Until(turn) => {
                    ledger.crowd(ledger_now);
                    out.wake = round.now + turn.since(ledger_now);
                }
                Gate::Busy => out.busy = true,
                Gate::Open if spaced > round.now && spaced <= ask.deadline => {
                    out.wake = spaced;
                    return STORE_GRACE;
                }
                Gate::Open if out.granted.len() >= round.credit as usize => return STORE_GRACE,
                Gate::Open => {
                    if let Some((ask, waiter)) = self.queue.serve(ask.place) {
                        let ticket = self.ticket(ledger, ask.write, ledger_now);
                        out.granted.push((ask, waiter, ticket));
                        continue;
                    }
                }
            }
            return Duration::ZERO;
        }
        out.busy = self.queue.len() > 0;
        Duration::ZERO
    }

    /// Refuses as soon as it is certain that a deadline will be missed, not when it has been.
    fn refuse_the_late(
        &mut self,
        ledger: &Ledger,
        round: &Round,
        rank: Rank,
        grace: Duration,
        out: &mut Decisions<T>,
    ) {
        if self.queue.len_of(rank) == 0 {
            return;
        }
        let soonest = round.wait(ledger, rank, 1);
        while let Some((deadline, place)) = self.queue.most_urgent(rank) {
            let last_chance = if soonest.is_zero() {
                deadline + grace
            } else {
                deadline
            };
            if round.now + soonest <= last_chance && round.now < last_chance {
                out.wake = out.wake.min(last_chance);
                break;
            }
            let Some((ask, waiter)) = self.queue.remove(place) else {
                break;
            };
            let wait = round.wait(ledger, rank, self.queue.ahead(&ask.caller, rank) + 1);
            out.refused.push((
                waiter,
                Refusal::TooLate(if wait.is_zero() { SECOND } else { wait }),
            ));
        }
    }

    /// Who is next. Writes are passed over while their cap is full or another replica's write comes first.
    fn next(&self, ledger: &Ledger, round: &Round, out: &Decisions<T>) -> Option<&Ask> {
        let before = |rival: &&Claim| {
            rival
                .write
                .is_some_and(|theirs| Some(theirs) < self.write_claim(round, out))
        };
        self.queue.next(ledger.takes_writes(
            round.terms,
            round.rivals.iter().filter(before).count() as u32,
        ))
    }

    fn write_claim(&self, round: &Round, out: &Decisions<T>) -> Option<(Rank, Moment)> {
        let earlier = round
            .claim
            .and_then(|claim| claim.write)
            .filter(|_| !out.granted.iter().any(|(ask, ..)| ask.write));
        Some((
            self.queue.first_write()?,
            earlier.map_or(round.ledger_now, |(_, since)| since),
        ))
    }

    /// What to tell other replicas that this one still waits for after a round.
    pub fn claim(&self, ledger: &Ledger, round: &Round, out: &Decisions<T>) -> Option<Claim> {
        let first = self.queue.next(true)?;
        let ready = self.next(ledger, round, out);
        // A write that waits for another write claims no room, or it would keep that one out.
        Some(Claim {
            rank: ready.unwrap_or(first).rank,
            count: ready.map_or(0, |ask| self.queue.len_of(ask.rank) as u32),
            since: round.since(out),
            write: self.write_claim(round, out),
        })
    }
}

/// A walk of low priority was admitted outside the reserve, so later calls cannot push it in there.
fn spending(ask: &Ask) -> Priority {
    if ask.reserved {
        Priority::Normal
    } else {
        ask.rank.priority()
    }
}

impl Round<'_> {
    /// A grant sends this replica behind the others.
    fn since<T>(&self, out: &Decisions<T>) -> Moment {
        self.claim
            .filter(|_| out.granted.is_empty())
            .map_or(self.ledger_now, |claim| claim.since)
    }

    fn wait(&self, ledger: &Ledger, rank: Rank, nth: usize) -> Duration {
        let before: u32 = self
            .rivals
            .iter()
            .filter(|rival| rival.rank < rank)
            .map(|rival| rival.count)
            .sum();
        ledger
            .turn(
                self.terms,
                rank.priority(),
                nth as u64 + u64::from(before),
                self.ledger_now,
            )
            .since(self.ledger_now)
    }
}

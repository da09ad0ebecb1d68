//! This replica's part in one shared ledger: what it has yet to tell that ledger, and how it makes up for
//! what Redis has lost.
//!
//! In each round a [`Draft`] goes through [`Membership::prepare`], the scheduler and
//! [`Membership::write_own_entry`]. Only [`Membership::commit`] changes the membership, after the swap has
//! succeeded. So a lost swap is simply tried again from a new draft.

use super::draft::Draft;
use super::outage::OutageLedger;
use super::shared::{Member, RESTORING, SILENCE};
use crate::budget::clock_reading::is_step;
use crate::budget::ledger::TicketEvent;
use crate::budget::queue::round::{LedgerView, RoomClaim};
use crate::budget::{Book, Reserved};
use crate::clock::{self, Moment};
use crate::store::{StoredClock, StoredValue};
use std::sync::LazyLock;
use std::time::Duration;

/// A replica renews its entry this often, also when it has nothing to do.
pub const HEARTBEAT: Duration = Duration::from_millis(500);
/// How soon a replica looks again while it waits for another replica.
pub const POLL: Duration = Duration::from_millis(10);

/// This replica's name on the status page.
static HOST: LazyLock<String> = LazyLock::new(|| {
    let name = std::env::var("HOSTNAME")
        .or_else(|_| std::fs::read_to_string("/etc/hostname"))
        .unwrap_or_default();
    format!("{}/{}", name.trim(), std::process::id())
});

/// Between rounds, the book's own ledger is the shared ledger as this replica last saw it.
#[derive(Default)]
pub struct Membership {
    /// What this replica last stored about itself, and Redis's era then.
    stored: Option<(Member, u64)>,
    /// When it last read the ledger, on our clock.
    looked: Moment,
    /// Events that the shared ledger has yet to hear of. There are at most three for each open call.
    pub events: Vec<(u64, TicketEvent)>,
    pub outage: Option<OutageLedger>,
}

/// Why the shared ledger lacks what this replica last stored in it.
#[derive(Clone, Copy, Debug)]
enum Gap {
    DataLost,
    /// This replica was silent for so long that another took it for dead.
    Dropped,
}

impl Membership {
    pub fn is_new(&self) -> bool {
        self.stored.is_none()
    }

    /// Whether a round has anything to do here, even if no call waits for `book`.
    pub fn needs_round(&self, book: &Book) -> bool {
        let Some((stored, _)) = &self.stored else {
            return true;
        };
        let has_news = !self.events.is_empty() || book.inherited.is_some() || book.closing;
        // While this replica has reserved calls it may be admitting a walk, and so needs the other replicas'
        // latest reservations.
        let is_in_use =
            stored.claim.is_some() || stored.reserved.all + book.reservations.own().all > 0;
        let is_heartbeat_due = clock::now() >= self.looked + HEARTBEAT - POLL;
        let has_work = has_news || is_in_use;
        has_work || is_heartbeat_due || self.outage.is_some()
    }

    /// Brings `draft` up to date with all that this replica knows, ready for the scheduler's round.
    pub fn prepare(&self, draft: &mut Draft, book: &mut Book, me: u64) {
        self.catch_up(draft, book);
        let now = draft.record.now;
        draft.shared.ledger.conform(&book.terms, now);
        draft.mine = draft.shared.members.remove(&me);
        let has_recovered = self.recover(draft, book, me);
        for (ticket, event) in &self.events {
            let event = shifted(event, draft.record.clock);
            draft.shared.ledger.apply(&book.terms, *ticket, &event);
        }
        self.write_off_the_gone(draft, book, me);
        book.reservations.elsewhere = draft.shared.reserved();

        let has_news = has_recovered || !self.events.is_empty();
        draft.is_changed = has_news || draft.is_leaving;
        draft.rivals = draft.shared.live_claims(now);
        draft.reserved = book.reservations.own();
        draft.terms = book.terms.clone();
    }

    /// Adds the calls that the shared ledger lacks: those that Redis has lost, those of a budget that this
    /// one has replaced, and those made in an outage. Returns whether there was any such cause.
    fn recover(&self, draft: &mut Draft, book: &Book, me: u64) -> bool {
        let (terms, now) = (&*book.terms, draft.record.now);
        let gap = self.gap(draft.mine.as_ref(), &draft.record);
        let shared = &mut draft.shared;
        if let Some(gap) = gap {
            tracing::debug!(budget = &*draft.key, reason = ?gap, "the shared budget is restored from this replica's copy");
            shared.ledger.restore(book.ledger.clone(), me, terms, now);
        }
        if let Some(spent) = &book.inherited {
            shared.ledger.raise_to(spent.clone(), terms, now);
            draft.has_inherited = true;
        }
        // Others may be about to add what they know too, unless they have had Redis all along.
        let others_may_know_more = match gap {
            Some(Gap::DataLost) => true,
            Some(Gap::Dropped) => false,
            None => self.outage.is_some(),
        };
        if others_may_know_more {
            shared.closed_until = now + RESTORING;
        }
        if let Some(outage) = &self.outage {
            outage.settle(&mut shared.ledger, terms);
        }
        gap.is_some() || draft.has_inherited || self.outage.is_some()
    }

    /// Drops the members that have fallen silent, and counts their open calls as spent.
    fn write_off_the_gone(&self, draft: &mut Draft, book: &Book, me: u64) {
        let now = draft.record.now;
        let shared = &mut draft.shared;
        shared
            .members
            .retain(|_, member| now < member.seen + SILENCE);
        // Calls of ours in a ledger that we have only just joined are from a budget that had it before.
        let are_ours_gone = draft.is_leaving || self.is_new();
        let is_gone = |owner| {
            if owner == me {
                are_ours_gone
            } else {
                !shared.members.contains_key(&owner)
            }
        };
        shared.ledger.write_off(is_gone, &book.terms, now);
    }

    /// `mine` is what `record` has about this replica.
    fn gap(&self, mine: Option<&Member>, record: &StoredValue) -> Option<Gap> {
        let (stored, era) = self.stored.as_ref()?;
        if record.era != *era {
            return Some(Gap::DataLost);
        }
        match mine {
            Some(mine) if mine.rounds < stored.rounds => Some(Gap::DataLost),
            Some(_) => None,
            // A ledger that was emptied meanwhile was closed by whoever found it so.
            None if record.now >= stored.seen + SILENCE => Some(Gap::Dropped),
            None => Some(Gap::DataLost),
        }
    }

    /// Follows a step of Redis's clock. In the first round, it adds the ledgers of earlier releases.
    fn catch_up(&self, draft: &mut Draft, book: &mut Book) {
        let Draft { shared, record, .. } = draft;
        if self.is_new() {
            shared.follow_clock(0, record.now);
            shared.ledger.conform(&book.terms, record.now);
            draft
                .former
                .move_into(&mut shared.ledger, &book.terms, record.now);
            return;
        }
        let step = record.clock.least - book.offset;
        shared.follow_clock(step, record.now);
        if is_step(step) {
            book.ledger.follow_step(step);
        }
    }

    /// Puts this replica's entry back into `draft`, with what it still waits for.
    pub fn write_own_entry(&self, draft: &mut Draft, claim: Option<RoomClaim>, me: u64) {
        let now = draft.record.now;
        let is_settled = draft.mine.as_ref().is_some_and(|mine| {
            let is_same = mine.claim == claim && mine.reserved == draft.reserved;
            is_same && now < mine.seen + HEARTBEAT - POLL
        });
        draft.is_changed |= !is_settled;
        if draft.is_changed {
            let rounds = self.stored.as_ref().map_or(0, |(stored, _)| stored.rounds);
            draft.mine = Some(Member {
                name: HOST.clone(),
                rounds: rounds + 1,
                seen: now,
                claim,
                reserved: draft.reserved,
            });
        }
        if let Some(mine) = draft.mine.take()
            && !draft.is_leaving
        {
            draft.shared.members.insert(me, mine);
        }
    }

    /// Takes in that Redis holds `draft`.
    pub fn commit(&mut self, mut draft: Draft, book: &mut Book, me: u64) {
        let mine = draft.shared.members.remove(&me);
        self.stored = mine.map(|mine| (mine, draft.record.era));
        self.looked = clock::now();
        self.outage = None;
        self.events.clear();
        if draft.has_inherited {
            book.inherited = None;
        }
        book.ledger = draft.shared.ledger;
        book.offset = draft.record.clock.least;
    }

    /// The view for a round while Redis is unreachable. Events of calls that were granted in the outage go
    /// into the outage's ledger, and the other events wait for Redis.
    pub fn go_on_alone(&mut self, book: &mut Book, share: f64, now: Moment) -> LedgerView<'_> {
        let now = now.shifted(book.offset);
        book.reservations.elsewhere = Reserved::default();
        let outage = self
            .outage
            .get_or_insert_with(|| OutageLedger::begin(book, share, now));
        let clock = StoredClock::ahead_by(book.offset);
        for (ticket, event) in std::mem::take(&mut self.events) {
            if outage.ledger.is_open(ticket) || matches!(event, TicketEvent::Resumed) {
                outage
                    .ledger
                    .apply(&outage.terms, ticket, &shifted(&event, clock));
            } else {
                self.events.push((ticket, event));
            }
        }
        LedgerView {
            reserved: book.reservations.own().all,
            ..LedgerView::alone(&mut outage.ledger, &outage.terms, now)
        }
    }
}

/// Moves an event's times to another clock, widening it by the doubt about that clock.
fn shifted(event: &TicketEvent, StoredClock { least, most }: StoredClock) -> TicketEvent {
    match event {
        TicketEvent::Written { began, ended } => TicketEvent::Written {
            began: began.shifted(least),
            ended: ended.shifted(most),
        },
        TicketEvent::Answered { at, signals } => TicketEvent::Answered {
            at: at.shifted(most),
            signals: signals.clone(),
        },
        TicketEvent::Ended => TicketEvent::Ended,
        TicketEvent::Resumed => TicketEvent::Resumed,
    }
}

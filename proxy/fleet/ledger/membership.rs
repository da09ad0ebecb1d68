//! This replica's part in one shared ledger: what it has yet to tell it, and one attempt to do so.

use super::outage::OutageLedger;
use super::shared::{Member, RESTORING, SILENCE, SharedLedger};
use crate::budget::clock_reading::is_step;
use crate::budget::ledger::Event;
use crate::budget::queue::round::{LedgerView, RoomClaim};
use crate::budget::{Book, Reserved};
use crate::clock::{self, Moment};
use crate::config;
use crate::store::{Record, StoredClock};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

pub const HEARTBEAT: Duration = Duration::from_millis(500);
pub const POLL: Duration = Duration::from_millis(10);

static HOST: LazyLock<String> = LazyLock::new(|| {
    let name = std::env::var("HOSTNAME")
        .or_else(|_| std::fs::read_to_string("/etc/hostname"))
        .unwrap_or_default();
    format!("{}/{}", name.trim(), std::process::id())
});

/// The book's own ledger is the shared one as it was last seen.
#[derive(Default)]
pub struct Membership {
    /// What this replica last stored about itself, and Redis's era then.
    stored: Option<(Member, u64)>,
    /// When it last read the ledger, on our clock.
    looked: Moment,
    /// Events that the shared ledger has yet to hear of. There are at most three for each open call.
    pub events: Vec<(u64, Event)>,
    pub outage: Option<OutageLedger>,
}

/// Why the shared ledger lacks what this replica last stored in it.
#[derive(Clone, Copy)]
enum Gap {
    DataLost,
    /// This replica was silent for so long that another took it for dead.
    Dropped,
}

/// A shared ledger between its read and its swap.
pub struct Draft {
    pub key: Arc<str>,
    pub record: Record,
    pub shared: SharedLedger,
    /// What earlier releases counted apart, by key. Only a first round reads it.
    pub former: Vec<(String, SharedLedger)>,
    pub is_changed: bool,
    pub is_leaving: bool,
    has_inherited: bool,
    terms: Arc<config::Budget>,
    /// This replica's entry, which is out of `shared` meanwhile.
    mine: Option<Member>,
    rivals: Vec<RoomClaim>,
    reserved: Reserved,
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
        // While it has reserved calls, a walk may be admitted, which needs the others' latest.
        let is_in_use =
            stored.claim.is_some() || stored.reserved.all + book.reservations.own().all > 0;
        has_news
            || is_in_use
            || self.outage.is_some()
            || clock::now() >= self.looked + HEARTBEAT - POLL
    }

    /// Brings `draft` up to date with all that this replica knows, ready for the scheduler's round.
    pub fn prepare(&self, draft: &mut Draft, book: &mut Book, me: u64) {
        self.catch_up(draft, book);
        let Draft { shared, record, .. } = draft;
        let (terms, now) = (&*book.terms, record.now);
        shared.ledger.conform(terms, now);
        let mine = shared.members.remove(&me);
        let gap = self.gap(mine.as_ref(), record);
        if gap.is_some() {
            shared.ledger.restore(book.ledger.clone(), me, terms, now);
        }
        if let Some(spent) = &book.inherited {
            shared.ledger.raise_to(spent.clone(), terms, now);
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
        for (ticket, event) in &self.events {
            shared
                .ledger
                .apply(terms, *ticket, &shifted(event, record.clock));
        }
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
        shared.ledger.write_off(is_gone, terms, now);
        book.reservations.elsewhere = shared.reserved();

        draft.has_inherited = book.inherited.is_some();
        let is_recovering = gap.is_some() || draft.has_inherited || self.outage.is_some();
        draft.is_changed = is_recovering || draft.is_leaving || !self.events.is_empty();
        draft.rivals = shared.live_claims(now);
        draft.reserved = book.reservations.own();
        draft.terms = book.terms.clone();
        draft.mine = mine;
    }

    /// `mine` is what `record` has about this replica.
    fn gap(&self, mine: Option<&Member>, record: &Record) -> Option<Gap> {
        let (stored, era) = self.stored.as_ref()?;
        match mine {
            _ if record.era != *era => Some(Gap::DataLost),
            Some(mine) => (mine.rounds < stored.rounds).then_some(Gap::DataLost),
            // A ledger that was emptied meanwhile was closed by whoever found it so.
            None if record.now >= stored.seen + SILENCE => Some(Gap::Dropped),
            None => Some(Gap::DataLost),
        }
    }

    /// Follows a step of Redis's clock, and in the first round takes in what earlier releases counted apart.
    fn catch_up(&self, draft: &mut Draft, book: &mut Book) {
        let Draft { shared, record, .. } = draft;
        if self.is_new() {
            shared.follow_clock(0, record.now);
            shared.ledger.conform(&book.terms, record.now);
            for (key, former) in draft.former.drain(..) {
                crate::budget::ledger::compat::absorb(
                    &mut shared.ledger,
                    &key,
                    former.ledger,
                    &book.terms,
                    record.now,
                );
            }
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
            (mine.claim, mine.reserved) == (claim, draft.reserved)
                && now < mine.seen + HEARTBEAT - POLL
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

    /// `draft` is now what Redis holds.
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

    /// While Redis is unreachable: enters the events of calls that were granted meanwhile, and keeps the rest.
    pub fn go_on_alone(&mut self, book: &mut Book, share: f64, now: Moment) -> LedgerView<'_> {
        let now = now.shifted(book.offset);
        book.reservations.elsewhere = Reserved::default();
        let outage = self
            .outage
            .get_or_insert_with(|| OutageLedger::begin(book, share, now));
        let clock = StoredClock::ahead_by(book.offset);
        self.events.retain(|(ticket, event)| {
            let is_for_outage = outage.ledger.is_open(*ticket) || matches!(event, Event::Resumed);
            if is_for_outage {
                outage
                    .ledger
                    .apply(&outage.terms, *ticket, &shifted(event, clock));
            }
            !is_for_outage
        });
        LedgerView {
            reserved: book.reservations.own().all,
            ..LedgerView::alone(&mut outage.ledger, &outage.terms, now)
        }
    }
}

impl Draft {
    pub fn new(book: &Book, is_leaving: bool, record: Record, shared: SharedLedger) -> Draft {
        Draft {
            key: book.key.clone(),
            record,
            shared,
            former: Vec::new(),
            is_changed: false,
            is_leaving,
            has_inherited: false,
            terms: book.terms.clone(),
            mine: None,
            rivals: Vec::new(),
            reserved: Reserved::default(),
        }
    }

    /// When it opens again on our clock, if replicas are still restoring it.
    pub fn closed_until(&self) -> Option<Moment> {
        let until = self.shared.closed_until;
        (self.record.now < until).then(|| self.record.clock.to_local(until))
    }

    pub fn view(&mut self) -> LedgerView<'_> {
        let is_open = self.closed_until().is_none() && !self.is_leaving;
        LedgerView {
            credit: if is_open { u32::MAX } else { 0 },
            reserved: self.reserved.plus(self.shared.reserved()).all,
            claim: self.mine.as_ref().and_then(|mine| mine.claim),
            rivals: &self.rivals,
            ledger: &mut self.shared.ledger,
            terms: &self.terms,
            now: self.record.now,
        }
    }
}

/// Moves an event's times to another clock, widening it by the doubt about that clock.
fn shifted(event: &Event, StoredClock { least, most }: StoredClock) -> Event {
    match event {
        Event::Written { began, ended } => Event::Written {
            began: began.shifted(least),
            ended: ended.shifted(most),
        },
        Event::Answered { at, signals } => Event::Answered {
            at: at.shifted(most),
            signals: signals.clone(),
        },
        Event::Ended => Event::Ended,
        Event::Resumed => Event::Resumed,
    }
}

//! Whether a budget has room for several calls, and reserving those calls for a walk.
//!
//! Two replicas may admit a walk at the same moment, and each would find room if it did not see the
//! other. So a replica publishes its reservation first and checks the room afterwards. The later of
//! the two then sees the earlier.

use super::book::Book;
use super::destination::Destination;
use super::ledger::window::LONG;
use super::place::QueuePlace;
use super::queue::reservation::Reservation;
use super::{Budget, exhausted};
use crate::clock;
use crate::config::Priority;
use crate::problem::Problem;
use std::sync::Arc;
use std::time::Duration;

/// One request's question to a budget.
pub(super) struct Admission<'a> {
    pub budget: &'a Budget,
    pub to: Destination<'a>,
    pub place: &'a QueuePlace<'a>,
}

impl Admission<'_> {
    /// Refuses if `calls` more, beside all that is reserved, could not be made in time.
    pub fn check_room(&self, calls: u64) -> Result<(), Problem> {
        let state = &mut *self.budget.lock();
        let books = state.books_of(self.to.route());
        let waits = books.filter_map(|book| self.excessive_wait(book, calls));
        match waits.max() {
            Some(wait) => Err(self.refuse(calls, wait, "window")),
            None => self.check_scope(&state.account, calls),
        }
    }

    /// Sets `reservation` to `calls`, and refuses if all that is then reserved does not fit.
    pub async fn reserve(&self, reservation: &Arc<Reservation>, calls: u64) -> Result<(), Problem> {
        let budget = self.budget;
        let _only_one = budget.admitting.lock().await;
        reservation.set_calls(calls);
        for book in budget.lock().books_of(self.to.route()) {
            book.reservations.add(reservation);
        }
        self.check_room(0)?;
        self.check_scope(&budget.lock().account, calls)?;
        budget.store.publish(budget).await;
        self.check_room(0)
    }

    /// How long `calls` would take in `book`, if that is too long. Pacing by short windows counts against
    /// `Prefer: wait`, which covers a whole request, but not against `max_wait`.
    fn excessive_wait(&self, book: &mut Book, calls: u64) -> Option<Duration> {
        let context = self.place.context;
        let priority = context.priority();
        let now = book.now();
        book.ledger.advance(now);
        let nth = calls + u64::from(self.reserved_ahead(book, priority, calls));
        let Book { ledger, terms, .. } = book;
        let wait = ledger
            .turn_within(LONG, terms, priority, nth, now)
            .since(now);
        if wait > self.place.patience() {
            return Some(wait);
        }
        // A single call takes turns with the walks, so it is not paced behind all their calls.
        let nth = if calls == 1 { 1 } else { nth };
        let paced = ledger.turn(terms, priority, nth, now).since(now);
        if paced > context.patience_within(Duration::MAX) {
            return Some(paced);
        }
        None
    }

    /// The reserved calls that the request has to leave room for. There are none if it is reserved
    /// itself, or is a single call of high priority.
    fn reserved_ahead(&self, book: &Book, priority: Priority, calls: u64) -> u32 {
        if self.place.reservation().is_some() {
            return 0;
        }
        let reserved = book.reservations.total();
        match priority {
            Priority::High if calls == 1 => 0,
            Priority::High => reserved.high,
            Priority::Normal | Priority::Low => reserved.all,
        }
    }

    /// Refuses if the allowance of the calls' scope has no room for them in time. An allowance has no reservations.
    fn check_scope(&self, account: &Book, calls: u64) -> Result<(), Problem> {
        let now = account.now();
        let priority = self.place.context.priority();
        let turn =
            account
                .ledger
                .turn_in_scope(self.to.scope(), &account.terms, priority, calls, now);
        let wait = turn.since(now);
        if wait > self.place.patience() {
            return Err(self.refuse(calls, wait, "allowance"));
        }
        Ok(())
    }

    fn refuse(&self, calls: u64, wait: Duration, reason: &'static str) -> Problem {
        tracing::debug!(
            id = self.place.context.id(),
            unreserved_calls = calls,
            wait_micros = clock::micros(wait),
            reason,
            "the budget has no room in time"
        );
        exhausted(wait)
    }
}

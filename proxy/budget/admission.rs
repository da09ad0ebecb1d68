//! Whether a budget has room for several calls, and reserving them.

use super::book::Book;
use super::destination::Destination;
use super::ledger::allowance::PathScope;
use super::ledger::window::LONG;
use super::place::QueuePlace;
use super::queue::reservation::Reservation;
use super::{Budget, exhausted};
use crate::config::Priority;
use crate::problem::Problem;
use std::sync::Arc;
use std::time::Duration;

impl Budget {
    /// Refuses if `calls` more, beside all that is reserved, could not be made in time.
    pub(super) fn check_room(
        &self,
        calls: u64,
        to: Destination<'_>,
        place: &QueuePlace,
    ) -> Result<(), Problem> {
        let state = &mut *self.lock();
        let waits = state
            .books_of(to.route())
            .map(|book| excessive_wait(book, calls, place));
        match waits.max().flatten() {
            Some(wait) => Err(exhausted(wait)),
            None => check_scope(&state.account, calls, to.scope(), place),
        }
    }

    /// Reserves first and checks then, so that of two replicas that admit at once, the later sees the earlier.
    pub(super) async fn reserve(
        &self,
        reservation: &Arc<Reservation>,
        calls: u64,
        to: Destination<'_>,
        place: &QueuePlace<'_>,
    ) -> Result<(), Problem> {
        let _only_one = self.admitting.lock().await;
        reservation.set_calls(calls);
        for book in self.lock().books_of(to.route()) {
            book.reservations.add(reservation);
        }
        self.check_room(0, to, place)?;
        check_scope(&self.lock().account, calls, to.scope(), place)?;
        self.store.publish(self).await;
        self.check_room(0, to, place)
    }
}

/// How long `calls` would take in `book`, if that is too long. Pacing by short windows counts against
/// `Prefer: wait`, which covers a whole request, but not against `max_wait`.
fn excessive_wait(book: &mut Book, calls: u64, place: &QueuePlace) -> Option<Duration> {
    let priority = place.context.priority();
    let now = book.now();
    book.ledger.advance(now);
    let reserved = book.reservations.total();
    // A single call that is reserved already, or of high priority, waits for no reservation.
    let before = match priority {
        _ if place.reservation().is_some() => 0,
        Priority::High if calls == 1 => 0,
        Priority::High => reserved.high,
        Priority::Normal | Priority::Low => reserved.all,
    };
    let nth = calls + u64::from(before);
    let Book { ledger, terms, .. } = book;
    let wait = ledger
        .turn_within(LONG, terms, priority, nth, now)
        .since(now);
    if wait > place.patience() {
        return Some(wait);
    }
    let nth = if calls == 1 { 1 } else { nth };
    let paced = ledger.turn(terms, priority, nth, now).since(now);
    (paced > place.context.patience_within(Duration::MAX)).then_some(paced)
}

/// Refuses if what the vendor has said of `scope` leaves no room for `calls` in time. Nothing is reserved there.
fn check_scope(
    account: &Book,
    calls: u64,
    scope: PathScope,
    place: &QueuePlace,
) -> Result<(), Problem> {
    let now = account.now();
    let turn =
        account
            .ledger
            .turn_in_scope(scope, &account.terms, place.context.priority(), calls, now);
    let wait = turn.since(now);
    if wait > place.patience() {
        Err(exhausted(wait))
    } else {
        Ok(())
    }
}

//! Whether a budget has room for several calls, and reserving them.

use super::ledger::window::LONG;
use super::place::QueuePlace;
use super::queue::reservation::Reservation;
use super::{Budget, exhausted};
use crate::clock;
use crate::config::Priority;
use crate::problem::Problem;
use std::sync::Arc;
use std::time::Duration;

impl Budget {
    /// Refuses if `calls` more, beside all that is reserved, could not be made in time. Pacing by
    /// short windows counts against `Prefer: wait`, which covers a whole request, but not against `max_wait`.
    pub(super) fn check_room(&self, calls: u64, place: &QueuePlace) -> Result<(), Problem> {
        let priority = place.context.priority();
        let state = &mut *self.state.lock();
        let now = clock::now().shifted(state.offset);
        state.ledger.advance(now);
        let reserved = state.scheduler.reservations.total();
        // A single call that is reserved already, or of high priority, waits for no reservation.
        let before = match priority {
            _ if place.reservation().is_some() => 0,
            Priority::High if calls == 1 => 0,
            Priority::High => reserved.high,
            Priority::Normal | Priority::Low => reserved.all,
        };
        let nth = calls + u64::from(before);
        let wait = state
            .ledger
            .turn_within(LONG, &state.terms, priority, nth, now)
            .since(now);
        if wait > place.patience() {
            return Err(exhausted(wait));
        }
        let nth = if calls == 1 { 1 } else { nth };
        let paced = state
            .ledger
            .turn(&state.terms, priority, nth, now)
            .since(now);
        if paced > place.context.patience_within(Duration::MAX) {
            Err(exhausted(paced))
        } else {
            Ok(())
        }
    }

    /// Reserves first and checks then, so that of two replicas that admit at once, the later sees the earlier.
    pub(super) async fn reserve(
        &self,
        reservation: &Arc<Reservation>,
        calls: u64,
        place: &QueuePlace<'_>,
    ) -> Result<(), Problem> {
        let _only_one = self.admitting.lock().await;
        reservation.set_calls(calls);
        self.state.lock().scheduler.reservations.add(reservation);
        self.check_room(0, place)?;
        self.store.publish(self).await;
        self.check_room(0, place)
    }
}

//! One call's place in the queue, and its wait there.

use super::account::AccountBudget;
use super::destination::Destination;
use super::permit::Permit;
use super::queue::reservation::{Reservation, WALKS};
use super::queue::{Ask, QueueRank};
use crate::clock::{self, Moment};
use crate::context::RequestContext;
use crate::message::Call;
use crate::problem::Problem;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio_util::sync::CancellationToken;

static PLACES: AtomicU64 = AtomicU64::new(0);

/// A call keeps its place when it is sent again, such as after a 401, so it does not go to the back.
pub struct QueuePlace<'a> {
    pub context: &'a Arc<RequestContext>,
    /// Makes the call leave the queue.
    pub unwanted: &'a CancellationToken,
    /// What is left of `budget.max_wait`.
    max_wait: Duration,
    /// Among one caller's calls, the lowest number goes first.
    number: u64,
    reservation: Option<&'a Arc<Reservation>>,
    is_of_long_walk: bool,
    /// What the calls will ask for, where a check of the budget comes before there is a call.
    pub(super) target: Option<&'a str>,
}

impl<'a> QueuePlace<'a> {
    pub fn new(context: &'a Arc<RequestContext>, max_wait: Duration) -> QueuePlace<'a> {
        let number = PLACES.fetch_add(1, Relaxed);
        QueuePlace {
            context,
            unwanted: &context.unwanted,
            max_wait,
            number,
            reservation: None,
            is_of_long_walk: false,
            target: None,
        }
    }

    /// For a page of a walk that was admitted.
    pub fn reserved(mut self, reservation: &'a Arc<Reservation>) -> QueuePlace<'a> {
        self.reservation = Some(reservation);
        if let Some(number) = reservation.place() {
            self.number = number;
            self.is_of_long_walk = true;
        }
        self
    }

    /// Has a check of the budget heed the limits of the route that `target` is on.
    pub fn toward(mut self, target: &'a str) -> QueuePlace<'a> {
        self.target = Some(target);
        self
    }

    /// How much longer the call may wait.
    pub fn patience(&self) -> Duration {
        self.context.patience_within(self.max_wait)
    }

    pub(super) fn reservation(&self) -> Option<&Arc<Reservation>> {
        self.reservation
    }

    pub(super) fn note_waited(&mut self, waited: Duration) {
        if self.reservation.is_none() {
            self.max_wait = self.max_wait.saturating_sub(waited);
        }
        self.context.charge(|cost| cost.queue += waited);
    }

    fn ask(&self, call: &Call, to: Destination, began: Moment) -> Ask {
        let context = self.context;
        let is_session = call.purpose.is_session();
        // Only a caller's own `Prefer: wait` limits how long an admitted walk queues.
        let patience = if self.reservation.is_some() {
            context.patience_within(Duration::MAX)
        } else {
            self.patience()
        };
        Ask {
            place: self.number,
            caller: if self.is_of_long_walk {
                WALKS.into()
            } else {
                context.caller.clone()
            },
            rank: if is_session {
                QueueRank::Session
            } else {
                QueueRank::Caller(context.priority())
            },
            write: call.is_write() && !is_session,
            deadline: began + patience,
            reserved: self.reservation.is_some(),
            route: to.route().cloned(),
            scope: to.scope(),
        }
    }

    /// Waits for the call's turn. The call queues anew if its account moves to another budget, or if its
    /// priority is raised.
    pub(super) async fn permit(
        &mut self,
        account: &AccountBudget,
        call: &Call,
        to: Destination<'_>,
    ) -> Result<Permit, Problem> {
        let context = self.context;
        // A request has one call in the queue at a time. A long walk has several, so that no later walk
        // gets its turns.
        let holds_several = self.is_of_long_walk && context.patience.is_none();
        let _only_one = if holds_several {
            None
        } else {
            Some(context.queueing.lock().await)
        };
        if self.unwanted.is_cancelled() {
            return Err(Problem::caller_gone());
        }
        let began = clock::now();
        let passed = account
            .current()
            .try_pass(&self.ask(call, to, began), began);
        if let Some(permit) = passed {
            return Ok(permit);
        }
        let queueing = async {
            loop {
                let moved = account.moved.notified();
                let promoted = context.promoted.notified();
                let budget = account.current();
                tokio::select! {
                    biased;
                    () = self.unwanted.cancelled() => break Err(Problem::caller_gone()),
                    () = moved => {}
                    outcome = budget.queue(self.ask(call, to, began), context) => break outcome,
                    () = promoted => {}
                }
            }
        };
        // Boxed, so that a call which need not queue does not carry the room for it.
        let outcome = Box::pin(queueing).await;
        self.note_waited(clock::now().since(began));
        outcome
    }
}

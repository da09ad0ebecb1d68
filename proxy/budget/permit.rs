//! The right to make one call, and what is reported about that call.

use super::Budget;
use super::destination::Destination;
use super::ledger::TicketEvent;
use super::signals::Signals;
use crate::clock::{self, Moment};
use crate::transport::Incoming;
use std::sync::Arc;

/// A permit counts for the account and for the call's route. Dropping it ends the call, and refunds the call
/// if its request was never begun.
pub(super) struct Permit {
    budget: Arc<Budget>,
    ticket: u64,
    /// Set while the request is being written.
    began: Option<Moment>,
}

impl Permit {
    pub fn new(budget: Arc<Budget>, ticket: u64) -> Permit {
        Permit {
            budget,
            ticket,
            began: None,
        }
    }

    pub fn begin_writing(&mut self, now: Moment) {
        self.began = Some(now);
    }

    pub fn finish_writing(&mut self) {
        if let Some(began) = self.began.take() {
            let ended = clock::now();
            self.budget
                .report(self.ticket, TicketEvent::Written { began, ended });
        }
    }

    /// Reports the reply to a call that was sent at `began`. Returns the headers that have newly proved
    /// unreadable.
    ///
    /// `request` and `to` are closures since most replies need neither, and both take work to find.
    pub fn answered<'a>(
        &self,
        incoming: &Incoming,
        request: impl FnOnce() -> u64,
        to: impl FnOnce() -> Destination<'a>,
        began: Moment,
        at: Moment,
    ) -> Vec<String> {
        let budget = &self.budget;
        let state = &mut *budget.lock();
        let mut signals = Signals::read(
            &state.account.terms,
            incoming.status,
            &incoming.headers,
            at.on_wall_clock(),
        );
        if !signals.readings.is_empty() {
            let to = to();
            let route = to.route().and_then(|key| state.routes.get(key));
            let limits = route.map(|route| route.terms.limits.clone());
            signals.source = Some(to.source(limits.unwrap_or_default()));
        }
        let mut unreadable = std::mem::take(&mut signals.unreadable);
        unreadable.retain(|name| state.unreadable.note(name, at));
        if let Some(refusal) = signals.refusal {
            let is_alone = state.backoffs.note_refusal(request(), refusal.wait, at);
            let is_spent = signals
                .readings
                .iter()
                .any(|reading| reading.remaining == Some(0));
            // The ledger does not hear of a 429 that is about this request alone, so other calls go on.
            if is_alone && !is_spent {
                signals.refusal = None;
            }
        } else if !state.backoffs.is_empty() {
            state.backoffs.note_success(request(), began);
        }
        let event = TicketEvent::Answered { at, signals };
        if budget.store.record(state, self.ticket, event) {
            budget.wake();
        }
        unreadable
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.finish_writing();
        self.budget.report(self.ticket, TicketEvent::Ended);
    }
}

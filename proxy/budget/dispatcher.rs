//! Every call to a vendor queues here, and is counted as it goes to the transport.

use super::ledger::Event;
use super::queue::{Ask, Rank};
use super::signals::Signals;
use super::{Budget, Permit, exhausted};
use crate::clock;
use crate::config;
use crate::context::RequestContext;
use crate::message::{Call, Purpose};
use crate::problem::{Code, Problem};
use crate::telemetry::Meters;
use crate::transport::{Connection, Failure, Incoming, Lines, Transport};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio_util::sync::CancellationToken;

static PLACES: AtomicU64 = AtomicU64::new(0);

pub struct Dispatcher {
    budget: Arc<Budget>,
    transport: Arc<Transport>,
    terms: config::Budget,
    meters: Arc<Meters>,
}

/// One call's place in the queue, kept across its replays.
pub struct QueuePlace<'a> {
    pub context: &'a Arc<RequestContext>,
    /// Makes the call leave the queue.
    pub unwanted: &'a CancellationToken,
    max_wait: Duration,
    place: u64,
}

/// A call whose turn has come, on an open connection.
pub struct ReadyCall<'a> {
    dispatcher: &'a Dispatcher,
    context: &'a RequestContext,
    permit: Permit,
    connection: Connection,
}

impl<'a> QueuePlace<'a> {
    pub fn new(context: &'a Arc<RequestContext>, max_wait: Duration) -> QueuePlace<'a> {
        QueuePlace {
            context,
            unwanted: &context.unwanted,
            max_wait,
            place: PLACES.fetch_add(1, Relaxed),
        }
    }

    pub fn patience(&self) -> Duration {
        self.context.patience_within(self.max_wait)
    }
}

impl Dispatcher {
    pub fn new(
        budget: Arc<Budget>,
        transport: Arc<Transport>,
        terms: &config::Budget,
        meters: Arc<Meters>,
    ) -> Dispatcher {
        Dispatcher {
            budget,
            transport,
            terms: terms.clone(),
            meters,
        }
    }

    pub fn close_idle_connections(&self) {
        self.transport.tidy();
    }
    /// Refuses now if `calls` more calls could not all be made in time. Pacing by short windows
    /// counts against `Prefer: wait`, which covers a whole request, but not against `max_wait`.
    pub fn check_budget(&self, calls: u64, place: &QueuePlace) -> Result<(), Problem> {
        let wait = |paced| self.budget.wait_for(calls, place.context.priority(), paced);
        if wait(false) > place.patience() {
            return Err(exhausted(wait(false)));
        }
        match place.context.patience {
            Some(_) if wait(true) > place.context.patience_within(Duration::MAX) => {
                Err(exhausted(wait(true)))
            }
            _ => Ok(()),
        }
    }

    /// Waits for the call's turn, then connects. A connection that fails costs no budget.
    pub async fn enter<'a>(
        &'a self,
        call: &Call,
        place: &mut QueuePlace<'a>,
        reuse: bool,
    ) -> Result<ReadyCall<'a>, Problem> {
        let permit = self.permit(call, place).await?;
        let connection = self
            .transport
            .connect(call.is_write(), reuse)
            .await
            .map_err(|failure| {
                self.meters.note_error(&failure.to_string());
                let mut problem = failure.problem(false);
                problem.detail += if call.is_write() {
                    " Nothing was sent."
                } else {
                    ""
                };
                problem
            })?;
        Ok(ReadyCall {
            dispatcher: self,
            context: place.context,
            permit,
            connection,
        })
    }

    async fn permit(&self, call: &Call, place: &mut QueuePlace<'_>) -> Result<Permit, Problem> {
        let context = place.context;
        let rank = || {
            if call.purpose.is_session() {
                Rank::Session
            } else {
                Rank::Caller(context.priority())
            }
        };
        let write = call.is_write() && !call.purpose.is_session();
        if place.unwanted.is_cancelled() {
            return Err(Problem::caller_gone());
        }
        let _only_one = context.queueing.lock().await;
        if place.unwanted.is_cancelled() {
            return Err(Problem::caller_gone());
        }
        if let Some(permit) = self.budget.try_pass(rank(), write) {
            self.meters.queued(Duration::ZERO);
            return Ok(permit);
        }
        let began = clock::now();
        let patience = place.patience();
        let queueing = async {
            loop {
                let ask = Ask {
                    place: place.place,
                    caller: context.caller.clone(),
                    rank: rank(),
                    write,
                    deadline: began + patience,
                };
                tokio::select! {
                biased;
                () = place.unwanted.cancelled() => break Err(Problem::caller_gone()),
                outcome = self.budget.queue(ask, context) => break outcome,
                () = context.promoted.notified() => place.place = PLACES.fetch_add(1, Relaxed), }
            }
        };
        // Boxed, so that a call which need not queue does not carry the room for it.
        let outcome = Box::pin(queueing).await;
        let waited = clock::now().since(began);
        place.max_wait = place.max_wait.saturating_sub(waited);
        context.charge(|cost| cost.queue += waited);
        self.meters.queued(waited);
        outcome.map_err(|mut problem| {
            if problem.code == Code::BudgetExhausted && self.budget.is_paused() {
                problem
                    .detail
                    .insert_str(0, "The vendor answered 429, so its calls are paused. ");
            }
            problem
        })
    }
}

impl ReadyCall<'_> {
    /// Gives the turn back unused.
    pub fn leave(self) {
        self.connection.release();
    }

    /// Sends `call` with `lines` in place of its own headers. The reply holds the permit until its body is read.
    pub async fn send(
        self,
        call: &Call,
        lines: Lines<'_>,
        purpose: Purpose,
        timeout: Duration,
    ) -> Result<Incoming, Failure> {
        let ReadyCall {
            dispatcher,
            context,
            mut permit,
            mut connection,
        } = self;
        context.charge(|cost| cost.calls += 1);
        let began = clock::now();
        permit.began = Some(began);
        let written = connection.write(call, lines, timeout).await;
        permit.finish_writing();
        let mut outcome = connection.read(call, written, timeout).await;
        let at = clock::now();
        context.charge(|cost| cost.vendor += at.since(began));
        match &mut outcome {
            Ok(incoming) => {
                let signals =
                    Signals::read(&dispatcher.terms, incoming.status, &incoming.headers, at);
                dispatcher
                    .budget
                    .report(permit.ticket, Event::Answered { at, signals });
                incoming.hold(permit);
            }
            Err(failure) => dispatcher.meters.note_error(&failure.to_string()),
        }
        dispatcher.meters.called(
            &context.caller,
            purpose,
            outcome.as_ref().ok().map(|reply| reply.status),
            began,
            at,
        );
        outcome
    }
}

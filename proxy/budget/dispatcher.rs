//! The one way to a vendor. Every call queues here, and is counted as it goes to the transport.
//!
//! A call goes in two steps. [`Dispatcher::enter`] waits for its turn and connects, and [`ReadyCall::send`]
//! writes it. The session picks the token between the two, so that no token ages in the queue.

use super::account::AccountBudget;
use super::admission::Admission;
use super::destination::{BudgetedRoute, Destination};
use super::exhausted;
use super::ledger::allowance::PathScope;
use super::permit::Permit;
use super::place::QueuePlace;
use super::queue::reservation::Reservation;
use crate::clock;
use crate::context::RequestContext;
use crate::message::path::{NormalizedPath, Pattern};
use crate::message::{Call, Purpose, query};
use crate::problem::{Code, Problem};
use crate::telemetry::Meters;
use crate::telemetry::access::loggable;
use crate::transport::{Connection, Failure, Incoming, Lines, Transport};
use std::borrow::Cow;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

pub struct Dispatcher {
    budgets: Budgets,
    transport: Arc<Transport>,
    meters: Arc<Meters>,
}

/// What an upstream's calls are counted against.
#[derive(Clone)]
pub struct Budgets {
    pub account: Arc<AccountBudget>,
    /// The config's routes, up to the last that has limits of its own. A path belongs to the first route that
    /// matches it, even if that route has no limits.
    pub routes: Vec<(Pattern, Option<Arc<BudgetedRoute>>)>,
}

/// A call whose turn has come, on an open connection.
pub struct ReadyCall<'a> {
    dispatcher: &'a Dispatcher,
    context: &'a RequestContext,
    permit: Permit,
    connection: Connection,
}

/// What makes two calls the same request, for backing off after a 429.
fn request_key(call: &Call) -> u64 {
    foldhash::quality::FixedState::default().hash_one((&call.method, query::path_of(&call.target)))
}

impl Dispatcher {
    pub fn new(budgets: Budgets, transport: Arc<Transport>, meters: Arc<Meters>) -> Dispatcher {
        Dispatcher {
            budgets,
            transport,
            meters,
        }
    }

    pub fn close_idle_connections(&self) {
        self.transport.tidy();
    }

    /// The path of `target`, less what the upstream's URL puts before it.
    fn path<'t>(&self, target: &'t str) -> &'t str {
        let path = query::path_of(target);
        self.transport.origin().within(path).unwrap_or(path)
    }

    /// The route of `path`, if that has limits of its own.
    fn route(&self, path: &str) -> Option<&BudgetedRoute> {
        let routes = &self.budgets.routes;
        if routes.is_empty() {
            return None;
        }
        let path = NormalizedPath::read(path).ok()?;
        let (_, route) = routes.iter().find(|(pattern, _)| pattern.covers(&path))?;
        route.as_deref()
    }

    fn destination<'t>(&'t self, target: &'t str) -> Destination<'t> {
        let path = self.path(target);
        match self.route(path) {
            Some(route) => Destination::Route(route),
            None => Destination::Other(PathScope::start_of(path)),
        }
    }

    fn destination_of<'t>(&'t self, call: &'t Call) -> Destination<'t> {
        // A login belongs to the account, whatever its path.
        if call.purpose.is_session() {
            Destination::ACCOUNT
        } else {
            self.destination(&call.target)
        }
    }

    /// Refuses now if `calls` more calls could not all be made in time.
    pub fn check_budget(&self, calls: u64, place: &QueuePlace) -> Result<(), Problem> {
        let to = place
            .target
            .map_or(Destination::ACCOUNT, |target| self.destination(target));
        let budget = &self.budgets.account.current();
        Admission { budget, to, place }.check_room(calls)
    }

    /// Raises `reservation` to `calls` for a walk of `target`, or refuses if they could not all be made in time.
    pub async fn reserve(
        &self,
        target: &str,
        reservation: &Arc<Reservation>,
        calls: u64,
        place: &QueuePlace<'_>,
    ) -> Result<(), Problem> {
        let before = reservation.calls();
        let admission = Admission {
            budget: &self.budgets.account.current(),
            to: self.destination(target),
            place,
        };
        let outcome = admission.reserve(reservation, calls).await;
        if outcome.is_err() {
            reservation.set_calls(before);
        }
        outcome
    }

    /// Waits for the call's turn, then connects. A connection that fails costs no budget. `reuse` allows an
    /// idle connection from the pool.
    pub async fn enter<'a>(
        &'a self,
        call: &Call,
        place: &mut QueuePlace<'a>,
        reuse: bool,
    ) -> Result<ReadyCall<'a>, Problem> {
        let began = clock::now();
        let permit = self.permit(call, place).await;
        let waited = clock::now().since(began);
        self.meters.queued(waited);
        tracing::debug!(
            id = place.context.id(),
            upstream = self.meters.upstream,
            queue_micros = clock::micros(waited),
            refusal = permit.as_ref().err().map(|problem| problem.code.name()),
            "the budget has {}",
            if permit.is_ok() {
                "granted the call"
            } else {
                "refused the call"
            }
        );
        let permit = permit?;
        let connecting = self.transport.connect(call.is_write(), reuse);
        let connection = connecting
            .await
            .map_err(|failure| self.no_connection(&failure, call, place.context))?;
        Ok(ReadyCall {
            dispatcher: self,
            context: place.context,
            permit,
            connection,
        })
    }

    fn no_connection(&self, failure: &Failure, call: &Call, context: &RequestContext) -> Problem {
        tracing::debug!(id = context.id(), %failure, "no connection to the vendor");
        self.meters.could_not_connect(&failure.to_string());
        let mut problem = failure.problem(false);
        if call.is_write() {
            problem.detail += " Nothing was sent.";
        }
        problem
    }

    async fn permit(&self, call: &Call, place: &mut QueuePlace<'_>) -> Result<Permit, Problem> {
        let account = &self.budgets.account;
        if let Some(wait) = account.current().backoff(|| request_key(call)) {
            Box::pin(back_off(wait, place)).await?;
        }
        let to = self.destination_of(call);
        let permit = place
            .permit(account, call, to)
            .await
            .map_err(|mut problem| {
                if problem.code == Code::BudgetExhausted && account.current().is_paused() {
                    problem.detail.insert_str(
                        0,
                        "The vendor answered 429 or asked for a wait, so its calls are paused. ",
                    );
                }
                problem
            })?;
        if let Some(reservation) = place.reservation() {
            reservation.spend();
        }
        Ok(permit)
    }
}

/// Waits out the pause of a single request, or refuses if the caller cannot wait that long.
async fn back_off(wait: Duration, place: &mut QueuePlace<'_>) -> Result<(), Problem> {
    tracing::debug!(
        id = place.context.id(),
        wait_micros = clock::micros(wait),
        "the request is paused, since it drew a 429"
    );
    if wait > place.patience() {
        let mut problem = exhausted(wait);
        problem.detail.insert_str(
            0,
            "The vendor answered 429 to this request, so it is paused. ",
        );
        return Err(problem);
    }
    place
        .unwanted
        .run_until_cancelled(tokio::time::sleep(wait))
        .await
        .ok_or_else(Problem::caller_gone)?;
    place.note_waited(wait);
    Ok(())
}

/// The path for the log. A login's or logout's path is left out, since it may hold a token.
fn shown_path<'p>(call: &Call, path: &'p str) -> Option<Cow<'p, str>> {
    if call.purpose.is_session() {
        None
    } else {
        Some(loggable(path))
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
        context.charge(|cost| cost.count_call(purpose));
        let began = clock::now();
        permit.begin_writing(began);
        let written = connection.write(call, lines, timeout).await;
        permit.finish_writing();
        let mut outcome = connection.read(call, written, timeout).await;
        let at = clock::now();
        context.charge(|cost| cost.vendor += at.since(began));
        match &mut outcome {
            Ok(incoming) => {
                let to = || dispatcher.destination_of(call);
                for header in permit.answered(incoming, || request_key(call), to, began, at) {
                    tracing::warn!(
                        url = %dispatcher.transport.origin(),
                        header,
                        "cannot read this header of the vendor's, so it is ignored and the vendor may have to answer 429"
                    );
                }
                incoming.hold(permit);
            }
            Err(failure) => dispatcher.meters.note_error(&failure.to_string()),
        }
        let path = dispatcher.path(&call.target);
        dispatcher.meters.spent_on(path, call, &context.caller);
        let status = outcome.as_ref().ok().map(|reply| reply.status);
        tracing::debug!(
            id = context.id(),
            upstream = dispatcher.meters.upstream,
            purpose = purpose.name(),
            method = call.method.as_str(),
            path = shown_path(call, path).as_deref(),
            status = status.map(|status| status.as_u16()),
            failure = outcome.as_ref().err().map(tracing::field::display),
            vendor_micros = clock::micros(at.since(began)),
            "vendor call"
        );
        dispatcher
            .meters
            .called(&context.caller, purpose, status, began, at);
        outcome
    }
}

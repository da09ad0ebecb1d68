//! Fetches under way, which identical reads join instead of repeating.
//!
//! The first read is the *leader*, and its task runs the fetch. The others are *followers*. The leader's
//! hanging up does not stop the fetch: the request stays wanted for as long as any follower waits. There is
//! at most one flight for each open request. A read that cannot use the flight under way, as after a write,
//! leads a new one in its place.
//!
//! Two races are closed here:
//! - The last read may leave a flight just as a new one arrives. A flight that everybody has left cannot be
//!   joined, since its call may have left the queue. The new read leads, but first waits for that flight.
//! - A follower that gets no reply looks for a flight again. So a flight leaves the map before it gives out
//!   its result, and it removes only itself, never a flight that has taken its place.

use super::entry::Entry;
use super::fill::FillOutcome;
use super::key::header_hash;
use super::request::Read;
use crate::budget::exhausted;
use crate::clock::{self, Moment, SECOND};
use crate::context::{Interest, RequestContext};
use crate::problem::{Code, Problem};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use tokio::sync::SetOnce;

/// Fetches that a read may join in vain before it goes alone.
pub const MAX_JOINS: usize = 4;

/// What a read gets of a fetch that another has made.
#[derive(Clone)]
pub enum FlightResult {
    Entry(Arc<Entry>),
    Failure(Problem),
    /// The result says nothing about this read, which may join another fetch.
    Again,
    /// The reply may not be shared, so this read has to fetch its own.
    Nothing,
}

/// The latest flight for each key.
#[derive(Default)]
pub struct SingleFlight(Mutex<HashMap<String, Flight>>);

#[derive(Clone)]
pub struct Flight {
    /// The leader's read.
    pub read: Arc<Read>,
    /// The cache's generation when the flight began.
    pub generation: u64,
    result: Arc<SetOnce<FlightResult>>,
}

pub enum FlightRole {
    Leader(Leader),
    Follower(Flight, Interest),
}

/// The duty to fetch for a flight. If it is dropped without a result, each follower fetches its own reply.
pub struct Leader {
    flights: Arc<SingleFlight>,
    key: String,
    flight: Flight,
    /// A flight that would have done, but that everybody had left.
    pub previous: Option<Flight>,
}

impl FlightResult {
    /// What there is to share of the fill that `leader` made.
    pub fn of(filled: &Result<FillOutcome, Problem>, leader: &Read) -> FlightResult {
        match filled {
            Ok(FillOutcome::Unstored(entry)) => FlightResult::Entry(entry.clone()),
            Ok(
                FillOutcome::New(entry, _)
                | FillOutcome::Revalidated(entry)
                | FillOutcome::Found(entry),
            ) => {
                // Some of several calls were made while the others waited, whatever the reply's lifetime.
                if leader.may_share(entry) || entry.facts.calls > 1 {
                    FlightResult::Entry(entry.clone())
                } else {
                    FlightResult::Nothing
                }
            }
            Ok(FillOutcome::Unshared(_)) => FlightResult::Nothing,
            // A hang-up and a `Prefer: wait` are the leader's own doing.
            Err(problem) if problem.code == Code::CallerGone => FlightResult::Again,
            Err(problem)
                if problem.code == Code::BudgetExhausted && leader.context.patience.is_some() =>
            {
                FlightResult::Again
            }
            Err(problem) => FlightResult::Failure(problem.clone()),
        }
    }

    /// What `follower` gets of this result. An error may be due to any header of the request, so it counts
    /// only for a follower whose headers are like those of `leader`.
    pub fn with(&self, follower: &Read, leader: &Read) -> FlightResult {
        let headers = &follower.call.headers;
        let asked_alike = || header_hash(headers) == header_hash(&leader.call.headers);
        let applies = match self {
            FlightResult::Entry(entry) => {
                entry.selected_by(headers) && (!entry.is_error() || asked_alike())
            }
            FlightResult::Failure(problem) => {
                !problem.code.may_depend_on_headers() || asked_alike()
            }
            FlightResult::Again | FlightResult::Nothing => true,
        };
        if applies {
            self.clone()
        } else {
            FlightResult::Again
        }
    }
}

/// The 429 for the request `own`, if its `Prefer: wait` ends before the request `fetching` has its turn in
/// the queue. `own` has waited for `fetching` since it `arrived`.
pub fn impatience(
    own: &RequestContext,
    arrived: Moment,
    fetching: &RequestContext,
    now: Moment,
) -> Option<Problem> {
    let deadline = arrived + own.patience?;
    let turn = fetching.queued_until()?;
    if turn <= deadline.max(now) {
        return None;
    }
    Some(exhausted(turn.since(now)))
}

impl SingleFlight {
    /// Requests that wait on another's fetch.
    pub fn joined(&self) -> usize {
        let flights = self.0.lock();
        let joined = flights.values().map(|flight| flight.read.context.joined());
        joined.sum()
    }

    /// Joins the flight for `key` if it `suits`, or else leads one in its place.
    pub fn join_or_lead(
        self: &Arc<Self>,
        key: String,
        read: &Arc<Read>,
        generation: u64,
        suits: impl Fn(&Flight) -> bool,
    ) -> FlightRole {
        let mut flights = self.0.lock();
        let previous = flights.get(&key).filter(|flight| suits(flight)).cloned();
        if let Some(flight) = &previous
            && let Some(interest) = flight.read.context.join(read.context.priority())
        {
            return FlightRole::Follower(flight.clone(), interest);
        }
        let flight = Flight {
            read: read.clone(),
            generation,
            result: Arc::default(),
        };
        flights.insert(key.clone(), flight.clone());
        FlightRole::Leader(Leader {
            flights: self.clone(),
            key,
            flight,
            previous,
        })
    }
}

impl Flight {
    /// Waits until the flight ends, or `follower` hangs up or runs out of patience.
    pub async fn follow(&self, follower: &Read) -> FlightResult {
        let own = &follower.context;
        let arrived = clock::now();
        loop {
            if let Some(problem) = impatience(own, arrived, &self.read.context, clock::now()) {
                return FlightResult::Failure(problem);
            }
            tokio::select! {
                biased;
                result = self.result.wait() => return result.with(follower, &self.read),
                () = own.unwanted.cancelled() => return FlightResult::Failure(Problem::caller_gone()),
                () = tokio::time::sleep(SECOND / 10), if own.patience.is_some() => {}
            }
        }
    }
}

impl Leader {
    pub fn finish(self, filled: &Result<FillOutcome, Problem>) {
        self.end(FlightResult::of(filled, &self.flight.read));
    }

    /// Only the first result counts.
    fn end(&self, result: FlightResult) {
        // Leave the map first, so that a follower which starts again does not find this flight.
        let mut flights = self.flights.0.lock();
        let is_own = |flight: &Flight| Arc::ptr_eq(&flight.result, &self.flight.result);
        if flights.get(&self.key).is_some_and(is_own) {
            flights.remove(&self.key);
        }
        drop(flights);
        let _ = self.flight.result.set(result);
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        if !self.flight.result.initialized() {
            self.end(FlightResult::Nothing);
        }
    }
}

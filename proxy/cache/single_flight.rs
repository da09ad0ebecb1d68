//! Fetches under way, which identical reads join instead of repeating.
//!
//! The first caller's task runs the fetch. Its hanging up does not stop that: the request stays
//! wanted for as long as anybody has joined it. There is at most one flight for each open request.
//!
//! A read that cannot use the flight under way, as after a write, leads a new one. If the old one is
//! a walk, the new one waits for it, and all later reads join the one that waits.

use super::entry::Entry;
use crate::budget::exhausted;
use crate::clock::{self, SECOND};
use crate::context::{Interest, RequestContext};
use crate::problem::Problem;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use tokio::sync::SetOnce;

/// What those who joined get. `Ok(None)` is a reply that may not be shared.
pub type FlightResult = Result<Option<Arc<Entry>>, Problem>;

/// The latest flight for each key.
#[derive(Default)]
pub struct SingleFlight(Mutex<HashMap<String, Flight>>);

#[derive(Clone)]
pub struct Flight {
    pub context: Arc<RequestContext>,
    /// Of the leader's request headers.
    pub likeness: u64,
    /// The cache's generation, from when the fetch begins.
    generation: Arc<OnceLock<u64>>,
    result: Arc<SetOnce<FlightResult>>,
}

pub enum FlightRole {
    Leader(Leader),
    Follower(Flight, Interest),
}

pub struct Leader {
    flights: Arc<SingleFlight>,
    key: String,
    generation: Arc<OnceLock<u64>>,
    result: Arc<SetOnce<FlightResult>>,
    /// The flight that this one has replaced, until this one begins.
    pub previous: Option<Flight>,
}

impl SingleFlight {
    /// Requests that wait on another's fetch.
    pub fn joined(&self) -> usize {
        self.0
            .lock()
            .values()
            .map(|flight| flight.context.joined())
            .sum()
    }

    /// Joins the flight for `key` if it has not begun or if it `suits`, or else leads one in its place.
    pub fn join_or_lead(
        self: &Arc<Self>,
        key: String,
        context: &Arc<RequestContext>,
        likeness: u64,
        suits: impl Fn(&Flight) -> bool,
    ) -> FlightRole {
        let mut flights = self.0.lock();
        if let Some(flight) = flights
            .get(&key)
            .filter(|flight| flight.generation().is_none() || suits(flight))
            && let Some(interest) = flight.context.join(context.priority())
        {
            return FlightRole::Follower(flight.clone(), interest);
        }
        let result = Arc::new(SetOnce::new());
        let generation = Arc::new(OnceLock::new());
        let flight = Flight {
            context: context.clone(),
            likeness,
            generation: generation.clone(),
            result: result.clone(),
        };
        let previous = flights.insert(key.clone(), flight);
        FlightRole::Leader(Leader {
            flights: self.clone(),
            key,
            generation,
            result,
            previous,
        })
    }

    /// The request whose fetch is under way or next for `key`.
    pub fn leader(&self, key: &str) -> Option<Arc<RequestContext>> {
        self.0.lock().get(key).map(|flight| flight.context.clone())
    }
}

impl Flight {
    pub fn generation(&self) -> Option<u64> {
        self.generation.get().copied()
    }

    /// The outer error is `own`'s: it hung up, or its `Prefer: wait` is shorter than the flight's queue.
    pub async fn wait(self, own: &RequestContext) -> Result<FlightResult, Problem> {
        let impatience = async {
            let Some(deadline) = own.patience.map(|patience| clock::now() + patience) else {
                return std::future::pending().await;
            };
            loop {
                let now = clock::now();
                if let Some(turn) = self
                    .context
                    .queued_until()
                    .filter(|turn| *turn > deadline.max(now))
                {
                    return exhausted(turn.since(now));
                }
                tokio::time::sleep(SECOND / 10).await;
            }
        };
        tokio::select! {
            biased;
            result = self.result.wait() => Ok(result.clone()),
            () = own.unwanted.cancelled() => Err(Problem::caller_gone()),
            problem = impatience => Err(problem),
        }
    }
}

impl Leader {
    /// No call may have been sent before this. From now on, a read joins only if the flight suits it.
    pub fn begin(&mut self, generation: u64) {
        self.previous = None;
        let _ = self.generation.set(generation);
    }

    pub fn finish(mut self, result: FlightResult) {
        self.end(result);
    }

    /// Only the first result counts.
    fn end(&mut self, result: FlightResult) {
        // Leave the map first, so that whoever is sent round again does not find this flight.
        self.leave();
        let _ = self.result.set(result);
    }

    fn leave(&mut self) {
        let mut flights = self.flights.0.lock();
        if !flights
            .get(&self.key)
            .is_some_and(|flight| Arc::ptr_eq(&flight.generation, &self.generation))
        {
            return;
        }
        let is_running = |previous: &Flight| !previous.result.initialized();
        match self.previous.take().filter(is_running) {
            Some(previous) => flights.insert(self.key.clone(), previous),
            None => flights.remove(&self.key),
        };
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        if !self.result.initialized() {
            self.end(Ok(None));
        }
    }
}

//! Fetches under way, which identical reads join instead of repeating.
//!
//! The first caller's task runs the fetch. Its hanging up does not stop that: the request stays
//! wanted for as long as anybody has joined it. There is at most one flight for each open request.

use super::entry::Entry;
use crate::budget::exhausted;
use crate::clock::{self, SECOND};
use crate::context::{Interest, RequestContext};
use crate::problem::Problem;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use tokio::sync::watch;

/// What those who joined get. `Ok(None)` is a reply that may not be shared.
pub type FlightResult = Result<Option<Arc<Entry>>, Problem>;

#[derive(Default)]
pub struct SingleFlight(Mutex<HashMap<String, Flight>>);

#[derive(Clone)]
pub struct Flight {
    pub context: Arc<RequestContext>,
    pub generation: u64,
    finished: watch::Receiver<Option<FlightResult>>,
}

pub enum FlightRole {
    Leader(Leader),
    Follower(Flight, Interest),
}

pub struct Leader {
    flights: Arc<SingleFlight>,
    key: String,
    context: Arc<RequestContext>,
    finished: watch::Sender<Option<FlightResult>>,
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

    /// Joins the flight for `key` if there is one that `suits`, or else starts one in its place.
    pub fn join_or_lead(
        self: &Arc<Self>,
        key: String,
        context: &Arc<RequestContext>,
        generation: u64,
        suits: impl Fn(&Flight) -> bool,
    ) -> FlightRole {
        let mut flights = self.0.lock();
        if let Some(flight) = flights.get(&key).filter(|flight| suits(flight))
            && let Some(interest) = flight.context.join(context.priority())
        {
            return FlightRole::Follower(flight.clone(), interest);
        }
        let (finished, receiver) = watch::channel(None);
        flights.insert(
            key.clone(),
            Flight {
                context: context.clone(),
                generation,
                finished: receiver,
            },
        );
        FlightRole::Leader(Leader {
            flights: self.clone(),
            key,
            context: context.clone(),
            finished,
        })
    }
}

impl Flight {
    /// The outer error is `own`'s: it hung up, or its `Prefer: wait` is shorter than the flight's queue.
    pub async fn wait(mut self, own: &RequestContext) -> Result<FlightResult, Problem> {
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
            result = self.finished.wait_for(Option::is_some) => Ok(result.ok().and_then(|result| result.clone()).unwrap_or(Ok(None))),
            () = own.unwanted.cancelled() => Err(Problem::caller_gone()),
            problem = impatience => Err(problem),
        }
    }
}

impl Leader {
    pub fn finish(self, result: FlightResult) {
        let finished = self.finished.clone();
        // Leave the map first, so that whoever is sent round again does not find this flight.
        drop(self);
        finished.send_replace(Some(result));
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        let mut flights = self.flights.0.lock();
        if flights
            .get(&self.key)
            .is_some_and(|flight| Arc::ptr_eq(&flight.context, &self.context))
        {
            flights.remove(&self.key);
        }
    }
}

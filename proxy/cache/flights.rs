//! Fetches under way, which identical reads join instead of repeating.
//!
//! The first caller's task runs the fetch. Its hanging up does not stop that: the errand stays
//! wanted for as long as anybody has joined it. There is at most one flight for each open request.

use super::entry::Entry;
use crate::budget::exhausted;
use crate::clock::{self, SECOND};
use crate::errand::{Errand, Interest};
use crate::problem::Problem;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use tokio::sync::watch;

/// What those who joined get. `Ok(None)` is a reply that may not be shared.
pub type Landing = Result<Option<Arc<Entry>>, Problem>;

#[derive(Default)]
pub struct Flights(Mutex<HashMap<String, Flight>>);

#[derive(Clone)]
pub struct Flight {
    pub errand: Arc<Errand>,
    pub generation: u64,
    landed: watch::Receiver<Option<Landing>>,
}

pub enum Seat {
    Lead(Lead),
    Joined(Flight, Interest),
}

pub struct Lead {
    flights: Arc<Flights>,
    key: String,
    errand: Arc<Errand>,
    landed: watch::Sender<Option<Landing>>,
}

impl Flights {
    /// Requests that wait on another's fetch.
    pub fn joined(&self) -> usize {
        self.0.lock().values().map(|flight| flight.errand.joined()).sum()
    }

    /// Joins the flight for `key` if there is one that `suits`, or else starts one in its place.
    pub fn board(
        self: &Arc<Self>,
        key: String,
        errand: &Arc<Errand>,
        generation: u64,
        suits: impl Fn(&Flight) -> bool,
    ) -> Seat {
        let mut flights = self.0.lock();
        if let Some(flight) = flights.get(&key).filter(|flight| suits(flight))
            && let Some(interest) = flight.errand.join(errand.priority())
        {
            return Seat::Joined(flight.clone(), interest);
        }
        let (landed, receiver) = watch::channel(None);
        flights.insert(key.clone(), Flight { errand: errand.clone(), generation, landed: receiver });
        Seat::Lead(Lead { flights: self.clone(), key, errand: errand.clone(), landed })
    }
}

impl Flight {
    /// The outer error is `own`'s: it hung up, or its `Prefer: wait` is shorter than the flight's queue.
    pub async fn wait(mut self, own: &Errand) -> Result<Landing, Problem> {
        let impatience = async {
            let Some(deadline) = own.patience.map(|patience| clock::now() + patience) else {
                return std::future::pending().await;
            };
            loop {
                let now = clock::now();
                if let Some(turn) = self.errand.queued_until().filter(|turn| *turn > deadline.max(now)) {
                    return exhausted(turn.since(now));
                }
                tokio::time::sleep(SECOND / 10).await;
            }
        };
        tokio::select! {
            biased;
            landing = self.landed.wait_for(Option::is_some) => Ok(landing.ok().and_then(|landing| landing.clone()).unwrap_or(Ok(None))),
            () = own.unwanted.cancelled() => Err(Problem::caller_gone()),
            problem = impatience => Err(problem),
        }
    }
}

impl Lead {
    pub fn land(self, landing: Landing) {
        let landed = self.landed.clone();
        // Leave the map first, so that whoever is sent round again does not find this flight.
        drop(self);
        landed.send_replace(Some(landing));
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        let mut flights = self.flights.0.lock();
        if flights.get(&self.key).is_some_and(|flight| Arc::ptr_eq(&flight.errand, &self.errand)) {
            flights.remove(&self.key);
        }
    }
}

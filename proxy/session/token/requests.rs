//! Hashes of requests, and a bounded set of them, with which `evidence` remembers what each request
//! has shown.

use crate::message::Call;
use std::collections::HashSet;
use std::hash::BuildHasher;

/// A set remembers at least this many targets, and at most twice as many.
const MAX_PLACES: usize = 8192;

/// A request's method and target.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Place(u64);

/// A request's method, target and body.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Request(u64);

/// A set that forgets the targets that were added longest ago. When `recent` is full, it replaces
/// `earlier`.
#[derive(Default)]
pub struct Places {
    recent: HashSet<Place>,
    earlier: HashSet<Place>,
}

fn hash(value: impl std::hash::Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}

impl Place {
    pub fn of(call: &Call) -> Place {
        Place(hash((&call.method, &call.target)))
    }
}

impl Request {
    pub fn of(call: &Call) -> Request {
        Request(hash((&call.method, &call.target, &call.body)))
    }
}

impl Places {
    pub fn insert(&mut self, place: Place) {
        if self.recent.len() >= MAX_PLACES {
            self.earlier = std::mem::take(&mut self.recent);
        }
        self.recent.insert(place);
    }

    pub fn remove(&mut self, place: Place) {
        self.recent.remove(&place);
        self.earlier.remove(&place);
    }

    pub fn contains(&self, place: Place) -> bool {
        self.recent.contains(&place) || self.earlier.contains(&place)
    }
}

//! Hashes of requests, and a bounded set of them, with which `evidence` remembers what each request
//! has shown.

use crate::message::Call;
use std::collections::HashSet;
use std::hash::BuildHasher;

/// A set remembers at least this many targets, and at most twice as many.
const MAX_TARGETS: usize = 8192;

/// A request's method and target.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct TargetHash(u64);

/// A request's method, target and body.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RequestHash(u64);

/// A set that forgets the targets that were added longest ago. When `recent` is full, it replaces
/// `earlier`.
#[derive(Default)]
pub struct TargetSet {
    recent: HashSet<TargetHash>,
    earlier: HashSet<TargetHash>,
}

fn hash(value: impl std::hash::Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}

impl TargetHash {
    pub fn of(call: &Call) -> TargetHash {
        TargetHash(hash((&call.method, &call.target)))
    }
}

impl RequestHash {
    pub fn of(call: &Call) -> RequestHash {
        RequestHash(hash((&call.method, &call.target, &call.body)))
    }
}

impl TargetSet {
    pub fn insert(&mut self, target: TargetHash) {
        if self.recent.len() >= MAX_TARGETS {
            self.earlier = std::mem::take(&mut self.recent);
        }
        self.recent.insert(target);
    }

    pub fn remove(&mut self, target: TargetHash) {
        self.recent.remove(&target);
        self.earlier.remove(&target);
    }

    pub fn contains(&self, target: TargetHash) -> bool {
        self.recent.contains(&target) || self.earlier.contains(&target)
    }
}

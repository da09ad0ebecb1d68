//! Decides which waiting call goes next, and which are refused. No I/O and no clock.
//!
//! An account has one queue. Calls go by *rank*: logins first, and then by priority. Within a rank, callers
//! take turns, and each caller's calls go in the order of their *places*. An [`Ask`] is all that the queue
//! knows of a call.
//!
//! # Invariants
//!
//! - A call that waits has spent nothing, and keeps its place while others pass it.
//! - A full route, a spent allowance or the cap on writes holds up only the calls that it applies to.
//! - Every call is granted or refused by its deadline, unless the gateway's own store or spacing delays it by
//!   a few seconds. It is refused as soon as it is certain to be late.
//! - A page of an admitted walk is never shed, and only a call of high priority may take the calls that are
//!   reserved for it.
//!
//! | File | Job |
//! |---|---|
//! | `order` | The waiting calls, in their order |
//! | `scheduler` | One round: admits newcomers, grants, refuses |
//! | `round` | The ledgers as one round sees them |
//! | `reservation` | Calls that are set aside for walks |
//! | `backoff` | The pause of a single request that keeps drawing 429 |

pub mod backoff;
mod order;
pub mod reservation;
pub mod round;
pub mod scheduler;
#[cfg(test)]
mod tests;

use crate::budget::ledger::allowance::PathScope;
use crate::clock::Moment;
use crate::config::Priority;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum QueueRank {
    /// Logins and logouts, which never queue behind the calls that wait for them.
    Session,
    Caller(Priority),
}

pub const RANKS: [QueueRank; 4] = [
    QueueRank::Session,
    QueueRank::Caller(Priority::High),
    QueueRank::Caller(Priority::Normal),
    QueueRank::Caller(Priority::Low),
];

impl QueueRank {
    fn index(self) -> usize {
        match self {
            QueueRank::Session => 0,
            QueueRank::Caller(priority) => 1 + priority as usize,
        }
    }

    pub fn priority(self) -> Priority {
        match self {
            QueueRank::Session => Priority::High,
            QueueRank::Caller(priority) => priority,
        }
    }
}

/// Where the ledger of a route with limits of its own is stored.
pub type RouteKey = Arc<str>;

/// One call's request for a turn.
#[derive(Clone, Debug)]
pub struct Ask {
    /// Unique among the waiting calls. A call that is sent again keeps its number, and so its place.
    pub place: u64,
    pub caller: Arc<str>,
    pub rank: QueueRank,
    pub write: bool,
    /// The latest that the call may go, on our clock.
    pub deadline: Moment,
    /// The call is a page of a walk that was admitted.
    pub reserved: bool,
    /// Set if the call's route has limits of its own.
    pub route: Option<RouteKey>,
    pub scope: PathScope,
}

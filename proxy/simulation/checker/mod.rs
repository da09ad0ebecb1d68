//! The promise checker: from a seed to a verdict.
//!
//! ```text
//! seed → plan → callers → the gateway → vendor
//!                  └───────→ history ←─────┘ → judge → findings
//! ```
//!
//! A [`Plan`] holds a vendor, a config that describes it, and timed steps: callers' programs, changes
//! to the lists, and faults. A *driver* starts the gateway and carries the steps out. There are two:
//! `simulation/one_node.rs` on a simulated clock, and `tests/promises.rs` with real replicas.
//!
//! Nothing in this folder imports the gateway. The judge sees only what callers got and what the
//! vendor was asked, so it cannot share a mistake with the code that it judges.

mod callers;
mod history;
mod judge;
mod known;
mod plan;
mod report;
mod vendor;

pub use callers::{Callers, Door, Received};
pub use judge::Rule;
pub use known::KNOWN;
pub use plan::{Action, Operation, Pace, Plan};
pub use report::{Seeds, Tally, Verdict};
pub use vendor::World;

/// Since the run began. No two events of a run have the same time.
pub type Time = std::time::Duration;

pub const fn seconds(count: u64) -> Time {
    Time::from_secs(count)
}

pub const fn millis(count: u64) -> Time {
    Time::from_millis(count)
}

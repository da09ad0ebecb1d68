//! The promise checker: from a seed to a verdict.
//!
//! ```text
//! seed → plan → callers → the gateway → vendor
//!                  └───────→ history ←─────┘ → judge → findings
//! ```
//!
//! A [`Plan`] holds a vendor, a config that describes it, and timed steps: callers' programs, changes
//! to the lists, and faults. A *driver* starts the gateway and carries the steps out. There are two:
//! `simulation/one_node.rs` on a simulated clock, and `tests/end_to_end/promises.rs` with real
//! replicas. On one node, the steps that a failure does not need are taken out before it is printed.
//!
//! Nothing in this folder imports the gateway. The judge sees only what callers got and what the
//! vendor was asked, so it cannot share a mistake with the code that it judges.
//!
//! # Adding a feature
//!
//! 1. Draw its settings in `plan/setup.rs`, and write them into the config in `plan/config.rs`.
//! 2. Have `vendor/` or `callers.rs` use it, and give `judge/` any rule that it adds.
//! 3. Break the feature on purpose, and see that `make explore` notices.
//!
//! A new draw changes what every seed stands for. So find new seeds for `known.rs` with
//! `make explore SEED=0 SECONDS=600`.
//!
//! # Replaying a seed
//!
//! A seed replays only while all code below `server` takes its time from `clock` and its random numbers
//! from `fastrand`. Write `biased` in each `select!`, and hand blocking work to `offload`. Use no `watch`
//! channel outside `fleet`, since that channel wakes its receivers in a random order.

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

//! Logs and metrics.
//!
//! # Invariants
//!
//! - Nothing here waits for I/O on a request's behalf. If stderr is too slow, lines are dropped and counted.
//! - No level logs a query, a header or a body, since any of them may hold a credential.
//! - A metric's labels come from the config or from a fixed set, so a caller cannot make series.
//!
//! # Files
//!
//! | File | Job |
//! |---|---|
//! | `log.rs`, `level.rs` | Where lines go, and which are written |
//! | `request.rs`, `access.rs` | A request's id and outcome, and its line in the log |
//! | `metrics.rs`, `responses.rs` | The process's counters and histograms |
//! | `meters.rs` | All figures of one upstream. The stages report to it |
//! | `recent_calls.rs`, `paths.rs`, `walks.rs`, `fleet.rs` | What only the status page and `/status` show |

pub mod access;
mod fleet;
pub mod level;
pub mod log;
mod meters;
pub mod metrics;
mod paths;
mod recent_calls;
mod request;
mod responses;
mod walks;

pub use fleet::{FleetStatus, Replica};
pub use meters::{LastError, Meters};
pub use paths::{PathStatus, Saving};
pub use recent_calls::Failures;
pub use request::RequestRecord;
pub use walks::{ShownWalk, WalkStatus};

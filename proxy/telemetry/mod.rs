//! Logs and metrics. Nothing here waits for I/O on a request's behalf.

pub mod access;
mod fleet;
pub mod level;
pub mod log;
mod meters;
pub mod metrics;
mod paths;
mod request;
mod responses;
mod walks;

pub use paths::{PathStatus, Saving};
pub use request::RequestRecord;
pub use walks::{ShownWalk, WalkStatus};

pub use fleet::{FleetStatus, Replica};
pub use meters::{Failures, LastError, Meters};

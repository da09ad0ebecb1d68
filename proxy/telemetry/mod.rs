//! Logs and metrics. Nothing here waits for I/O on a request's behalf.

pub mod access;
mod fleet;
pub mod log;
mod meters;
pub mod metrics;
mod request;

pub use request::RequestRecord;

pub use fleet::{FleetStatus, Replica};
pub use meters::{LastError, Meters};

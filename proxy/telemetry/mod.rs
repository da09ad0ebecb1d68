//! Logs and metrics. Nothing here waits for I/O on a request's behalf.

pub mod access;
pub mod log;
mod meters;
pub mod metrics;

pub use meters::{LastError, Meters};

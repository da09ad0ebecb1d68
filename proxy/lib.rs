//! Sluicegate is a program: an outbound API gateway and caching reverse proxy.
//! The library exports only [`main`]. To read the source, start at `server/request.rs`.
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

// The stages, in a request's order. Each calls only the ones after it.
mod server;

mod callers;

mod cache;

mod lists;

mod session;

mod batch;
mod budget;

mod transport;

// Beside them.
mod admin;
mod cli;
mod clock;
mod config;
mod digest;
mod context;
mod gateway;
#[cfg(any(test, feature = "internals"))]
#[doc(hidden)]
pub mod internals;
mod message;
mod problem;
mod sandbox;
mod store;
mod telemetry;

/// Runs the `sluicegate` command with this process's arguments.
pub fn main() -> std::process::ExitCode {
    cli::main()
}

/// Property tests run the same cases every time.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(42), failure_persistence: None, ..Config::default() }
}

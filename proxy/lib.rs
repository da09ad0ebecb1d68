//! Sluicegate is a program: an outbound API gateway and caching reverse proxy.
//! The library exports only [`main`]. To read the source, start at `pipeline.rs`.
#![cfg_attr(
    not(test),
    deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)
)]

// `scripts/layers.py` has the order in which these may import each other.
mod admin;
mod allocator;
mod batch;
mod budget;
mod cache;
mod callers;
mod cli;
mod clock;
mod config;
mod context;
mod digest;
mod fleet;
mod gateway;
mod handler;
#[cfg(any(test, feature = "internals"))]
#[doc(hidden)]
pub mod internals;
mod lists;
mod message;
mod offload;
mod pipeline;
mod problem;
mod sandbox;
mod server;
mod session;
#[cfg(test)]
mod simulation;
mod snapshot;
mod store;
mod telemetry;
mod transport;

/// Runs the `sluicegate` command with this process's arguments.
pub fn main() -> std::process::ExitCode {
    cli::main()
}

/// Property tests run the same cases every time.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config {
        cases,
        rng_seed: RngSeed::Fixed(42),
        failure_persistence: None,
        ..Config::default()
    }
}

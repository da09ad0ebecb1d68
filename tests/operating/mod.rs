//! An operator can see why, and a bad rollout fails loudly.

mod advice;
mod deploy;
mod error_rates;
mod explain;
mod log;
mod many_upstreams;
mod readiness;
mod reload;
mod resources;
mod vendors_only;

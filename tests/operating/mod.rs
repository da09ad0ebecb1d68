//! An operator can see why, a reload or restart loses nothing, and a bad rollout fails loudly.

mod advice;
mod check_get;
mod config_changes;
mod deploy;
mod error_rates;
mod explain;
mod log;
mod many_upstreams;
mod readiness;
mod reload_command;
mod resources;
mod restarts;
mod status_page;
mod top_paths;
mod vendors_only;

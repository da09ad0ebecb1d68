//! `callers.NAME.accounts`: each application keeps its own token, budget and cache.

mod config_checks;
mod separation;
mod user_sign_in;

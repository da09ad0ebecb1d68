//! The token that calls are sent with.

pub mod evidence;
pub mod keys;
pub mod lifecycle;
pub mod record;
pub mod renewal;
#[cfg(test)]
mod simulation;
pub mod store;
pub mod value;

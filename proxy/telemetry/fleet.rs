//! A fleet as ops see it.

use serde::Serialize;

#[derive(Clone, Default, Serialize)]
pub struct FleetStatus {
    pub store_error: Option<String>,
    pub replicas: Vec<Replica>,
}

#[derive(Clone, Serialize)]
pub struct Replica {
    pub name: String,
    pub this: bool,
    /// Its vendor calls in progress, and those that wait for budget.
    pub open: usize,
    pub waiting: u32,
}

//! What the admin listener needs from the gateway that built it.

use crate::snapshot::Snapshot;
use crate::telemetry::{FleetStatus, LastError};
use std::sync::Arc;

#[async_trait::async_trait]
pub trait Control: Send + Sync {
    fn snapshot(&self) -> Arc<Snapshot>;

    fn process_status(&self) -> ProcessStatus;

    /// Returns the changed keys that need a restart. The error is ready to print.
    async fn reload(&self) -> Result<Vec<&'static str>, String>;
}

/// The part of `/status` that belongs to no upstream.
#[derive(serde::Serialize)]
pub struct ProcessStatus {
    pub uptime_seconds: u64,
    pub connections: usize,
    pub buffered_bytes: usize,
    pub cache_entries: u64,
    pub cache_bytes: u64,
    pub cache_limit_bytes: usize,
    pub reload_error: Option<LastError>,
    pub needs_restart: Vec<&'static str>,
    pub fleet: Option<FleetStatus>,
    /// Why this replica has never been able to use its store.
    pub not_ready: Option<String>,
    #[serde(skip)]
    pub draining: bool,
}

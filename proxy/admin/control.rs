//! What the admin listener needs from the gateway that built it.

use crate::snapshot::Snapshot;
use crate::telemetry::{FleetStatus, LastError};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[async_trait::async_trait]
pub trait GatewayControl: Send + Sync {
    fn snapshot(&self) -> Arc<Snapshot>;

    fn process_status(&self) -> ProcessStatus;

    /// The error is ready to print.
    async fn reload(&self) -> Result<Reloaded, String>;
}

/// The config in force, and how it differs from the one before.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Revision {
    /// Of the settings without their secrets. Replicas with the same settings have the same hash.
    pub hash: String,
    pub loaded_at: String,
    /// At most a hundred. A changed secret shows only in `changed_files`.
    pub changed_keys: Vec<String>,
    pub changed_files: Vec<String>,
}

/// The answer to `POST /reload`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Reloaded {
    pub reloaded: bool,
    /// Keys that were changed, but keep their running value.
    pub needs_restart: Vec<String>,
    /// False if `config` was in force already.
    pub changed: bool,
    pub config: Revision,
}

/// The part of `/status` that belongs to no upstream.
#[derive(Serialize)]
pub struct ProcessStatus {
    pub uptime_seconds: u64,
    pub connections: usize,
    pub buffered_bytes: usize,
    pub cache_entries: u64,
    pub cache_bytes: u64,
    pub cache_limit_bytes: usize,
    pub config: Revision,
    pub reload_error: Option<LastError>,
    pub needs_restart: Vec<&'static str>,
    pub fleet: Option<FleetStatus>,
    /// Why this replica has never been able to use its store.
    pub not_ready: Option<String>,
    #[serde(skip)]
    pub draining: bool,
}

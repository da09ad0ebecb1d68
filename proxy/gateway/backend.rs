//! One node or a fleet: chosen once at start-up, and asked here for what each stage shares.

use crate::budget::{LedgerStore, LocalLedger};
use crate::cache::{InvalidationStore, LocalInvalidations, NoSharedCache, SharedCache};
use crate::fleet::{Fleet, Redis};
use crate::session::{LocalTokens, TokenStore};
use crate::store::{Disk, StoreError};
use crate::telemetry::FleetStatus;
use std::path::Path;
use std::sync::Arc;

pub enum Backend {
    OneNode(Arc<Disk>),
    Fleet(Fleet),
}

impl Backend {
    pub async fn open(redis: Option<Redis>, state_dir: &Path) -> Result<Backend, StoreError> {
        Ok(match redis {
            Some(redis) => Backend::Fleet(Fleet::join(redis).await),
            None => Backend::OneNode(Arc::new(Disk::open(state_dir)?)),
        })
    }

    pub fn ledger(&self, key: String, former_keys: Vec<String>) -> Arc<dyn LedgerStore> {
        match self {
            Backend::OneNode(disk) => Arc::new(LocalLedger::new(key, former_keys, disk.clone())),
            Backend::Fleet(fleet) => fleet.ledger(key, former_keys),
        }
    }

    pub fn tokens(&self) -> Arc<dyn TokenStore> {
        match self {
            Backend::OneNode(disk) => Arc::new(LocalTokens(disk.clone())),
            Backend::Fleet(fleet) => fleet.tokens(),
        }
    }

    pub fn invalidations(&self, key: String) -> Arc<dyn InvalidationStore> {
        match self {
            Backend::OneNode(_) => Arc::new(LocalInvalidations::new()),
            Backend::Fleet(fleet) => fleet.invalidations(key),
        }
    }

    pub fn shared_cache(&self) -> Arc<dyn SharedCache> {
        match self {
            Backend::OneNode(_) => Arc::new(NoSharedCache),
            Backend::Fleet(fleet) => fleet.shared_cache(),
        }
    }

    /// Makes all that was saved safe from a power cut.
    pub async fn settle(&self) {
        if let Backend::OneNode(disk) = self {
            disk.settle().await;
        }
    }

    pub fn fleet_status(&self) -> Option<FleetStatus> {
        match self {
            Backend::OneNode(_) => None,
            Backend::Fleet(fleet) => Some(fleet.status()),
        }
    }
}

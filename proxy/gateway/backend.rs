//! One node or a fleet: chosen once at start-up, and asked here for what each stage shares.

use crate::budget::{LedgerStore, LocalLedger};
use crate::cache::{InvalidationStore, LocalInvalidations, NoSharedCache, SharedCache};
use crate::fleet::{Fleet, Redis};
use crate::lists::{LocalPasses, PassStore};
use crate::session::{LocalTokens, TokenStore};
use crate::store::{Archive, Disk, DiskArchive, Store, StoreError};
use crate::telemetry::FleetStatus;
use std::path::Path;
use std::sync::Arc;

pub enum Backend {
    OneNode(Arc<Disk>, DiskArchive),
    Fleet(Fleet),
}

impl Backend {
    /// Joins the fleet if there is a `redis`, and otherwise opens the state folder.
    pub async fn open(
        redis: Option<Redis>,
        state_dir: &Path,
        lists_on_disk: usize,
    ) -> Result<Backend, StoreError> {
        Ok(match redis {
            Some(redis) => Backend::Fleet(Fleet::join(redis).await),
            None => Backend::OneNode(
                Arc::new(Disk::open(state_dir)?),
                DiskArchive::open(state_dir, lists_on_disk),
            ),
        })
    }

    pub fn is_fleet(&self) -> bool {
        matches!(self, Backend::Fleet(_))
    }

    pub fn ledger(&self) -> Arc<dyn LedgerStore> {
        match self {
            Backend::OneNode(disk, _) => Arc::new(LocalLedger::new(disk.clone())),
            Backend::Fleet(fleet) => fleet.ledger(),
        }
    }

    pub fn store(&self) -> Arc<dyn Store> {
        match self {
            Backend::OneNode(disk, _) => disk.clone(),
            Backend::Fleet(fleet) => fleet.store(),
        }
    }

    pub fn archive(&self) -> Arc<dyn Archive> {
        match self {
            Backend::OneNode(_, archive) => Arc::new(archive.clone()),
            Backend::Fleet(fleet) => fleet.archive(),
        }
    }

    pub fn passes(&self) -> Arc<dyn PassStore> {
        match self {
            Backend::OneNode(..) => Arc::new(LocalPasses::default()),
            Backend::Fleet(fleet) => fleet.passes(),
        }
    }

    pub fn tokens(&self) -> Arc<dyn TokenStore> {
        match self {
            Backend::OneNode(disk, _) => Arc::new(LocalTokens(disk.clone())),
            Backend::Fleet(fleet) => fleet.tokens(),
        }
    }

    pub fn invalidations(&self, key: String) -> Arc<dyn InvalidationStore> {
        match self {
            Backend::OneNode(_, archive) => Arc::new(LocalInvalidations::new(key, archive.clone())),
            Backend::Fleet(fleet) => fleet.invalidations(key),
        }
    }

    pub fn shared_cache(&self) -> Arc<dyn SharedCache> {
        match self {
            Backend::OneNode(..) => Arc::new(NoSharedCache),
            Backend::Fleet(fleet) => fleet.shared_cache(),
        }
    }

    /// Makes all that was saved safe from a power cut.
    pub async fn settle(&self) {
        if let Backend::OneNode(disk, archive) = self {
            disk.settle().await;
            archive.tidy().await;
        }
    }

    pub fn fleet_status(&self) -> Option<FleetStatus> {
        match self {
            Backend::OneNode(..) => None,
            Backend::Fleet(fleet) => Some(fleet.status()),
        }
    }
}

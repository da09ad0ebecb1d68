//! One node's invalidations, which are saved in its archive so that the replies there stay good through a restart.
//!
//! The saved copy is removed before a write is sent, and saved again when no write is open. A
//! process that finds none takes everything to be outdated. So neither a crash nor a full disk
//! brings back what a write has outdated.

use super::invalidation_store::{InvalidationOutage, InvalidationStore};
use super::invalidations::{Invalidations, Outdated};
use crate::clock::{self, Moment};
use crate::store::{self, Archive, DiskArchive, StoreError};
use futures_util::future::BoxFuture;
use parking_lot::RwLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

const MAX_PATHS: usize = 16_384;
/// Longer than any reply is stored.
const SAVED_FOR: Duration = Duration::from_secs(365 * 86_400);

pub struct LocalInvalidations {
    known: RwLock<Invalidations>,
    archive: DiskArchive,
    key: String,
    /// Whether the archive may hold a copy.
    is_saved: AtomicBool,
    /// Shared by writes while they are open, and held alone for saving.
    open_writes: tokio::sync::RwLock<()>,
    /// Held by the write that is removing the saved copy.
    removing: tokio::sync::Mutex<()>,
}

impl LocalInvalidations {
    pub fn new(key: String, archive: DiskArchive) -> LocalInvalidations {
        let saved = archive
            .get_now(&key)
            .and_then(|value| serde_json::from_slice(&value).ok());
        let is_saved = AtomicBool::new(saved.is_some());
        let known = saved.unwrap_or_else(|| {
            let mut known = Invalidations::default();
            known.outdate(&Outdated::Everything, clock::now().0, 0);
            known
        });
        LocalInvalidations {
            known: RwLock::new(known),
            archive,
            key,
            is_saved,
            open_writes: Default::default(),
            removing: Default::default(),
        }
    }
}

#[async_trait::async_trait]
impl InvalidationStore for LocalInvalidations {
    fn is_valid(&self, generation: u64, path: &str) -> bool {
        let known = self.known.read();
        // A later generation is an earlier process's, from before the clock was set back.
        generation <= known.generation && known.is_valid(generation, path)
    }

    fn is_current(&self, _: Moment) -> bool {
        true
    }

    async fn current(&self) -> Result<u64, InvalidationOutage> {
        Ok(self.known.read().generation)
    }

    async fn around(
        &self,
        _: Duration,
        write: BoxFuture<'_, Option<Outdated>>,
    ) -> Result<(), StoreError> {
        let _open = self.open_writes.read().await;
        if self.is_saved.load(SeqCst) {
            let _only_one = self.removing.lock().await;
            self.archive.remove_for_good(&self.key).await?;
            self.is_saved.store(false, SeqCst);
        }
        if let Some(what) = write.await {
            self.known.write().outdate(&what, 0, MAX_PATHS);
        }
        Ok(())
    }

    async fn outdate(&self, what: &Outdated) -> Result<(), StoreError> {
        self.around(Duration::ZERO, Box::pin(async { Some(what.clone()) }))
            .await
    }

    async fn settle(&self) {
        if self.is_saved.load(SeqCst) || self.archive.is_empty() {
            return;
        }
        let Ok(_alone) = self.open_writes.try_write() else {
            return;
        };
        let value = store::encode(&*self.known.read());
        // Set first, so that a write removes the copy even if this future is dropped.
        self.is_saved.store(true, SeqCst);
        let saved = self
            .archive
            .put(&self.key, vec![value.into()], SAVED_FOR)
            .await;
        self.is_saved.store(saved.is_ok(), SeqCst);
    }
}

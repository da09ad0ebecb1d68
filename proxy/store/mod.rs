//! State that outlives the process. Here is the state folder; a fleet has Redis in its place.
//!
//! A store only reads a value and swaps it if it has not changed. All policy stays in Rust, so one
//! node and a fleet run the very same ledger.

mod archive;
mod disk;
pub(crate) mod disk_archive;
mod label;
mod seal;
mod stored_clock;

pub use archive::Archive;
pub use disk::Disk;
pub use disk_archive::DiskArchive;
pub use label::{labelled, stored_headers, unlabelled};
pub use seal::{PREAMBLE, Seal, SealKey};
pub use stored_clock::StoredClock;

use crate::clock::{Moment, SECOND};
use crate::problem::{Code, Problem};
use serde::{Serialize, de::DeserializeOwned};
use std::time::Duration;

/// The version of everything that is stored. `docs/operations.md` describes the format.
pub const FORMAT: u8 = 1;
/// Swaps that may be lost to other replicas before an update gives up.
pub const MAX_CONFLICTS: u32 = 100;

#[async_trait::async_trait]
pub trait Store: Send + Sync {
    async fn read(&self, key: &str) -> Result<Record, StoreError>;

    /// Stores `value` for at least `keep`, unless the key has changed since `seen` was read.
    async fn swap(
        &self,
        key: &str,
        seen: &Record,
        value: &[u8],
        keep: Duration,
    ) -> Result<bool, StoreError>;
}

#[derive(Clone, Debug, Default)]
pub struct Record {
    pub value: Option<Vec<u8>>,
    /// Something was stored, but it cannot be read. A swap replaces it.
    pub damaged: bool,
    /// The store's own clock at the read.
    pub now: Moment,
    pub clock: StoredClock,
    /// Changes when another server process answers, which may have lost recent writes.
    pub era: u64,
    /// Tells the store whether the value has changed since.
    pub version: Vec<u8>,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Problem {
        let detail =
            format!("The gateway cannot keep count of vendor calls, so it makes none: {error}.");
        Code::StoreUnavailable.because(detail).retry_after(SECOND)
    }
}

impl Record {
    pub fn decode<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_slice(self.value.as_ref()?).ok()
    }
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}

/// Changes a JSON value atomically. `change` runs again whenever another writer came between.
pub async fn update<T: Serialize + DeserializeOwned + Default, R>(
    store: &dyn Store,
    key: &str,
    keep: Duration,
    mut change: impl FnMut(&mut T, &Record) -> R,
) -> Result<R, StoreError> {
    for conflicts in 0..MAX_CONFLICTS {
        let record = store.read(key).await?;
        let mut value: T = record.decode().unwrap_or_default();
        let before = encode(&value);
        let outcome = change(&mut value, &record);
        let after = encode(&value);
        if after == before || store.swap(key, &record, &after, keep).await? {
            return Ok(outcome);
        }
        stand_back(conflicts).await;
    }
    Err(contended())
}

pub fn contended() -> StoreError {
    StoreError("too many replicas are changing one value at once".into())
}

/// Lets the replica that won a swap finish.
pub async fn stand_back(conflicts: u32) {
    if conflicts > 1 {
        tokio::time::sleep(Duration::from_micros(fastrand::u64(
            ..u64::from(conflicts.min(20)) * 500,
        )))
        .await;
    }
}

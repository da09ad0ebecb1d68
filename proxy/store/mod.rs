//! State that outlives the process: two traits, and one node's implementation of them. A fleet has
//! Redis in place of the state folder.
//!
//! - A [`Store`] holds small values that must not be lost, such as spent budget and sessions. It
//!   only reads a value, and swaps it if it has not changed. All policy stays in Rust, so one node
//!   and a fleet run the very same ledger.
//! - An [`Archive`] holds large values that may be lost, which are vendors' lists.
//!
//! # Invariants
//!
//! - A value is replaced whole. A reader sees the old value or the new one, or is told of damage.
//! - Two writers that read the same value cannot both swap it. [`update`] makes the loser read
//!   again.
//! - A value in a newer [`FORMAT`] is an error, and is not taken for damage.
//!
//! ```text
//! disk           the `Store` of one node: the state folder
//! archive        the `Archive` trait
//! disk_archive   the `Archive` of one node: the state folder's `lists/`
//! label          the stored form of a reply
//! stored_clock   converts times to and from the store's clock
//! seal           encrypts what goes to Redis, and users' tokens
//! ```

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

/// The version of everything that is stored.
pub const FORMAT: u8 = 1;
/// Swaps that may be lost to other replicas before an update gives up.
pub const MAX_CONFLICTS: u32 = 100;

#[async_trait::async_trait]
pub trait Store: Send + Sync {
    async fn read(&self, key: &str) -> Result<StoredValue, StoreError>;

    /// Stores `value` for at least `ttl`. Returns `false`, and stores nothing, if the key has
    /// changed since `seen` was read.
    async fn swap(
        &self,
        key: &str,
        seen: &StoredValue,
        value: &[u8],
        ttl: Duration,
    ) -> Result<bool, StoreError>;
}

/// What one read of a key has found.
#[derive(Clone, Debug, Default)]
pub struct StoredValue {
    /// `None` if nothing is stored, or if it is damaged.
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

impl StoredValue {
    pub fn decode<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_slice(self.value.as_ref()?).ok()
    }
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}

/// Changes a JSON value atomically, and keeps it for at least `ttl`.
///
/// `change` runs again whenever another writer came between, so it must be safe to repeat. It is
/// given the default if the value is missing or cannot be decoded. If it changes nothing, nothing
/// is written.
pub async fn update<T: Serialize + DeserializeOwned + Default, R>(
    store: &dyn Store,
    key: &str,
    ttl: Duration,
    mut change: impl FnMut(&mut T, &StoredValue) -> R,
) -> Result<R, StoreError> {
    for conflicts in 0..MAX_CONFLICTS {
        let record = store.read(key).await?;
        let mut value: T = record.decode().unwrap_or_default();
        let before = encode(&value);
        let outcome = change(&mut value, &record);
        let after = encode(&value);
        if after == before || store.swap(key, &record, &after, ttl).await? {
            return Ok(outcome);
        }
        back_off(conflicts).await;
    }
    Err(contended())
}

/// The error after [`MAX_CONFLICTS`] lost swaps.
pub fn contended() -> StoreError {
    StoreError("too many replicas are changing one value at once".into())
}

/// Waits a random while after repeated conflicts, so that the replica that won a swap can finish.
pub async fn back_off(conflicts: u32) {
    if conflicts > 1 {
        let longest_micros = u64::from(conflicts.min(20)) * 500;
        let pause = Duration::from_micros(fastrand::u64(..longest_micros));
        tokio::time::sleep(pause).await;
    }
}

//! One node's store: the state folder, with one owner-only file for each key.
//!
//! `KEY.state` is the line `sluicegate-state FORMAT SHA256` and then the value. A file whose
//! checksum does not fit is reported as damaged. Values never expire here, so the files of
//! upstreams that have left the config stay.
//!
//! A value is written to `KEY.new` and renamed into place, which is enough to survive `kill -9`.
//! Only a power cut needs a sync, so a key is synced at most once a second, and [`Disk::settle`]
//! makes up for the syncs that were skipped.
//!
//! A swap reads, compares and writes. No other writer can come between: a file lock keeps other
//! processes out of the folder, and a mutex keeps this process's swaps apart.

use super::{FORMAT, Store, StoreError, StoredValue};
use crate::clock::{self, Moment, SECOND};
use crate::digest::sha256;
use crate::offload;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

const MAGIC: &str = "sluicegate-state";
/// A disk that takes longer than this is treated as failed.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Disk(Arc<StateFolder>);

struct StateFolder {
    path: PathBuf,
    /// Holds the lock that keeps a second process out.
    _lock: File,
    /// The keys that were synced in the last second, or still need a sync. Held during a swap.
    syncs: Mutex<HashMap<String, LastSync>>,
}

struct LastSync {
    at: Moment,
    /// The file has been replaced since.
    is_dirty: bool,
}

impl LastSync {
    fn is_recent(&self, now: Moment) -> bool {
        now < self.at + SECOND
    }
}

impl Disk {
    /// Makes the folder if need be, and locks it. Fails if another process has it, if it cannot be
    /// written, or if a file in it has a newer format.
    pub fn open(path: &Path) -> Result<Disk, StoreError> {
        let unusable = |error: io::Error| {
            let path = path.display();
            StoreError(format!(
                "cannot use the state folder {path}: {error}; fix it, or set `server.state_dir`"
            ))
        };
        create_owner_only_dir(path).map_err(unusable)?;
        let lock = owner_only().open(path.join("lock")).map_err(unusable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::Error(error) => unusable(error),
            TryLockError::WouldBlock => StoreError(format!(
                "another sluicegate is using the state folder {}; stop it, or give each its own `server.state_dir`",
                path.display()
            )),
        })?;
        let folder = StateFolder {
            path: path.to_owned(),
            _lock: lock,
            syncs: Mutex::default(),
        };
        let probe = path.join("probe.new");
        owner_only()
            .open(&probe)
            .and_then(|_| fs::remove_file(probe))
            .map_err(unusable)?;
        for entry in fs::read_dir(path).map_err(unusable)?.flatten() {
            let name = entry.file_name();
            if let Some(key) = name.to_str().and_then(|name| name.strip_suffix(".state")) {
                folder.read(key)?;
            }
        }
        Ok(Disk(Arc::new(folder)))
    }

    /// Makes every finished swap safe from a power cut.
    pub async fn settle(&self) {
        // A swap may hold the lock while it waits for the disk, and this thread must not block.
        let is_settled = self
            .0
            .syncs
            .try_lock()
            .is_some_and(|syncs| syncs.is_empty());
        if is_settled {
            return;
        }
        let settled = self.blocking(|folder| {
            folder.settle();
            Ok(())
        });
        if let Err(error) = settled.await {
            tracing::error!(%error, "the state folder is not synced");
        }
    }

    /// Runs `work` on a thread that may block.
    async fn blocking<R: Send + 'static>(
        &self,
        work: impl FnOnce(&StateFolder) -> Result<R, StoreError> + Send + 'static,
    ) -> Result<R, StoreError> {
        let folder = self.0.clone();
        match tokio::time::timeout(PATIENCE, offload::spawn(move || work(&folder))).await {
            Ok(Ok(result)) => result,
            _ => Err(StoreError(format!(
                "the disk under {} does not answer",
                self.0.path.display()
            ))),
        }
    }
}

pub(super) fn create_owner_only_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Options that make or empty a file which only its owner can read.
pub(super) fn owner_only() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(0o600);
    options
}

impl StateFolder {
    fn file(&self, key: &str) -> PathBuf {
        self.path.join(format!("{key}.state"))
    }

    fn read(&self, key: &str) -> Result<StoredValue, StoreError> {
        let path = self.file(key);
        let record = StoredValue {
            now: clock::now(),
            ..StoredValue::default()
        };
        let bytes = match fs::read(&path) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(record),
            Err(error) => {
                return Err(StoreError(format!(
                    "cannot read {}: {error}",
                    path.display()
                )));
            }
        };
        let value_start = memchr::memchr(b'\n', &bytes).map_or(0, |end| end + 1);
        let (first, value) = bytes.split_at(value_start);
        let first = String::from_utf8_lossy(first);
        if let Some(format) = newer_format(&first) {
            let path = path.display();
            return Err(StoreError(format!(
                "{path} has format {format}, from a newer sluicegate; run that version"
            )));
        }
        let is_whole = first == first_line(value);
        Ok(StoredValue {
            value: if is_whole { Some(value.to_vec()) } else { None },
            damaged: !is_whole,
            version: sha256(&bytes).into(),
            ..record
        })
    }

    /// Replaces the key's file. If the key was synced less than a second ago, the sync is left to
    /// [`Disk::settle`].
    fn write(
        &self,
        key: &str,
        value: &[u8],
        syncs: &mut HashMap<String, LastSync>,
    ) -> io::Result<()> {
        let draft = self.path.join(format!("{key}.new"));
        let mut file = owner_only().open(&draft)?;
        file.write_all(&[first_line(value).as_bytes(), value].concat())?;
        let now = clock::now();
        if let Some(last) = syncs.get_mut(key)
            && last.is_recent(now)
        {
            last.is_dirty = true;
            return fs::rename(draft, self.file(key));
        }
        file.sync_data()?;
        fs::rename(draft, self.file(key))?;
        syncs.insert(
            key.to_owned(),
            LastSync {
                at: now,
                is_dirty: false,
            },
        );
        sync(&self.path)
    }

    /// Syncs the files whose sync was skipped. A file whose sync fails is tried again next time.
    fn settle(&self) {
        let now = clock::now();
        let mut syncs = self.syncs.lock();
        for (key, last) in syncs.iter_mut().filter(|(_, last)| last.is_dirty) {
            let synced = sync(&self.file(key)).and_then(|()| sync(&self.path));
            if synced.is_ok() {
                last.at = now;
                last.is_dirty = false;
            }
        }
        syncs.retain(|_, last| last.is_dirty || last.is_recent(now));
    }
}

/// Syncs a file, or the names in a folder.
fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// The format that a file's first line names, if a later release wrote the file.
fn newer_format(first_line: &str) -> Option<&str> {
    let words: Vec<&str> = first_line.split_whitespace().collect();
    let [MAGIC, format, ..] = words[..] else {
        return None;
    };
    let number: u32 = format.parse().ok()?;
    if number > FORMAT.into() {
        Some(format)
    } else {
        None
    }
}

fn first_line(value: &[u8]) -> String {
    format!("{MAGIC} {FORMAT} {}\n", hex::encode(sha256(value)))
}

#[async_trait::async_trait]
impl Store for Disk {
    async fn read(&self, key: &str) -> Result<StoredValue, StoreError> {
        let key = key.to_owned();
        self.blocking(move |folder| folder.read(&key)).await
    }

    async fn swap(
        &self,
        key: &str,
        seen: &StoredValue,
        value: &[u8],
        _: Duration,
    ) -> Result<bool, StoreError> {
        let key = key.to_owned();
        let version = seen.version.clone();
        let value = value.to_vec();
        self.blocking(move |folder| {
            let mut syncs = folder.syncs.lock();
            if folder.read(&key)?.version != version {
                return Ok(false);
            }
            let written = folder.write(&key, &value, &mut syncs);
            written.map(|()| true).map_err(|error| {
                StoreError(format!(
                    "cannot write in {}: {error}",
                    folder.path.display()
                ))
            })
        })
        .await
    }
}

//! The embedded store: one owner-only file a key, each replaced whole.

use super::{FORMAT, Record, Store, StoreError};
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
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Disk(Arc<Folder>);

struct Folder {
    path: PathBuf,
    /// Holds the lock that keeps a second process out.
    _lock: File,
    /// For each key written in the last second: when it was synced, and whether it has changed since.
    syncs: Mutex<HashMap<String, (Moment, bool)>>,
}

impl Disk {
    pub fn open(path: &Path) -> Result<Disk, StoreError> {
        let unusable = |error: io::Error| {
            let path = path.display();
            StoreError(format!(
                "cannot use the state folder {path}: {error}; fix it, or set `server.state_dir`"
            ))
        };
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(path)
            .map_err(unusable)?;
        let lock = owner_only().open(path.join("lock")).map_err(unusable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::Error(error) => unusable(error),
            TryLockError::WouldBlock => StoreError(format!(
                "another sluicegate is using the state folder {}; stop it, or give each its own `server.state_dir`",
                path.display()
            )),
        })?;
        let folder = Folder {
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
            if let Some(key) = entry
                .file_name()
                .to_str()
                .and_then(|name| name.strip_suffix(".state"))
            {
                folder.read(key)?;
            }
        }
        Ok(Disk(Arc::new(folder)))
    }

    async fn blocking<R: Send + 'static>(
        &self,
        work: impl FnOnce(&Folder) -> Result<R, StoreError> + Send + 'static,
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

pub(super) fn owner_only() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(0o600);
    options
}

impl Folder {
    fn file(&self, key: &str) -> PathBuf {
        self.path.join(format!("{key}.state"))
    }

    fn read(&self, key: &str) -> Result<Record, StoreError> {
        let path = self.file(key);
        let record = Record {
            now: clock::now(),
            ..Record::default()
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
        let (first, value) = bytes.split_at(
            bytes
                .iter()
                .position(|byte| *byte == b'\n')
                .map_or(0, |end| end + 1),
        );
        let first = String::from_utf8_lossy(first);
        let words: Vec<&str> = first.split_whitespace().collect();
        if let [MAGIC, format, ..] = words[..]
            && format
                .parse::<u32>()
                .is_ok_and(|format| format > FORMAT.into())
        {
            let path = path.display();
            return Err(StoreError(format!(
                "{path} has format {format}, from a newer sluicegate; run that version"
            )));
        }
        let whole = first == first_line(value);
        Ok(Record {
            value: whole.then(|| value.to_vec()),
            damaged: !whole,
            version: sha256(&bytes).into(),
            ..record
        })
    }

    /// The rename is enough to survive `kill -9`. A sync, which only a power cut needs, is made at
    /// most once a second for a key; a later one is left to [`Disk::settle`].
    fn write(
        &self,
        key: &str,
        value: &[u8],
        syncs: &mut HashMap<String, (Moment, bool)>,
    ) -> io::Result<()> {
        let draft = self.path.join(format!("{key}.new"));
        let mut file = owner_only().open(&draft)?;
        file.write_all(&[first_line(value).as_bytes(), value].concat())?;
        let now = clock::now();
        if let Some((_, changed)) = syncs
            .get_mut(key)
            .filter(|(synced, _)| now < *synced + SECOND)
        {
            *changed = true;
            return fs::rename(draft, self.file(key));
        }
        file.sync_data()?;
        fs::rename(draft, self.file(key))?;
        syncs.insert(key.to_owned(), (now, false));
        File::open(&self.path)?.sync_all()
    }

    fn settle(&self) {
        let now = clock::now();
        self.syncs.lock().retain(|key, (synced, changed)| {
            if *changed
                && [self.file(key), self.path.clone()]
                    .iter()
                    .all(|path| File::open(path).and_then(|f| f.sync_all()).is_ok())
            {
                *synced = now;
                *changed = false;
            }
            *changed || now < *synced + SECOND
        });
    }
}

fn first_line(value: &[u8]) -> String {
    format!("{MAGIC} {FORMAT} {}\n", hex::encode(sha256(value)))
}

#[async_trait::async_trait]
impl Store for Disk {
    async fn read(&self, key: &str) -> Result<Record, StoreError> {
        let key = key.to_owned();
        self.blocking(move |folder| folder.read(&key)).await
    }

    async fn swap(
        &self,
        key: &str,
        seen: &Record,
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

impl Disk {
    /// Makes every finished swap safe from a power cut.
    pub async fn settle(&self) {
        if self
            .0
            .syncs
            .try_lock()
            .is_some_and(|syncs| syncs.is_empty())
        {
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
}

//! One node's archive: a file for each value, in the state folder's `lists/`.
//!
//! A value is large, is replaced whole and may be lost, so it needs no database. Nothing is synced
//! but a removal: a checksum shows what a power cut has torn.
//!
//! The files are not encrypted, and only their owner can read them. Each write has a draft file of
//! its own, which is renamed into place, so two writes of one key cannot mix.

use super::StoreError;
use super::archive::Archive;
use super::disk::{create_owner_only_dir, owner_only};
use super::stored_clock::StoredClock;
use crate::clock::{self, WallTime};
use crate::digest::name_of;
use crate::offload;
use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

/// A file's first line is this, the Unix time at which it expires, and the SHA-256 of the rest.
const MAGIC: &str = "sluicegate-list 1";
/// A file counts against the limit in whole blocks of this size.
const BLOCK: u64 = 4096;
/// Lists leave this much of the disk free, because the gateway makes no calls once the budget's
/// ledger cannot be saved.
const LEDGER_ROOM: u64 = 16 << 20;

#[derive(Clone)]
pub struct DiskArchive(Arc<ListsFolder>);

struct ListsFolder {
    path: PathBuf,
    /// `server.lists_on_disk`, in bytes.
    limit: u64,
    /// An index of the folder by file name, so that a miss does not go to the disk.
    files: Mutex<HashMap<String, ListFile>>,
}

#[derive(Clone, Copy)]
struct ListFile {
    bytes: u64,
    expires: WallTime,
}

fn checksum(parts: &[Bytes]) -> String {
    let mut context = Context::new(&SHA256);
    parts.iter().for_each(|part| context.update(part));
    hex::encode(context.finish())
}

/// The expiry and the checksum in a file's first line.
fn parse_head(line: &str) -> Option<(WallTime, &str)> {
    let (expires, sum) = line.strip_prefix(MAGIC)?.trim().split_once(' ')?;
    Some((WallTime::from_secs(expires.parse().ok()?), sum))
}

/// The value in a file's contents. `None` if the file is damaged.
pub fn value_in(file: &Bytes) -> Option<Bytes> {
    let end = memchr::memchr(b'\n', file)?;
    let (_, sum) = parse_head(std::str::from_utf8(&file[..end]).ok()?)?;
    let value = file.slice(end + 1..);
    let is_whole = checksum(std::slice::from_ref(&value)) == sum;
    if is_whole { Some(value) } else { None }
}

/// A file's size and expiry, from its first line alone.
fn inspect(path: &Path) -> Option<ListFile> {
    let file = File::open(path).ok()?;
    let bytes = file.metadata().ok()?.len().next_multiple_of(BLOCK);
    let mut line = String::new();
    BufReader::new(file.take(128)).read_line(&mut line).ok()?;
    Some(ListFile {
        bytes,
        expires: parse_head(&line)?.0,
    })
}

impl DiskArchive {
    /// Indexes the folder, and deletes drafts, unreadable files and whatever has expired or is over
    /// the `limit`. The folder is made when the first value is stored.
    pub fn open(state_dir: &Path, limit: usize) -> DiskArchive {
        let path = state_dir.join("lists");
        let mut files = HashMap::new();
        for entry in fs::read_dir(&path).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let is_draft = name.ends_with(".new");
            if !is_draft && let Some(stored) = inspect(&entry.path()) {
                files.insert(name, stored);
            } else {
                let _ = fs::remove_file(entry.path());
            }
        }
        let folder = ListsFolder {
            path,
            limit: limit as u64,
            files: files.into(),
        };
        folder.make_room(0);
        DiskArchive(Arc::new(folder))
    }

    pub fn is_empty(&self) -> bool {
        self.0.files.lock().is_empty()
    }

    fn has(&self, name: &str) -> bool {
        self.0.files.lock().contains_key(name)
    }

    /// Reads a value on this thread. It blocks, and so is only for start-up.
    pub fn get_now(&self, key: &str) -> Option<Bytes> {
        self.0.read(&name_of([key]))
    }

    /// When this returns, the value stays away through a power cut too.
    pub async fn remove_for_good(&self, key: &str) -> Result<(), StoreError> {
        let name = name_of([key]);
        if !self.has(&name) {
            return Ok(());
        }
        self.blocking(move |folder| {
            folder.delete(&name)?;
            File::open(&folder.path).map_or(Ok(()), |folder| folder.sync_all())
        })
        .await
    }

    /// Deletes what has expired.
    pub async fn tidy(&self) {
        let now = clock::wall();
        let has_expired = |stored: &ListFile| stored.expires <= now;
        if self.0.files.lock().values().any(has_expired) {
            let tidying = |folder: &ListsFolder| {
                folder.make_room(0);
                Ok(())
            };
            let _ = self.blocking(tidying).await;
        }
    }

    async fn blocking<R: Send + 'static>(
        &self,
        work: impl FnOnce(&ListsFolder) -> io::Result<R> + Send + 'static,
    ) -> Result<R, StoreError> {
        let folder = self.0.clone();
        let outcome = offload::spawn(move || work(&folder)).await;
        outcome
            .unwrap_or_else(|error| Err(error.into()))
            .map_err(|error| {
                StoreError(format!(
                    "cannot write in {}: {error}",
                    self.0.path.display()
                ))
            })
    }
}

impl ListsFolder {
    fn read(&self, name: &str) -> Option<Bytes> {
        let expires = self.files.lock().get(name)?.expires;
        if clock::wall() >= expires {
            return None;
        }
        let path = self.path.join(name);
        let whole = fs::read(&path).ok().and_then(|file| value_in(&file.into()));
        if whole.is_none() {
            tracing::warn!(file = %path.display(), "a stored list is damaged, and will be read anew");
            let _ = self.delete(name);
        }
        whole
    }

    fn write(&self, name: &str, parts: &[Bytes], expires: WallTime) -> io::Result<()> {
        let head = format!("{MAGIC} {} {}\n", expires.secs() + 1, checksum(parts));
        let bytes = (parts.iter().map(Bytes::len).sum::<usize>() + head.len()) as u64;
        let bytes = bytes.next_multiple_of(BLOCK);
        if bytes > self.limit {
            return Err(io::Error::other(
                "this list is larger than `server.lists_on_disk`",
            ));
        }
        create_owner_only_dir(&self.path)?;
        self.make_room(bytes);
        let free = rustix::fs::statvfs(&self.path)
            .map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))?;
        if free < bytes + LEDGER_ROOM {
            return Err(io::Error::other(
                "the disk is nearly full, and the rest is left to the ledger",
            ));
        }
        let draft = self
            .path
            .join(format!("{name}.{:x}.new", fastrand::u64(..)));
        let written = owner_only().open(&draft).and_then(|mut file| {
            file.write_all(head.as_bytes())?;
            parts.iter().try_for_each(|part| file.write_all(part))?;
            fs::rename(&draft, self.path.join(name))
        });
        if written.is_ok() {
            self.files
                .lock()
                .insert(name.to_owned(), ListFile { bytes, expires });
        } else {
            let _ = fs::remove_file(draft);
        }
        written
    }

    /// A file that is gone already counts as deleted.
    fn delete(&self, name: &str) -> io::Result<()> {
        if let Err(error) = fs::remove_file(self.path.join(name)) {
            let is_gone = matches!(
                error.kind(),
                io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
            );
            if !is_gone {
                return Err(error);
            }
        }
        self.files.lock().remove(name);
        Ok(())
    }

    /// Deletes files until `wanted` more bytes fit under the limit. The file that expires first
    /// goes first, so kept lists go last. With `wanted` 0, expired files are deleted even if there
    /// is room.
    fn make_room(&self, wanted: u64) {
        let now = clock::wall();
        let mut used: u64 = self.files.lock().values().map(|stored| stored.bytes).sum();
        if wanted > 0 && used + wanted <= self.limit {
            return;
        }
        let mut files: Vec<(String, ListFile)> = self.files.lock().clone().into_iter().collect();
        files.sort_by_key(|(_, stored)| stored.expires);
        for (name, stored) in files {
            if stored.expires > now && used + wanted <= self.limit {
                break;
            }
            let _ = self.delete(&name);
            used = used.saturating_sub(stored.bytes);
        }
    }
}

#[async_trait::async_trait]
impl Archive for DiskArchive {
    async fn get(&self, key: &str) -> Option<Bytes> {
        // An empty archive is common, and needs no hash of the key.
        if self.is_empty() {
            return None;
        }
        let name = name_of([key]);
        if !self.has(&name) {
            return None;
        }
        self.blocking(move |folder| Ok(folder.read(&name)))
            .await
            .ok()?
    }

    async fn put(&self, key: &str, parts: Vec<Bytes>, ttl: Duration) -> Result<(), StoreError> {
        let name = name_of([key]);
        let expires = clock::wall() + ttl;
        self.blocking(move |folder| folder.write(&name, &parts, expires))
            .await
    }

    async fn remove(&self, key: &str) {
        let name = name_of([key]);
        if self.has(&name) {
            let _ = self.blocking(move |folder| folder.delete(&name)).await;
        }
    }

    async fn clock(&self) -> Option<StoredClock> {
        Some(StoredClock::ahead_by(clock::wall().ahead_of(clock::now())))
    }

    fn takes_cached(&self, _: usize) -> bool {
        true
    }
}

//! What a refresh by changes has to know of writes and purges, whichever process took them.
//!
//! A write is noted before it is sent, so that a crash does not lose it.

use super::KeptList;
use crate::cache::Outdated;
use crate::clock::{self, Moment};
use crate::digest::name_of;
use crate::lists::version::KeptFacts;
use crate::message::path::NormalizedPath;
use crate::message::{Call, query};
use crate::store::{self, Store, StoreError};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

const MAX_SEGMENTS: usize = 1024;
const MAX_SEGMENT_BYTES: usize = 128;
const KEEP: Duration = Duration::from_secs(30 * 86_400);

/// For all of an upstream's kept lists. Times are on the store's clock.
#[derive(Default, Serialize, Deserialize)]
struct Notes {
    /// Segments of the paths of writes, each with the time by which its write is over.
    touched: BTreeMap<String, Moment>,
    /// Segments up to this time were dropped for want of room.
    dropped: Moment,
    /// The lists for which writes are being noted, by a hash of their key, and when each was last purged.
    purged: BTreeMap<String, Moment>,
}

/// What the notes ask of one refresh.
#[derive(Default)]
pub struct PendingInvalidations {
    pub touched: Vec<String>,
    /// Stands for the last purge. It is compared and never converted, since two clocks are never quite aligned.
    pub purge: Option<u64>,
    /// A note was lost at this time, so nothing that was read before it will do.
    pub lost_at: Moment,
}

impl PendingInvalidations {
    /// Whether the list that `about` describes may be brought up to date by its changes.
    pub fn allow_refresh_by_changes(&self, about: &KeptFacts) -> bool {
        about.walked >= self.lost_at && about.purge == self.purge
    }
}

pub struct WriteNotes {
    store: Arc<dyn Store>,
    key: String,
    /// The lists with `full_every`.
    synced: Vec<Arc<KeptList>>,
}

impl WriteNotes {
    pub fn new(store: Arc<dyn Store>, namespace: &str, lists: &[Arc<KeptList>]) -> WriteNotes {
        let synced = lists.iter().filter(|list| list.config.full_every.is_some());
        WriteNotes {
            store,
            key: format!("kept-{namespace}"),
            synced: synced.cloned().collect(),
        }
    }

    async fn note(&self, change: impl Fn(&mut Notes, Moment)) {
        let noting = store::update(&*self.store, &self.key, KEEP, |notes, record| {
            change(notes, record.now)
        });
        if let Err(error) = noting.await
            && !self.synced.is_empty()
        {
            tracing::warn!(%error, "cannot note a write, so the kept lists will be read whole");
            for list in &self.synced {
                list.record.lock().unnoted = Some(clock::now());
            }
        }
    }

    /// A list that was out of the config has missed notes, so it begins as if purged.
    pub async fn note_config(&self) {
        let names: Vec<String> = self
            .synced
            .iter()
            .map(|list| name_of([&*list.key]))
            .collect();
        self.note(|notes, now| {
            notes.purged.retain(|name, _| names.contains(name));
            for name in &names {
                notes.purged.entry(name.clone()).or_insert(now);
            }
        })
        .await;
    }

    /// `lasts` is how much longer the write may take.
    pub async fn note_write(&self, call: &Call, path: &NormalizedPath<'_>, lasts: Duration) {
        if self.synced.is_empty() {
            return;
        }
        let as_written =
            percent_encoding::percent_decode_str(query::path_of(&call.target)).decode_utf8_lossy();
        let segments = as_written.split('/').chain(path.as_str().split('/'));
        let segments: Vec<&str> = segments
            .filter(|segment| (1..=MAX_SEGMENT_BYTES).contains(&segment.len()))
            .collect();
        self.note(|notes, now| {
            notes.touched.extend(
                segments
                    .iter()
                    .map(|segment| ((*segment).to_owned(), now + lasts)),
            );
            if notes.touched.len() > MAX_SEGMENTS {
                let mut times: Vec<Moment> = notes.touched.values().copied().collect();
                times.sort();
                let dropped = times[times.len() - MAX_SEGMENTS - 1];
                notes.touched.retain(|_, over| *over > dropped);
                notes.dropped = notes.dropped.max(dropped);
            }
        })
        .await;
    }

    pub async fn note_purge(&self, what: &Outdated) {
        let is_purged = |list: &&Arc<KeptList>| !matches!(what, Outdated::Prefix(prefix) if !list.path.as_str().starts_with(prefix));
        let names: Vec<String> = self
            .synced
            .iter()
            .filter(is_purged)
            .map(|list| name_of([&*list.key]))
            .collect();
        if names.is_empty() {
            return;
        }
        self.note(|notes, now| {
            notes
                .purged
                .extend(names.iter().map(|name| (name.clone(), now)));
        })
        .await;
    }

    /// For a list that was current `as_of`.
    pub async fn pending_for(
        &self,
        list: &KeptList,
        as_of: Moment,
    ) -> Result<PendingInvalidations, StoreError> {
        let name = name_of([&*list.key]);
        let mut record = self.store.read(&self.key).await?;
        let mut notes: Notes = record.decode().unwrap_or_default();
        let earlier_era = list.record.lock().notes_era.replace(record.era);
        // A store that is damaged, empty or back at a snapshot may have lost notes. That counts as a purge,
        // which every replica then sees.
        if !notes.purged.contains_key(&name) || earlier_era.is_some_and(|era| era != record.era) {
            self.note(|notes, now| {
                notes.purged.insert(name.clone(), now);
            })
            .await;
            record = self.store.read(&self.key).await?;
            notes = record.decode().unwrap_or_default();
        }

        let as_of = record.clock.to_store(as_of);
        let lacks_notes = notes.dropped >= as_of && notes.dropped > Moment(0);
        let purge = notes.purged.get(&name).copied();
        let lost_at = list.record.lock().unnoted.max(lacks_notes.then(clock::now));
        let touched = notes
            .touched
            .into_iter()
            .filter(|(_, over)| *over >= as_of)
            .map(|(segment, _)| segment);
        Ok(PendingInvalidations {
            touched: touched.collect(),
            purge: purge.map(|at| at.0),
            lost_at: lost_at.unwrap_or_default(),
        })
    }
}

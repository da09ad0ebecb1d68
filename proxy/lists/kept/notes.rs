//! What a refresh by changes has to know of writes and purges, whichever process took them.
//!
//! A write may change an item without giving it a new timestamp. So the segments of each write's path are noted in the
//! store, and the next refresh reads again any item whose id is among them. A purge is noted too, and forces a whole read.
//!
//! # Races
//!
//! - A write is noted before it is sent, so that a crash does not lose it.
//! - A refresh may then run between the note and the write. So a note carries the time by which its write is over,
//!   and counts for every refresh of a version from before that time.
//! - A note can be lost: the store may be out, full, or back at a snapshot. The list is then read whole.

use super::list::KeptList;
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
const STORED_FOR: Duration = Duration::from_secs(30 * 86_400);

/// The stored record, for all of an upstream's kept lists. Times are on the store's clock.
#[derive(Default, Serialize, Deserialize)]
struct Notes {
    /// Segments of the paths of writes, each with the time by which its write is over.
    touched: BTreeMap<String, Moment>,
    /// Segments up to this time were dropped for want of room.
    dropped: Moment,
    /// The lists for which writes are being noted, by [`name_in_notes`], and when each was last purged.
    purged: BTreeMap<String, Moment>,
}

/// The writes and purges that one refresh has to take into account.
#[derive(Default)]
pub struct PendingInvalidations {
    /// Segments of the paths of recent writes, any of which may be an item's id.
    pub touched: Vec<String>,
    /// Stands for the last purge. It is compared and never converted, since two clocks are never quite aligned.
    pub purge: Option<u64>,
    /// A note was lost at this time, so nothing that was read before it will do.
    pub lost_at: Moment,
}

pub struct WriteNotes {
    store: Arc<dyn Store>,
    key: String,
    /// The lists with `full_every`. The others are read whole each time, and need no notes.
    synced: Vec<Arc<KeptList>>,
}

fn name_in_notes(list: &KeptList) -> String {
    name_of([&*list.key])
}

impl Notes {
    /// Notes the `segments` of a write that is `over` then. If there are too many, the oldest are dropped.
    fn touch(&mut self, segments: &[&str], over: Moment) {
        for segment in segments {
            self.touched.insert((*segment).to_owned(), over);
        }
        if self.touched.len() > MAX_SEGMENTS {
            let mut times: Vec<Moment> = self.touched.values().copied().collect();
            times.sort();
            let dropped = times[times.len() - MAX_SEGMENTS - 1];
            self.touched.retain(|_, over| *over > dropped);
            self.dropped = self.dropped.max(dropped);
        }
    }
}

impl PendingInvalidations {
    /// Whether the list that `kept` describes may be brought up to date without a whole read.
    pub fn allow_cheap_refresh(&self, kept: &KeptFacts) -> bool {
        kept.walked >= self.lost_at && kept.purge == self.purge
    }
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
        let noting = store::update(&*self.store, &self.key, STORED_FOR, |notes, record| {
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

    /// Notes which lists this config keeps. A list that was out of the config has missed notes, so it begins as if purged.
    pub async fn note_config(&self) {
        let names: Vec<String> = self.synced.iter().map(|list| name_in_notes(list)).collect();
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
        self.note(|notes, now| notes.touch(&segments, now + lasts))
            .await;
    }

    pub async fn note_purge(&self, what: &Outdated) {
        let is_purged = |list: &KeptList| {
            if let Outdated::Prefix(prefix) = what {
                list.path.as_str().starts_with(prefix)
            } else {
                true
            }
        };
        let purged = self.synced.iter().filter(|list| is_purged(list));
        let names: Vec<String> = purged.map(|list| name_in_notes(list)).collect();
        if !names.is_empty() {
            self.mark_purged(&names).await;
        }
    }

    async fn mark_purged(&self, names: &[String]) {
        self.note(|notes, now| {
            for name in names {
                notes.purged.insert(name.clone(), now);
            }
        })
        .await;
    }

    /// What has been noted for a list that was current `as_of`.
    pub async fn pending_for(
        &self,
        list: &KeptList,
        as_of: Moment,
    ) -> Result<PendingInvalidations, StoreError> {
        let name = name_in_notes(list);
        let mut record = self.store.read(&self.key).await?;
        let mut notes: Notes = record.decode().unwrap_or_default();
        let earlier_era = list.record.lock().notes_era.replace(record.era);
        // A store that is damaged, empty or back at a snapshot may have lost notes. That counts as a purge,
        // which every replica then sees.
        let has_new_era = earlier_era.is_some_and(|era| era != record.era);
        if has_new_era || !notes.purged.contains_key(&name) {
            self.mark_purged(std::slice::from_ref(&name)).await;
            record = self.store.read(&self.key).await?;
            notes = record.decode().unwrap_or_default();
        }

        let as_of = record.clock.to_store(as_of);
        let mut lost_at = list.record.lock().unnoted.unwrap_or_default();
        let has_dropped_notes = notes.dropped >= as_of && notes.dropped > Moment(0);
        if has_dropped_notes {
            lost_at = lost_at.max(clock::now());
        }
        notes.touched.retain(|_, over| *over >= as_of);
        Ok(PendingInvalidations {
            purge: notes.purged.get(&name).map(|at| at.0),
            touched: notes.touched.into_keys().collect(),
            lost_at,
        })
    }
}

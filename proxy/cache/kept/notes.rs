//! What a refresh by changes has to know of writes and purges, whichever process took them.
//!
//! A write is noted before it is sent, so that a crash does not lose it.

use super::KeptList;
use super::version::About;
use crate::cache::{Cache, Outdated, Request};
use crate::clock::{self, Moment};
use crate::digest::name_of;
use crate::message::query;
use crate::store::{self, StoreError};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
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
pub struct Orders {
    pub touched: Vec<String>,
    /// Stands for the last purge. It is compared and never converted, since two clocks are never quite aligned.
    pub purge: Option<u64>,
    /// A note was lost at this time, so nothing that was read before it will do.
    pub lost_at: Moment,
}

impl Orders {
    /// Whether the list that `about` describes may be brought up to date by its changes.
    pub fn allow_sync(&self, about: &About) -> bool {
        about.walked >= self.lost_at && about.purge == self.purge
    }
}

impl Cache {
    fn synced_lists(&self) -> impl Iterator<Item = &KeptList> {
        self.kept
            .iter()
            .filter(|list| list.config.full_every.is_some())
    }

    fn notes_key(&self) -> String {
        format!("kept-{}", self.namespace)
    }

    async fn note(&self, change: impl Fn(&mut Notes, Moment)) {
        let key = self.notes_key();
        let noting = store::update(&*self.store, &key, KEEP, |notes, record| {
            change(notes, record.now)
        });
        if let Err(error) = noting.await {
            tracing::warn!(%error, "cannot note a write, so the kept lists will be read whole");
            for list in self.synced_lists() {
                list.shared.state.lock().unnoted = Some(clock::now());
            }
        }
    }

    /// A list that was out of the config has missed notes, so it begins as if purged.
    pub(super) async fn note_config(&self) {
        let names: Vec<String> = self
            .synced_lists()
            .map(|list| name_of([&*list.key]))
            .collect();
        let change = |notes: &mut Notes, now| {
            notes.purged.retain(|name, _| names.contains(name));
            for name in &names {
                notes.purged.entry(name.clone()).or_insert(now);
            }
        };
        if names.is_empty() {
            let _ = store::update(&*self.store, &self.notes_key(), KEEP, |notes, record| {
                change(notes, record.now)
            })
            .await;
        } else {
            self.note(change).await;
        }
    }

    /// `lasts` is how much longer the write may take.
    pub(in crate::cache) async fn note_write(&self, request: &Request, lasts: Duration) {
        if self.synced_lists().next().is_none() {
            return;
        }
        let as_written = percent_encoding::percent_decode_str(query::path_of(&request.call.target))
            .decode_utf8_lossy();
        let segments = as_written
            .split('/')
            .chain(request.path.as_str().split('/'));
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

    pub(in crate::cache) async fn note_purge(&self, what: &Outdated) {
        let is_purged = |list: &&KeptList| !matches!(what, Outdated::Prefix(prefix) if !list.path.as_str().starts_with(prefix));
        let names: Vec<String> = self
            .synced_lists()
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
    pub(super) async fn orders_for(
        &self,
        list: &KeptList,
        as_of: Moment,
    ) -> Result<Orders, StoreError> {
        let key = self.notes_key();
        let name = name_of([&*list.key]);
        let mut record = self.store.read(&key).await?;
        let mut notes: Notes = record.decode().unwrap_or_default();
        let earlier_era = list.shared.state.lock().notes_era.replace(record.era);
        // A store that is damaged, empty or back at a snapshot may have lost notes. That counts as a purge,
        // which every replica then sees.
        if !notes.purged.contains_key(&name) || earlier_era.is_some_and(|era| era != record.era) {
            self.note(|notes, now| {
                notes.purged.insert(name.clone(), now);
            })
            .await;
            record = self.store.read(&key).await?;
            notes = record.decode().unwrap_or_default();
        }

        let as_of = record.clock.to_store(as_of);
        let lacks_notes = notes.dropped >= as_of && notes.dropped > Moment(0);
        let purge = notes.purged.get(&name).copied();
        let lost_at = list
            .shared
            .state
            .lock()
            .unnoted
            .max(lacks_notes.then(clock::now));
        let touched = notes
            .touched
            .into_iter()
            .filter(|(_, over)| *over >= as_of)
            .map(|(segment, _)| segment);
        Ok(Orders {
            touched: touched.collect(),
            purge: purge.map(|at| at.0),
            lost_at: lost_at.unwrap_or_default(),
        })
    }
}

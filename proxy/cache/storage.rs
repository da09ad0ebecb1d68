//! What one upstream's cache holds, and whether a write has outdated it.

use super::entries::{Entries, EntryLookup};
use super::entry::Entry;
use super::fill::Fill;
use super::freshness::is_outage;
use super::invalidation_store::InvalidationStore;
use super::invalidations::caller_mark;
use super::miss;
use super::request::{Read, ReadScope};
use super::shared::SharedCache;
use super::vary::{self, Variant};
use crate::clock;
use std::sync::Arc;
use std::time::Duration;

/// How long reads fetch without joining each other, after a reply for their key could not be shared.
const UNSHARED: Duration = Duration::from_secs(10);

pub struct Storage {
    /// This process's entries.
    pub entries: Entries,
    /// The entries that replicas share.
    pub shared: Arc<dyn SharedCache>,
    pub writes: Arc<dyn InvalidationStore>,
    /// Whether any write outdates more for its own caller than for the others.
    pub outdates_by_caller: bool,
}

impl Storage {
    /// Whether no write has outdated, for `read`, what was fetched at `generation`.
    pub fn is_valid(&self, generation: u64, read: &Read) -> bool {
        let reader = ReadScope {
            path: &read.path,
            caller: &read.context.caller,
        };
        self.is_valid_for(generation, reader)
    }

    pub fn is_valid_for(&self, generation: u64, ReadScope { path, caller }: ReadScope) -> bool {
        if !self.writes.is_valid(generation, path.as_str()) {
            return false;
        }
        !self.outdates_by_caller || self.writes.is_valid(generation, &caller_mark(caller))
    }

    fn find(&self, read: &Read) -> EntryLookup {
        self.entries.find(&read.key, &read.call.headers)
    }

    /// The entry for `read` that no write has outdated, or else the reason why there is none.
    fn valid_entry(&self, read: &Read) -> Result<Arc<Entry>, &'static str> {
        match self.find(read) {
            EntryLookup::Entry(entry) if self.is_valid(entry.facts.generation, read) => Ok(entry),
            EntryLookup::Entry(_) => Err("outdated"),
            EntryLookup::OtherVariant(_) => Err("other-variant"),
            EntryLookup::Unshared(_) | EntryLookup::Nothing => Err("absent"),
        }
    }

    /// The entry for `read`, fresh or stale, unless a write has outdated it.
    pub fn stored(&self, read: &Read) -> Option<Arc<Entry>> {
        self.valid_entry(read).ok()
    }

    /// As [`Storage::stored`], and notes the reason for a miss.
    pub fn look_up(&self, read: &Read) -> Option<Arc<Entry>> {
        match self.valid_entry(read) {
            Ok(entry) => {
                tracing::debug!(id = read.context.id(), verdict = ?read.judge(&entry), "the cache has a reply");
                Some(entry)
            }
            Err(reason) => {
                miss::note_not_found(read, reason);
                None
            }
        }
    }

    /// A fill that begins at `generation`, from whatever is stored for `read`.
    pub fn fill_for<'a>(&self, read: &'a Read, generation: u64) -> Fill<'a> {
        Fill {
            read,
            stored: self.stored(read),
            generation,
            lost_lease: Arc::default(),
        }
    }

    /// False where the last reply for this key could not be shared, so the next probably cannot either.
    pub fn is_worth_joining(&self, read: &Read) -> bool {
        match self.find(read) {
            EntryLookup::Unshared(until) => until <= clock::now(),
            EntryLookup::Entry(entry) => {
                read.may_share(&entry) || !self.is_valid(entry.facts.generation, read)
            }
            EntryLookup::OtherVariant(_) | EntryLookup::Nothing => true,
        }
    }

    /// The headers that replies for this key are known to vary by, with the values that `read` has.
    pub fn variant(&self, read: &Read) -> Variant {
        let (EntryLookup::Entry(known) | EntryLookup::OtherVariant(known)) = self.find(read) else {
            return Vec::new();
        };
        let names = known.facts.vary.iter().map(|(name, _)| name);
        names
            .map(|name| (name.clone(), vary::value_of(&read.call.headers, name)))
            .collect()
    }

    /// Equal for reads that can share a fetch. Once it is known what a key varies by, each variant has a key of its own.
    pub fn variant_key(&self, read: &Read) -> String {
        let mut key = read.key.clone();
        for (_, value) in self.variant(read) {
            key += &format!("\n{value:?}");
        }
        key
    }

    /// Stores `entry` here and for other replicas, unless a write has outdated it.
    pub async fn store(&self, read: &Read, entry: &Arc<Entry>) {
        // A write that outdates the entry only for this read's caller leaves it the latest reply for
        // the other callers, so only the path is asked about.
        let path = read.path.as_str();
        if !self.writes.is_valid(entry.facts.generation, path) {
            miss::note_unstored(read, "outdated");
            return;
        }
        self.entries.store(&read.key, &read.call.headers, entry);
        let useful_for = entry.facts.life.useful_for(&read.rules);
        self.shared.put(&read.key, entry, useful_for).await;
        miss::note_stored(read);
    }

    /// Drops this process's entries for the key of `read`.
    pub fn forget(&self, read: &Read) {
        self.entries.mark_unshared(&read.key, clock::now());
    }

    /// As [`Storage::forget`], and for a while reads of this key do not wait for each other.
    pub fn stop_sharing(&self, read: &Read) {
        let until = clock::now() + UNSHARED;
        self.entries.mark_unshared(&read.key, until);
    }

    /// Drops the stored reply if `unstored` is an error and no outage. With such an error, the vendor
    /// has said that the stored reply has ceased to be its answer.
    pub fn forget_if_refused(&self, unstored: &Entry, fill: &Fill) {
        let is_refusal = unstored.is_error() && !is_outage(unstored.status);
        if is_refusal && fill.stored.is_some() {
            self.forget(fill.read);
        }
    }
}

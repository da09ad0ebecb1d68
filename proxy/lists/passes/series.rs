//! Makes a version of the pages that one pass has read from the vendor, so that the next passes cost no call.
//!
//! Its pages do not overlap. A total that kept still and is met is not enough, since an item that leaves an
//! earlier page and one that joins a later page make a hole between them. So it needs one of three more things:
//!
//! - The config says that the list gains items only at its front.
//! - No item has a time of change that falls in the pass, so none has joined.
//! - The pass before it had the same items.
//!
//! The version answers only requests for pages of the same size.

use super::{PageRead, Passes, reply_of};
use crate::cache::{Entry, Facts, Read};
use crate::clock::{self, Moment};
use crate::config::Paging;
use crate::digest::name_of;
use crate::lists::parse::page::Page;
use crate::lists::render::merge;
use crate::lists::render::slice::PagingFacts;
use crate::lists::sync::refresh::stamp_of;
use crate::lists::version::{ListFacts, Version};
use crate::lists::walk::collected::{Batch, Collected};
use crate::lists::walk::pager::Unit;
use crate::lists::walk::steps::wants_overlap;
use crate::lists::walk::verdict::{Continuity, End, Verdict};
use crate::message::fields;
use crate::offload;
use http::header;
use std::hash::BuildHasher;
use std::sync::Arc;

impl PageRead<'_> {
    /// The read under which that version is cached.
    pub(super) fn series_read(&self) -> Read {
        let size = self.page.size.or(self.config.default_page_size);
        Read {
            key: format!("{}\npages:{size:?}", self.whole.key),
            earlier_key: None,
            ..Read::clone(&self.whole)
        }
    }

    /// The entry for `read`, if it was fetched since the pass `began`.
    async fn fetched_since(&self, read: &Read, began: Moment) -> Option<Arc<Entry>> {
        let cache = &self.lists.cache;
        let mut fill = cache.fill_for(read, 0);
        let is_of_pass = |entry: &Arc<Entry>| entry.facts.life.fetched > began;
        match fill.stored.clone().filter(is_of_pass) {
            Some(entry) => Some(entry),
            None => cache.load_shared(&mut fill).await.filter(is_of_pass),
        }
    }

    /// For pages whose total kept still. The oldest came at `began`.
    async fn has_no_hole(&self, first: &Page, batches: &[Batch], began: Moment) -> bool {
        let items = || batches.iter().flat_map(|batch| batch.items.iter());
        let unit = if self.config.paging == Paging::Page {
            Unit::Page
        } else {
            Unit::Item
        };
        if !wants_overlap(self.config, &self.page.whole, unit) {
            return true;
        }
        if let Some(changes) = &self.config.changes
            && let Some(date) = fields::date(&first.headers, header::DATE)
        {
            let quiet_from = date - clock::now().since(began) - changes.overlap.0;
            if items().all(|item| stamp_of(item, changes).is_some_and(|stamp| stamp < quiet_from)) {
                return true;
            }
        }
        let keys: Vec<u64> = items().map(|item| item.key).collect();
        let digest = foldhash::quality::FixedState::default().hash_one(keys);
        let mut is_confirmed = false;
        let (now, key) = (
            clock::now(),
            format!("pass1-{}", name_of([&*self.series_read().key])),
        );
        let mut confirm = |passes: &mut Passes, stored_now: Moment| {
            is_confirmed = passes.confirm(digest, stored_now - now.since(began), stored_now);
        };
        self.lists.passes.update(&key, &mut confirm).await;
        is_confirmed
    }

    /// Does nothing unless every page has been read since the pass `began`, and they add up.
    pub(super) async fn store_series(&self, began: Moment) -> Option<()> {
        let first_entry = self.fetched_since(&self.read_at(0, 1), began).await?;
        let first = Arc::new(self.parse(&reply_of(&first_entry)).await?);
        let (total, size) = (first.total?, first.len());
        if size == 0 || total <= size || total.div_ceil(size) > self.config.max_pages {
            return None;
        }
        let paging = PagingFacts::of(self.config, &first, total, self.page.size.is_some())?;
        // From the last page on, which is the likeliest to be missing still.
        let mut entries = Vec::new();
        for index in (1..total.div_ceil(size)).rev() {
            entries.push(
                self.fetched_since(&self.read_at(index * size, size), began)
                    .await?,
            );
        }
        let bytes: usize = entries.iter().map(|entry| entry.body.len()).sum();
        let mut collected = Collected::default();
        collected.take(&first, 0);
        for entry in entries
            .iter()
            .rev()
            .filter(|_| bytes <= self.config.max_bytes.0)
        {
            let page = self.parse(&reply_of(entry)).await?;
            if page.total != Some(total) || !page.has_ids() {
                return None;
            }
            collected.take(&Arc::new(page), 0);
        }
        if collected.count() != total {
            return None;
        }
        let batches = collected.drain();
        let lives = || {
            entries
                .iter()
                .chain([&first_entry])
                .map(|entry| &entry.facts)
        };
        let oldest = lives().min_by_key(|facts| facts.life.fetched)?.life;
        if !self.has_no_hole(&first, &batches, oldest.fetched).await {
            return None;
        }
        let facts = Facts {
            life: oldest,
            generation: lives().map(|facts| facts.generation).min()?,
            calls: entries.len() as u64 + 1,
            etag: None,
            last_modified: None,
            ..first_entry.facts.clone()
        };
        let list = ListFacts {
            number: clock::now().0,
            items_at: first.items_at.clone(),
            paging: Some(paging),
            ..ListFacts::default()
        };
        let (config, memory) = (self.config.clone(), self.lists.memory.clone());
        let merging = offload::if_large(bytes, move || {
            let verdict = Verdict::Complete(End::TotalReached, Continuity::SteadyTotal);
            let reply = merge::whole(&config, &batches, &verdict, &memory).ok()?;
            let body = reply.body.bytes()?.clone();
            Some(Version::new(facts, list, |facts| {
                Entry::new(reply.status, reply.headers, &body, facts)
            }))
        });
        let version = merging.await.ok()??;
        self.lists
            .cache
            .keep(&self.series_read(), &version.entry)
            .await;
        Some(())
    }
}

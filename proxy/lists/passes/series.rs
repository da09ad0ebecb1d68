//! Makes a version of the pages that one pass has read from the vendor, so that the next passes cost no call.
//!
//! Its pages do not overlap, so all that speaks for it is a total that kept still and is met. That is too
//! little to call the list `complete`. It answers only requests for pages of the same size.

use super::{PageRead, reply_of};
use crate::cache::{Entry, Facts, Read};
use crate::clock::{self, Moment};
use crate::lists::render::merge;
use crate::lists::render::slice::PagingFacts;
use crate::lists::version::{ListFacts, Version};
use crate::lists::walk::collected::Collected;
use crate::lists::walk::verdict::{Continuity, End, Verdict};
use crate::offload;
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

    /// Does nothing unless every page has been read since the pass `began`, and they add up.
    pub(super) async fn keep_series(&self, began: Moment) -> Option<()> {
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
        let lives = || {
            entries
                .iter()
                .chain([&first_entry])
                .map(|entry| &entry.facts)
        };
        let facts = Facts {
            life: lives().min_by_key(|facts| facts.life.fetched)?.life,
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
            let reply = merge::whole(&config, &collected.drain(), &verdict, &memory).ok()?;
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

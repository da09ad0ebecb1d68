//! Makes a version of the pages that one pass has read from the vendor, so that the next passes cost no call.
//!
//! Those pages do not overlap. A total that kept still and is met is not enough, since an item that leaves an
//! earlier page and one that joins a later page make a hole between them. So a series needs one of three more things:
//!
//! - The config says that the list gains items only at its front.
//! - No item has a time of change that falls in the pass, so none has joined. An item that joins without a new
//!   timestamp, while another leaves, can still make a hole.
//! - The pass before it had the same items.
//!
//! The version answers only requests for pages of the same size.

use super::page_read::PageRead;
use super::record::Passes;
use crate::cache::{Entry, Facts, Read};
use crate::clock::{self, Moment};
use crate::config::Paging;
use crate::digest::name_of;
use crate::lists::parse::page::{Item, Page};
use crate::lists::render::merge;
use crate::lists::render::slice::PagingFacts;
use crate::lists::stored::{self, Reach};
use crate::lists::sync::refresh::stamp_of;
use crate::lists::version::{ListFacts, Version};
use crate::lists::walk::collected::{Collected, ItemBatch};
use crate::lists::walk::pager::Unit;
use crate::lists::walk::pager::wants_overlap;
use crate::lists::walk::verdict::{Continuity, End, ListVerdict};
use crate::message::fields;
use crate::offload;
use http::header;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::{Arc, Weak};

/// [`FirstPages`] remembers so many. One that has been forgotten is parsed again.
const MAX_FIRST_PAGES: usize = 64;

/// What the latest first pages have said of their series. After each page of a pass the series may be whole, and
/// this saves parsing the first page each time to find that out.
#[derive(Default)]
pub struct FirstPages(Mutex<VecDeque<FirstPage>>);

struct FirstPage {
    /// Entries never change, so the same entry says the same.
    entry: Weak<Entry>,
    was_size_asked: bool,
    /// `None` if no version can be made of a series that begins with this page.
    extent: Option<SeriesExtent>,
}

/// How many items a series has, and how many of them each page has.
#[derive(Clone, Copy)]
struct SeriesExtent {
    total: u64,
    size: u64,
}

impl FirstPages {
    /// The extent of the series that begins with `entry`. `None` if no version can be made of it.
    async fn extent(&self, request: &PageRead<'_>, entry: &Arc<Entry>) -> Option<SeriesExtent> {
        let entry_id = Arc::downgrade(entry);
        let was_size_asked = request.page.size.is_some();
        let is_same = |known: &&FirstPage| {
            known.entry.ptr_eq(&entry_id) && known.was_size_asked == was_size_asked
        };
        if let Some(known) = self.0.lock().iter().find(is_same) {
            return known.extent;
        }
        let extent = SeriesExtent::of(request, &request.parse_entry(entry).await?);
        let mut known = self.0.lock();
        known.truncate(MAX_FIRST_PAGES - 1);
        known.push_front(FirstPage {
            entry: entry_id,
            was_size_asked,
            extent,
        });
        extent
    }
}

impl SeriesExtent {
    fn of(request: &PageRead, first: &Page) -> Option<SeriesExtent> {
        let (total, size) = (first.total?, first.len());
        let has_several_pages = size > 0 && total > size;
        if !has_several_pages || total.div_ceil(size) > request.config.max_pages {
            return None;
        }
        // The version would be of no use if no page could be cut from it.
        paging_of(request, first, total)?;
        Some(SeriesExtent { total, size })
    }
}

fn paging_of(request: &PageRead, first: &Page, total: u64) -> Option<PagingFacts> {
    PagingFacts::of(request.config, first, total, request.page.size.is_some())
}

/// The read under which the version of a series is cached.
pub fn read_of(request: &PageRead) -> Read {
    Read {
        key: format!("{}\npages:{:?}", request.whole.key, request.asked_size()),
        earlier_key: None,
        ..Read::clone(&request.whole)
    }
}

/// Does nothing unless every page has been read since the pass `began`, and the pages add up.
pub async fn store_if_whole(request: &PageRead<'_>, began: Moment) {
    let Some(series) = Series::find(request, began).await else {
        return;
    };
    match series.make_version().await {
        Ok(version) => {
            request.log("the pages of the pass make a version for the next passes");
            request
                .lists
                .cache
                .store(&read_of(request), &version.entry)
                .await;
        }
        Err(reason) => {
            tracing::debug!(
                id = request.id(),
                reason,
                "the pages of the pass make no version"
            );
        }
    }
}

/// The cache's entries for all the pages of a list.
struct Series<'a> {
    request: &'a PageRead<'a>,
    total: u64,
    first: Arc<Entry>,
    /// From the last page to the second.
    later: Vec<Arc<Entry>>,
}

impl<'a> Series<'a> {
    /// `None` unless every page has been fetched since the pass `began`.
    async fn find(request: &'a PageRead<'a>, began: Moment) -> Option<Series<'a>> {
        let first = page_since(request, 0, 1, began).await?;
        let SeriesExtent { total, size } =
            request.lists.first_pages.extent(request, &first).await?;
        // The last page is the likeliest to be missing still.
        let mut later = Vec::new();
        for index in (1..total.div_ceil(size)).rev() {
            later.push(page_since(request, index * size, size, began).await?);
        }
        Some(Series {
            request,
            total,
            first,
            later,
        })
    }

    /// Fails with the reason for the log.
    async fn make_version(&self) -> Result<Version, &'static str> {
        let request = self.request;
        let bytes: usize = self.later.iter().map(|entry| entry.body.len()).sum();
        if bytes > request.config.max_bytes.0 {
            return Err("too-large");
        }
        let first = Arc::new(request.parse_entry(&self.first).await.ok_or("no-page")?);
        let batches = self.collect_items(&first).await?;
        let facts = self.facts();
        if !self.has_no_hole(&first, &batches, facts.life.fetched).await {
            return Err("may-have-hole");
        }
        let list = ListFacts {
            number: clock::now().0,
            items_at: first.items_at.clone(),
            paging: paging_of(request, &first, self.total),
            ..ListFacts::default()
        };
        let (config, memory) = (request.config.clone(), request.lists.memory.clone());
        let merging = offload::if_large(bytes, move || {
            let verdict = ListVerdict::Complete(End::TotalReached, Continuity::SteadyTotal);
            let reply = merge::whole(&config, &batches, &verdict, &memory).ok()?;
            let body = reply.body.bytes()?.clone();
            Some(Version::new(facts, list, |facts| {
                Entry::new(reply.status, reply.headers, &body, facts)
            }))
        });
        merging.await.ok().flatten().ok_or("not-merged")
    }

    /// The items of all pages, if every page gives the same total and they meet it.
    async fn collect_items(&self, first: &Arc<Page>) -> Result<Vec<ItemBatch>, &'static str> {
        let mut collected = Collected::default();
        collected.take(first, 0);
        for entry in self.later.iter().rev() {
            let page = self.request.parse_entry(entry).await.ok_or("no-page")?;
            if page.total != Some(self.total) {
                return Err("total-moved");
            }
            if !page.has_ids() {
                return Err("no-ids");
            }
            collected.take(&Arc::new(page), 0);
        }
        if collected.count() != self.total {
            return Err("total-not-met");
        }
        Ok(collected.drain())
    }

    /// The version is as old as its oldest page, and any write that outdates a page outdates it.
    fn facts(&self) -> Facts {
        let mut facts = Facts {
            calls: self.later.len() as u64 + 1,
            etag: None,
            last_modified: None,
            ..self.first.facts.clone()
        };
        for page in self.later.iter().rev() {
            facts.generation = facts.generation.min(page.facts.generation);
            if page.facts.life.fetched <= facts.life.fetched {
                facts.life = page.facts.life;
            }
        }
        facts
    }

    /// For pages whose total kept still. The oldest came at `began`.
    async fn has_no_hole(&self, first: &Page, batches: &[ItemBatch], began: Moment) -> bool {
        let PageRead { config, page, .. } = self.request;
        let unit = if config.paging == Paging::Page {
            Unit::Page
        } else {
            Unit::Item
        };
        let grows_only_at_front = !wants_overlap(config, &page.whole, unit);
        grows_only_at_front
            || self.was_unchanged_since(first, batches, began)
            || self.repeats_last_series(batches, began).await
    }

    /// Whether every item's time of change is well before `began`, by the vendor's clock.
    fn was_unchanged_since(&self, first: &Page, batches: &[ItemBatch], began: Moment) -> bool {
        let Some(changes) = &self.request.config.changes else {
            return false;
        };
        let Some(date) = fields::date(&first.headers, header::DATE) else {
            return false;
        };
        let quiet_from = date - clock::now().since(began) - changes.overlap.0;
        items_of(batches)
            .all(|item| stamp_of(item, changes).is_some_and(|stamp| stamp < quiet_from))
    }

    /// Whether a series that had ended when this one `began` had the same items. Notes this one for the next.
    async fn repeats_last_series(&self, batches: &[ItemBatch], began: Moment) -> bool {
        let keys: Vec<u64> = items_of(batches).map(|item| item.key).collect();
        let digest = foldhash::quality::FixedState::default().hash_one(keys);
        let age = clock::now().since(began);
        let key = format!("pass1-{}", name_of([&*read_of(self.request).key]));
        let mut is_confirmed = false;
        let mut confirm = |passes: &mut Passes, now: Moment| {
            is_confirmed = passes.confirm(digest, now - age, now);
        };
        self.request.lists.passes.update(&key, &mut confirm).await;
        is_confirmed
    }
}

/// The entry for the page of `size` items that starts at `start`, if it was fetched since the pass `began`.
async fn page_since(
    request: &PageRead<'_>,
    start: u64,
    size: u64,
    began: Moment,
) -> Option<Arc<Entry>> {
    let read = request.read_at(start, size);
    let is_of_pass = |entry: &Entry| entry.facts.life.fetched > began;
    stored::find(request.lists, &read, Reach::SharedCache, is_of_pass).await
}

fn items_of(batches: &[ItemBatch]) -> impl Iterator<Item = &Item> {
    batches.iter().flat_map(|batch| batch.items.iter())
}

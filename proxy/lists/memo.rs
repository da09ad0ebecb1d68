//! Pages that a failed walk has paid for, kept so that a prompt retry does not pay again.

use super::page::Page;
use crate::clock::{self, Moment};
use crate::message::fields;
use http::{HeaderMap, header};
use moka::sync::Cache;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

/// Counted from the first page, so that retries cannot keep old pages in use.
const LIFE: Duration = Duration::from_secs(60);
const MAX_BYTES: u64 = 64 << 20;

/// Failed walks by their key, which holds the cache's generation: a write makes them unreachable.
#[derive(Clone)]
pub struct Memos(Cache<String, Arc<Memo>>);

pub struct Memo {
    pub began: Moment,
    /// By target, with their bytes in all.
    pages: Mutex<(HashMap<String, Arc<Page>>, usize)>,
    limit: usize,
    /// The headers that the pages were asked for with.
    request: HeaderMap,
    /// Whether a `ttl` overrides the vendor's `private`.
    has_ttl: bool,
}

impl Memos {
    /// Kept pages count against `max_buffered`, so they may take only a quarter of it.
    pub fn new(max_buffered: usize) -> Memos {
        let weigh = |key: &String, memo: &Arc<Memo>| {
            u32::try_from(key.len() + memo.pages.lock().1 + 4096).unwrap_or(u32::MAX)
        };
        let cache = Cache::builder()
            .max_capacity(MAX_BYTES.min(max_buffered as u64 / 4))
            .weigher(weigh)
            .time_to_live(LIFE);
        Memos(
            cache
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .build(),
        )
    }

    /// `max_age` is how old an answer the cache would serve for this list.
    pub fn take(&self, key: &str, max_age: Duration, request: &HeaderMap) -> Option<Arc<Memo>> {
        self.0
            .remove(key)
            .filter(|memo| clock::now() < memo.began + LIFE.min(max_age) && memo.suits(request))
    }

    pub fn keep(&self, key: String, memo: Arc<Memo>) {
        self.0.insert(key, memo);
        self.tidy();
    }

    pub fn tidy(&self) {
        self.0.run_pending_tasks();
    }
}

impl Memo {
    pub fn new(began: Moment, limit: usize, request: &HeaderMap, has_ttl: bool) -> Arc<Memo> {
        Arc::new(Memo {
            began,
            pages: Mutex::default(),
            limit,
            request: request.clone(),
            has_ttl,
        })
    }

    fn suits(&self, request: &HeaderMap) -> bool {
        let same = |name: &str| name != "*" && self.request.get_all(name) == request.get_all(name);
        self.pages
            .lock()
            .0
            .values()
            .all(|page| fields::members(&page.headers, header::VARY).all(same))
    }

    pub fn note(&self, target: String, page: &Arc<Page>) {
        let (pages, bytes) = &mut *self.pages.lock();
        let weight = page.body.len() + page.items.len() * 48 + 4096;
        let forbids = |said: &str| {
            said.eq_ignore_ascii_case("no-store")
                || (said.eq_ignore_ascii_case("private") && !self.has_ttl)
        };
        if *bytes + weight <= self.limit
            && !fields::members(&page.headers, header::CACHE_CONTROL).any(forbids)
        {
            *bytes += weight;
            pages.insert(target, page.clone());
        }
    }

    pub fn len(&self) -> u64 {
        self.pages.lock().0.len() as u64
    }

    /// Each page is given out once, so that reading it again really asks the vendor.
    pub fn take(&self, target: &str) -> Option<Arc<Page>> {
        self.pages.lock().0.remove(target)
    }

    /// Moves the pages that `earlier` still has into this one.
    pub fn absorb(&self, earlier: &Memo) {
        let pages = std::mem::take(&mut earlier.pages.lock().0);
        pages
            .into_iter()
            .for_each(|(target, page)| self.note(target, &page));
    }
}

//! A request for one page, with what every way of answering it needs.

use super::record::{Anchor, Pass, Passes};
use crate::cache::{CacheResponse, Entry, Read};
use crate::clock::{self, Moment};
use crate::config::{self, Paging};
use crate::digest::name_of;
use crate::lists::parse::page::{Item, Page};
use crate::lists::parse::reply::PageReply;
use crate::lists::render::slice::PageRequest;
use crate::lists::{Lists, Shape};
use crate::message::{Body, Reply};
use crate::problem::Problem;
use http::Method;
use std::sync::Arc;
use std::time::Duration;

/// An anchor holds the keys of so many of its last items.
const MAX_IDS: usize = 1000;

pub struct PageRead<'a> {
    pub lists: &'a Arc<Lists>,
    pub config: &'a Arc<config::Lists>,
    /// The caller's own read, as a GET.
    pub read: Arc<Read>,
    pub page: PageRequest,
    /// The read that would ask for the whole list.
    pub whole: Arc<Read>,
    /// The key of the record of the caller's passes through this list.
    pub record_key: String,
}

impl<'a> PageRead<'a> {
    pub fn new(lists: &'a Arc<Lists>, read: Arc<Read>, page: PageRequest) -> PageRead<'a> {
        let mut read = Arc::unwrap_or_clone(read);
        // Programs send a HEAD to learn the total, and then a GET for the same page.
        read.call.method = Method::GET;
        let whole = lists.retargeted(&read, page.whole.clone(), Shape::WHOLE);
        PageRead {
            lists,
            config: lists.table(&read.rules),
            record_key: format!("pass1-{}", name_of([&*whole.key, &read.context.caller])),
            read: Arc::new(read),
            whole: Arc::new(whole),
            page,
        }
    }

    pub fn id(&self) -> &str {
        self.read.context.id()
    }

    pub fn log(&self, decision: &str) {
        tracing::debug!(id = self.id(), position = self.page.position, "{decision}");
    }

    /// The page size that the request names, or else the vendor's default if the config has it.
    pub fn asked_size(&self) -> Option<u64> {
        self.page.size.or(self.config.default_size())
    }

    /// Changes the stored `pass`, if it is still open.
    pub async fn change_pass(&self, pass: &Pass, change: impl Fn(&mut Pass) + Sync) {
        let mut changing = |passes: &mut Passes, _| passes.change(pass.id, &change);
        let store = &self.lists.passes;
        store.update(&self.record_key, &mut changing).await;
    }

    /// A plain read for the page of `size` items that starts at `start`.
    pub fn read_at(&self, start: u64, size: u64) -> Read {
        let target = self.page.at(start, size).target;
        plain(&self.lists.retargeted(&self.read, target, Shape::default()))
    }

    /// Answers `read` from the vendor, or with a cached reply that was not fetched before `began`.
    pub async fn read_since(&self, read: &Read, began: Moment) -> Result<CacheResponse, Problem> {
        let mut read = read.clone();
        // An age of zero would keep the read from joining another's fetch.
        let age = clock::now().since(began).max(Duration::from_micros(1));
        read.asked.max_age = Some(read.asked.max_age.map_or(age, |most| most.min(age)));
        read.asked.max_stale = None;
        read.asked.stale_if_error = None;
        self.lists.cache.read(Arc::new(read)).await
    }

    /// `None` for a reply that is no page.
    pub fn parse(&self, reply: &Reply) -> impl Future<Output = Option<Page>> + use<> {
        let decoding = PageReply::decoded(reply, self.config, &self.lists.memory);
        let config = self.config.clone();
        async move {
            let read = move |reply: PageReply| {
                Page::read(&config, &reply.headers, &reply.body?, None).ok()
            };
            let page = decoding.await.ok()?.parse_with(read).await.ok()?;
            page.filter(|page| page.items_at.is_some())
        }
    }

    pub fn parse_entry(&self, entry: &Entry) -> impl Future<Output = Option<Page>> + use<> {
        self.parse(&Reply {
            status: entry.status,
            headers: entry.head.headers.clone(),
            body: Body::Full(entry.body.clone()),
        })
    }

    /// Whether a page that starts at `start` shows that another follows. `None` if it does not say.
    pub fn has_more(&self, page: &Page, start: u64) -> Option<bool> {
        if page.says_more() {
            return Some(true);
        }
        if let Some(total) = page.total {
            return Some(start + page.len() < total);
        }
        // Where pages are linked, a page with no link to the next is the last.
        if page.more.is_none() && self.config.paging == Paging::Link {
            return Some(false);
        }
        page.more
    }

    /// Whether a page that starts at `start` shows that it is the last.
    pub fn ends_list(&self, page: &Page, start: u64) -> bool {
        self.has_more(page, start) == Some(false)
    }

    /// The anchor that `page` makes, as the answer to this request. `None` if no page follows it.
    pub fn anchor_in(&self, page: &Page) -> Option<Anchor> {
        let size = page.len();
        let asked_size = self.asked_size();
        let full_size = asked_size.map(|asked| asked.min(self.config.page_size.unwrap_or(asked)));
        let may_be_short = full_size.is_some_and(|full_size| size < full_size);
        let start = self.page.start(size)?;
        let is_last = match self.has_more(page, start) {
            // The start of a numbered page that is short cannot be worked out from its length, so the total
            // misleads. Such a page is the last, unless it says that it is not or that it is full.
            Some(true) if may_be_short && !self.page.is_first() => {
                !page.says_more() && page.size != Some(size)
            }
            Some(has_more) => !has_more,
            None => may_be_short,
        };
        if size == 0 || is_last {
            return None;
        }
        Some(Anchor {
            end: start + size,
            real_end: start + size,
            size,
            asked_size,
            total: page.total,
            ids: last_keys_of(&page.items),
        })
    }
}

/// `read` as a GET with no conditions and no gzip, whose response has the page itself.
pub fn plain(read: &Read) -> Read {
    Read {
        call: read.unconditional(),
        gzip: false,
        ..read.clone()
    }
}

/// The keys of as many of the last `items` as an anchor holds.
pub fn last_keys_of(items: &[Item]) -> Vec<u64> {
    let last = &items[items.len().saturating_sub(MAX_IDS)..];
    last.iter().map(|item| item.key).collect()
}

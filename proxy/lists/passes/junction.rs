//! Lets a pass go on in a list that has changed since its anchor was read.
//!
//! Say that the caller was given items 1 to 100, and three of those have left since. The vendor's second
//! page now starts with item 104. So the first page is read again, which shows that the rest starts at
//! position 97, and each later page is made of the items three places before the vendor's. Items that the
//! re-read page has and the caller lacks come first, since they may have moved there from a later page.
//!
//! Pages keep their size, their headers and their links. Only the last one may be longer, where the rest
//! would else fall on a page that the caller does not know of.

use super::page_read::{PageRead, last_keys_of};
use super::record::{Anchor, Junction};
use crate::cache::CacheResponse;
use crate::clock::Moment;
use crate::lists::parse::page::{Item, Page};
use crate::lists::render::merge;
use crate::lists::version::Version;
use crate::message::Reply;
use crate::problem::{Code, Problem};
use http::StatusCode;
use std::ops::Range;

/// The pages in which an anchor is looked for, by their distance from where it was.
const SEARCH: [i64; 5] = [0, 1, -1, 2, -2];
/// Where the config names no largest page, no request is taken to ask for more.
const MAX_SIZE: u64 = 1 << 20;
/// The last page is made no longer than this many pages.
const MAX_LAST_PAGES: u64 = 10;

/// Where the list as it is now is read from.
pub enum CurrentList<'a> {
    Version(&'a Version),
    /// With the time before which no page may have been read.
    Vendor(Moment),
}

/// Fits the page that one request asks for to the anchor of its pass.
pub struct Fitting<'a> {
    request: &'a PageRead<'a>,
    anchor: &'a Anchor,
    list: CurrentList<'a>,
    /// How long a full page is for this request, which may name another size than the anchor's did.
    size: u64,
}

impl<'a> Fitting<'a> {
    pub fn new(
        request: &'a PageRead<'a>,
        anchor: &'a Anchor,
        list: CurrentList<'a>,
    ) -> Fitting<'a> {
        let size = match request.asked_size() {
            Some(size) if Some(size) != anchor.asked_size => {
                size.min(request.config.page_size.unwrap_or(MAX_SIZE))
            }
            _ => anchor.size,
        };
        Fitting {
            request,
            anchor,
            list,
            size,
        }
    }

    /// Where the page that was asked for starts, as the caller counts.
    fn start(&self) -> Option<u64> {
        self.request.page.start(self.size)
    }

    /// Whether a caller that counts its pages by the first total asks for no page after this one.
    pub fn is_callers_last_page(&self) -> bool {
        let (Some(start), Some(total)) = (self.start(), self.anchor.total) else {
            return false;
        };
        start < total && total <= start.saturating_add(self.size)
    }

    /// An empty page, if the caller asks for this one only because the list was longer when its pass `began`.
    /// The vendor's last page has all the rest, and going direct it would have been the caller's last call.
    pub async fn page_past_the_end(
        &self,
        junction: Junction,
        began: Moment,
    ) -> Result<Option<CacheResponse>, Problem> {
        let request = self.request;
        let (Some(start), Some(total)) = (self.start(), junction.total) else {
            return Ok(None);
        };
        let last_start = start.saturating_sub(self.size);
        let ends_on_page_before = last_start < total && total <= start;
        if !ends_on_page_before || last_start < self.anchor.end {
            return Ok(None);
        }
        let read = request.read_at(last_start, self.size);
        let CacheResponse { response, outcome } = request.read_since(&read, began).await?;
        let Some(mut last) = request.parse(&response.into()).await else {
            return Ok(None);
        };
        if !request.ends_list(&last, last_start) {
            return Ok(None);
        }
        if let Some(name) = &request.config.position_header
            && let Some(number) = last.headers.get_mut(name)
        {
            *number = request.page.position.into();
        }
        let reply = merge::page_with(request.config, &last, &[], &request.lists.memory)?;
        let response = reply.into();
        Ok(Some(CacheResponse { response, outcome }))
    }

    /// `own` is the page that was asked for, as the current list has it. Returns that page with the items that follow
    /// on those that the pass has had, and the anchor that it makes. `known` is the junction if it was found earlier.
    pub async fn fit(
        &self,
        own: Reply,
        known: Option<Junction>,
    ) -> Result<(Reply, Option<Anchor>), Problem> {
        let Fitting {
            request,
            anchor,
            size,
            ..
        } = *self;
        let Some(page) = request.parse(&own).await else {
            return Ok((own, None));
        };
        let Some(start) = self.start().filter(|start| *start < u64::from(u32::MAX)) else {
            return Ok((own, None));
        };
        // The record has only the number of the extra items. A page that has some of them has to find them again.
        let has_extra_items =
            |junction: Junction| junction.extra > 0 && start < anchor.end + junction.extra;
        let (junction, extra) = match known {
            Some(junction) if !has_extra_items(junction) => (junction, Vec::new()),
            _ => self.find_junction().await?,
        };
        let is_last = self.is_callers_last_page() || request.ends_list(&page, start);
        let pages = if is_last { MAX_LAST_PAGES } else { 1 };
        let end = start + size * pages;
        let real_end = self.real_position(junction, end);
        let span = if request.page.is_first() {
            0..real_end.max(size)
        } else {
            self.real_position(junction, start)..real_end
        };
        let mut items: Vec<Item> = Vec::new();
        if let Some(given) = start.checked_sub(anchor.end) {
            let not_given = extra.into_iter().skip(given as usize);
            items.extend(not_given.take((end - start) as usize));
        }
        let in_order = self.items_in(span.clone(), start, &page).await?;
        let next_anchor = if is_last || in_order.is_empty() {
            None
        } else {
            Some(Anchor {
                end,
                real_end: span.end,
                ids: last_keys_of(&in_order),
                ..anchor.clone()
            })
        };
        items.extend(in_order);
        if last_keys_of(&items) == last_keys_of(&page.items) {
            return Ok((own, next_anchor));
        }
        let fitted = merge::page_with(request.config, &page, &items, &request.lists.memory)?;
        Ok((fitted, next_anchor))
    }

    /// Turns a position as the caller counts it into a position in the current list.
    fn real_position(&self, junction: Junction, position: u64) -> u64 {
        match position.checked_sub(self.anchor.end) {
            Some(after) => junction.from + after.saturating_sub(junction.extra),
            None => (position + junction.from).saturating_sub(self.anchor.end),
        }
    }

    /// Finds the anchor's items in the current list. Also returns the items before the junction that the caller lacks.
    pub async fn find_junction(&self) -> Result<(Junction, Vec<Item>), Problem> {
        let Fitting {
            request,
            anchor,
            size,
            ..
        } = *self;
        let known: foldhash::HashSet<u64> = anchor.ids.iter().copied().collect();
        let expected = request
            .page
            .page_start(anchor.real_end.saturating_sub(size), size);
        for distance in SEARCH {
            let Some(start) = expected.checked_add_signed(distance * size as i64) else {
                continue;
            };
            let page = self.page_at(start).await?;
            if !page.items.iter().any(|item| known.contains(&item.key)) {
                continue;
            }
            let (junction, extra) = self.junction_near(page, start, &known).await?;
            tracing::debug!(
                id = request.id(),
                was_at = anchor.real_end,
                is_at = junction.from,
                extra = junction.extra,
                "the anchor of the pass is found in the current list"
            );
            return Ok((junction, extra));
        }
        // All the anchor's items are gone or far away. Starting again repeats items, but loses none.
        request.log("the anchor of the pass is not found, so its pages start again from the front");
        Ok((Junction::AT_THE_FRONT, Vec::new()))
    }

    /// The junction is after the last of the `known` items. `page` starts at `page_start`, and has some of them.
    async fn junction_near(
        &self,
        mut page: Page,
        page_start: u64,
        known: &foldhash::HashSet<u64>,
    ) -> Result<(Junction, Vec<Item>), Problem> {
        let Fitting {
            request,
            anchor,
            size,
            ..
        } = *self;
        let is_known = |item: &Item| known.contains(&item.key);
        // An anchor of the first page has every item that the caller was given, so all others from the front are lacking.
        let is_first_page = anchor.end == anchor.ids.len() as u64;
        let start = if is_first_page { 0 } else { page_start };
        let mut items = self
            .items_in(start..page_start + size, page_start, &page)
            .await?;

        let has_anchors_last = items
            .iter()
            .any(|item| Some(&item.key) == anchor.ids.last());
        let may_go_on =
            page.items.last().is_some_and(is_known) && !request.ends_list(&page, page_start);
        if !has_anchors_last && may_go_on {
            page = self.page_at(page_start + size).await?;
            items.extend_from_slice(&page.items);
        }
        items.truncate(items.iter().rposition(is_known).map_or(0, |last| last + 1));
        let from = start + items.len() as u64;

        // What stands before a later page's anchor is taken to be from the pages that the caller has had.
        let candidates = items
            .into_iter()
            .skip_while(|item| !is_first_page && !is_known(item));
        let extra: Vec<Item> = candidates.filter(|item| !is_known(item)).collect();
        let junction = Junction {
            from,
            extra: extra.len() as u64,
            total: page.total,
        };
        Ok((junction, extra))
    }

    /// The items at the positions `span`, as far as the list goes. The page `at_hand` need not be read again.
    async fn items_in(
        &self,
        span: Range<u64>,
        start_at_hand: u64,
        at_hand: &Page,
    ) -> Result<Vec<Item>, Problem> {
        let size = self.size;
        let mut items = Vec::new();
        let mut position = span.start;
        while position < span.end {
            // Pages by offset are read where the caller's own requests start, so that each is read once.
            let into_page = (position + size - start_at_hand % size) % size;
            let start = position.saturating_sub(into_page);
            let fetched;
            let page = if start == start_at_hand {
                at_hand
            } else {
                fetched = self.page_at(start).await?;
                &fetched
            };
            let wanted = page.items.iter().take((span.end - start) as usize);
            items.extend(wanted.skip((position - start) as usize).cloned());
            if page.len() < size || self.request.ends_list(page, start) {
                break;
            }
            position = start + size;
        }
        Ok(items)
    }

    /// The page of the current list that starts at `start`. It is empty if the list ends before that.
    async fn page_at(&self, start: u64) -> Result<Page, Problem> {
        let request = self.request;
        let reply: Reply = match self.list {
            CurrentList::Version(version) => {
                let page = request.page.at(start, self.size);
                match request.lists.cut(&request.whole, version, &page).await? {
                    Some(reply) => reply,
                    None => return Ok(Page::default()),
                }
            }
            CurrentList::Vendor(began) => {
                let mut read = request.read_at(start, self.size);
                // This request's own wish for a new reply is not about the pages beside it.
                read.asked = Default::default();
                request.read_since(&read, began).await?.response.into()
            }
        };
        if reply.status == StatusCode::NOT_FOUND && start > 0 {
            return Ok(Page::default());
        }
        request.parse(&reply).await.ok_or_else(|| {
            Code::ListIncomplete.because(format!(
                "This page has to be fitted on to an earlier one that came from the cache, and the vendor gave {} \
                 for a page beside it. Try again, or begin again with `Cache-Control: no-cache`.",
                reply.status.as_str()
            ))
        })
    }
}

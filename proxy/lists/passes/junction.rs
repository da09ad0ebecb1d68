//! Lets a pass go on in a list that has changed since its anchor was read.
//!
//! Say that the caller was given items 1 to 100, and three of those have left since. The vendor's second
//! page now starts with item 104. So the first page is read again, which shows that the rest starts at
//! position 97, and each later page is made of the items three places before the vendor's. Items that the
//! re-read page has and the caller lacks come first, since they may have moved there from a later page.
//!
//! Pages keep their size, their headers and their links. Only the last one may be longer, where the rest
//! would else fall on a page that the caller does not know of.

use super::record::{Anchor, Junction, Pass};
use super::{PageRead, since};
use crate::cache::{CacheResponse, Read};
use crate::clock::Moment;
use crate::config::Paging;
use crate::lists::Shape;
use crate::lists::parse::page::{Item, Page};
use crate::lists::render::merge;
use crate::lists::version::Version;
use crate::message::Reply;
use crate::problem::{Code, Problem};
use http::StatusCode;
use std::ops::Range;

/// An anchor keeps the keys of so many of its last items.
const MAX_IDS: usize = 1000;
/// The pages in which an anchor is looked for, by their distance from where it was.
const SEARCH: [i64; 5] = [0, 1, -1, 2, -2];
/// Where the config names no largest page, no request is taken to ask for more.
const MAX_SIZE: u64 = 1 << 20;
/// The last page is made no longer than this many pages.
const MAX_LAST_PAGES: u64 = 10;

/// The list as it is now.
pub enum CurrentList<'a> {
    Version(&'a Version),
    /// With the time before which no page may have been read.
    Vendor(Moment),
}

impl PageRead<'_> {
    /// Whether a page that starts at `start` shows that another follows. `None` if it does not say.
    fn has_more(&self, page: &Page, start: u64) -> Option<bool> {
        if page.says_more() {
            return Some(true);
        }
        let by_total = page.total.map(|total| start + page.len() < total);
        by_total
            .or(page.more)
            .or((self.config.paging == Paging::Link).then_some(false))
    }

    /// How long a full page is for this request, which may name another size than the anchor's did.
    fn size_after(&self, anchor: &Anchor) -> u64 {
        match self.page.size.or(self.config.default_page_size) {
            Some(size) if Some(size) != anchor.asked_size => {
                size.min(self.config.page_size.unwrap_or(MAX_SIZE))
            }
            _ => anchor.size,
        }
    }

    /// `None` if the page that was asked for is the last or no page at all.
    pub(super) fn anchor_in(&self, page: Option<Page>) -> Option<Anchor> {
        let page = page?;
        let size = page.len();
        let asked = self.page.size.or(self.config.default_page_size);
        // A numbered page that is short does not show where it starts, but it is the last.
        let may_be_short =
            asked.is_some_and(|asked| size < asked.min(self.config.page_size.unwrap_or(asked)));
        let start = self.page.start(size)?;
        let is_last = match self.has_more(&page, start) {
            Some(true) if may_be_short && !self.page.is_first() => {
                !page.says_more() && page.size != Some(size)
            }
            Some(has_more) => !has_more,
            None => may_be_short,
        };
        (size > 0 && !is_last).then(|| Anchor {
            end: start + size,
            real_end: start + size,
            size,
            asked_size: asked,
            total: page.total,
            ids: keys_of(&page.items),
        })
    }

    pub(super) async fn answer_after_anchor(
        &self,
        pass: &Pass,
        anchor: &Anchor,
        began: Moment,
    ) -> Result<CacheResponse, Problem> {
        let source = CurrentList::Vendor(began);
        let junction = match pass.junction {
            Some(junction) => junction,
            None => {
                let (junction, _) = self.find_junction(anchor, &source).await?;
                self.change(pass, |pass| pass.junction = Some(junction))
                    .await;
                junction
            }
        };

        if let Some(nothing) = self.page_past_the_end(anchor, junction, began).await? {
            return Ok(nothing);
        }
        let is_unmoved = junction.from == anchor.end && junction.extra == 0;
        if is_unmoved && !self.is_last_by(anchor) {
            return self.lists.cache.read(since(&self.read, began)).await;
        }
        let CacheResponse { response, outcome } = self
            .lists
            .cache
            .read(since(&self.plain(&self.read), began))
            .await?;
        let (reply, _) = self
            .moved(anchor, Some(junction), &source, response.into())
            .await?;
        Ok(CacheResponse {
            response: reply.into(),
            outcome,
        })
    }

    /// An empty page, if the caller asks for this one only because the list was longer when its pass began.
    /// The vendor's last page has all the rest, and going direct it would have been the caller's last call.
    async fn page_past_the_end(
        &self,
        anchor: &Anchor,
        junction: Junction,
        began: Moment,
    ) -> Result<Option<CacheResponse>, Problem> {
        let size = self.size_after(anchor);
        let (Some(start), Some(total @ 1..)) = (self.page.start(size), junction.total) else {
            return Ok(None);
        };
        let last_start = start.saturating_sub(size);
        if !(last_start + 1..=start).contains(&total) || last_start < anchor.end {
            return Ok(None);
        }
        let CacheResponse { response, outcome } = self
            .lists
            .cache
            .read(since(&self.read_at(last_start, size), began))
            .await?;
        let last = self.parse(&response.into()).await;
        let Some(mut last) = last.filter(|last| self.has_more(last, last_start) == Some(false))
        else {
            return Ok(None);
        };
        if let Some(number) =
            (self.config.position_header.as_ref()).and_then(|name| last.headers.get_mut(name))
        {
            *number = self.page.position.into();
        }
        let reply = merge::page_with(self.config, &last, &[], &self.lists.memory)?;
        Ok(Some(CacheResponse {
            response: reply.into(),
            outcome,
        }))
    }

    /// Whether a caller that counts its pages by the first total asks for none after this.
    fn is_last_by(&self, anchor: &Anchor) -> bool {
        let size = self.size_after(anchor);
        let start = self.page.start(size).unwrap_or(u64::MAX);
        anchor
            .total
            .is_some_and(|total| start < total && total <= start.saturating_add(size))
    }

    /// `own` is the page asked for as `source` has it. Returns it with the items that follow on the pass's, and its anchor.
    pub(super) async fn moved(
        &self,
        anchor: &Anchor,
        known: Option<Junction>,
        source: &CurrentList<'_>,
        own: Reply,
    ) -> Result<(Reply, Option<Anchor>), Problem> {
        let Some(page) = self.parse(&own).await else {
            return Ok((own, None));
        };
        let size = self.size_after(anchor);
        let Some(start) = self
            .page
            .start(size)
            .filter(|start| *start < u64::from(u32::MAX))
        else {
            return Ok((own, None));
        };
        let (junction, extra) = match known {
            Some(junction) if junction.extra == 0 || start >= anchor.end + junction.extra => {
                (junction, Vec::new())
            }
            _ => self.find_junction(anchor, source).await?,
        };
        // Positions are counted as the caller does, and turned into the list's own here.
        let real = |position: u64| match position.checked_sub(anchor.end) {
            Some(after) => junction.from + after.saturating_sub(junction.extra),
            None => (position + junction.from).saturating_sub(anchor.end),
        };
        let is_last = self.is_last_by(anchor) || self.has_more(&page, start) == Some(false);
        let end = start + size * if is_last { MAX_LAST_PAGES } else { 1 };
        let span = if self.page.is_first() {
            0..real(end).max(size)
        } else {
            real(start)..real(end)
        };
        let mut items: Vec<Item> = Vec::new();
        if let Some(after) = start.checked_sub(anchor.end) {
            items.extend(
                extra
                    .into_iter()
                    .skip(after as usize)
                    .take((end - start) as usize),
            );
        }
        let in_order = self
            .items_in(span.clone(), size, source, (start, &page))
            .await?;
        let next = (!is_last && !in_order.is_empty()).then(|| Anchor {
            end,
            real_end: span.end,
            ids: keys_of(&in_order),
            ..anchor.clone()
        });
        items.extend(in_order);
        if keys_of(&items) == keys_of(&page.items) {
            return Ok((own, next));
        }
        Ok((
            merge::page_with(self.config, &page, &items, &self.lists.memory)?,
            next,
        ))
    }

    /// Finds the anchor's items in `source`. Also gives the items before the junction that the caller lacks.
    async fn find_junction(
        &self,
        anchor: &Anchor,
        source: &CurrentList<'_>,
    ) -> Result<(Junction, Vec<Item>), Problem> {
        let size = self.size_after(anchor);
        let known: foldhash::HashSet<u64> = anchor.ids.iter().copied().collect();
        let is_known = |item: &Item| known.contains(&item.key);
        let expected = self
            .page
            .page_start(anchor.real_end.saturating_sub(size), size);
        // Of the first page, the anchor has every item that the caller was given.
        let is_first_page = anchor.end == anchor.ids.len() as u64;
        for distance in SEARCH {
            let Some(found_at) = expected.checked_add_signed(distance * size as i64) else {
                continue;
            };
            let mut page = self.page_at(found_at, size, source).await?;
            if !page.items.iter().any(is_known) {
                continue;
            }
            let start = if is_first_page { 0 } else { found_at };
            let mut items = self
                .items_in(start..found_at + size, size, source, (found_at, &page))
                .await?;
            let has_last = items
                .iter()
                .any(|item| Some(&item.key) == anchor.ids.last());
            if !has_last
                && page.items.last().is_some_and(is_known)
                && self.has_more(&page, found_at) != Some(false)
            {
                page = self.page_at(found_at + size, size, source).await?;
                items.extend_from_slice(&page.items);
            }
            items.truncate(items.iter().rposition(is_known).map_or(0, |last| last + 1));
            let from = start + items.len() as u64;
            let lacking = items
                .into_iter()
                .skip_while(|item| !is_first_page && !is_known(item));
            let extra: Vec<Item> = lacking.filter(|item| !is_known(item)).collect();
            return Ok((
                Junction {
                    from,
                    extra: extra.len() as u64,
                    total: page.total,
                },
                extra,
            ));
        }
        // All of its items are gone or far away. Starting again repeats items, but loses none.
        Ok((
            Junction {
                from: 0,
                extra: 0,
                total: None,
            },
            Vec::new(),
        ))
    }

    /// The items at the positions `span`, as far as the list goes. `at_hand` is a page with its start.
    async fn items_in(
        &self,
        span: Range<u64>,
        size: u64,
        source: &CurrentList<'_>,
        at_hand: (u64, &Page),
    ) -> Result<Vec<Item>, Problem> {
        let mut items = Vec::new();
        let mut position = span.start;
        while position < span.end {
            // Pages by offset are read where the caller's own requests start, so that each is read once.
            let start = position.saturating_sub((position + size - at_hand.0 % size) % size);
            let fetched;
            let page = if start == at_hand.0 {
                at_hand.1
            } else {
                fetched = self.page_at(start, size, source).await?;
                &fetched
            };
            let wanted = page.items.iter().take((span.end - start) as usize);
            items.extend(wanted.skip((position - start) as usize).cloned());
            if page.len() < size || self.has_more(page, start) == Some(false) {
                break;
            }
            position = start + size;
        }
        Ok(items)
    }

    /// `read` as a plain GET, whose response has the page itself.
    fn plain(&self, read: &Read) -> Read {
        Read {
            call: read.unconditional(),
            gzip: false,
            ..read.clone()
        }
    }

    /// A read for the page of `size` items that starts at `start`.
    pub(super) fn read_at(&self, start: u64, size: u64) -> Read {
        let target = self.page.at(start, size).target;
        self.plain(&self.lists.retargeted(&self.read, target, Shape::default()))
    }

    async fn page_at(
        &self,
        start: u64,
        size: u64,
        source: &CurrentList<'_>,
    ) -> Result<Page, Problem> {
        let reply: Reply = match source {
            CurrentList::Version(version) => match self
                .lists
                .cut(&self.whole, version, &self.page.at(start, size))
                .await?
            {
                Some(reply) => reply,
                None => return Ok(Page::default()),
            },
            CurrentList::Vendor(began) => {
                let mut read = self.read_at(start, size);
                // This request's own wish for a new reply is not about the pages beside it.
                read.asked = Default::default();
                self.lists
                    .cache
                    .read(since(&read, *began))
                    .await?
                    .response
                    .into()
            }
        };
        if reply.status == StatusCode::NOT_FOUND && start > 0 {
            return Ok(Page::default());
        }
        self.parse(&reply).await.ok_or_else(|| {
            Code::ListIncomplete.because(format!(
                "This page has to be fitted on to an earlier one that came from the cache, and the vendor gave {} \
                 for a page beside it. Try again, or begin again with `Cache-Control: no-cache`.",
                reply.status.as_str()
            ))
        })
    }
}

fn keys_of(items: &[Item]) -> Vec<u64> {
    let last = &items[items.len().saturating_sub(MAX_IDS)..];
    last.iter().map(|item| item.key).collect()
}

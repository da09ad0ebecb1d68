//! Decides which page to read next and which of its items are new. No I/O.
//!
//! Items that stay in a list keep their order. So if a page holds an item that was seen before, or
//! starts the list, no lasting item can lie unseen before its end: the page is *anchored*. A page
//! that is not anchored is trusted only while nothing has shown that the list is changing. After
//! that it is set aside, and the walker reads further back until it finds an anchor.

use super::page::{Item, Page};
use crate::config::{Lists, Paging};

/// Reads allowed beyond twice the list's pages before a changing list is given up as shifted.
const SPARE_READS: u64 = 8;
/// Below this, there are places where pages of every size end together, so that none can overlap.
const MIN_VARIED_SIZE: u64 = 16;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum PagePosition {
    /// `size` items from position `start`. When paging by number, `start` is a multiple of `size`.
    Window { start: u64, size: u64 },
    /// A link or cursor that the page before gave.
    Next(String),
}

#[derive(Debug, PartialEq)]
pub enum Dead {
    Loop,
    /// The vendor answered with another page than the one asked for.
    WrongPage,
}

pub struct Walker {
    paging: Paging,
    first_page: u64,
    first_body: bytes::Bytes,
    /// The largest page that the vendor is known to give.
    largest: Option<u64>,
    size: u64,
    /// Whether pages can be made to share an item, and whether they must.
    can_anchor: bool,
    must_anchor: bool,
    /// The position after the last item taken.
    frontier: u64,
    /// How far before the frontier the next read reaches, after a page without an anchor.
    reach: u64,
    misses: u64,
    aside: Option<(u64, u64, std::sync::Arc<Page>)>,
    next: Option<String>,
    followed: foldhash::HashSet<String>,
    seen: foldhash::HashSet<u64>,
    /// The latest total, and the least and the most that were given.
    total: Option<(u64, u64, u64)>,
    changed: bool,
    doubtful: bool,
    done: bool,
    pub is_dead: bool,
    pub count: u64,
    pub reads: u64,
}

impl Walker {
    /// `asked` is the page size that was sent for `first`. Also returns the first items.
    pub fn start(
        config: &Lists,
        first: &Page,
        asked: Option<u64>,
        overlap: bool,
    ) -> (Walker, Vec<Item>) {
        let len = first.items.len() as u64;
        let stated = config.total_header.is_some() || config.total_field.is_some();
        let size = first
            .size
            .or((len > 0).then_some(len))
            .or(asked)
            .or(config.page_size)
            .unwrap_or(1)
            .max(len);
        let windowed = matches!(config.paging, Paging::Page | Paging::Offset);
        let movable = config.paging == Paging::Offset
            || (config.paging == Paging::Page
                && config.size_param.is_some()
                && size >= MIN_VARIED_SIZE);
        let can_anchor =
            movable && size > 2 && len > 0 && first.items.iter().all(|item| item.id.is_some());
        let done = first.next.is_none()
            && match first.total {
                _ if !windowed => true,
                Some(total) => len >= total || len == 0,
                None if asked.is_some_and(|asked| len > asked) => true,
                // Without a total, a short first page may be a silent clamp, unless this vendor would have given one.
                None => {
                    len == 0
                        || len
                            < first
                                .size
                                .or(config.page_size.filter(|_| stated))
                                .unwrap_or(0)
                }
            };
        let mut walker = Walker {
            paging: config.paging,
            first_page: config.first_page,
            first_body: first.body.clone(),
            largest: config.page_size,
            size,
            can_anchor,
            must_anchor: can_anchor && overlap,
            frontier: if config.paging == Paging::Page {
                size
            } else {
                len
            },
            reach: 0,
            misses: 0,
            aside: None,
            next: first.next.clone().filter(|_| !windowed),
            followed: first.next.iter().cloned().collect(),
            seen: Default::default(),
            total: first.total.map(|total| (total, total, total)),
            changed: false,
            doubtful: false,
            done,
            is_dead: false,
            count: 0,
            reads: 1,
        };
        let items = walker.take(&first.items, 0);
        (walker, items)
    }

    pub fn total(&self) -> Option<u64> {
        self.total.map(|(latest, ..)| latest)
    }

    /// How many pages the list has, as far as is known yet.
    pub fn pages(&self) -> u64 {
        if self.done {
            return 0;
        }
        let by_total = self.total().map_or(0, |total| total.div_ceil(self.size));
        if self.next.is_some() {
            return by_total.max(self.reads + 1);
        }
        // Repairs are not pages, but they too must end.
        let walked = (self.frontier / self.size).max(self.reads.saturating_sub(SPARE_READS) / 3);
        by_total.max(walked + 1)
    }

    /// The least number of calls that the rest will take.
    pub fn calls_left(&self) -> u64 {
        let step = self.size - u64::from(self.must_anchor);
        if self.done {
            0
        } else {
            self.total().map_or(1, |total| {
                total.saturating_sub(self.count).div_ceil(step).max(1)
            })
        }
    }

    /// The page to read next, then up to `ahead` that will follow if the list keeps still.
    pub fn wanted(&self, ahead: usize) -> Vec<PagePosition> {
        if self.done {
            return Vec::new();
        }
        if let Some(next) = &self.next {
            return vec![PagePosition::Next(next.clone())];
        }
        let mut positions = Vec::new();
        let mut frontier = self.frontier;
        loop {
            let (start, size) = self.window_after(frontier);
            positions.push(PagePosition::Window { start, size });
            frontier = start + size;
            if positions.len() > ahead
                || self.changed
                || self.total().is_none_or(|total| frontier >= total)
            {
                return positions;
            }
        }
    }

    fn window_after(&self, frontier: u64) -> (u64, u64) {
        let margin = if self.misses > 1 {
            (self.misses * 2).min(self.size / 4)
        } else {
            0
        };
        let from = if self.must_anchor {
            frontier.saturating_sub(1 + margin.max(self.reach))
        } else {
            frontier
        };
        match self.paging {
            // Numbered pages can overlap only by differing in size. Take the size that reaches furthest.
            Paging::Page if self.must_anchor => {
                let windows = (self.size.div_ceil(2).max(self.size.saturating_sub(500))
                    ..=self.size)
                    .map(|size| (from / size * size, size));
                windows
                    .max_by_key(|(start, size)| start + size)
                    .unwrap_or((0, self.size))
            }
            Paging::Page => (from / self.size * self.size, self.size),
            _ => (from, self.size),
        }
    }

    /// Takes in the page read at `spot`, and returns the items that it adds.
    pub fn accept(
        &mut self,
        position: &PagePosition,
        page: &std::sync::Arc<Page>,
    ) -> Result<Vec<Item>, Dead> {
        self.reads += 1;
        let before = self.total();
        if let Some(total) = page.total {
            self.total = Some(
                self.total
                    .map_or((total, total, total), |(_, least, most)| {
                        (total, least.min(total), most.max(total))
                    }),
            );
        }
        let moved = before.zip(page.total).filter(|(before, now)| before != now);
        let PagePosition::Window { start, size } = *position else {
            // A link may be an offset in disguise, so a changed total may hide a skipped item.
            self.changed |= moved.is_some();
            self.doubtful |= moved.is_some();
            self.next.clone_from(&page.next);
            self.done = self.next.is_none();
            let repeated = page
                .next
                .as_ref()
                .is_some_and(|next| !self.followed.insert(next.clone()));
            self.is_dead = repeated;
            return if repeated {
                Err(Dead::Loop)
            } else {
                Ok(self.take(&page.items, 0))
            };
        };
        let asked = if self.paging == Paging::Page {
            start / size + self.first_page
        } else {
            start
        };
        if !page.items.is_empty() && page.position.is_some_and(|position| position != asked) {
            self.is_dead = true;
            return Err(Dead::WrongPage);
        }
        if self.total.is_none() && !page.body.is_empty() && page.body == self.first_body {
            // The path is not paged, and the first reply was all of it, unless that reply was as full as a page can be.
            let all_alike = page.items.len() > 1
                && page
                    .items
                    .iter()
                    .all(|item| item.bytes == page.items[0].bytes);
            self.doubtful |=
                all_alike || page.next.is_some() || self.largest == Some(page.items.len() as u64);
            self.done = true;
            return Ok(Vec::new());
        }
        let (start, size) = match page.size {
            Some(given) if given != size && self.paging == Paging::Page => {
                self.can_anchor = false;
                self.size = given;
                self.changed = true;
                (start / size * given, given)
            }
            _ => (start, size),
        };
        let anchor = self.anchor(page);
        let expected = self
            .must_anchor
            .then(|| self.frontier.checked_sub(start + 1))
            .flatten();
        self.changed |= moved.is_some() || anchor.map(|at| at as u64) != expected;
        if self.changed {
            self.must_anchor = self.can_anchor
                && self.reads < 2 * self.frontier.div_ceil(self.size) + SPARE_READS
                && !self.doubtful;
            self.doubtful |= !self.must_anchor;
        }
        if self.must_anchor && anchor.is_none() && start > 0 {
            let lost = moved.map_or(0, |(before, now)| before.saturating_sub(now));
            self.reach = (self.reach * 2 + lost).max(self.size / 4).max(1);
            self.misses += 1;
            self.aside.get_or_insert((start, size, page.clone()));
            return Ok(Vec::new());
        }
        let mut items = self.advance(start, size, page);
        if let Some((start, size, page)) = self
            .aside
            .take()
            .filter(|(start, size, _)| !self.done && start + size > self.frontier)
        {
            // Its items are good if it is anchored now. Its age makes it no judge of where the list ends.
            if self.anchor(&page).is_some() && page.items.len() as u64 == size {
                items.extend(self.advance(start, size, &page));
            } else {
                self.aside = Some((start, size, page));
            }
        }
        Ok(items)
    }

    /// The place in `page` of the last item that was seen before.
    fn anchor(&self, page: &Page) -> Option<usize> {
        page.items
            .iter()
            .rposition(|item| item.id.is_some_and(|id| self.seen.contains(&id)))
    }

    fn advance(&mut self, start: u64, size: u64, page: &Page) -> Vec<Item> {
        let len = page.items.len() as u64;
        let overlap = if start < self.frontier {
            self.anchor(page).unwrap_or(0)
        } else {
            0
        };
        let stalled = len < size && start + len <= self.frontier;
        let items = self.take(&page.items, overlap);
        self.done = match page.total.or(self.total()) {
            Some(total) if start + len >= total => page.next.is_none() || len == 0,
            Some(_) => {
                self.doubtful |= stalled;
                stalled
            }
            // A full page of nothing but repeats, again and again, is a vendor that ignores paging.
            None => {
                (len < size && page.next.is_none())
                    || len == 0
                    || (self.doubtful && items.is_empty())
            }
        };
        if self.paging == Paging::Offset && (3..size).contains(&len) && !stalled {
            self.size = len;
        }
        self.frontier = start
            + if self.paging == Paging::Page && !self.must_anchor {
                size
            } else {
                len
            };
        self.reach = 0;
        items
    }

    /// Drops repeats from earlier pages. An item without an id is a repeat only by lying within the first `overlap`.
    fn take(&mut self, items: &[Item], overlap: usize) -> Vec<Item> {
        let is_new = |(at, item): &(usize, &Item)| {
            item.id
                .map_or(*at >= overlap, |id| !self.seen.contains(&id))
        };
        let new: Vec<Item> = items
            .iter()
            .enumerate()
            .filter(is_new)
            .map(|(_, item)| item.clone())
            .collect();
        self.seen.extend(new.iter().filter_map(|item| item.id));
        self.count += new.len() as u64;
        new
    }

    pub fn doubt(&mut self) {
        self.doubtful = true;
    }

    /// The list changed, and cannot be repaired. Only a new walk could make it whole.
    pub fn needs_restart(&self) -> bool {
        self.changed && !self.can_anchor
    }

    /// Once it is done: whether every item that was in the list throughout has been returned.
    pub fn is_complete(&self) -> bool {
        !self.doubtful
            && self
                .total
                .is_none_or(|(_, least, most)| (least..=most).contains(&self.count))
    }
}

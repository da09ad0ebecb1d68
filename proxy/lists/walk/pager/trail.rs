//! How far a walk by position has come, and how a new page fits on to that. No I/O.

use super::layout::{PageWindow, Unit};
use crate::lists::parse::page::Page;
use crate::lists::walk::collected::Collected;
use std::sync::Arc;

/// A page, and the window at which it was read.
#[derive(Clone)]
pub struct PlacedPage {
    pub window: PageWindow,
    pub page: Arc<Page>,
}

/// How a page relates to the items that were taken before it.
#[derive(Clone, Copy, PartialEq)]
pub enum Fit {
    /// It shares items with what was taken, or starts the list.
    Anchored {
        /// How far the last item taken has moved toward the end. `None` if the page lacks that item.
        shift: Option<i64>,
    },
    /// This many of its first items, which have no ids, are the last ones taken.
    Overlaps(usize),
    /// It was asked for just after the last page, and shares nothing with that page.
    Adjacent,
    Unknown,
}

pub struct Trail {
    pub first: Arc<Page>,
    /// The page that was taken last.
    pub last: PlacedPage,
    /// The position after `last`.
    pub frontier: u64,
    /// The greatest frontier so far. A repair can move the frontier back.
    pub furthest: u64,
    /// The latest total that was given.
    pub total: Option<u64>,
    /// The list was seen to go on past its total, so that total is no count of items.
    total_is_wrong: bool,
    pub has_ids: bool,
    /// The list has changed under the walk.
    pub has_changed: bool,
    /// Items have changed places between the part that was read and the rest.
    pub has_moved: bool,
    /// Items entered the part that was read while others left the rest, which is also how a move to the
    /// front looks. The front has to be read again.
    pub front_is_in_doubt: bool,
}

impl PlacedPage {
    /// The position after its last item.
    pub fn reached(&self) -> u64 {
        self.window.start + self.page.len()
    }

    pub fn is_short(&self) -> bool {
        self.page.len() < self.window.size
    }

    pub fn starts_list(&self) -> bool {
        self.window.start == 0
    }
}

impl Fit {
    pub fn is_anchored(self) -> bool {
        matches!(self, Fit::Anchored { .. })
    }
}

impl Trail {
    pub fn start(first: PlacedPage, unit: Unit) -> Trail {
        let mut trail = Trail {
            first: first.page.clone(),
            last: first.clone(),
            frontier: 0,
            furthest: 0,
            total: None,
            total_is_wrong: false,
            has_ids: first.page.has_ids(),
            has_changed: false,
            has_moved: false,
            front_is_in_doubt: false,
        };
        trail.extend(first, unit);
        trail
    }

    /// Makes `read` the last page.
    pub fn extend(&mut self, read: PlacedPage, unit: Unit) {
        self.frontier = match unit {
            // A numbered page that is short may have had items filtered out, and still covers its window.
            Unit::Page => read.window.end(),
            Unit::Item => read.reached(),
        };
        self.furthest = self.furthest.max(self.frontier);
        self.total = read.page.total.or(self.total);
        let goes_past_total = self.total.is_some_and(|total| read.reached() > total);
        if goes_past_total && !read.page.items.is_empty() {
            self.total_is_wrong = true;
        }
        self.last = read;
    }

    pub fn trusted_total(&self) -> Option<u64> {
        if self.total_is_wrong {
            None
        } else {
            self.total
        }
    }

    /// The total, if it is the same as on the first page.
    pub fn steady_total(&self) -> Option<u64> {
        self.trusted_total()
            .filter(|total| self.first.total == Some(*total))
    }

    /// By how much `page`'s total is above the total before it.
    pub fn growth(&self, page: &Page) -> i64 {
        match (self.trusted_total(), page.total) {
            (Some(before), Some(now)) => now.wrapping_sub(before) as i64,
            _ => 0,
        }
    }

    /// How many positions of `window` lie before the frontier.
    pub fn shared_with(&self, window: PageWindow) -> usize {
        self.frontier.saturating_sub(window.start) as usize
    }

    pub fn fit(&self, read: &PlacedPage, collected: &Collected) -> Fit {
        if self.has_ids {
            self.fit_by_ids(read, collected)
        } else {
            self.fit_by_bytes(read)
        }
    }

    fn fit_by_ids(&self, read: &PlacedPage, collected: &Collected) -> Fit {
        let PlacedPage { window, page } = read;
        let shared = self.shared_with(*window);
        let recent = window.size / 4 + 1 + self.growth(page).unsigned_abs();
        if read.starts_list() || collected.anchors(page, recent) {
            let last_key = self.last.page.last_key();
            let place = page
                .items
                .iter()
                .position(|item| Some(item.key) == last_key);
            let expected_place = shared as i64 - 1;
            let shift = place.map(|place| place as i64 - expected_place);
            return Fit::Anchored { shift };
        }
        if shared == 0 && collected.repeats_in(page) == 0 {
            Fit::Adjacent
        } else {
            Fit::Unknown
        }
    }

    /// Looks for the longest run of items that ends the last page and starts this page.
    fn fit_by_bytes(&self, read: &PlacedPage) -> Fit {
        let shared = self.shared_with(read.window);
        if shared == 0 {
            return Fit::Adjacent;
        }
        let (earlier, later) = (&self.last.page.items, &read.page.items);
        let is_common = |len: &usize| {
            let mut pairs = earlier[earlier.len() - len..].iter().zip(later);
            pairs.all(|(ours, theirs)| ours.key == theirs.key)
        };
        let longest = shared.min(earlier.len()).min(later.len());
        match (1..=longest).rev().find(is_common) {
            Some(len) => Fit::Overlaps(len),
            None => Fit::Unknown,
        }
    }

    /// The least number of items that the totals call for. In a list that changed, the count of items may
    /// rightly differ from the total, so it is enough that the walk's position has reached the total.
    pub fn owed(&self) -> Option<u64> {
        let total = self.total.or_else(|| self.last.page.signs.total())?;
        if self.has_changed && self.last.reached() >= total {
            None
        } else {
            Some(total)
        }
    }
}

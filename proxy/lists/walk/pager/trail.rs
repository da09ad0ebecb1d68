//! How far a walk by position has come, and how a new page fits on to that.

use super::layout::{Unit, Window};
use crate::lists::parse::page::Page;
use crate::lists::walk::collected::Collected;
use std::sync::Arc;

/// A page, and where it was read.
#[derive(Clone)]
pub struct Read {
    pub window: Window,
    pub page: Arc<Page>,
}

pub enum Fit {
    /// It shares items with what was taken. `shift` is how far the last of those has moved, if it is still there.
    Anchored {
        shift: Option<i64>,
    },
    /// Its first items, which have no ids, are the last ones taken.
    Overlaps(usize),
    /// It was asked for just after the last page, and shares nothing with it.
    Adjacent,
    Unknown,
}

pub struct Trail {
    pub last: Read,
    /// The position after `last`.
    pub frontier: u64,
    pub furthest: u64,
    /// The latest total that was given.
    pub total: Option<u64>,
    /// The list was seen to go on past its total, so that is no count of items.
    pub total_is_wrong: bool,
    pub has_ids: bool,
    /// Whether the list has changed under the walk.
    pub changed: bool,
    /// Items entered the part that was read while others left the rest, which is also how a move looks.
    pub may_have_moved: bool,
}

impl Read {
    /// The position after its last item.
    pub fn reached(&self) -> u64 {
        self.window.start + self.page.len()
    }

    pub fn is_short(&self) -> bool {
        self.page.len() < self.window.size
    }
}

impl Trail {
    pub fn start(first: Read, unit: Unit) -> Trail {
        let has_ids = first.page.has_ids();
        let mut trail = Trail {
            last: first.clone(),
            frontier: 0,
            furthest: 0,
            total: None,
            total_is_wrong: false,
            has_ids,
            changed: false,
            may_have_moved: false,
        };
        trail.extend(first, unit);
        trail
    }

    /// A numbered page that is short may have had items filtered out, and still covers its window.
    pub fn extend(&mut self, read: Read, unit: Unit) {
        self.frontier = if unit == Unit::Page {
            read.window.end()
        } else {
            read.reached()
        };
        self.furthest = self.furthest.max(self.frontier);
        self.total = read.page.total.or(self.total);
        self.total_is_wrong |= self
            .total
            .is_some_and(|total| !read.page.items.is_empty() && read.reached() > total);
        self.last = read;
    }

    pub fn trusted_total(&self) -> Option<u64> {
        self.total.filter(|_| !self.total_is_wrong)
    }

    /// By how much `page`'s total is above the last one.
    pub fn growth(&self, page: &Page) -> i64 {
        self.trusted_total()
            .zip(page.total)
            .map_or(0, |(before, now)| now.wrapping_sub(before) as i64)
    }

    pub fn fit(&self, Read { window, page }: &Read, collected: &Collected) -> Fit {
        let shared = self.frontier.saturating_sub(window.start) as usize;
        if !self.has_ids {
            let earlier = &self.last.page.items;
            let ends_with = |len: &usize| {
                let mut pairs = earlier[earlier.len() - len..].iter().zip(&page.items);
                pairs.all(|(ours, theirs)| ours.key == theirs.key)
            };
            let longest = shared.min(earlier.len()).min(page.items.len());
            let unshared = if shared == 0 {
                Fit::Adjacent
            } else {
                Fit::Unknown
            };
            return (1..=longest)
                .rev()
                .find(ends_with)
                .map_or(unshared, Fit::Overlaps);
        }
        let recent = window.size / 4 + 1 + self.growth(page).unsigned_abs();
        if window.start == 0 || collected.anchors(page, recent) {
            let place = page
                .items
                .iter()
                .position(|item| Some(item.key) == self.last.page.last_key());
            return Fit::Anchored {
                shift: place.map(|place| place as i64 + 1 - shared as i64),
            };
        }
        if shared == 0 && collected.repeats_in(page) == 0 {
            Fit::Adjacent
        } else {
            Fit::Unknown
        }
    }

    /// The least number of items that the totals call for. In a list that changed, the end's position stands for the count.
    pub fn owed(&self) -> Option<u64> {
        let usual = || self.last.page.signs.total().map(|(total, _)| total);
        let total = self.total.or_else(usual)?;
        let reached = if self.last.page.items.is_empty() {
            self.last.window.start
        } else {
            self.last.reached()
        };
        (!self.changed || reached < total).then_some(total)
    }
}

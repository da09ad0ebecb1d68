//! What the steps of one refresh by changes share, and how a page of the list corrects the mirror.

use super::SyncStop;
use super::client::{CountedPage, SyncClient, unusable};
use super::mirror::Mirror;
use super::windows::Landmarks;
use crate::clock::{self, WallTime};
use crate::config::Changes;
use crate::lists::parse::page::{Item, Page};
use crate::lists::walk::pager::PageWindow;
use std::ops::Range;

pub(super) struct ChangeRefresh<'a> {
    pub client: SyncClient<'a>,
    pub changes: &'a Changes,
    pub mirror: &'a mut Mirror,
    /// The vendor's latest word on the length of the list.
    pub total: u64,
    pub landmarks: Landmarks,
    /// No item has a stamp between the ends of this range, if the vendor's sort is right. It starts at
    /// the latest change by that sort, and ends where a change may be too recent to have shown yet.
    pub unchanged: Option<Range<WallTime>>,
    /// The keys of items whose new stamp a page of the list has shown, and the query for changes has not.
    pub unexplained: Vec<u64>,
}

/// When `item` last changed.
pub fn stamp_of(item: &Item, changes: &Changes) -> Option<WallTime> {
    time_in(item, &changes.field)
}

pub fn time_in(item: &Item, field: &str) -> Option<WallTime> {
    WallTime::parse(&item.field(field)?)
}

impl<'a> ChangeRefresh<'a> {
    pub fn new(client: SyncClient<'a>, changes: &'a Changes, mirror: &'a mut Mirror) -> Self {
        ChangeRefresh {
            client,
            changes,
            total: mirror.count(),
            mirror,
            landmarks: Landmarks::default(),
            unchanged: None,
            unexplained: Vec::new(),
        }
    }

    /// How many pages the list has.
    pub fn pages(&self) -> u64 {
        self.mirror
            .count()
            .div_ceil(self.client.grid.largest)
            .max(1)
    }

    /// The stamps of those items of `page` that have one.
    pub fn stamps_in(&self, page: &Page) -> Vec<WallTime> {
        let stamp = |item| stamp_of(item, self.changes);
        page.items.iter().filter_map(stamp).collect()
    }

    /// Reads a page of the list in its own order, and makes the mirror agree with it. `reason` is for the log.
    pub async fn read_window(
        &mut self,
        window: PageWindow,
        reason: &str,
    ) -> Result<Page, SyncStop> {
        let at = clock::now();
        let target = self.client.target();
        let CountedPage { page, total } = self.client.read(target, window, reason).await?;
        if total != self.total {
            self.total = total;
            // Items have come or gone somewhere, so the positions that were seen may be wrong.
            self.landmarks = Landmarks::default();
        }
        if self.disproves_sort(&page) {
            return Err(unusable(
                "the vendor's sort does not put the latest change first",
            ));
        }
        self.note_unexplained(&page);
        if !self.mirror.is_ordered() {
            self.mirror.update(&page.items, at);
            return Ok(page);
        }
        let is_past_the_end = page.items.is_empty() && total > 0;
        if is_past_the_end {
            return Ok(page);
        }
        if !self.mirror.is_in_order(&page.items) {
            return Err(self
                .client
                .whole_read("a page is not in the order that the list had"));
        }
        let starts_list = window.start == 0;
        let ends_list = window.start + page.len() >= total;
        self.mirror
            .replace_run(&page.items, starts_list, ends_list, at);
        self.landmarks.note(window.start, &page.items);
        Ok(page)
    }

    /// Whether `page` has a change that the sorted query should have put first, and did not.
    fn disproves_sort(&self, page: &Page) -> bool {
        let Some(unchanged) = &self.unchanged else {
            return false;
        };
        let was_left_out = |stamp: &WallTime| unchanged.start < *stamp && *stamp < unchanged.end;
        self.stamps_in(page).iter().any(was_left_out)
    }

    /// Notes the items that have a later stamp in `page` than in the mirror, which has not taken `page` yet.
    fn note_unexplained(&mut self, page: &Page) {
        let seen: foldhash::HashMap<u64, _> =
            page.items.iter().map(|item| (item.key, item)).collect();
        for held in self.mirror.items() {
            let Some(item) = seen.get(&held.key) else {
                continue;
            };
            let differs = item.bytes != held.bytes;
            if differs && stamp_of(item, self.changes) > stamp_of(held, self.changes) {
                self.unexplained.push(item.key);
            }
        }
    }
}

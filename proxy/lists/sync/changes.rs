//! The query for changes: how far back it asks, and whether the vendor's answer can be believed.

use super::SyncStop;
use super::refresh::{Refresh, name_in, range_since, stamp_of, unusable};
use super::windows::{Landmarks, Window};
use crate::clock::{self, WallTime};
use crate::config::Span;
use crate::lists::parse::page::Page;
use crate::message::fields;
use std::time::Duration;

/// How much further back the query asks each time that it has missed a change. The last covers any time zone.
const REACHES: [Duration; 4] = [
    Duration::from_secs(600),
    Duration::from_secs(3600),
    Duration::from_secs(6 * 3600),
    Duration::from_secs(26 * 3600),
];

impl Refresh<'_> {
    /// Without the vendor's `Date`, the newest time that a whole read has seen stands for its clock. It is
    /// taken before any item is read again, and less the time in which earlier pages may have changed.
    pub fn fix_since(&mut self) {
        if self.mirror.state.since.is_some() {
            return;
        }
        let newest = self
            .mirror
            .items()
            .filter_map(|item| stamp_of(item, self.changes))
            .max();
        let reading = clock::now().since(self.mirror.state.pass_began);
        self.mirror.state.since = Some(newest.unwrap_or_default() - reading);
    }

    /// Reads what changed since the last refresh, and learns the total. Returns the keys of those items.
    pub async fn read_changes(&mut self) -> Result<foldhash::HashSet<u64>, SyncStop> {
        let changes = self.changes;
        let asked_up_to = self.mirror.state.since.unwrap_or_default();
        let since = asked_up_to - changes.overlap.0 - self.mirror.state.reach;
        let range = self
            .filter(changes.range.as_deref())
            .map(|pair| range_since(pair, since));
        let pair = changes.sort.clone().or(range).ok_or_else(|| {
            unusable("the list's own query has the parameter that asks for changes")
        })?;
        let target = self.target_with(&pair);
        let is_sorted = changes.sort.is_some();
        let mut start = 0;
        let mut previous_total = 0;
        let mut next_since = asked_up_to;
        let mut found = foldhash::HashSet::default();
        loop {
            let at = clock::now();
            let spent = self.request.context.cost().vendor;
            let (page, total) = self
                .read(
                    &target,
                    Window {
                        start,
                        size: self.grid.largest,
                    },
                )
                .await?;
            let took = self.request.context.cost().vendor - spent;
            // An item without a time may be sorted anywhere, and says nothing of the others.
            let stamps: Vec<WallTime> = page
                .items
                .iter()
                .filter_map(|item| stamp_of(item, changes))
                .collect();
            if stamps.is_empty() && !page.items.is_empty() {
                return Err(unusable(format!(
                    "the items have no time in `{}`",
                    changes.field
                )));
            }
            let is_obeyed = if is_sorted {
                stamps.iter().rev().is_sorted()
            } else {
                stamps.iter().all(|stamp| stamp.secs() >= since.secs())
            };
            if !is_obeyed {
                return Err(unusable(format!("the vendor ignores `{}`", name_in(&pair))));
            }
            self.mirror.update(&page.items, at);
            found.extend(page.items.iter().map(|item| item.key));
            // An item begins only once, so the total would show one that an ignored sort has hidden.
            let needs_proof = is_sorted && !self.mirror.state.heeds_sort && changes.ends.is_none();
            if start == 0 && needs_proof {
                self.try_sort(&pair, &page).await?;
            }
            if start == 0 {
                // An item that comes during the later pages is in their totals but on none of them, and would hide a deletion.
                self.total = total;
                // The answer may be as old as the call, though its `Date` is of the end.
                let vendor_now =
                    fields::date(&page.headers, http::header::DATE).map(|date| date - took);
                let newest = stamps.iter().copied().chain([asked_up_to]).max();
                next_since = vendor_now.or(newest).unwrap_or(asked_up_to);
                self.latest_change = stamps
                    .first()
                    .copied()
                    .zip(vendor_now.map(|now| now - changes.overlap.0))
                    .filter(|_| is_sorted);
            }
            // A deletion moves later items up, so one may have slipped into a page that was read.
            let has_shrunk = start > 0 && total < previous_total;
            previous_total = total;
            start = if has_shrunk { 0 } else { start + page.len() };
            let is_past = is_sorted && stamps.last().is_some_and(|oldest| *oldest < since);
            if !has_shrunk && (is_past || start >= total) {
                break;
            }
        }
        if let Some(ends) = &changes.ends {
            self.read_ends(ends, since, next_since).await?;
        }
        self.mirror.state.since = Some(next_since);
        self.landmarks = Landmarks::default();

        if !is_sorted {
            self.calls_left += 1;
            self.read_window(self.grid.onward_from(0)).await?;
        }
        Ok(found)
    }

    /// A list that is newest first anyway would seem to be sorted. Asking for the reverse shows whether it is.
    async fn try_sort(&mut self, pair: &str, sorted: &Page) -> Result<(), SyncStop> {
        let is_own_order = sorted
            .items
            .iter()
            .zip(self.mirror.items())
            .all(|(one, other)| one.key == other.key);
        let reversed = pair
            .replace("=-", "=")
            .replace(",-", ",")
            .replace("desc", "asc")
            .replace("DESC", "ASC");
        if is_own_order && reversed != pair {
            self.calls_left += 1;
            let (page, _) = self
                .read(&self.target_with(&reversed), self.grid.onward_from(0))
                .await?;
            if page.len() > 1 && page.repeats(sorted) {
                return Err(unusable(format!("the vendor ignores `{}`", name_in(pair))));
            }
        }
        self.mirror.state.heeds_sort = true;
        Ok(())
    }

    /// Call it before the mirror takes `page`, which is in the list's own order.
    pub fn note_unexplained(&mut self, page: &Page) {
        let seen: foldhash::HashMap<u64, _> =
            page.items.iter().map(|item| (item.key, item)).collect();
        for held in self.mirror.items() {
            let Some(item) = seen.get(&held.key).filter(|item| item.bytes != held.bytes) else {
                continue;
            };
            if stamp_of(item, self.changes) > stamp_of(held, self.changes) {
                self.unexplained.push(item.key);
            }
        }
    }

    /// A change that a page has shown may have come just after the query. If a second query lacks it
    /// too, others are being missed as well, so the query reaches back until it finds this one.
    pub async fn explain_changes(&mut self) -> Result<Option<String>, SyncStop> {
        let mut warning = None;
        while !self.unexplained.is_empty() {
            let missed = std::mem::take(&mut self.unexplained);
            self.calls_left += 1;
            let found = self.read_changes().await?;
            let missed: Vec<u64> = missed
                .into_iter()
                .filter(|key| !found.contains(key))
                .collect();
            // A deleted item is in no answer.
            self.repair().await?;
            let still_there = self
                .mirror
                .items()
                .map(|item| item.key)
                .filter(|key| missed.contains(key));
            self.unexplained = still_there.collect();
            if self.unexplained.is_empty() {
                break;
            }
            let reach = &mut self.mirror.state.reach;
            *reach = REACHES
                .into_iter()
                .find(|further| further > reach)
                .ok_or_else(|| unusable("the query for changes misses some"))?;
            warning = Some(format!(
                "The query for changes missed a change, so it now reaches {} further back. The vendor's times may lag or be in another zone: raise `lists.changes.overlap`.",
                Span(*reach)
            ));
        }
        Ok(warning)
    }
}

//! Reads a list by page number or offset. No I/O.
//!
//! The walk races with changes to the list. Say that it has read items 1 to 100, and item 7 is then
//! deleted. Item 101 moves up into the first page, so the second page starts with 102, and 101 is never
//! seen. So a page is taken only with evidence that nothing slipped past, as its [`Guard`] demands:
//!
//! - The page has an *anchor*, which is an item that was taken before. Windows overlap for that purpose.
//! - Where they cannot overlap, the page is *checked*: the page before it is read again, and still ends
//!   where it did.
//! - The list gains items only at its front, and its total has kept still.
//!
//! A page without such evidence is *held*, and the walk *bridges* the gap: it reads further and further
//! back until a page has an anchor, and goes on from there. That needs items with ids.

use super::ending::{self, AfterPage, Fullness};
use super::layout::{PageWindow, Sizes, Unit};
use super::opening::FirstPageFacts;
use super::plan::{Guard, Planner};
use super::state::PositionState;
use super::trail::{Fit, PlacedPage, Trail};
use crate::lists::parse::page::Page;
use crate::lists::walk::collected::Collected;
use crate::lists::walk::verdict::{Continuity, Doubt, End, WalkEvidence};
use std::sync::Arc;

/// A list is given up as unsettled after this many reads for each of its pages, and `SPARE_READS` more.
const READS_PER_PAGE: u64 = 3;
const SPARE_READS: u64 = 8;
const NEXT_IN_TURN: &str = "the list goes on";

pub struct PositionPager {
    state: PositionState,
    /// Why the pager is in that state, for the log.
    reason: &'static str,
    planner: Planner,
    trail: Trail,
    reads: u64,
    /// The wanted page had moved at its first reading, although the page before it had not.
    is_contradicted: bool,
    /// The order is part of the list's meaning.
    is_ordered: bool,
    doubt: Option<Doubt>,
}

impl PositionPager {
    pub fn start(first: Arc<Page>, facts: &FirstPageFacts, collected: &mut Collected) -> Self {
        collected.take(&first, 0);
        let first = PlacedPage {
            window: facts.layout.at(0),
            page: first,
        };
        let mut pager = PositionPager {
            state: PositionState::Advancing,
            reason: NEXT_IN_TURN,
            planner: Planner::new(facts.layout, facts.guard),
            trail: Trail::start(first, facts.layout.unit),
            reads: 1,
            is_contradicted: false,
            is_ordered: facts.is_ordered,
            doubt: None,
        };
        let by_usual_rules = ending::after_page(&pager.trail, &pager.planner, facts.fullness);
        pager.proceed(facts.settled.unwrap_or(by_usual_rules));
        pager
    }

    /// The window to read next, then up to `ahead` that will follow if the list keeps still.
    pub fn wanted(&self, ahead: usize) -> Vec<PageWindow> {
        if matches!(self.state, PositionState::Advancing) {
            return self.planner.upcoming(&self.trail, self.reads, ahead);
        }
        Vec::from_iter(self.state.window(&self.planner.layout, &self.trail))
    }

    pub fn next_window(&self) -> Option<PageWindow> {
        self.wanted(0).pop()
    }

    /// Why the next window is wanted.
    pub fn reason(&self) -> &'static str {
        self.reason
    }

    /// What the next page needs before it is taken.
    pub fn guard(&self) -> &'static str {
        self.planner.guard.name()
    }

    /// Whether a refusal of the wanted page would only confirm the end.
    pub fn expects_no_page(&self) -> bool {
        matches!(
            self.state,
            PositionState::ConfirmingEnd | PositionState::TestingPaging
        )
    }

    /// Takes in the page that was read at [`Self::next_window`]. The error completes "the next page …".
    pub fn accept(
        &mut self,
        window: PageWindow,
        page: Arc<Page>,
        collected: &mut Collected,
    ) -> Result<(), String> {
        self.reads += 1;
        let mut read = PlacedPage { window, page };
        if !matches!(self.state, PositionState::TestingPaging) {
            if !read.starts_list() && read.page.repeats(&self.trail.first) {
                self.on_first_page_again(&read);
                return Ok(());
            }
            if self.planner.learn_sizes(&read, &self.trail, collected) {
                // The vendor gave the page of that number in its own size, which may still be of use.
                let layout = self.planner.layout;
                read.window = layout.at(window.index(Unit::Page) * layout.size);
                self.enter(PositionState::Advancing, "the vendor ignores the page size");
                if self.next_window() != Some(read.window) {
                    return Ok(());
                }
            }
        }
        let pages = self.trail.furthest.div_ceil(self.planner.layout.size);
        if self.planner.guard == Guard::Anchor && self.reads > SPARE_READS + READS_PER_PAGE * pages
        {
            self.give_up(Doubt::Unsettled);
        }
        match std::mem::replace(&mut self.state, PositionState::Advancing) {
            PositionState::Advancing => self.on_next_page(read, collected),
            PositionState::ConfirmingEnd => self.on_page_past_end(read, collected),
            PositionState::Checking { held } => self.on_check(held, read, collected)?,
            PositionState::Bridging { held, reach } => self.on_bridge(held, reach, read, collected),
            PositionState::TestingPaging => self.on_half_page(&read),
            PositionState::RereadingFront(end) => self.on_front(end, &read, collected),
            PositionState::Ended(end) => self.state = PositionState::Ended(end),
        }
        Ok(())
    }

    /// Either this path has no paging and the first page is all, or the vendor ignores the position.
    fn on_first_page_again(&mut self, read: &PlacedPage) {
        let first = &self.trail.first;
        let is_shorter = read.page.len() < first.len();
        let ignores_size = read.page.len() > read.window.size;
        let promises_more =
            first.says_more() || first.total.is_some_and(|total| total > first.len());
        let is_settled = is_shorter || ignores_size || promises_more;
        let can_ask_for_half = self.planner.layout.sizes != Sizes::Fixed && first.len() > 1;
        if can_ask_for_half && !is_settled {
            let reason = "the first page came again, so half a page tests whether the vendor pages";
            return self.enter(PositionState::TestingPaging, reason);
        }
        if is_shorter || !self.trail.last.starts_list() {
            self.give_up(Doubt::IgnoresPaging);
        }
        self.state = PositionState::Ended(End::Unpaged);
    }

    fn on_half_page(&mut self, read: &PlacedPage) {
        let first = &self.trail.first;
        let heeds_only_size = read.page.repeats(first) && read.page.len() < first.len();
        if heeds_only_size {
            self.give_up(Doubt::IgnoresPaging);
        }
        self.state = PositionState::Ended(End::Unpaged);
    }

    /// Takes a page that should follow the last page, or holds it until there is evidence that it does.
    fn on_next_page(&mut self, read: PlacedPage, collected: &mut Collected) {
        let growth = self.trail.growth(&read.page);
        let fit = self.trail.fit(&read, collected);
        let is_unexplained = self.note_movement(fit, growth);
        if let Fit::Overlaps(shared) = fit {
            return self.take(read, shared, collected);
        }
        if self.planner.guard == Guard::GivenUp {
            return self.take_unchecked(read, collected);
        }
        if fit.is_anchored() {
            if is_unexplained && growth == 0 {
                return self.check(read, "the anchor has moved although the total has not");
            }
            return self.take(read, 0, collected);
        }

        let is_trusted = fit == Fit::Adjacent && self.planner.guard == Guard::SteadyTotal;
        let tells_its_end = self.trail.first.says_more() || self.trail.total.is_some();
        let is_missing_too_soon = read.page.missing.is_some() && tells_its_end;
        if is_trusted && !is_missing_too_soon {
            self.take(read, 0, collected);
        } else if read.page.items.is_empty() {
            self.check(
                read,
                "a page was empty, and items may have moved up out of it",
            );
        } else if fit == Fit::Unknown && !self.trail.has_ids {
            self.give_up(Doubt::ChangedWithoutIds);
            self.take_unchecked(read, collected);
        } else if self.trail.has_ids && self.planner.layout.can_span(self.trail.frontier) {
            let items_lost = growth.min(0).unsigned_abs();
            self.back_up(
                read,
                items_lost,
                "a page had no anchor, so the walk reads further back",
            );
        } else {
            self.check(
                read,
                "pages cannot overlap here, so the page before is read again",
            );
        }
    }

    /// Notes what a page's `fit` and its total's `growth` show of changes to the list. Returns whether
    /// more items have entered the part that was read than the total explains.
    fn note_movement(&mut self, fit: Fit, growth: i64) -> bool {
        let shift = match fit {
            Fit::Anchored { shift: Some(shift) } => shift,
            Fit::Anchored { shift: None } => {
                self.trail.has_moved = true;
                0
            }
            Fit::Overlaps(_) | Fit::Adjacent | Fit::Unknown => 0,
        };
        // After a short page, the place at which its last item should be is not known.
        let has_shifted = shift != 0 && !self.trail.last.is_short();
        self.trail.has_moved |= has_shifted;
        if growth != 0 || has_shifted {
            self.note_change();
        }
        let is_unexplained = has_shifted && shift > growth.max(0);
        self.trail.front_is_in_doubt |= is_unexplained;
        is_unexplained
    }

    fn on_page_past_end(&mut self, read: PlacedPage, collected: &mut Collected) {
        // Some vendors answer with the last page for any page that is past it.
        if read.page.items.is_empty() || read.page.repeats(&self.trail.last.page) {
            self.end(End::EmptyPage);
        } else {
            self.on_next_page(read, collected);
        }
    }

    /// `again` is the last page, read once more after `held` came.
    fn on_check(
        &mut self,
        held: PlacedPage,
        again: PlacedPage,
        collected: &mut Collected,
    ) -> Result<(), String> {
        let ends_alike = again.page.last_key() == self.trail.last.page.last_key();
        if !ends_alike || self.trail.growth(&again.page) != 0 {
            self.trail.has_moved = true;
            self.note_change();
            self.on_bridge(held, 0, again, collected);
            return Ok(());
        }
        if self.trail.growth(&held.page) != 0 {
            // The list was not as it is now when `held` was read.
            let reason = "the total moved and came back, so the page is read again";
            self.enter(PositionState::Advancing, reason);
            return Ok(());
        }
        if let Some(status) = held.page.missing {
            let last = &self.trail.last;
            let is_owed = self
                .trail
                .owed()
                .is_some_and(|owed| collected.count() < owed);
            let was_promised = last.page.says_more() || is_owed;
            if was_promised && !last.starts_list() {
                return Err(format!("got {status} from the vendor"));
            }
            self.end(End::EmptyPage);
            return Ok(());
        }
        if !held.page.items.is_empty() && self.trail.fit(&held, collected) != Fit::Adjacent {
            // Pages that are read ahead arrive in any order, so the page gets a second reading first.
            if !self.is_contradicted {
                self.is_contradicted = true;
                let reason =
                    "the page had moved although the page before had not, so it is read again";
                self.enter(PositionState::Advancing, reason);
                return Ok(());
            }
            self.give_up(Doubt::UnstableOrder);
        }
        self.take(held, 0, collected);
        Ok(())
    }

    /// `read` starts `reach` items before the frontier, and should lead from what was taken to `held`.
    fn on_bridge(
        &mut self,
        held: PlacedPage,
        reach: u64,
        read: PlacedPage,
        collected: &mut Collected,
    ) {
        if self.planner.guard == Guard::GivenUp {
            return self.take_unchecked(held, collected);
        }
        if !self.trail.fit(&read, collected).is_anchored() {
            let searched = self.trail.shared_with(read.window) as u64;
            let reason = "an earlier page had no anchor either, so the walk reads further back";
            return self.back_up(held, searched.max(reach * 2), reason);
        }
        self.take(read, 0, collected);
        let goes_on = matches!(
            self.state,
            PositionState::Advancing | PositionState::ConfirmingEnd
        );
        let held_follows = self.trail.fit(&held, collected).is_anchored()
            && held.window.end() > self.trail.frontier;
        if goes_on && held_follows {
            self.take(held, 0, collected);
        }
    }

    fn on_front(&mut self, end: End, read: &PlacedPage, collected: &mut Collected) {
        // If the whole page is new, more items than a page holds may have moved to the front.
        if collected.repeats_in(&read.page) == 0 {
            self.give_up(Doubt::Unsettled);
        }
        collected.take_front(&read.page);
        self.state = PositionState::Ended(end);
    }

    /// Takes a page without evidence. An item without an id is a repeat only by its place.
    fn take_unchecked(&mut self, read: PlacedPage, collected: &mut Collected) {
        let skip = if self.trail.has_ids {
            0
        } else {
            self.trail.shared_with(read.window)
        };
        self.take(read, skip, collected);
    }

    /// Takes the new items of `read`, less its first `skip`, and decides what follows.
    fn take(&mut self, read: PlacedPage, skip: usize, collected: &mut Collected) {
        let count_before = collected.count();
        self.is_contradicted = false;
        if read.starts_list() {
            collected.take_front(&read.page);
            self.trail.front_is_in_doubt = false;
        } else {
            collected.take(&read.page, skip);
        }
        let unit = self.planner.layout.unit;
        let adds_nothing = collected.count() == count_before;
        let stays_behind_frontier = read.is_short() && read.reached() <= self.trail.frontier;
        let is_stalled = unit == Unit::Item && stays_behind_frontier;
        let fullness = if read.is_short() {
            Fullness::Short
        } else {
            Fullness::Full
        };
        self.trail.extend(read, unit);

        let next = ending::after_page(&self.trail, &self.planner, fullness);
        let leads_nowhere = adds_nothing && (is_stalled || self.planner.guard == Guard::GivenUp);
        if next == AfterPage::GoOn && leads_nowhere {
            self.end(End::EmptyPage);
        } else {
            self.proceed(next);
        }
    }

    fn enter(&mut self, state: PositionState, reason: &'static str) {
        self.state = state;
        self.reason = reason;
    }

    fn proceed(&mut self, next: AfterPage) {
        match next {
            AfterPage::GoOn => self.enter(PositionState::Advancing, NEXT_IN_TURN),
            AfterPage::ConfirmEnd(reason) => self.enter(PositionState::ConfirmingEnd, reason),
            AfterPage::End(end) => self.end(end),
        }
    }

    fn check(&mut self, held: PlacedPage, reason: &'static str) {
        self.enter(PositionState::Checking { held }, reason);
    }

    /// Looks for an anchor at least `reach` items before the frontier.
    fn back_up(&mut self, held: PlacedPage, reach: u64, reason: &'static str) {
        self.trail.has_moved = true;
        self.note_change();
        self.planner.note_miss(self.reads);
        let reach = reach.max(self.planner.layout.size / 4).max(1);
        self.enter(PositionState::Bridging { held, reach }, reason);
    }

    fn end(&mut self, end: End) {
        if self.trail.front_is_in_doubt && self.planner.guard != Guard::GivenUp {
            let reason = "items may have moved to the front, so the first page is read again";
            self.enter(PositionState::RereadingFront(end), reason);
        } else {
            self.state = PositionState::Ended(end);
        }
    }

    fn note_change(&mut self) {
        self.trail.has_changed = true;
        if !self.trail.has_ids {
            self.give_up(Doubt::ChangedWithoutIds);
        } else if self.planner.guard == Guard::SteadyTotal {
            self.planner.guard = Guard::Anchor;
        }
    }

    /// The walk goes on without checks, and the list will be `shifted`. The first doubt is the one to be told.
    fn give_up(&mut self, doubt: Doubt) {
        self.doubt.get_or_insert(doubt);
        self.planner.guard = Guard::GivenUp;
    }

    /// The list changed and cannot be repaired. Only a new walk could make it whole.
    pub fn needs_restart(&self) -> bool {
        let trail = &self.trail;
        let total_has_changed = trail.has_changed && trail.total != trail.first.total;
        (total_has_changed && !trail.has_ids) || self.is_out_of_order()
    }

    /// A repair finds every item, but may put an item in a place that it never had.
    fn is_out_of_order(&self) -> bool {
        self.is_ordered && self.trail.has_moved && self.sole_page().is_none()
    }

    /// The page that holds the whole list, if the first page was read again and proved to be that.
    pub fn sole_page(&self) -> Option<&Arc<Page>> {
        let has_ended = matches!(self.state, PositionState::Ended(_));
        let was_read_again = self.trail.has_changed && self.trail.last.starts_list();
        if has_ended && was_read_again {
            Some(&self.trail.last.page)
        } else {
            None
        }
    }

    pub fn total(&self) -> Option<u64> {
        self.trail.trusted_total()
    }

    /// The pages that the list is known to have.
    pub fn pages(&self, collected: &Collected) -> u64 {
        let size = self.planner.layout.size;
        let by_total = self.total().unwrap_or(0).div_ceil(size);
        let is_advancing = matches!(self.state, PositionState::Advancing);
        let goes_on = is_advancing && self.trail.last.page.says_more();
        let by_items = collected.count().div_ceil(size) + u64::from(goes_on);
        // Repairs and empty pages are not pages of the list, but they too must end.
        let by_reads = self.reads.saturating_sub(SPARE_READS) / (READS_PER_PAGE + 1);
        by_total.max(by_items).max(by_reads)
    }

    pub fn calls_left(&self) -> u64 {
        match self.state {
            PositionState::Advancing
            | PositionState::Checking { .. }
            | PositionState::Bridging { .. } => self.planner.calls_left(&self.trail),
            PositionState::ConfirmingEnd
            | PositionState::TestingPaging
            | PositionState::RereadingFront(_) => 1,
            PositionState::Ended(_) => 0,
        }
    }

    /// `None` until the pager has ended.
    pub fn evidence(&self) -> Option<WalkEvidence<'_>> {
        let PositionState::Ended(end) = self.state else {
            return None;
        };
        let continuity = if self.trail.last.starts_list() {
            Continuity::OnePage
        } else if self.planner.guard == Guard::SteadyTotal {
            Continuity::SteadyTotal
        } else {
            Continuity::Anchors
        };
        let mut doubt = self.doubt.clone();
        if self.is_out_of_order() {
            doubt.get_or_insert(Doubt::Moved);
        }
        Some(WalkEvidence {
            end,
            continuity,
            doubt,
            last: &self.trail.last.page,
            owed: self.trail.owed(),
            steady_total: self.trail.steady_total(),
        })
    }
}

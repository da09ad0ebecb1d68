//! Reads a list by page number or offset. An item that leaves an earlier page moves all later ones
//! up, so a page is taken only with evidence that nothing slipped past: it shares an item with what
//! was taken, or the page before it, read again, still ends where it did.

use super::layout::{Layout, Sizes, Unit, Window};
use super::trail::{Fit, Read, Trail};
use crate::lists::parse::page::Page;
use crate::lists::walk::collected::Collected;
use crate::lists::walk::verdict::{Continuity, Doubt, End, Evidence};
use std::sync::Arc;

/// Reads allowed beyond three times the list's pages before it is given up as unsettled.
const SPARE_READS: u64 = 8;
/// Longer lists are estimated, since planning all pages after each one takes quadratic time.
const MAX_PLANNED: u64 = 200;

enum State {
    Advancing,
    /// The last page looked like the end. The one after it should be empty.
    ConfirmingEnd,
    /// Reading the last page again, to see whether `held` follows it.
    Checking {
        held: Read,
    },
    /// Reading `reach` items before the frontier, to find an anchor for `held`.
    Bridging {
        held: Read,
        reach: u64,
    },
    /// A later page was the first one again. Half a page tells whether the vendor pages at all.
    TestingPaging,
    /// Looking for items that moved to the front.
    RereadingFront(End),
    Ended(End),
}

/// What a page needs before it is taken.
#[derive(Clone, Copy, PartialEq)]
enum Guard {
    Anchor,
    /// Only that nothing has changed. The first change ends this.
    SteadyTotal,
    /// Nothing, since the list is in doubt already.
    GivenUp,
}

pub struct Windows {
    state: State,
    layout: Layout,
    guard: Guard,
    first: Arc<Page>,
    trail: Trail,
    reads: u64,
    /// Pages that lacked their anchor, and the read at which the last one came.
    misses: (u64, u64),
    /// The wanted page had moved at its first reading, although the one before it had not.
    is_contradicted: bool,
    /// The order is part of the list's meaning.
    is_ordered: bool,
    /// Items have changed places between the part that was read and the rest.
    has_moved: bool,
    doubt: Option<Doubt>,
}

/// What is known beside the first page itself.
pub struct Opening {
    pub layout: Layout,
    pub overlap: bool,
    pub is_ordered: bool,
    pub is_full: bool,
    /// It is shorter than the page size that is known.
    pub is_short: bool,
    pub is_unpaged: bool,
    /// The length that it claims may only be an echo of the size that was asked for.
    pub claims_full_page: bool,
}

impl Windows {
    pub fn start(first: Arc<Page>, opening: &Opening, collected: &mut Collected) -> Windows {
        let layout = opening.layout;
        let are_plain_values = first.items.iter().all(|item| !item.bytes.starts_with(b"{"));
        let trusts = !opening.overlap || (are_plain_values && !layout.can_overlap());
        collected.take(&first, 0);
        let mut windows = Windows {
            state: State::Advancing,
            layout,
            guard: if trusts {
                Guard::SteadyTotal
            } else {
                Guard::Anchor
            },
            trail: Trail::start(
                Read {
                    window: layout.at(0),
                    page: first.clone(),
                },
                layout.unit,
            ),
            first,
            reads: 1,
            misses: (0, 0),
            is_contradicted: false,
            is_ordered: opening.is_ordered,
            has_moved: false,
            doubt: None,
        };
        let first = &windows.first;
        // The page counts itself as the whole list, whatever it holds.
        let claims_all = first.claimed_len.is_some()
            && first.claimed_len == first.total
            && !opening.claims_full_page;
        windows.state = match first.total {
            _ if first.says_more() && !first.items.is_empty() => State::Advancing,
            _ if opening.is_unpaged => State::Ended(End::Unpaged),
            _ if claims_all && opening.is_short => State::Ended(End::TotalReached),
            Some(total) if total > first.len() => windows.after_page(false, false),
            _ => windows.after_page(opening.is_short, opening.is_full),
        };
        windows
    }

    /// The window to read next, then up to `ahead` that will follow if the list keeps still.
    pub fn wanted(&self, ahead: usize) -> Vec<Window> {
        let frontier = self.trail.frontier;
        let only = match &self.state {
            State::Advancing => {
                let ahead = if self.may_read_ahead() { ahead } else { 0 };
                let spans =
                    |window: &Window| !self.overlaps() || self.layout.can_span(window.end());
                // A page that will be checked must not be read before the one ahead of it.
                let count = 1 + self.plan().take(ahead).take_while(spans).count();
                return self.plan().take(count).collect();
            }
            State::ConfirmingEnd if self.layout.unit == Unit::Item => self.layout.at(frontier),
            State::ConfirmingEnd => Window {
                start: frontier,
                size: self.trail.last.window.size,
            },
            State::Checking { .. } => self.trail.last.window,
            State::Bridging { reach, .. } => {
                self.layout.covering(frontier.saturating_sub(1 + reach))
            }
            State::TestingPaging => Window {
                start: self.first.len().div_ceil(2),
                size: self.first.len().div_ceil(2),
            },
            State::RereadingFront(_) => self.layout.at(0),
            State::Ended(_) => return Vec::new(),
        };
        vec![only]
    }

    fn overlaps(&self) -> bool {
        self.guard == Guard::Anchor && self.layout.can_overlap()
    }

    /// A check counts only for a page that was read between the two reads of the one before.
    fn checks_each_page(&self) -> bool {
        self.guard == Guard::Anchor && !self.layout.can_overlap()
    }

    fn may_read_ahead(&self) -> bool {
        let (misses, latest) = self.misses;
        !self.checks_each_page() && (misses == 0 || self.reads > latest + 3)
    }

    fn plan(&self) -> impl Iterator<Item = Window> {
        let (misses, _) = self.misses;
        let margin = if misses > 1 {
            (misses * 2).min(self.layout.size / 4)
        } else {
            0
        };
        let after = move |frontier: u64| {
            let mut covering = [1 + margin, 1]
                .into_iter()
                .map(|back| self.layout.covering(frontier.saturating_sub(back)));
            let advancing = if self.overlaps() {
                covering.find(|window| window.end() > frontier)
            } else {
                None
            };
            advancing.unwrap_or(self.layout.at(frontier))
        };
        let total = self.trail.trusted_total().unwrap_or(0);
        std::iter::successors(Some(after(self.trail.frontier)), move |window| {
            (window.end() < total).then(|| after(window.end()))
        })
    }

    /// Whether a refusal of the wanted page would only confirm the end.
    pub fn expects_no_page(&self) -> bool {
        matches!(self.state, State::ConfirmingEnd | State::TestingPaging)
    }

    /// Takes in the page read at the first of [`Windows::wanted`]. The error completes "the next page …".
    pub fn accept(
        &mut self,
        window: Window,
        page: Arc<Page>,
        collected: &mut Collected,
    ) -> Result<(), String> {
        self.reads += 1;
        let mut read = Read { window, page };
        let is_testing = matches!(self.state, State::TestingPaging);
        if !is_testing && window.start > 0 && read.page.repeats(&self.first) {
            self.state = self.after_first_page_again(&read);
            return Ok(());
        }
        if !is_testing && self.shows_fixed_size(&read, collected) {
            self.layout.sizes = Sizes::Fixed;
            self.state = State::Advancing;
            read.window = self
                .layout
                .at(window.start / window.size * self.layout.size);
            if self.wanted(0) != [read.window] {
                return Ok(());
            }
        }
        if self.guard == Guard::Anchor
            && self.reads > SPARE_READS + 3 * self.trail.furthest.div_ceil(self.layout.size)
        {
            self.give_up(Doubt::Unsettled);
        }
        match std::mem::replace(&mut self.state, State::Advancing) {
            State::Advancing => self.consider(read, collected),
            State::ConfirmingEnd => self.confirm_end(read, collected),
            State::Checking { held } => self.check(held, read, collected)?,
            State::Bridging { held, reach } => self.bridge(held, reach, read, collected),
            State::TestingPaging => {
                let heeds_only_size =
                    read.page.repeats(&self.first) && read.page.len() < self.first.len();
                self.end_unpaged(heeds_only_size);
            }
            State::RereadingFront(end) => {
                if collected.repeats_in(&read.page) == 0 {
                    self.give_up(Doubt::Unsettled);
                }
                collected.take_front(&read.page);
                self.state = State::Ended(end);
            }
            ended @ State::Ended(_) => self.state = ended,
        }
        Ok(())
    }

    fn after_first_page_again(&mut self, read: &Read) -> State {
        let is_shorter = read.page.len() < self.first.len();
        let ignores_size = read.page.len() > read.window.size;
        let may_test = self.layout.sizes != Sizes::Fixed && self.first.len() > 1;
        let promises_more = self.first.says_more()
            || self
                .first
                .total
                .is_some_and(|total| total > self.first.len());
        if may_test && !is_shorter && !ignores_size && !promises_more {
            return State::TestingPaging;
        }
        self.end_unpaged(is_shorter || self.trail.last.window.start > 0);
        State::Ended(End::Unpaged)
    }

    fn end_unpaged(&mut self, is_in_doubt: bool) {
        if is_in_doubt {
            self.give_up(Doubt::IgnoresPaging);
        }
        self.state = State::Ended(End::Unpaged);
    }

    /// Learns from a numbered page of an unusual size whether the vendor heeds sizes.
    fn shows_fixed_size(&mut self, read: &Read, collected: &Collected) -> bool {
        let Read { window, page } = read;
        if self.layout.unit == Unit::Item
            || self.layout.sizes == Sizes::Fixed
            || window.size == self.layout.size
        {
            return false;
        }
        let fits = !matches!(self.trail.fit(read, collected), Fit::Unknown);
        let is_heeded = fits
            || page.size == Some(window.size)
            || (self.trail.has_ids && page.len() == window.size);
        if page.len() > window.size {
            return true;
        }
        if is_heeded {
            self.layout.sizes = Sizes::Variable;
        }
        self.layout.sizes == Sizes::Untried && !page.items.is_empty()
    }

    fn give_up(&mut self, doubt: Doubt) {
        self.doubt.get_or_insert(doubt);
        self.guard = Guard::GivenUp;
    }

    fn note_change(&mut self) {
        self.trail.changed = true;
        if !self.trail.has_ids {
            self.give_up(Doubt::ChangedWithoutIds);
        } else if self.guard == Guard::SteadyTotal {
            self.guard = Guard::Anchor;
        }
    }

    fn consider(&mut self, read: Read, collected: &mut Collected) {
        let growth = self.trail.growth(&read.page);
        let fit = self.trail.fit(&read, collected);
        let shift = if let Fit::Anchored { shift } = fit {
            shift
        } else {
            Some(0)
        };
        let has_shifted = !self.trail.last.is_short() && shift.is_some_and(|shift| shift != 0);
        self.has_moved |= has_shifted || shift.is_none();
        if growth != 0 || has_shifted {
            self.note_change();
        }
        let moved_unexplained = has_shifted && shift.is_some_and(|shift| shift > growth.max(0));
        self.trail.may_have_moved |= moved_unexplained;
        let is_expected_end =
            read.page.missing.is_none() || (!self.first.says_more() && self.trail.total.is_none());
        match fit {
            Fit::Overlaps(shared) => self.take(read, shared, collected),
            _ if self.guard == Guard::GivenUp => self.take_unchecked(read, collected),
            Fit::Anchored { .. } if moved_unexplained && growth == 0 => {
                self.state = State::Checking { held: read }
            }
            Fit::Anchored { .. } => self.take(read, 0, collected),
            Fit::Adjacent if self.guard == Guard::SteadyTotal && is_expected_end => {
                self.take(read, 0, collected)
            }
            _ if read.page.items.is_empty() => self.state = State::Checking { held: read },
            Fit::Unknown if !self.trail.has_ids => {
                self.give_up(Doubt::ChangedWithoutIds);
                self.take_unchecked(read, collected);
            }
            _ if !self.layout.can_span(self.trail.frontier) || !self.trail.has_ids => {
                self.state = State::Checking { held: read }
            }
            _ => self.back_up(read, growth.min(0).unsigned_abs()),
        }
    }

    fn back_up(&mut self, held: Read, reach: u64) {
        self.has_moved = true;
        self.note_change();
        self.misses = (self.misses.0 + 1, self.reads);
        self.state = State::Bridging {
            held,
            reach: reach.max(self.layout.size / 4).max(1),
        };
    }

    fn confirm_end(&mut self, read: Read, collected: &mut Collected) {
        // Some vendors answer with the last page for any that is past it.
        if read.page.items.is_empty() || read.page.repeats(&self.trail.last.page) {
            self.state = self.ending(End::EmptyPage);
        } else {
            self.consider(read, collected);
        }
    }

    fn check(&mut self, held: Read, again: Read, collected: &mut Collected) -> Result<(), String> {
        let has_kept_still = again.page.last_key() == self.trail.last.page.last_key()
            && self.trail.growth(&again.page) == 0;
        if !has_kept_still {
            self.has_moved = true;
            self.note_change();
            self.bridge(held, 0, again, collected);
            return Ok(());
        }
        // The total moved and came back, so the list was not as it is now when `held` was read.
        if self.trail.growth(&held.page) != 0 {
            return Ok(());
        }
        if let Some(status) = held.page.missing {
            let promised = self.trail.last.page.says_more()
                || self
                    .trail
                    .owed()
                    .is_some_and(|total| collected.count() < total);
            if promised && self.trail.last.window.start > 0 {
                return Err(format!("got {status} from the vendor"));
            }
            self.state = self.ending(End::EmptyPage);
            return Ok(());
        }
        if !held.page.items.is_empty() && !matches!(self.trail.fit(&held, collected), Fit::Adjacent)
        {
            // Pages that are read ahead arrive in any order, so the page gets a second reading first.
            if !self.is_contradicted {
                self.is_contradicted = true;
                return Ok(());
            }
            self.give_up(Doubt::UnstableOrder);
        }
        self.take(held, 0, collected);
        Ok(())
    }

    fn bridge(&mut self, held: Read, reach: u64, read: Read, collected: &mut Collected) {
        if self.guard == Guard::GivenUp {
            return self.take_unchecked(held, collected);
        }
        if !matches!(self.trail.fit(&read, collected), Fit::Anchored { .. }) {
            return self.back_up(
                held,
                (reach * 2).max(self.trail.frontier.saturating_sub(read.window.start)),
            );
        }
        self.take(read, 0, collected);
        let is_open = matches!(self.state, State::Advancing | State::ConfirmingEnd);
        let is_anchored = matches!(self.trail.fit(&held, collected), Fit::Anchored { .. });
        if is_open && is_anchored && held.window.end() > self.trail.frontier {
            self.take(held, 0, collected);
        }
    }

    /// An item without an id is a repeat only by its place.
    fn take_unchecked(&mut self, read: Read, collected: &mut Collected) {
        let shared = if self.trail.has_ids {
            0
        } else {
            self.trail.frontier.saturating_sub(read.window.start)
        };
        self.take(read, shared as usize, collected);
    }

    fn take(&mut self, read: Read, skip: usize, collected: &mut Collected) {
        let before = collected.count();
        self.is_contradicted = false;
        if read.window.start == 0 {
            collected.take_front(&read.page);
            self.trail.may_have_moved = false;
        } else {
            collected.take(&read.page, skip);
        }
        let adds_nothing = collected.count() == before;
        let is_short = read.is_short();
        let is_stalled =
            self.layout.unit == Unit::Item && is_short && read.reached() <= self.trail.frontier;
        self.trail.extend(read, self.layout.unit);
        self.state = match self.after_page(is_short, !is_short) {
            State::Advancing if adds_nothing && (is_stalled || self.guard == Guard::GivenUp) => {
                self.ending(End::EmptyPage)
            }
            state => state,
        };
    }

    /// A short page alone ends nothing, and neither does a total that a full page just reaches.
    fn after_page(&self, is_short: bool, is_full: bool) -> State {
        let last = &self.trail.last;
        let total = self.trail.trusted_total();
        let unmet = total.is_some_and(|total| last.reached() < total);
        // The first page showed how the vendor says that there is more, and this one does not say it.
        let says_end =
            last.page.more == Some(false) || (self.first.says_more() && !last.page.says_more());
        let is_linked = last.page.next.is_some();
        match total {
            _ if last.page.items.is_empty() && !(is_linked && last.page.says_more()) => {
                self.ending(End::EmptyPage)
            }
            _ if is_linked && last.page.says_more() => State::Advancing,
            _ if self.first.next.is_some() || (says_end && !unmet) => self.ending(End::LastPage),
            Some(total) if last.reached() == total && !last.page.says_more() && !is_full => {
                self.ending(End::TotalReached)
            }
            Some(total) if last.reached() == total && !last.page.says_more() => {
                State::ConfirmingEnd
            }
            _ if is_short && (self.layout.unit == Unit::Page || !self.overlaps()) => {
                State::ConfirmingEnd
            }
            _ => State::Advancing,
        }
    }

    fn ending(&self, end: End) -> State {
        let must_look = self.trail.may_have_moved && self.guard != Guard::GivenUp;
        if must_look {
            State::RereadingFront(end)
        } else {
            State::Ended(end)
        }
    }

    /// The list changed and cannot be repaired. Only a new walk could make it whole.
    pub fn needs_restart(&self) -> bool {
        let lacks_ids =
            self.trail.changed && !self.trail.has_ids && self.trail.total != self.first.total;
        lacks_ids || self.is_out_of_order()
    }

    /// A repair finds every item, but may put one in a place that it never had.
    fn is_out_of_order(&self) -> bool {
        self.is_ordered && self.has_moved && self.sole_page().is_none()
    }

    /// The page that holds the whole list, if the first one was read again and proved to be that.
    pub fn sole_page(&self) -> Option<&Arc<Page>> {
        let last = &self.trail.last;
        let is_sole =
            self.trail.changed && last.window.start == 0 && matches!(self.state, State::Ended(_));
        is_sole.then_some(&last.page)
    }

    pub fn total(&self) -> Option<u64> {
        self.trail.trusted_total()
    }

    pub fn pages(&self, collected: &Collected) -> u64 {
        let size = self.layout.size;
        let goes_on = matches!(self.state, State::Advancing) && self.trail.last.page.says_more();
        let seen = collected.count().div_ceil(size) + u64::from(goes_on);
        // Repairs and empty pages are not pages of the list, but they too must end.
        let by_reads = self.reads.saturating_sub(SPARE_READS) / 4;
        self.total()
            .map_or(0, |total| total.div_ceil(size))
            .max(seen)
            .max(by_reads)
    }

    pub fn calls_left(&self) -> u64 {
        if !matches!(
            self.state,
            State::Advancing | State::Checking { .. } | State::Bridging { .. }
        ) {
            return self.wanted(0).len() as u64;
        }
        let unread = self
            .total()
            .unwrap_or(0)
            .saturating_sub(self.trail.frontier)
            .div_ceil(self.layout.size);
        let planned = if unread > MAX_PLANNED {
            unread + unread / 5
        } else {
            self.plan().count() as u64
        };
        let ends_on_total =
            unread <= MAX_PLANNED && self.plan().last().map(Window::end) == self.total();
        let confirmations = u64::from(ends_on_total && !self.first.says_more());
        confirmations
            + if self.checks_each_page() {
                planned * 2
            } else {
                planned
            }
    }

    pub fn evidence(&self) -> Option<Evidence<'_>> {
        let State::Ended(end) = self.state else {
            return None;
        };
        let continuity = match self.guard {
            _ if self.trail.last.window.start == 0 => Continuity::OnePage,
            Guard::SteadyTotal => Continuity::SteadyTotal,
            Guard::Anchor | Guard::GivenUp => Continuity::Anchors,
        };
        Some(Evidence {
            end,
            continuity,
            doubt: self
                .doubt
                .clone()
                .or(self.is_out_of_order().then_some(Doubt::Moved)),
            last: &self.trail.last.page,
            owed: self.trail.owed(),
            steady_total: self
                .total()
                .filter(|total| self.first.total == Some(*total)),
        })
    }
}

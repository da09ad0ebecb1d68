//! The windows that cover the rest of a list if it keeps still, and how many calls they take. No I/O.

use super::layout::{Layout, PageWindow, Sizes, Unit};
use super::trail::{Fit, PlacedPage, Trail};
use crate::lists::walk::collected::Collected;

/// Longer lists are estimated, since planning all pages after each page takes quadratic time.
const MAX_PLANNED: u64 = 200;
/// For this many reads after a page has lacked its anchor, no page is read ahead. The list is moving,
/// so such pages would probably be wasted.
const READS_AFTER_MISS: u64 = 3;

/// What has to show that no item slipped past, before a page is taken.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Guard {
    /// The page shares an item with what was taken, or the page before it still ends where it did.
    Anchor,
    /// The total has not changed. The first change turns this into `Anchor`.
    SteadyTotal,
    /// Nothing, since the list is in doubt already.
    GivenUp,
}

pub struct Planner {
    pub layout: Layout,
    pub guard: Guard,
    /// How many pages have lacked their anchor.
    misses: u64,
    /// The number of the read that brought the latest of those pages.
    last_miss: u64,
}

impl Guard {
    /// For the log.
    pub fn name(self) -> &'static str {
        match self {
            Guard::Anchor => "anchor",
            Guard::SteadyTotal => "steady total",
            Guard::GivenUp => "given up",
        }
    }
}

impl Planner {
    pub fn new(layout: Layout, guard: Guard) -> Planner {
        Planner {
            layout,
            guard,
            misses: 0,
            last_miss: 0,
        }
    }

    /// Notes that the page of read number `read` lacked its anchor.
    pub fn note_miss(&mut self, read: u64) {
        self.misses += 1;
        self.last_miss = read;
    }

    /// Learns from a numbered page of an unusual size whether the vendor heeds sizes. Returns true if
    /// this page is the one to show that the vendor does not.
    pub fn learn_sizes(&mut self, read: &PlacedPage, trail: &Trail, collected: &Collected) -> bool {
        let PlacedPage { window, page } = read;
        let layout = &mut self.layout;
        let may_vary = layout.unit == Unit::Page && layout.sizes != Sizes::Fixed;
        if !may_vary || window.size == layout.size {
            return false;
        }
        let fits = trail.fit(read, collected) != Fit::Unknown;
        let echoes_size = page.size == Some(window.size);
        let has_size = trail.has_ids && page.len() == window.size;
        if page.len() > window.size {
            layout.sizes = Sizes::Fixed;
        } else if fits || echoes_size || has_size {
            layout.sizes = Sizes::Variable;
        } else if layout.sizes == Sizes::Untried && !page.items.is_empty() {
            layout.sizes = Sizes::Fixed;
        }
        layout.sizes == Sizes::Fixed
    }

    /// Whether each window starts inside the window before it.
    pub fn overlaps(&self) -> bool {
        self.guard == Guard::Anchor && self.layout.can_overlap()
    }

    /// Whether each page is checked by reading the page before it again.
    fn checks_each_page(&self) -> bool {
        self.guard == Guard::Anchor && !self.layout.can_overlap()
    }

    /// The next window, then up to `ahead` more that may be read at the same time. `reads` pages have come.
    ///
    /// A check counts only for a page that was read between the two reads of the page before it. So a
    /// page that will be checked is never read ahead.
    pub fn upcoming(&self, trail: &Trail, reads: u64, ahead: usize) -> Vec<PageWindow> {
        let has_missed_lately = self.misses > 0 && reads <= self.last_miss + READS_AFTER_MISS;
        let ahead = if self.checks_each_page() || has_missed_lately {
            0
        } else {
            ahead
        };
        let next_needs_no_check =
            |window: &PageWindow| !self.overlaps() || self.layout.can_span(window.end());
        let read_ahead = self
            .windows(trail)
            .take(ahead)
            .take_while(next_needs_no_check)
            .count();
        self.windows(trail).take(1 + read_ahead).collect()
    }

    /// The windows from the frontier to the total. Without a total, only the first is known.
    fn windows(&self, trail: &Trail) -> impl Iterator<Item = PageWindow> {
        let total = trail.trusted_total().unwrap_or(0);
        let first = self.window_after(trail.frontier);
        std::iter::successors(Some(first), move |window| {
            if window.end() < total {
                Some(self.window_after(window.end()))
            } else {
                None
            }
        })
    }

    /// The window that goes on from `frontier`, and shares items with what is before it if that is wanted.
    fn window_after(&self, frontier: u64) -> PageWindow {
        if self.overlaps() {
            for shared in [1 + self.margin(), 1] {
                let window = self.layout.covering(frontier.saturating_sub(shared));
                if window.end() > frontier {
                    return window;
                }
            }
        }
        self.layout.at(frontier)
    }

    /// How many more items the windows share in a list that keeps moving. That is cheaper than repairs.
    fn margin(&self) -> u64 {
        if self.misses > 1 {
            (self.misses * 2).min(self.layout.size / 4)
        } else {
            0
        }
    }

    /// The calls from the frontier to the end, with the checks and the call that confirms the end.
    pub fn calls_left(&self, trail: &Trail) -> u64 {
        let calls_per_page = if self.checks_each_page() { 2 } else { 1 };
        let total = trail.trusted_total();
        let unread_items = total.unwrap_or(0).saturating_sub(trail.frontier);
        let unread_pages = unread_items.div_ceil(self.layout.size);
        if unread_pages > MAX_PLANNED {
            // Overlap takes up to a fifth more pages.
            return calls_per_page * (unread_pages + unread_pages / 5);
        }
        let pages = self.windows(trail).count() as u64;
        let ends_on_total = self.windows(trail).last().map(PageWindow::end) == total;
        let confirms_end = ends_on_total && !trail.first.says_more();
        calls_per_page * pages + u64::from(confirms_end)
    }
}

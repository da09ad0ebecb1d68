//! Which stretches of a list a vendor lets one ask for. No I/O.

use std::ops::RangeInclusive;

/// Below this size, numbered pages that overlap advance so little that reading each page twice costs no more.
const MIN_VARIED_SIZE: u64 = 8;
/// How many page sizes are tried in the search for the page that reaches furthest.
const SIZES_TRIED: u64 = 500;

/// `size` items from position `start`. For a numbered page, `start` is a multiple of `size`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PageWindow {
    pub start: u64,
    pub size: u64,
}

/// What the position parameter counts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unit {
    Item,
    Page,
}

/// Whether the vendor heeds the page size that it is asked for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sizes {
    Untried,
    Variable,
    Fixed,
}

#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub unit: Unit,
    pub sizes: Sizes,
    /// The largest page that the vendor is known to give.
    pub size: u64,
}

impl PageWindow {
    /// The page of `size` items that holds `position`. An offset can start right there.
    pub fn holding(position: u64, size: u64, unit: Unit) -> PageWindow {
        let start = match unit {
            Unit::Page => position / size * size,
            Unit::Item => position,
        };
        PageWindow { start, size }
    }

    /// Of the pages that hold `position` and have one of `sizes`, the page that reaches furthest.
    pub fn furthest(position: u64, sizes: RangeInclusive<u64>, unit: Unit) -> Option<PageWindow> {
        sizes
            .map(|size| PageWindow::holding(position, size, unit))
            .max_by_key(|window| window.end())
    }

    /// The position after its last item.
    pub fn end(self) -> u64 {
        self.start + self.size
    }

    /// How many pages or items stand before it.
    pub fn index(self, unit: Unit) -> u64 {
        match unit {
            Unit::Page => self.start / self.size,
            Unit::Item => self.start,
        }
    }
}

impl Layout {
    /// The layout that a first page of `first_len` items shows. A first page that is shorter than was
    /// asked for may have been clamped, so its length is the size from then on.
    pub fn after_first_page(first_len: u64, unit: Unit, has_size_param: bool) -> Layout {
        let sizes = if has_size_param {
            Sizes::Untried
        } else {
            Sizes::Fixed
        };
        Layout {
            unit,
            sizes,
            size: first_len.max(1),
        }
    }

    /// Whether pages can be made to share items and still advance.
    pub fn can_overlap(&self) -> bool {
        match self.unit {
            Unit::Item => self.size > 2,
            Unit::Page => self.sizes != Sizes::Fixed && self.size >= MIN_VARIED_SIZE,
        }
    }

    /// Whether some window holds the items on both sides of `position`. At a few places, numbered
    /// pages of every size end together.
    pub fn can_span(&self, position: u64) -> bool {
        self.can_overlap() && self.covering(position.saturating_sub(1)).end() > position
    }

    /// The full-sized window that holds `position`.
    pub fn at(&self, position: u64) -> PageWindow {
        PageWindow::holding(position, self.size, self.unit)
    }

    /// The window that holds `position` and reaches furthest. Numbered pages can overlap only by
    /// differing in size, and choosing the furthest at each step takes the fewest calls in all.
    pub fn covering(&self, position: u64) -> PageWindow {
        if self.unit == Unit::Item || !self.can_overlap() {
            return self.at(position);
        }
        let half = self.size.div_ceil(2);
        let smallest = half.max(self.size.saturating_sub(SIZES_TRIED));
        PageWindow::furthest(position, smallest..=self.size, self.unit).unwrap_or(self.at(position))
    }
}

//! Which stretches of a list a vendor lets one ask for.

/// Below this, numbered pages of varied size advance so little that reading each twice is no dearer.
const MIN_VARIED_SIZE: u64 = 8;
/// How many page sizes are tried in the search for the one that reaches furthest.
const SIZES_TRIED: u64 = 500;

/// `size` items from position `start`. For a numbered page, `start` is a multiple of `size`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Window {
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

impl Window {
    pub fn end(self) -> u64 {
        self.start + self.size
    }
}

impl Layout {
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
    pub fn at(&self, position: u64) -> Window {
        let start = if self.unit == Unit::Page {
            position / self.size * self.size
        } else {
            position
        };
        Window {
            start,
            size: self.size,
        }
    }

    /// The window that holds `position` and reaches furthest. Numbered pages can overlap only by
    /// differing in size, and choosing so at each step takes the fewest calls in all.
    pub fn covering(&self, position: u64) -> Window {
        if self.unit == Unit::Item || !self.can_overlap() {
            return self.at(position);
        }
        let sizes = self
            .size
            .div_ceil(2)
            .max(self.size.saturating_sub(SIZES_TRIED))..=self.size;
        let windows = sizes.map(|size| Window {
            start: position / size * size,
            size,
        });
        windows
            .max_by_key(|window| window.end())
            .unwrap_or(self.at(position))
    }
}

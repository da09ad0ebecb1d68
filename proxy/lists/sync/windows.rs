//! Which page to read to find where our copy and the vendor's list differ. No I/O.

use super::mirror::Mirror;
use bytes::Bytes;

/// The items from `start`, as one page.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Window {
    pub start: u64,
    pub size: u64,
}

/// The pages that a vendor can give.
#[derive(Clone, Copy)]
pub struct Grid {
    pub largest: u64,
    /// A numbered page starts at a multiple of its size.
    pub is_numbered: bool,
}

/// Items that were seen in this refresh, each with its position in the vendor's list.
#[derive(Clone, Default)]
pub struct Landmarks(Vec<(u64, Bytes)>);

impl Grid {
    /// Of the pages that hold `position`, the one that reaches furthest.
    pub fn onward_from(self, position: u64) -> Window {
        let window = |size: u64| Window {
            start: if self.is_numbered {
                position / size * size
            } else {
                position
            },
            size,
        };
        let sizes = self.largest.div_ceil(2)..=self.largest;
        sizes
            .map(window)
            .max_by_key(|window| window.start + window.size)
            .unwrap_or(window(1))
    }

    /// A page that holds both positions, or else the one halfway.
    fn between(self, low: u64, high: u64) -> Window {
        let whole = self.onward_from(low);
        if whole.start + whole.size > high {
            return whole;
        }
        Window {
            start: low.midpoint(high) / self.largest * self.largest,
            size: self.largest,
        }
    }
}

impl Landmarks {
    pub fn note(&mut self, start: u64, first: Bytes, end: u64, last: Bytes) {
        self.0
            .retain(|(position, _)| !(start..=end).contains(position));
        self.0.extend([(start, first), (end, last)]);
        self.0.sort_by_key(|(position, _)| *position);
    }

    /// Where each landmark stands in our copy.
    pub fn places_in(&self, mirror: &Mirror) -> Vec<usize> {
        self.0
            .iter()
            .map(|(_, item)| mirror.position(item))
            .collect()
    }

    /// Our copy has gained the items that the vendor's list has. So each landmark has moved as far there
    /// as it has here, from its place in `before`.
    pub fn follow(&mut self, before: &[usize], mirror: &Mirror) {
        for ((position, item), before) in self.0.iter_mut().zip(before) {
            *position += mirror.position(item).saturating_sub(*before) as u64;
        }
    }

    /// Bisects: between two landmarks whose positions in our copy are off by different amounts, an item has come or gone.
    pub fn next_to_read(&self, mirror: &Mirror, total: u64, grid: Grid) -> Option<Window> {
        let seen = self
            .0
            .iter()
            .map(|(position, item)| (*position, mirror.position(item) as i64 - *position as i64));
        let end = (
            total.saturating_sub(1),
            mirror.count() as i64 - total as i64,
        );
        let drifts: Vec<(u64, i64)> = [(0, 0)].into_iter().chain(seen).chain([end]).collect();
        let pair = drifts.windows(2).find(|pair| pair[0].1 != pair[1].1)?;
        Some(grid.between(pair[0].0, pair[1].0))
    }
}

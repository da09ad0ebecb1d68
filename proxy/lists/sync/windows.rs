//! Which page to read to find where the mirror and the vendor's list differ. No I/O.

use super::mirror::Mirror;
use crate::lists::parse::page::Item;
use crate::lists::walk::pager::{PageWindow, Unit};
use bytes::Bytes;

/// The pages that a vendor can give.
#[derive(Clone, Copy)]
pub struct Grid {
    /// The size of the largest page.
    pub largest: u64,
    pub unit: Unit,
}

/// An item that was seen in this refresh, with its position in the vendor's list.
#[derive(Clone)]
struct Landmark {
    position: u64,
    item: Bytes,
}

/// In the order of their positions.
#[derive(Clone, Default)]
pub struct Landmarks(Vec<Landmark>);

/// The mirror has `surplus` more items than the vendor's list up to `position`.
struct Drift {
    position: u64,
    surplus: i64,
}

impl Grid {
    /// Of the pages that hold `position`, the page that reaches furthest.
    pub fn onward_from(self, position: u64) -> PageWindow {
        let sizes = self.largest.div_ceil(2)..=self.largest;
        PageWindow::furthest(position, sizes, self.unit)
            .unwrap_or(PageWindow::holding(position, 1, self.unit))
    }

    /// A page that holds both positions, or else the page halfway between them.
    fn between(self, low: u64, high: u64) -> PageWindow {
        let from_low = self.onward_from(low);
        if from_low.end() > high {
            return from_low;
        }
        PageWindow::holding(low.midpoint(high), self.largest, Unit::Page)
    }
}

impl Landmarks {
    /// Notes the first and last of `items`, which were seen from position `start` on.
    pub fn note(&mut self, start: u64, items: &[Item]) {
        let (Some(first), Some(last)) = (items.first(), items.last()) else {
            return;
        };
        let end = start + items.len() as u64 - 1;
        self.0
            .retain(|landmark| !(start..=end).contains(&landmark.position));
        for (position, item) in [(start, first), (end, last)] {
            let item = item.bytes.clone();
            self.0.push(Landmark { position, item });
        }
        self.0.sort_by_key(|landmark| landmark.position);
    }

    /// Where each landmark stands in the mirror.
    pub fn places_in(&self, mirror: &Mirror) -> Vec<usize> {
        let place = |landmark: &Landmark| mirror.position(&landmark.item);
        self.0.iter().map(place).collect()
    }

    /// For a mirror that has gained the same items as the vendor's list. Each landmark has then moved as
    /// far in the vendor's list as it has in the mirror, from its place in `before`.
    pub fn follow(&mut self, before: &[usize], mirror: &Mirror) {
        for (landmark, before) in self.0.iter_mut().zip(before) {
            let moved = mirror.position(&landmark.item).saturating_sub(*before);
            landmark.position += moved as u64;
        }
    }

    /// The next page of a binary search. Between two landmarks whose places in the mirror are off by
    /// different amounts, an item has come or gone. The two ends of the list count as landmarks too.
    /// `None` if the mirror agrees with `total` and with every landmark.
    pub fn next_to_read(&self, mirror: &Mirror, total: u64, grid: Grid) -> Option<PageWindow> {
        let mut drifts = vec![Drift {
            position: 0,
            surplus: 0,
        }];
        drifts.extend(self.0.iter().map(|landmark| Drift {
            position: landmark.position,
            surplus: mirror.position(&landmark.item) as i64 - landmark.position as i64,
        }));
        drifts.push(Drift {
            position: total.saturating_sub(1),
            surplus: mirror.count() as i64 - total as i64,
        });
        let mut neighbours = drifts.iter().zip(&drifts[1..]);
        let (low, high) = neighbours.find(|(low, high)| low.surplus != high.surplus)?;
        Some(grid.between(low.position, high.position))
    }
}

//! The states of a walk by position, and the window that each of them reads. No I/O.
//!
//! A walk is `Advancing` while the list keeps still. A page without evidence leads through `Checking` or
//! `Bridging`, or both, and back. The end may lead through `ConfirmingEnd` and `RereadingFront`.

use super::layout::{Layout, PageWindow, Unit};
use super::trail::{PlacedPage, Trail};
use crate::lists::walk::verdict::End;

pub enum PositionState {
    /// Reading the windows that the planner gives.
    Advancing,
    /// The last page looked like the end. The page after it should be empty.
    ConfirmingEnd,
    /// Reading the last page again, to see whether `held` follows it.
    Checking {
        held: PlacedPage,
    },
    /// Reading `reach` items before the frontier, to find an anchor for `held`.
    Bridging {
        held: PlacedPage,
        reach: u64,
    },
    /// A later page was the first page again. Half a page tells whether the vendor pages at all.
    TestingPaging,
    /// Looking for items that moved to the front.
    RereadingFront(End),
    Ended(End),
}

impl PositionState {
    /// The one window that this state reads. `None` for `Advancing`, whose windows are planned, and for `Ended`.
    pub fn window(&self, layout: &Layout, trail: &Trail) -> Option<PageWindow> {
        let frontier = trail.frontier;
        let window = match self {
            PositionState::Advancing | PositionState::Ended(_) => return None,
            PositionState::ConfirmingEnd => match layout.unit {
                Unit::Item => layout.at(frontier),
                // Only a page of the last page's size is sure to start at the frontier.
                Unit::Page => PageWindow {
                    start: frontier,
                    size: trail.last.window.size,
                },
            },
            PositionState::Checking { .. } => trail.last.window,
            PositionState::Bridging { reach, .. } => {
                layout.covering(frontier.saturating_sub(1 + reach))
            }
            PositionState::TestingPaging => {
                let half = trail.first.len().div_ceil(2);
                PageWindow {
                    start: half,
                    size: half,
                }
            }
            PositionState::RereadingFront(_) => layout.at(0),
        };
        Some(window)
    }
}

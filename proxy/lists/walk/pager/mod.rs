//! Decides which page to read next, and when the list has ended. No I/O.
//!
//! There are two pagers. An opaque link or cursor holds its place when the list changes, so
//! [`CursorPager`] only has to follow it. A page number or an offset does not, so [`PositionPager`]
//! has to show for each page that no item slipped past.
//!
//! | File | Job |
//! |---|---|
//! | `cursor.rs` | The pager for opaque links and cursors |
//! | `position.rs` | The pager for page numbers and offsets: what it does with each page |
//! | `state.rs` | That pager's states, and the window that each of them reads |
//! | `opening.rs` | What the first page and the config say about how to go on |
//! | `layout.rs` | The windows that a vendor lets one ask for |
//! | `plan.rs` | The windows that cover the rest of the list, and how many calls they take |
//! | `trail.rs` | How far the walk has come, and how a new page fits on to that |
//! | `ending.rs` | Whether the page that was just taken ends the list |

mod cursor;
mod ending;
mod layout;
mod opening;
mod plan;
mod position;
mod state;
mod trail;

pub use cursor::{CursorPager, LOOP};
pub use layout::{Layout, PageWindow, Unit};
pub use opening::{FirstPageFacts, wants_overlap};
pub use position::PositionPager;

use super::collected::Collected;
use super::verdict::WalkEvidence;

pub enum Pager {
    Cursor(CursorPager),
    Position(PositionPager),
}

impl Pager {
    /// The pages that the list is known to have.
    pub fn pages(&self, collected: &Collected) -> u64 {
        match self {
            Pager::Cursor(pager) => pager.pages(),
            Pager::Position(pager) => pager.pages(collected),
        }
    }

    /// The calls that the rest takes if the list keeps still. Without a total, only the next call is known.
    pub fn calls_left(&self, collected: &Collected) -> u64 {
        match self {
            Pager::Cursor(pager) => pager.calls_left(collected),
            Pager::Position(pager) => pager.calls_left(),
        }
    }

    pub fn total(&self) -> Option<u64> {
        match self {
            Pager::Cursor(pager) => pager.total(),
            Pager::Position(pager) => pager.total(),
        }
    }

    /// `None` until the pager has ended.
    pub fn evidence(&self) -> Option<WalkEvidence<'_>> {
        match self {
            Pager::Cursor(pager) => pager.evidence(),
            Pager::Position(pager) => pager.evidence(),
        }
    }
}

//! What to read next: one pager for opaque cursors, and one for page numbers and offsets. No I/O.

mod cursor;
mod layout;
mod position;
mod trail;

pub use cursor::{Chain, LOOP};
pub use layout::{Layout, Sizes, Unit, Window};
pub use position::{Opening, Windows};

use super::collected::Collected;
use super::verdict::Evidence;

pub enum Pager {
    Chain(Chain),
    Windows(Windows),
}

impl Pager {
    /// The pages that the list is known to have.
    pub fn pages(&self, collected: &Collected) -> u64 {
        match self {
            Pager::Chain(cursor) => chain.pages(),
            Pager::Windows(windows) => windows.pages(collected),
        }
    }

    /// The calls that the rest takes if the list keeps still. Without a total, only the next one is known.
    pub fn calls_left(&self, collected: &Collected) -> u64 {
        match self {
            Pager::Chain(cursor) => chain.calls_left(collected),
            Pager::Windows(windows) => windows.calls_left(),
        }
    }

    pub fn total(&self) -> Option<u64> {
        match self {
            Pager::Chain(cursor) => chain.total(),
            Pager::Windows(windows) => windows.total(),
        }
    }

    /// `None` until the pager has ended.
    pub fn evidence(&self) -> Option<Evidence<'_>> {
        match self {
            Pager::Chain(cursor) => chain.evidence(),
            Pager::Windows(windows) => windows.evidence(),
        }
    }
}

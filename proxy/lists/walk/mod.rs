//! Reads a list's pages, and judges whether they are the whole list. That is a *walk*.
//!
//! [`steps::Walk`] decides and does no I/O: it says which target to read next, takes in the reply, and
//! ends with a *verdict*. [`reader::Reader`] makes the calls for it. Start reading at `steps.rs`.
//!
//! # Terms
//!
//! - A *window* is a stretch of the list, by position, that one call asks for.
//! - An *anchor* is an item in a page that the walk has taken before. It shows that no item slipped
//!   between that page and the earlier ones.
//! - A *record* is a reply that is no list, although it may look like a page, as an order with `items`
//!   and `total` does.
//! - The verdict is `complete`, or `shifted` with a *doubt* that says why items may be missing.
//!
//! # Invariants
//!
//! - A list that is `complete` has, once, every item that was in it throughout the walk. An item that
//!   came or went meanwhile may be there too. `verdict.rs` lists what no reply can reveal.
//! - A walk decides by its replies alone, so replaying them restores it.
//! - A record is passed on unaltered, and finding out that it is one costs at most two more calls.
//! - Only the path and query of a vendor's link are followed, so a token goes to no other origin.
//!
//! # Files
//!
//! | File | Job |
//! |---|---|
//! | `steps.rs` | One walk: tells a list from a record, and passes pages to the pager |
//! | `pager/` | Which page to read next, and whether it fits on to what was taken |
//! | `address.rs` | The target of the first page, and of a link or cursor |
//! | `positions.rs` | The target of a window, and links that are page numbers in disguise |
//! | `collected.rs` | The items taken so far, each once |
//! | `verdict.rs` | `complete` or `shifted`, and why |
//! | `reader.rs`, `fetcher.rs` | The calls for a walk, several at once where that is safe |
//! | `feed.rs` | The items as they come, for streams |
//! | `resume.rs`, `journal.rs` | Going on from a paused walk, or from pages that another process stored |
//! | `inspect.rs` | The start of a walk, told step by step for `check --connect --get` |

pub mod address;
pub mod collected;
pub mod feed;
pub mod fetcher;
pub mod inspect;
pub mod journal;
pub mod pager;
pub mod positions;
pub mod reader;
pub mod resume;
pub mod steps;
#[cfg(test)]
mod tests;
pub mod verdict;

use super::parse::reply::may_be_json;
use super::{Lists, MAX_PAGE_BYTES};
use crate::budget::QueuePlace;
use crate::cache::Read;
use crate::config::Rules;
use crate::message::{Call, Reply};
use crate::problem::Problem;
use crate::session::ReadAhead;
use http::{HeaderMap, StatusCode};
use inspect::{Inspection, Inspector};

impl Lists {
    /// Sends a call whose reply may be a page, and so has to be held whole. `ahead` is for any other reply.
    pub(super) async fn send_for_page(
        &self,
        read: &Read,
        call: &Call,
        ahead: ReadAhead<'_>,
    ) -> Result<Reply, Problem> {
        let ahead = |status, headers: &HeaderMap| {
            let may_be_page = status == StatusCode::OK && may_be_json(headers);
            if may_be_page {
                MAX_PAGE_BYTES
            } else {
                ahead(status, headers)
            }
        };
        let place = QueuePlace::new(&read.context, read.rules.max_wait);
        self.session.send(call, place, &ahead).await
    }

    /// Reads the first few pages of `target`, and tells what the config makes of them.
    pub async fn inspect(&self, target: &str, rules: &Rules) -> Inspection {
        Inspector::new(self, rules).run(target).await
    }
}

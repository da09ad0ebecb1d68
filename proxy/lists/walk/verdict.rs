//! Judges whether a walk's items are the whole list. No I/O.
//!
//! `complete` needs a reason for the end ([`End`]), a reason to think that no item slipped between two
//! pages ([`Continuity`]), and nothing that speaks against it ([`Doubt`]).
//!
//! # What no reply can reveal
//!
//! In these cases a list can be `complete` and lack items:
//!
//! - The vendor gives a shorter first page than was asked for, without saying so, and its total counts
//!   only that page.
//! - It shortens the first page in that way and gives no total, and deletions move all further items
//!   into that page before the second is read.
//! - It gives no total, and ignores both `position_param` and `size_param`. This is caught only if no
//!   `size_param` is set and the page is `page_size` long.
//! - Pages have a fixed size, there is no total, and a deletion and an insertion undo each other between
//!   two reads of a page.
//! - An item moves from the unread part into the middle of the part that was read. An item that moves to
//!   the front is found.
//! - The cursor is really an offset, in an encoding such as base64, and the list changes during the walk.
//!
//! A list that is `ordered` can be `complete` in an order that it never had, if one item moves within the
//! part that was read, and then another within the rest.

use crate::config::{Lists, Paging};
use crate::lists::parse::page::Page;
use crate::lists::parse::signs::{PagingSign, SignKind};
use crate::message::fields::quotable;
use std::fmt;

/// Why there is nothing after the last item.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    /// The vendor does not page this path.
    Unpaged,
    /// The first page has no link or cursor, and none has been seen to work.
    NoCursor,
    /// The link, cursor or flag has ended.
    LastPage,
    EmptyPage,
    TotalReached,
}

/// Why there is no gap between pages.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Continuity {
    OnePage,
    /// Each page shared an item with those before, or the page before it had not moved.
    Anchors,
    OpaqueCursor,
    /// The config says that items enter only at the front, or the items are plain values.
    SteadyTotal,
}

/// Why items may be missing. `Display` gives the text of `Sluicegate-List-Reason`, which explains each.
#[derive(Clone, Debug, PartialEq)]
pub enum Doubt {
    /// The name of a header or field that says there is more.
    Sign(String),
    FullPageWithoutCursor,
    /// A page said that there was more, and the next was empty.
    EmptyAfterMore,
    TotalNotMet {
        count: u64,
        total: u64,
    },
    Unsettled,
    ChangedWithoutIds,
    UnstableOrder,
    Moved,
    IgnoresPaging,
    StartsInTheMiddle,
}

#[derive(Clone, Debug, PartialEq)]
pub enum ListVerdict {
    Complete(End, Continuity),
    Shifted(Doubt),
}

/// What a pager knows when it has ended.
pub struct WalkEvidence<'a> {
    pub end: End,
    pub continuity: Continuity,
    pub doubt: Option<Doubt>,
    pub last: &'a Page,
    /// The least number of items that the vendor's totals call for.
    pub owed: Option<u64>,
    /// The total, if it never changed.
    pub steady_total: Option<u64>,
}

/// The verdict on a walk that has taken `count` items.
pub fn judge(config: &Lists, evidence: WalkEvidence, count: u64) -> ListVerdict {
    if let Some(doubt) = &evidence.doubt
        && !is_harmless(doubt, config, &evidence, count)
    {
        return ListVerdict::Shifted(doubt.clone());
    }
    if let Some(doubt) = sign_of_more(config, evidence.end, evidence.last) {
        return ListVerdict::Shifted(doubt);
    }
    if let Some(total) = evidence.owed
        && count < total
    {
        return ListVerdict::Shifted(Doubt::TotalNotMet { count, total });
    }
    ListVerdict::Complete(evidence.end, evidence.continuity)
}

/// Whether a pager's doubt cannot have cost an item.
fn is_harmless(doubt: &Doubt, config: &Lists, evidence: &WalkEvidence, count: u64) -> bool {
    match doubt {
        // An unstable order lost nothing if every item came all the same.
        Doubt::UnstableOrder => evidence.steady_total == Some(count),
        // An opaque cursor holds its place. A cursor that names an item leads nowhere once that item is deleted.
        Doubt::EmptyAfterMore => config.cursor_item_field.is_none(),
        _ => false,
    }
}

/// What in the `last` page says that there is more, although the config leads no further.
fn sign_of_more(config: &Lists, end: End, last: &Page) -> Option<Doubt> {
    let named = |sign: &PagingSign| Doubt::Sign(sign.name.clone());
    match last.more {
        Some(true) => return config.more_field.clone().map(Doubt::Sign),
        Some(false) => return None,
        None => {}
    }
    // Vendors that always give a cursor give one with the empty page too, so only a flag counts.
    if end == End::EmptyPage {
        return last.signs.given(SignKind::More).map(named);
    }
    if let Some(sign) = last.signs.of_more() {
        return Some(named(sign));
    }

    // If the only page lacks the cursor that the config names, that name may be wrong.
    let lacks_cursor = end == End::NoCursor && config.paging == Paging::Cursor;
    let has_all = last.total.is_some_and(|total| last.len() >= total);
    if !lacks_cursor || has_all {
        return None;
    }
    match last.signs.given(SignKind::Cursor) {
        Some(other_cursor) => Some(named(other_cursor)),
        None if last.is_full(config) => Some(Doubt::FullPageWithoutCursor),
        None => None,
    }
}

impl fmt::Display for Doubt {
    /// A stable word, and then the cause.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Doubt::Sign(name) => write!(f, "more: `{}` says that there is more, but the config leads to no further page", quotable(name)),
            Doubt::FullPageWithoutCursor => f.write_str("no-cursor: the page is full and has no cursor where `lists.cursor_field`, `cursor_header` or `cursor_item_field` says"),
            Doubt::EmptyAfterMore => f.write_str("cursor: a page said that there was more, and the next was empty, so the item that the cursor names may have been deleted"),
            Doubt::TotalNotMet { count, total } => write!(f, "total: {count} items came, and the vendor's total is {total}"),
            Doubt::Unsettled => f.write_str("unsettled: the list changed faster than it could be read"),
            Doubt::ChangedWithoutIds => f.write_str("changed: the list changed, and its items have no `lists.id_field` to repair it by"),
            Doubt::UnstableOrder => f.write_str("order: a page repeated earlier items, so the order is not stable, or `lists.first_page` is wrong"),
            Doubt::Moved => f.write_str("moved: items changed places while the list was read, and `lists.ordered` says that their order matters"),
            Doubt::IgnoresPaging => f.write_str("paging: the vendor gave the same page again, so it may not know `lists.position_param`"),
            Doubt::StartsInTheMiddle => f.write_str("start: the first page links to an earlier one, so a parameter is missing from `lists.params`"),
        }
    }
}

impl fmt::Display for ListVerdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (end, continuity) = match self {
            ListVerdict::Shifted(doubt) => return write!(f, "shifted ({doubt})"),
            ListVerdict::Complete(end, continuity) => (end, continuity),
        };
        let end = match end {
            End::Unpaged | End::NoCursor => "there is no sign of paging",
            End::LastPage => "the vendor says that this page is the last",
            End::EmptyPage => "a page was empty",
            End::TotalReached => "the total was reached",
        };
        let continuity = match continuity {
            Continuity::OnePage => "it is one page",
            Continuity::Anchors => "its pages are anchored",
            Continuity::OpaqueCursor => "the cursor is opaque",
            Continuity::SteadyTotal => "nothing showed a change",
        };
        write!(f, "complete ({end}, and {continuity})")
    }
}

//! Is it whole? `complete` needs a reason for the end, a reason for no gap, and nothing against. No I/O.

use crate::config::{Lists, Paging};
use crate::lists::parse::page::Page;
use crate::lists::parse::signs::Kind;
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
pub enum Verdict {
    Complete(End, Continuity),
    Shifted(Doubt),
}

/// What a pager knows when it has ended.
pub struct Evidence<'a> {
    pub end: End,
    pub continuity: Continuity,
    pub doubt: Option<Doubt>,
    pub last: &'a Page,
    /// The least number of items that the vendor's totals call for.
    pub owed: Option<u64>,
    /// The total, if it never changed.
    pub steady_total: Option<u64>,
}

pub fn judge(config: &Lists, evidence: Evidence, count: u64) -> Verdict {
    let Evidence {
        end,
        continuity,
        doubt,
        last,
        owed,
        steady_total,
    } = evidence;
    let unmet = owed
        .filter(|total| count < *total)
        .map(|total| Doubt::TotalNotMet { count, total });
    // An unstable order lost nothing if every item came all the same.
    let is_all_there = steady_total == Some(count);
    let doubt = doubt.filter(|doubt| *doubt != Doubt::UnstableOrder || !is_all_there);
    // An opaque cursor holds its place. One that names an item leads nowhere once that item is deleted.
    let doubt =
        doubt.filter(|doubt| *doubt != Doubt::EmptyAfterMore || config.cursor_item_field.is_some());
    match doubt.or_else(|| sign_of_more(config, end, last)).or(unmet) {
        Some(doubt) => Verdict::Shifted(doubt),
        None => Verdict::Complete(end, continuity),
    }
}

fn sign_of_more(config: &Lists, end: End, last: &Page) -> Option<Doubt> {
    match last.more {
        Some(more) => return config.more_field.clone().filter(|_| more).map(Doubt::Sign),
        // Vendors that always give a cursor give one with the empty page too.
        None if end == End::EmptyPage => {
            return last
                .signs
                .given(Kind::More)
                .map(|sign| Doubt::Sign(sign.name.clone()));
        }
        None => {}
    }
    if let Some(sign) = last.signs.of_more() {
        return Some(Doubt::Sign(sign.name.clone()));
    }
    let has_all = last.total.is_some_and(|total| last.len() >= total);
    if end != End::NoCursor || config.paging != Paging::Cursor || has_all {
        return None;
    }
    let other_cursor = last
        .signs
        .given(Kind::Cursor)
        .map(|sign| Doubt::Sign(sign.name.clone()));
    other_cursor.or(last.is_full(config).then_some(Doubt::FullPageWithoutCursor))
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

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (end, continuity) = match self {
            Verdict::Shifted(doubt) => return write!(f, "shifted ({doubt})"),
            Verdict::Complete(end, continuity) => (end, continuity),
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

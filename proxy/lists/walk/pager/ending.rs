//! Whether the page that was just taken ends a list that is read by position. No I/O.
//!
//! A short page alone ends nothing, since a vendor may filter items out of a page or clamp it in
//! silence. Neither does a total that a full page just reaches, since the total may count only that
//! page. In both cases one more call confirms the end.

use super::layout::Unit;
use super::plan::Planner;
use super::trail::Trail;
use crate::lists::walk::verdict::End;

#[derive(Clone, Copy, PartialEq)]
pub enum AfterPage {
    GoOn,
    /// The page looks like the last one. The text says why.
    ConfirmEnd(&'static str),
    End(End),
}

/// How a page's length compares with the page size.
#[derive(Clone, Copy, PartialEq)]
pub enum Fullness {
    Short,
    Full,
    Unknown,
}

/// `fullness` is that of the last page of `trail`.
pub fn after_page(trail: &Trail, planner: &Planner, fullness: Fullness) -> AfterPage {
    let page = &trail.last.page;
    if page.next.is_some() && page.says_more() {
        return AfterPage::GoOn;
    }
    if page.items.is_empty() {
        return AfterPage::End(End::EmptyPage);
    }

    let reached = trail.last.reached();
    let total = trail.trusted_total();
    let links_have_ended = trail.first.next.is_some();
    // The first page showed how the vendor says that there is more, and this page does not say it.
    let stops_saying_more = trail.first.says_more() && !page.says_more();
    let says_end = page.more == Some(false) || stops_saying_more;
    let is_total_unmet = total.is_some_and(|total| reached < total);
    if links_have_ended || (says_end && !is_total_unmet) {
        return AfterPage::End(End::LastPage);
    }

    if total == Some(reached) && !page.says_more() {
        return if fullness == Fullness::Full {
            AfterPage::ConfirmEnd("a full page just reached the total, so the end is confirmed")
        } else {
            AfterPage::End(End::TotalReached)
        };
    }
    // Offsets that overlap need no call of their own for this: the next window shows whether there is more.
    let next_window_tells = planner.layout.unit == Unit::Item && planner.overlaps();
    if fullness == Fullness::Short && !next_window_tells {
        return AfterPage::ConfirmEnd("the last page was short, so the end is confirmed");
    }
    AfterPage::GoOn
}

//! What the first page and the config say about a list that is read by position. No I/O.

use super::ending::{AfterPage, Fullness};
use super::layout::{Layout, Unit};
use super::plan::Guard;
use crate::config::Lists;
use crate::lists::parse::page::Page;
use crate::lists::walk::address::PageAddress;
use crate::lists::walk::verdict::End;
use crate::message::path::glob;
use crate::message::query;

pub struct FirstPageFacts {
    pub layout: Layout,
    pub guard: Guard,
    /// The order of the items is part of the list's meaning.
    pub is_ordered: bool,
    /// What follows, if the first page settles that by itself.
    pub settled: Option<AfterPage>,
    /// For the rules that hold after any page, which apply if nothing is `settled`.
    pub fullness: Fullness,
}

impl FirstPageFacts {
    pub fn of(
        config: &Lists,
        address: &PageAddress,
        first: &Page,
        layout: Layout,
    ) -> FirstPageFacts {
        FirstPageFacts {
            layout,
            guard: first_guard(config, address, first, layout),
            is_ordered: config.ordered,
            settled: settled(config, address, first),
            fullness: fullness(config, first),
        }
    }
}

/// False where the config says that the list `target` gains items only at its front. A total that
/// keeps still is then evidence enough, since an insert cannot make up for a deletion unseen.
pub fn wants_overlap(config: &Lists, target: &str, unit: Unit) -> bool {
    if let Some(overlap) = config.overlap {
        return overlap;
    }
    if unit == Unit::Item || config.overlap_params.is_empty() {
        return true;
    }
    let reorders = |name: &str| config.overlap_params.iter().any(|param| glob(param, name));
    query::pairs(target).any(|(name, _)| reorders(&name))
}

/// Plain values such as `[1, 2]` have no ids to repair a list by, so pages that cannot overlap are not
/// worth reading twice.
fn first_guard(config: &Lists, address: &PageAddress, first: &Page, layout: Layout) -> Guard {
    if !wants_overlap(config, address.base(), layout.unit) {
        return Guard::SteadyTotal;
    }
    let are_plain_values = first.items.iter().all(|item| !item.bytes.starts_with(b"{"));
    if are_plain_values && !layout.can_overlap() {
        Guard::SteadyTotal
    } else {
        Guard::Anchor
    }
}

fn settled(config: &Lists, address: &PageAddress, first: &Page) -> Option<AfterPage> {
    if first.says_more() && !first.items.is_empty() {
        return Some(AfterPage::GoOn);
    }
    if is_unpaged(config, address, first) {
        return Some(AfterPage::End(End::Unpaged));
    }
    if claims_to_be_all(config, first) && first.is_short(config) {
        return Some(AfterPage::End(End::TotalReached));
    }
    None
}

/// Whether the vendor gives this path in one piece, whatever the config says about its other paths.
fn is_unpaged(config: &Lists, address: &PageAddress, first: &Page) -> bool {
    let shows_larger_total = first.signs.total().is_some_and(|total| total > first.len());
    if first.total.is_some() || shows_larger_total {
        return false;
    }
    let exceeds_size_asked = address.first_size().is_some_and(|size| first.len() > size);
    // One name in the config may be misspelt. When several are all missing, this path has no paging.
    let names = config.headers().count() + config.fields().count();
    let lacks_all_paging = first.matched.is_empty() && names > 1;
    let is_exactly_a_page = first.known_size(config) == Some(first.len());
    exceeds_size_asked || (lacks_all_paging && !is_exactly_a_page)
}

/// Whether the page counts itself as the whole list, whatever it holds. A claim to be a full page does
/// not count, since that may only be an echo of the size that was asked for.
fn claims_to_be_all(config: &Lists, first: &Page) -> bool {
    let Some(claimed) = first.claimed_len else {
        return false;
    };
    first.total == Some(claimed) && config.page_size != Some(claimed)
}

fn fullness(config: &Lists, first: &Page) -> Fullness {
    // A first page that holds less than the total may have been clamped, so its length says nothing.
    if first.total.is_some_and(|total| total > first.len()) {
        Fullness::Unknown
    } else if first.is_short(config) {
        Fullness::Short
    } else if first.is_full(config) {
        Fullness::Full
    } else {
        Fullness::Unknown
    }
}

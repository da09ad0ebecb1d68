//! What is remembered of one caller's passes through one list, and which pass a request belongs to. No I/O.
//!
//! A request does not say which pass it is of. That is guessed from the pages that each open pass has had, and from
//! how close together the requests came. Requests that a program sends together may arrive in any order.

use crate::clock::Moment;
use crate::lists::version::Version;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::time::Duration;

/// A pass ends when it has asked for no new page for this long, and after `LONGEST` in any case.
pub const IDLE: Duration = Duration::from_secs(60);
const LONGEST: Duration = Duration::from_secs(15 * 60);
/// A request for the first page that comes this soon after a HEAD or a later page was sent along with it.
const AT_ONCE: Duration = Duration::from_secs(5);
/// Requests that were sent together arrive within this time.
const BURST: Duration = Duration::from_millis(250);
/// Several processes may call under one caller's name.
const MAX_PASSES: usize = 4;
const MAX_POSITIONS: usize = 1024;
/// The place of the newest pass among the open ones.
const NEWEST: usize = 0;

/// Times are on the store's clock.
#[derive(Default, Serialize, Deserialize)]
pub struct Passes {
    /// The newest is first.
    open: Vec<Pass>,
    /// In the record that all callers of a list share: a digest of the ids of the last whole pass, and when that ended.
    last_whole: Option<(u64, Moment)>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Pass {
    pub id: u64,
    pub began: Moment,
    /// When it last asked for a new page.
    touched: Moment,
    /// The page numbers or offsets that GETs have asked for.
    pub asked: BTreeSet<u64>,
    /// When its second page was asked for, and how long that was after the first.
    went_on: Option<(Moment, Duration)>,
    /// A second request for the first page has taken it over. That happens only once.
    is_reopened: bool,

    #[serde(default, rename = "version")]
    pub source: PageSource,
    pub anchor: Option<Anchor>,
    /// Where the vendor's list goes on after the anchor, once that is known.
    pub junction: Option<Junction>,
}

/// Where the pages of a pass come from.
///
/// It is stored as `null` for the vendor, and else as the tag, with the empty string for no tag.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Option<String>", into = "Option<String>")]
pub enum PageSource {
    #[default]
    Vendor,
    Version {
        /// The `ETag` of the version that the pages are cut from. `None` once the pass has lost that version,
        /// so that each page is fitted from the latest.
        tag: Option<String>,
    },
}

/// The furthest page that a pass was given from an older state of the list.
#[derive(Clone, Serialize, Deserialize)]
pub struct Anchor {
    /// How many items the caller has been given up to the end of this page.
    pub end: u64,
    /// Where the page ended in the list that it was from.
    pub real_end: u64,
    /// Its length, and the size that was asked for.
    pub size: u64,
    pub asked_size: Option<u64>,
    /// The total by which the caller may have counted its pages.
    pub total: Option<u64>,
    /// The keys of its items.
    pub ids: Vec<u64>,
}

/// After the anchor come `extra` items that stand before position `from`, and then the list from there.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Junction {
    pub from: u64,
    pub extra: u64,
    /// The list's total when the junction was found.
    pub total: Option<u64>,
}

/// What the record has to know of a request for one page.
#[derive(Clone, Copy)]
pub struct AskedPage {
    pub position: u64,
    pub is_first_page: bool,
    pub is_head: bool,
}

impl PageSource {
    pub fn of(version: &Version) -> PageSource {
        let tag = version.tag().map(str::to_owned);
        PageSource::Version { tag }
    }

    pub fn is_version(&self) -> bool {
        matches!(self, PageSource::Version { .. })
    }
}

impl From<Option<String>> for PageSource {
    fn from(stored: Option<String>) -> PageSource {
        match stored {
            None => PageSource::Vendor,
            Some(tag) if tag.is_empty() => PageSource::Version { tag: None },
            Some(tag) => PageSource::Version { tag: Some(tag) },
        }
    }
}

impl From<PageSource> for Option<String> {
    fn from(source: PageSource) -> Option<String> {
        match source {
            PageSource::Vendor => None,
            PageSource::Version { tag } => Some(tag.unwrap_or_default()),
        }
    }
}

impl Junction {
    /// The whole list follows the anchor.
    pub const AT_THE_FRONT: Junction = Junction {
        from: 0,
        extra: 0,
        total: None,
    };
}

impl Pass {
    pub fn new(source: PageSource) -> Pass {
        Pass {
            id: fastrand::u64(..),
            source,
            ..Pass::default()
        }
    }

    /// The page will be asked for again.
    pub fn forget(&mut self, position: u64) {
        self.asked.remove(&position);
    }

    fn lacks(&self, page: AskedPage) -> bool {
        !self.asked.contains(&page.position)
    }

    fn has_all_pages(&self) -> bool {
        let Some(anchor) = &self.anchor else {
            return false;
        };
        let given = self.asked.len() as u64 * anchor.size;
        anchor.total.is_some_and(|total| given >= total)
    }

    /// Whether a GET for the first `page` was sent along with the requests that this pass has had.
    fn awaits_first_page(&self, page: AskedPage, now: Moment) -> bool {
        // After a HEAD alone, the first page is the entry that the HEAD got, or a later one.
        let has_basis = !self.asked.is_empty() || self.source.is_version();
        let is_recent = now < self.touched + AT_ONCE;
        self.lacks(page) && has_basis && is_recent
    }

    /// Whether the later pages of this pass came just now, and so are nearer to a first page that comes `now` than
    /// to the first page that the pass began with. They have then overtaken their own first page.
    fn has_overtaken_first_page(&self, now: Moment) -> bool {
        let Some((went_on, pause)) = self.went_on else {
            return false;
        };
        let may_reopen = !self.is_reopened && !self.has_all_pages();
        may_reopen && now.since(went_on) < pause.min(BURST)
    }

    /// Has the pass go on from a HEAD's anchor, since the caller counts its pages by the total that its HEAD got
    /// from the cache.
    fn follow_head(&mut self, counted: &Anchor) {
        self.source = PageSource::Vendor;
        if let Some(anchor) = &mut self.anchor {
            anchor.total = counted.total;
            return;
        }
        // The caller has been given no item, so this anchor only carries the total.
        self.junction = Some(Junction::AT_THE_FRONT);
        self.anchor = Some(Anchor {
            end: 0,
            real_end: 0,
            ids: Vec::new(),
            ..counted.clone()
        });
    }

    fn note_request(&mut self, page: AskedPage, now: Moment) {
        let repeats_first_page = page.is_first_page && !self.lacks(page);
        if repeats_first_page && let Some((went_on, _)) = self.went_on {
            // The later pages that overtook this request were fitted to the earlier first page, so it takes the pass over.
            self.asked.clear();
            self.is_reopened = true;
            self.began = went_on;
        }
        if !page.is_head && self.lacks(page) {
            self.asked.insert(page.position);
            if self.asked.len() == 2 && self.went_on.is_none() {
                self.went_on = Some((now, now.since(self.touched)));
            }
            self.touched = now;
        }
        if self.asked.len() > MAX_POSITIONS {
            self.asked.pop_first();
        }
    }

    fn weight(&self) -> usize {
        let ids = self.anchor.as_ref().map_or(0, |anchor| anchor.ids.len());
        256 + 16 * self.asked.len() + 8 * ids
    }
}

impl Passes {
    /// The pass that the request for `page` belongs to. If there is none, `new_pass` begins with it.
    pub fn join(&mut self, page: AskedPage, new_pass: &Pass, now: Moment) -> Pass {
        self.open
            .retain(|pass| now < pass.touched + IDLE && now < pass.began + LONGEST);
        let at = match self.place_of(page, new_pass, now) {
            Some(at) => at,
            None => {
                self.begin(page, new_pass, now);
                NEWEST
            }
        };
        let pass = &mut self.open[at];
        pass.note_request(page, now);
        pass.clone()
    }

    fn begin(&mut self, page: AskedPage, new_pass: &Pass, now: Moment) {
        let mut pass = Pass {
            began: now,
            touched: now,
            ..new_pass.clone()
        };
        if !page.is_head
            && let Some(counted) = self.anchor_of_recent_head(now)
        {
            pass.follow_head(counted);
        }
        if self.open.len() >= MAX_PASSES {
            self.close_one();
        }
        self.open.insert(NEWEST, pass);
    }

    /// The anchor of the newest pass, if that has had only a HEAD, and just now.
    fn anchor_of_recent_head(&self, now: Moment) -> Option<&Anchor> {
        let newest = self.open.first()?;
        if newest.asked.is_empty() && now < newest.touched + AT_ONCE {
            newest.anchor.as_ref()
        } else {
            None
        }
    }

    /// The oldest read of a single page gives way, and else the oldest pass. The newest may be about to go on, and stays.
    fn close_one(&mut self) {
        let at = match self.open.iter().rposition(|pass| pass.asked.len() <= 1) {
            Some(NEWEST) | None => MAX_PASSES - 1,
            Some(single) => single,
        };
        self.open.remove(at);
    }

    /// The place of the open pass that the request for `page` belongs to.
    fn place_of(&self, page: AskedPage, new_pass: &Pass, now: Moment) -> Option<usize> {
        let newest = self.open.first()?;
        if page.is_first_page {
            let goes_on =
                newest.awaits_first_page(page, now) || newest.has_overtaken_first_page(now);
            return if goes_on && !page.is_head {
                Some(NEWEST)
            } else {
                None
            };
        }
        // The newest pass has had only a HEAD.
        if newest.asked.is_empty() {
            return Some(NEWEST);
        }
        // A caller that reads one page over and over makes no pass. It gets the latest version, or that page's entry.
        if newest.asked.len() == 1 && !newest.lacks(page) {
            return if new_pass.source.is_version() {
                None
            } else {
                Some(NEWEST)
            };
        }
        // A pass that is under way all at once takes its pages in any order.
        let is_in_burst = now < newest.touched + BURST;
        let fills_gap = newest.lacks(page) && newest.asked.last() > Some(&page.position);
        if is_in_burst && fills_gap {
            return Some(NEWEST);
        }
        // Of the passes that lack the page, the one that has come closest to it. Of equals, the newest.
        let reached = |pass: &Pass| pass.asked.range(..page.position).next_back().copied();
        let oldest_first = self.open.iter().enumerate().rev();
        let lacking = oldest_first.filter(|(_, pass)| pass.lacks(page));
        let (at, _) = lacking.max_by_key(|(_, pass)| reached(pass))?;
        Some(at)
    }

    /// Notes a whole pass that `began` then. Returns whether an earlier one, which had ended by then, had the same ids.
    pub fn confirm(&mut self, ids: u64, began: Moment, now: Moment) -> bool {
        match self.last_whole {
            Some((earlier, ended)) if earlier == ids => ended <= began,
            _ => {
                self.last_whole = Some((ids, now));
                false
            }
        }
    }

    pub fn change(&mut self, id: u64, change: impl FnOnce(&mut Pass)) {
        if let Some(pass) = self.open.iter_mut().find(|pass| pass.id == id) {
            change(pass);
        }
    }

    /// Roughly the bytes that the record takes in memory.
    pub(super) fn weight(&self) -> usize {
        256 + self.open.iter().map(Pass::weight).sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn passes_of_version_1_are_read_and_written_as_pinned() {
        for pinned in include_str!("../../../tests/stored/pass-1/passes.jsonl").lines() {
            let passes: Passes = serde_json::from_str(pinned).unwrap();
            assert_eq!(serde_json::to_string(&passes).unwrap(), pinned);
        }
    }

    #[test]
    fn the_source_of_a_pass_is_stored_as_its_version() {
        let tagged = PageSource::Version {
            tag: Some("\"a\"".into()),
        };
        for (source, version) in [
            (PageSource::Vendor, json!(null)),
            (PageSource::Version { tag: None }, json!("")),
            (tagged, json!("\"a\"")),
        ] {
            let stored = serde_json::to_value(Pass::new(source.clone())).unwrap();
            assert_eq!(
                stored.get("version"),
                Some(&version),
                "{source:?} as it is stored"
            );
            let read: Pass = serde_json::from_value(stored).unwrap();
            assert_eq!(read.source, source, "{version} as it is read");
        }
    }
}

//! What is remembered of one caller's passes through one list, and which pass a request belongs to. No I/O.

use crate::clock::{self, Moment};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::sync::Arc;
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
/// The bytes that one node gives to all records.
const MAX_LOCAL_BYTES: u64 = 16 << 20;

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
    touched: Moment,
    /// The page numbers or offsets that GETs have asked for.
    pub asked: BTreeSet<u64>,
    /// When its second page was asked for, and how long that was after the first.
    went_on: Option<(Moment, Duration)>,
    is_reopened: bool,

    /// The `ETag` of the version that its pages are cut from. `None` if they come from the vendor.
    pub version: Option<String>,
    pub anchor: Option<Anchor>,
    /// Where the vendor's list goes on after the anchor, once that is known.
    pub junction: Option<Junction>,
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
    /// The list's total then.
    pub total: Option<u64>,
}

/// A request for one page.
#[derive(Clone, Copy)]
pub struct AskedPage {
    pub position: u64,
    pub is_first_page: bool,
    pub is_head: bool,
}

impl Pass {
    /// A pass that would begin with this version, or with an older first page.
    pub fn new(version: Option<String>, anchor: Option<Anchor>) -> Pass {
        Pass {
            id: fastrand::u64(..),
            version,
            anchor,
            ..Pass::default()
        }
    }

    fn has_all_pages(&self) -> bool {
        let covers = |anchor: &Anchor| Some(self.asked.len() as u64 * anchor.size >= anchor.total?);
        self.anchor.as_ref().and_then(covers) == Some(true)
    }

    /// The page will be asked for again.
    pub fn forget(&mut self, position: u64) {
        self.asked.remove(&position);
    }
}

impl Passes {
    /// The pass that `step` belongs to. If there is none, `opening` begins with it.
    pub fn join(&mut self, step: AskedPage, opening: &Pass, now: Moment) -> Pass {
        self.open
            .retain(|pass| now < pass.touched + IDLE && now < pass.began + LONGEST);
        let at = self
            .place_of(step, opening, now)
            .unwrap_or_else(|| self.begin(step, opening, now));
        let pass = &mut self.open[at];
        if step.is_first_page
            && pass.asked.contains(&step.position)
            && let Some((went_on, _)) = pass.went_on
        {
            // The later pages that overtook this request were fitted to the earlier first page, so this pass takes that over.
            pass.asked.clear();
            pass.is_reopened = true;
            pass.began = went_on;
        }
        if !step.is_head && pass.asked.insert(step.position) {
            if pass.asked.len() == 2 && pass.went_on.is_none() {
                pass.went_on = Some((now, now.since(pass.touched)));
            }
            pass.touched = now;
        }
        if pass.asked.len() > MAX_POSITIONS {
            pass.asked.pop_first();
        }
        pass.clone()
    }

    fn begin(&mut self, step: AskedPage, opening: &Pass, now: Moment) -> usize {
        let mut pass = Pass {
            began: now,
            touched: now,
            ..opening.clone()
        };
        // The caller counts its pages by the total that its HEAD got from the cache.
        if !step.is_head
            && let Some(head) = self.open.first()
            && head.asked.is_empty()
            && now < head.touched + AT_ONCE
            && let Some(counted) = &head.anchor
        {
            pass.version = None;
            let anchor = pass.anchor.get_or_insert_with(|| {
                pass.junction = Some(Junction {
                    from: 0,
                    extra: 0,
                    total: None,
                });
                Anchor {
                    end: 0,
                    real_end: 0,
                    ids: Vec::new(),
                    ..counted.clone()
                }
            });
            anchor.total = counted.total;
        }
        if self.open.len() >= MAX_PASSES {
            // Reads of a single page give way first.
            let single = self
                .open
                .iter()
                .rposition(|pass| pass.asked.len() <= 1)
                .filter(|at| *at > 0);
            self.open.remove(single.unwrap_or(MAX_PASSES - 1));
        }
        self.open.insert(0, pass);
        0
    }

    fn place_of(&self, step: AskedPage, opening: &Pass, now: Moment) -> Option<usize> {
        let newest = self.open.first()?;
        let lacks_page = |pass: &Pass| !pass.asked.contains(&step.position);
        if step.is_first_page {
            // After a HEAD alone, the first page is the entry that the HEAD got, or a later one.
            let has_basis = !newest.asked.is_empty() || newest.version.is_some();
            let goes_on = lacks_page(newest) && has_basis && now < newest.touched + AT_ONCE;
            // Later pages that came just now are nearer to this first page than to the one before.
            let was_overtaken = !newest.is_reopened
                && !newest.has_all_pages()
                && newest
                    .went_on
                    .is_some_and(|(at, pause)| now.since(at) < pause.min(BURST));
            return (!step.is_head && (goes_on || was_overtaken)).then_some(0);
        }
        if newest.asked.is_empty() {
            return Some(0);
        }
        // A caller that reads one page over and over makes no pass. It gets that page's entry, or the latest version.
        if newest.asked.len() == 1 && !lacks_page(newest) {
            return opening.version.is_none().then_some(0);
        }
        // A pass that is under way all at once takes its pages in any order.
        if lacks_page(newest)
            && now < newest.touched + BURST
            && newest.asked.last() > Some(&step.position)
        {
            return Some(0);
        }
        // Of those that lack the page, the one that has come closest to it. Of equals, the newest.
        let reached = |pass: &Pass| pass.asked.range(..step.position).next_back().copied();
        let lacking = self
            .open
            .iter()
            .enumerate()
            .filter(|(_, pass)| lacks_page(pass));
        lacking
            .rev()
            .max_by_key(|(_, pass)| reached(pass))
            .map(|(at, _)| at)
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
        self.open.iter_mut().find(|pass| pass.id == id).map(change);
    }

    fn weight(&self) -> usize {
        let weight = |pass: &Pass| {
            256 + 16 * pass.asked.len()
                + pass
                    .anchor
                    .as_ref()
                    .map_or(0, |anchor| 8 * anchor.ids.len())
        };
        256 + self.open.iter().map(weight).sum::<usize>()
    }
}

/// Where all replicas find a caller's passes.
#[async_trait::async_trait]
pub trait PassStore: Send + Sync {
    /// Changes a record atomically. `change` is given the store's time. It may run again, or not at all if the store fails.
    async fn update(
        &self,
        key: &str,
        change: &mut (dyn for<'a> FnMut(&'a mut Passes, Moment) + Send),
    );
}

/// For one node. A restart ends the passes, as it does the cache that they read from.
pub struct LocalPasses(moka::sync::Cache<String, (Arc<Mutex<Passes>>, u32)>);

impl Default for LocalPasses {
    fn default() -> LocalPasses {
        let records = moka::sync::Cache::builder()
            .max_capacity(MAX_LOCAL_BYTES)
            .weigher(|_, (_, bytes): &(Arc<Mutex<Passes>>, u32)| *bytes)
            .time_to_idle(IDLE)
            .eviction_policy(moka::policy::EvictionPolicy::lru());
        LocalPasses(records.build())
    }
}

#[async_trait::async_trait]
impl PassStore for LocalPasses {
    async fn update(
        &self,
        key: &str,
        change: &mut (dyn for<'a> FnMut(&'a mut Passes, Moment) + Send),
    ) {
        let (record, _) = self.0.get_with_by_ref(key, Default::default);
        let mut passes = record.lock();
        change(&mut passes, clock::now());
        self.0
            .insert(key.to_owned(), (record.clone(), passes.weight() as u32));
    }
}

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
    /// The page numbers or offsets that GETs have asked for, and the latest of those.
    pub asked: BTreeSet<u64>,
    latest: Option<u64>,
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
    pub size: u64,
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
pub struct Step {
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

    /// The page will be asked for again.
    pub fn forget(&mut self, position: u64) {
        self.asked.remove(&position);
    }
}

impl Passes {
    /// The pass that `step` belongs to. If there is none, `opening` begins with it.
    pub fn join(&mut self, step: Step, opening: &Pass, now: Moment) -> Pass {
        self.open
            .retain(|pass| now < pass.touched + IDLE && now < pass.began + LONGEST);
        let at = self.place_of(step, opening, now).unwrap_or_else(|| {
            self.open.truncate(MAX_PASSES - 1);
            self.open.insert(
                0,
                Pass {
                    began: now,
                    touched: now,
                    ..opening.clone()
                },
            );
            0
        });
        let pass = &mut self.open[at];
        if !step.is_head && pass.asked.insert(step.position) {
            pass.latest = Some(step.position);
            pass.touched = now;
        }
        if pass.asked.len() > MAX_POSITIONS {
            pass.asked.pop_first();
        }
        pass.clone()
    }

    fn place_of(&self, step: Step, opening: &Pass, now: Moment) -> Option<usize> {
        let newest = self.open.first()?;
        let lacks_page = |pass: &Pass| !pass.asked.contains(&step.position);
        if step.is_first_page {
            // After a HEAD alone, the first page is the entry that the HEAD got, or a later one.
            let has_basis = !newest.asked.is_empty() || newest.version.is_some();
            let goes_on =
                !step.is_head && lacks_page(newest) && has_basis && now < newest.touched + AT_ONCE;
            return goes_on.then_some(0);
        }
        // Of those that lack the page, the one that has come closest to it. Of equals, the newest.
        let reached = |pass: &Pass| pass.asked.range(..step.position).next_back().copied();
        let lacking = self
            .open
            .iter()
            .enumerate()
            .filter(|(_, pass)| lacks_page(pass));
        let closest = lacking.rev().max_by_key(|(_, pass)| reached(pass));
        // A caller that reads one page over and over makes no pass, and gets the latest version.
        let polls_one_page = newest.asked.len() == 1 && opening.version.is_some();
        let is_retry = newest.latest == Some(step.position) && !lacks_page(newest);
        match closest {
            _ if newest.asked.is_empty() => Some(0),
            _ if is_retry && newest.asked.len() == 1 => (!polls_one_page).then_some(0),
            Some((at, pass)) if !is_retry || reached(pass) >= reached(newest) => Some(at),
            _ => is_retry.then_some(0),
        }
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

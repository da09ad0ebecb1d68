//! The order of waiting calls: by rank, then callers in turn, then first come first served.

pub mod backoff;
pub mod reservation;
pub mod round;
pub mod scheduler;
#[cfg(test)]
mod tests;

use crate::budget::ledger::allowance::PathScope;
use crate::clock::Moment;
use crate::config::Priority;
use serde::{Deserialize, Serialize};
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum QueueRank {
    /// Logins and logouts, which never queue behind the calls that wait for them.
    Session,
    Caller(Priority),
}

pub const RANKS: [QueueRank; 4] = [
    QueueRank::Session,
    QueueRank::Caller(Priority::High),
    QueueRank::Caller(Priority::Normal),
    QueueRank::Caller(Priority::Low),
];

impl QueueRank {
    fn index(self) -> usize {
        match self {
            QueueRank::Session => 0,
            QueueRank::Caller(priority) => 1 + priority as usize,
        }
    }

    pub fn priority(self) -> Priority {
        match self {
            QueueRank::Session => Priority::High,
            QueueRank::Caller(priority) => priority,
        }
    }
}

/// Where the ledger of a route with limits of its own is stored.
pub type RouteKey = Arc<str>;

#[derive(Clone, Debug)]
pub struct Ask {
    /// Unique among those waiting. A replay keeps its number, and so its place.
    pub place: u64,
    pub caller: Arc<str>,
    pub rank: QueueRank,
    pub write: bool,
    pub deadline: Moment,
    /// It is a page of a walk that was admitted.
    pub reserved: bool,
    pub route: Option<RouteKey>,
    pub scope: PathScope,
}

/// Several methods take a test of an [`Ask`]. They apply it to the first call of each [`WaitClass`] in each
/// lane and to no other, so it may look only at the rank and at what a kind has.
pub struct Queue<T> {
    waiting: HashMap<u64, (Ask, T)>,
    tiers: [Tier; 4],
    reserved_len: usize,
    /// The scopes that have an allowance. Callers choose the paths, so the rest are not told apart.
    limited: Vec<PathScope>,
}

#[derive(Default)]
struct Tier {
    /// The front lane goes next.
    lanes: VecDeque<Lane>,
    deadlines: BTreeSet<(Moment, u64)>,
}

/// One caller's places. Each kind is apart, so that one which must wait holds up no other.
struct Lane {
    caller: Arc<str>,
    /// No set is empty.
    places: BTreeMap<WaitClass, BTreeSet<u64>>,
}

/// Calls that wait for the same things.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct WaitClass {
    write: bool,
    reserved: bool,
    route: Option<RouteKey>,
    scope: Option<PathScope>,
}

impl WaitClass {
    fn of(ask: &Ask, limited: &[PathScope]) -> WaitClass {
        WaitClass {
            write: ask.write,
            reserved: ask.reserved,
            route: ask.route.clone(),
            scope: limited.contains(&ask.scope).then_some(ask.scope),
        }
    }
}

impl Lane {
    fn len(&self) -> usize {
        self.places.values().map(BTreeSet::len).sum()
    }
}

impl<T> Default for Queue<T> {
    fn default() -> Queue<T> {
        Queue {
            waiting: HashMap::new(),
            tiers: Default::default(),
            reserved_len: 0,
            limited: Vec::new(),
        }
    }
}

impl<T> Queue<T> {
    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn reserved_len(&self) -> usize {
        self.reserved_len
    }

    fn ask(&self, place: u64) -> Option<&Ask> {
        self.waiting.get(&place).map(|(ask, _)| ask)
    }

    fn lanes(&self) -> impl Iterator<Item = &Lane> {
        self.tiers.iter().flat_map(|tier| &tier.lanes)
    }

    /// For each kind in `lane`, its first call and all its places.
    fn classes<'a>(&'a self, lane: &'a Lane) -> impl Iterator<Item = (&'a Ask, &'a BTreeSet<u64>)> {
        let classes = lane.places.values();
        classes.filter_map(|places| Some((self.ask(*places.first()?)?, places)))
    }

    pub fn first_of_each_class(&self) -> impl Iterator<Item = &Ask> {
        let classes = self.lanes().flat_map(|lane| self.classes(lane));
        classes.map(|(first, _)| first)
    }

    fn count_in(&self, lane: &Lane, counts: &impl Fn(&Ask) -> bool) -> usize {
        let classes = self.classes(lane).filter(|(first, _)| counts(first));
        classes.map(|(_, places)| places.len()).sum()
    }

    pub fn count(&self, counts: impl Fn(&Ask) -> bool) -> usize {
        self.lanes().map(|lane| self.count_in(lane, &counts)).sum()
    }

    /// How many of the calls that `counts` would go before `new`.
    pub fn ahead(&self, new: &Ask, counts: impl Fn(&Ask) -> bool) -> usize {
        let len = |lane: &Lane| self.count_in(lane, &counts);
        let higher = self.tiers[..new.rank.index()]
            .iter()
            .flat_map(|tier| &tier.lanes);
        let lanes = &self.tiers[new.rank.index()].lanes;
        let own = lanes
            .iter()
            .position(|lane| lane.caller == new.caller)
            .unwrap_or(lanes.len());
        let rounds = lanes.get(own).map_or(0, len);
        let peers = lanes
            .iter()
            .enumerate()
            .map(|(at, lane)| len(lane).min(rounds + usize::from(at < own)));
        peers.chain(higher.map(len)).sum()
    }

    /// Sorts the calls into kinds anew, if the scopes that have an allowance are not what they were.
    pub fn set_limited_scopes(&mut self, mut limited: Vec<PathScope>) {
        limited.sort();
        if limited == self.limited {
            return;
        }
        for lane in self.tiers.iter_mut().flat_map(|tier| &mut tier.lanes) {
            for place in std::mem::take(&mut lane.places).into_values().flatten() {
                if let Some((ask, _)) = self.waiting.get(&place) {
                    lane.places
                        .entry(WaitClass::of(ask, &limited))
                        .or_default()
                        .insert(place);
                }
            }
        }
        self.limited = limited;
    }

    pub fn push(&mut self, ask: Ask, waiter: T) {
        // A call whose priority changes queues anew under its place, also while an earlier grant to it is being undone.
        self.remove(ask.place);
        let tier = &mut self.tiers[ask.rank.index()];
        let at = tier
            .lanes
            .iter()
            .position(|lane| lane.caller == ask.caller)
            .unwrap_or_else(|| {
                tier.lanes.push_back(Lane {
                    caller: ask.caller.clone(),
                    places: Default::default(),
                });
                tier.lanes.len() - 1
            });
        let places = tier.lanes[at]
            .places
            .entry(WaitClass::of(&ask, &self.limited));
        places.or_default().insert(ask.place);
        tier.deadlines.insert((ask.deadline, ask.place));
        self.reserved_len += usize::from(ask.reserved);
        self.waiting.insert(ask.place, (ask, waiter));
    }

    /// Undoes [`Queue::serve`].
    pub fn put_back(&mut self, ask: Ask, waiter: T) {
        if self.waiting.contains_key(&ask.place) {
            return;
        }
        let rank = ask.rank;
        let caller = ask.caller.clone();
        self.push(ask, waiter);
        let lanes = &mut self.tiers[rank.index()].lanes;
        if let Some(lane) = lanes
            .iter()
            .position(|lane| lane.caller == caller)
            .and_then(|at| lanes.remove(at))
        {
            lanes.push_front(lane);
        }
    }

    /// The first of those that `may_go`.
    pub fn next(&self, may_go: impl Fn(&Ask) -> bool) -> Option<&Ask> {
        self.lanes().find_map(|lane| {
            let firsts = self.classes(lane).map(|(first, _)| first);
            firsts.filter(|ask| may_go(ask)).min_by_key(|ask| ask.place)
        })
    }

    /// Takes a call out, and sends its caller to the back.
    pub fn serve(&mut self, place: u64) -> Option<(Ask, T)> {
        self.take(place, true)
    }

    pub fn remove(&mut self, place: u64) -> Option<(Ask, T)> {
        self.take(place, false)
    }

    fn take(&mut self, place: u64, rotate: bool) -> Option<(Ask, T)> {
        let (ask, waiter) = self.waiting.remove(&place)?;
        self.reserved_len -= usize::from(ask.reserved);
        let tier = &mut self.tiers[ask.rank.index()];
        tier.deadlines.remove(&(ask.deadline, place));
        let at = tier
            .lanes
            .iter()
            .position(|lane| lane.caller == ask.caller)?;
        if let Entry::Occupied(mut places) = tier.lanes[at]
            .places
            .entry(WaitClass::of(&ask, &self.limited))
        {
            places.get_mut().remove(&place);
            if places.get().is_empty() {
                places.remove();
            }
        }
        if rotate || tier.lanes[at].len() == 0 {
            let lane = tier.lanes.remove(at).filter(|lane| lane.len() > 0);
            tier.lanes.extend(lane);
        }
        Some((ask, waiter))
    }

    pub fn remove_all(&mut self, is_meant: impl Fn(&Ask) -> bool) -> Vec<T> {
        let classes = self.lanes().flat_map(|lane| self.classes(lane));
        let meant = classes.filter(|(first, _)| is_meant(first));
        let places: Vec<u64> = meant.flat_map(|(_, places)| places).copied().collect();
        let removed = places.into_iter().filter_map(|place| self.remove(place));
        removed.map(|(_, waiter)| waiter).collect()
    }

    /// The call with the soonest deadline in `rank`.
    pub fn most_urgent(&self, rank: QueueRank) -> Option<&Ask> {
        let (_, place) = self.tiers[rank.index()].deadlines.first()?;
        self.ask(*place)
    }

    /// The last call of the longest lane in the lowest rank, so that a flood sheds only itself.
    pub fn most_dispensable(&self) -> Option<u64> {
        let lane = self.tiers.iter().rev().find_map(|tier| {
            tier.lanes
                .iter()
                .filter(|lane| &*lane.caller != reservation::WALKS)
                .max_by_key(|lane| lane.len())
        })?;
        let unreserved = lane.places.iter().filter(|(class, _)| !class.reserved);
        unreserved
            .filter_map(|(_, places)| places.last())
            .max()
            .copied()
    }
}

#[test]
fn a_call_that_queues_anew_while_its_grant_is_undone_is_counted_once() {
    let ask = |priority| Ask {
        place: 1,
        caller: "a".into(),
        rank: QueueRank::Caller(priority),
        write: false,
        deadline: Moment::NEVER,
        reserved: true,
        route: None,
        scope: PathScope::default(),
    };
    for is_put_back_first in [true, false] {
        let mut queue = Queue::default();
        if is_put_back_first {
            queue.put_back(ask(Priority::Low), "old");
        }
        queue.push(ask(Priority::High), "new");
        if !is_put_back_first {
            queue.put_back(ask(Priority::Low), "old");
        }
        assert_eq!(queue.reserved_len(), 1);
        assert_eq!(queue.remove(1).map(|(_, waiter)| waiter), Some("new"));
        assert!(queue.next(|_| true).is_none());
    }
}

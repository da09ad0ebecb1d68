//! The waiting calls in their order: by rank, then callers in turn, then first come first served.
//!
//! Each rank is a [`Tier`], in which each caller has a [`Lane`]. A lane keeps its calls apart by
//! [`WaitClass`]. If the first call of a class cannot go, neither can the rest of that class. So finding
//! the next call takes one look at each class, however many calls are waiting.

use super::{Ask, QueueRank, RouteKey, reservation};
use crate::budget::ledger::allowance::PathScope;
use crate::clock::Moment;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

/// Several methods take a test of an [`Ask`]. They apply the test only to the first call of each
/// [`WaitClass`] in each lane, so it may look only at the rank and at the fields of a class.
pub struct Queue<T> {
    /// Each call by its place.
    waiting: HashMap<u64, (Ask, T)>,
    tiers: [Tier; 4],
    reserved_len: usize,
    /// The scopes that have an allowance. Callers choose the paths, so telling all scopes apart would let a
    /// caller make any number of classes.
    limited: Vec<PathScope>,
}

#[derive(Default)]
struct Tier {
    /// The front lane goes next.
    lanes: VecDeque<Lane>,
    deadlines: BTreeSet<(Moment, u64)>,
}

/// One caller's places in one rank.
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
            scope: limited.iter().copied().find(|scope| *scope == ask.scope),
        }
    }
}

impl Tier {
    fn position_of(&self, caller: &Arc<str>) -> Option<usize> {
        self.lanes.iter().position(|lane| lane.caller == *caller)
    }

    /// A caller that has no lane gets one at the back.
    fn lane_for(&mut self, caller: &Arc<str>) -> &mut Lane {
        let at = self.position_of(caller).unwrap_or(self.lanes.len());
        if at == self.lanes.len() {
            self.lanes.push_back(Lane {
                caller: caller.clone(),
                places: BTreeMap::new(),
            });
        }
        &mut self.lanes[at]
    }
}

impl Lane {
    fn insert(&mut self, class: WaitClass, place: u64) {
        self.places.entry(class).or_default().insert(place);
    }

    fn remove(&mut self, class: WaitClass, place: u64) {
        if let Entry::Occupied(mut places) = self.places.entry(class) {
            places.get_mut().remove(&place);
            if places.get().is_empty() {
                places.remove();
            }
        }
    }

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

    /// For each class in `lane`, its first call and all its places.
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

    /// How many of the calls for which `counts` holds would go before `new`.
    pub fn ahead(&self, new: &Ask, counts: impl Fn(&Ask) -> bool) -> usize {
        let len = |lane: &Lane| self.count_in(lane, &counts);
        let higher_tiers = &self.tiers[..new.rank.index()];
        let of_higher_rank: usize = higher_tiers
            .iter()
            .flat_map(|tier| &tier.lanes)
            .map(len)
            .sum();

        // Each lane has one turn for each earlier call of this caller. A lane in front has one more.
        let tier = &self.tiers[new.rank.index()];
        let own_lane = tier.position_of(&new.caller).unwrap_or(tier.lanes.len());
        let own_calls = tier.lanes.get(own_lane).map_or(0, len);
        let lanes = tier.lanes.iter().enumerate();
        let of_same_rank: usize = lanes
            .map(|(at, lane)| len(lane).min(own_calls + usize::from(at < own_lane)))
            .sum();
        of_higher_rank + of_same_rank
    }

    /// Sorts the calls into classes anew, if the scopes that have an allowance have changed.
    pub fn set_limited_scopes(&mut self, mut limited: Vec<PathScope>) {
        limited.sort();
        if limited == self.limited {
            return;
        }
        for lane in self.tiers.iter_mut().flat_map(|tier| &mut tier.lanes) {
            for place in std::mem::take(&mut lane.places).into_values().flatten() {
                if let Some((ask, _)) = self.waiting.get(&place) {
                    lane.insert(WaitClass::of(ask, &limited), place);
                }
            }
        }
        self.limited = limited;
    }

    pub fn push(&mut self, ask: Ask, waiter: T) {
        // A call whose priority changes queues anew under its place, also while an earlier grant to it is being undone.
        self.remove(ask.place);
        let tier = &mut self.tiers[ask.rank.index()];
        let class = WaitClass::of(&ask, &self.limited);
        tier.lane_for(&ask.caller).insert(class, ask.place);
        tier.deadlines.insert((ask.deadline, ask.place));
        self.reserved_len += usize::from(ask.reserved);
        self.waiting.insert(ask.place, (ask, waiter));
    }

    /// Undoes [`Queue::serve`], unless the call has queued anew meanwhile.
    pub fn put_back(&mut self, ask: Ask, waiter: T) {
        if self.waiting.contains_key(&ask.place) {
            return;
        }
        let rank = ask.rank;
        let caller = ask.caller.clone();
        self.push(ask, waiter);
        let tier = &mut self.tiers[rank.index()];
        if let Some(at) = tier.position_of(&caller)
            && let Some(lane) = tier.lanes.remove(at)
        {
            tier.lanes.push_front(lane);
        }
    }

    /// The first call for which `may_go` holds.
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

    fn take(&mut self, place: u64, is_served: bool) -> Option<(Ask, T)> {
        let (ask, waiter) = self.waiting.remove(&place)?;
        self.reserved_len -= usize::from(ask.reserved);
        let tier = &mut self.tiers[ask.rank.index()];
        tier.deadlines.remove(&(ask.deadline, place));
        let at = tier.position_of(&ask.caller)?;
        tier.lanes[at].remove(WaitClass::of(&ask, &self.limited), place);
        if tier.lanes[at].len() == 0 {
            tier.lanes.remove(at);
        } else if is_served && let Some(lane) = tier.lanes.remove(at) {
            tier.lanes.push_back(lane);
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

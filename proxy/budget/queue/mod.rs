//! The order of waiting calls: by rank, then callers in turn, then first come first served.

pub mod backoff;
pub mod reservation;
pub mod scheduler;

use crate::clock::Moment;
use crate::config::Priority;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Rank {
    /// Logins and logouts, which never queue behind the calls that wait for them.
    Session,
    Caller(Priority),
}

pub const RANKS: [Rank; 4] = [
    Rank::Session,
    Rank::Caller(Priority::High),
    Rank::Caller(Priority::Normal),
    Rank::Caller(Priority::Low),
];

impl Rank {
    fn index(self) -> usize {
        match self {
            Rank::Session => 0,
            Rank::Caller(priority) => 1 + priority as usize,
        }
    }

    pub fn priority(self) -> Priority {
        match self {
            Rank::Session => Priority::High,
            Rank::Caller(priority) => priority,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Ask {
    /// Unique among those waiting. A replay keeps its number, and so its place.
    pub place: u64,
    pub caller: Arc<str>,
    pub rank: Rank,
    pub write: bool,
    pub deadline: Moment,
    /// It is a page of a walk that was admitted.
    pub reserved: bool,
}

pub struct Queue<T> {
    waiting: HashMap<u64, (Ask, T)>,
    tiers: [Tier; 4],
    reserved_len: usize,
}

#[derive(Default)]
struct Tier {
    /// The front lane goes next.
    lanes: VecDeque<Lane>,
    deadlines: BTreeSet<(Moment, u64)>,
}

/// One caller's places. Writes are apart, so that a write that must wait holds up no read.
struct Lane {
    caller: Arc<str>,
    places: [BTreeSet<u64>; 2],
}

impl Lane {
    fn len(&self) -> usize {
        self.places[0].len() + self.places[1].len()
    }

    fn first(&self, writes: bool) -> Option<u64> {
        self.places[..1 + usize::from(writes)]
            .iter()
            .filter_map(|places| places.first())
            .min()
            .copied()
    }
}

impl<T> Default for Queue<T> {
    fn default() -> Queue<T> {
        Queue {
            waiting: HashMap::new(),
            tiers: Default::default(),
            reserved_len: 0,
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

    pub fn len_of(&self, rank: Rank) -> usize {
        self.tiers[rank.index()].deadlines.len()
    }

    /// The highest rank in which a write waits.
    pub fn first_write(&self) -> Option<Rank> {
        RANKS.into_iter().find(|rank| {
            self.tiers[rank.index()]
                .lanes
                .iter()
                .any(|lane| !lane.places[1].is_empty())
        })
    }

    /// How many would go before a new call of `caller`.
    pub fn ahead(&self, caller: &str, rank: Rank) -> usize {
        let lanes = &self.tiers[rank.index()].lanes;
        let own = lanes
            .iter()
            .position(|lane| *lane.caller == *caller)
            .unwrap_or(lanes.len());
        let rounds = lanes.get(own).map_or(0, Lane::len);
        let peers = lanes
            .iter()
            .enumerate()
            .map(|(at, lane)| lane.len().min(rounds + usize::from(at < own)));
        peers.sum::<usize>()
            + RANKS[..rank.index()]
                .iter()
                .map(|rank| self.len_of(*rank))
                .sum::<usize>()
    }

    pub fn push(&mut self, ask: Ask, waiter: T) {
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
        tier.lanes[at].places[usize::from(ask.write)].insert(ask.place);
        tier.deadlines.insert((ask.deadline, ask.place));
        self.reserved_len += usize::from(ask.reserved);
        self.waiting.insert(ask.place, (ask, waiter));
    }

    /// Undoes [`Queue::serve`].
    pub fn put_back(&mut self, ask: Ask, waiter: T) {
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

    /// Who is next, among reads only unless `writes`.
    pub fn next(&self, writes: bool) -> Option<&Ask> {
        let place = self
            .tiers
            .iter()
            .flat_map(|tier| &tier.lanes)
            .find_map(|lane| lane.first(writes))?;
        self.waiting.get(&place).map(|(ask, _)| ask)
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
        tier.lanes[at].places[usize::from(ask.write)].remove(&place);
        if rotate || tier.lanes[at].len() == 0 {
            let lane = tier.lanes.remove(at).filter(|lane| lane.len() > 0);
            tier.lanes.extend(lane);
        }
        Some((ask, waiter))
    }

    /// The places of the calls that are reserved.
    pub fn reserved(&self) -> BTreeSet<u64> {
        let reserved = self.waiting.values().filter(|(ask, _)| ask.reserved);
        reserved.map(|(ask, _)| ask.place).collect()
    }

    /// The soonest deadline in `rank`, and whose it is.
    pub fn most_urgent(&self, rank: Rank) -> Option<(Moment, u64)> {
        self.tiers[rank.index()].deadlines.first().copied()
    }

    /// The last call of the longest lane in the lowest rank, so that a flood sheds only itself.
    pub fn most_dispensable(&self) -> Option<u64> {
        let lane = self.tiers.iter().rev().find_map(|tier| {
            tier.lanes
                .iter()
                .filter(|lane| &*lane.caller != reservation::WALKS)
                .max_by_key(|lane| lane.len())
        })?;
        let places = lane.places.iter().filter_map(|places| {
            places.iter().rfind(|place| {
                self.waiting
                    .get(place)
                    .is_some_and(|(ask, _)| !ask.reserved)
            })
        });
        places.max().copied()
    }
}

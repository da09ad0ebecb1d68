//! Our copy of a vendor's list, item by item, and how pages correct it. No I/O.

use super::order::Order;
use crate::clock::{Moment, WallTime};
use crate::lists::parse::page::Item;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use std::time::Duration;

pub struct Mirror {
    items: Vec<(Item, Moment)>,
    /// `None` where the items do not show it.
    order: Option<Order>,
    pub state: SyncState,
    /// Whether any item has changed, come, gone or moved.
    pub has_changed: bool,
}

/// What the next refresh has to know besides the items.
#[derive(Clone, Serialize, Deserialize)]
pub struct SyncState {
    /// On the vendor's clock: all changes up to here have been asked for.
    pub since: Option<WallTime>,
    /// When the last whole read began.
    pub pass_began: Moment,
    /// The vendor has been seen to heed `lists.changes.sort`.
    pub heeds_sort: bool,
    /// How much further back than `overlap` to ask, since the query has missed a change.
    #[serde(default)]
    pub reach: Duration,
    /// When the items were last read, as runs of so many.
    read: Vec<(usize, Moment)>,
}

impl SyncState {
    pub fn after_whole_read(began: Moment, since: Option<WallTime>) -> SyncState {
        SyncState {
            since,
            pass_began: began,

            heeds_sort: false,
            reach: Duration::ZERO,
            read: Vec::new(),
        }
    }

    /// Has it know of all `items`. Those that it has no time for were read by the last whole read.
    pub fn cover(&mut self, items: usize) {
        let known: usize = self.read.iter().map(|(items, _)| items).sum();
        if known < items {
            self.read.push((items - known, self.pass_began));
        }
    }

    /// When the least recently read item was read.
    pub fn verified(&self) -> Option<Moment> {
        self.read
            .iter()
            .filter(|(items, _)| *items > 0)
            .map(|(_, at)| *at)
            .min()
    }

    /// Moves its own times to another clock.
    pub fn map(mut self, convert: impl Fn(Moment) -> Moment) -> SyncState {
        self.pass_began = convert(self.pass_began);
        self.read.iter_mut().for_each(|(_, at)| *at = convert(*at));
        self
    }
}

impl Mirror {
    pub(super) fn new(items: Vec<Item>, order: Option<Order>, state: SyncState) -> Mirror {
        let read = state
            .read
            .iter()
            .flat_map(|(items, at)| std::iter::repeat_n(*at, *items));
        let items = items
            .into_iter()
            .zip(read.chain(std::iter::repeat(Moment(0))))
            .collect();
        Mirror {
            items,
            order,
            state,
            has_changed: false,
        }
    }

    pub fn current_state(&self) -> SyncState {
        let runs = self.items.chunk_by(|one, next| one.1 == next.1);
        SyncState {
            read: runs.map(|run| (run.len(), run[0].1)).collect(),
            ..self.state.clone()
        }
    }

    pub fn count(&self) -> u64 {
        self.items.len() as u64
    }

    pub fn items(&self) -> impl Iterator<Item = &Item> + Clone {
        self.items.iter().map(|(item, _)| item)
    }

    /// When each item was last read.
    pub fn read_times(&self) -> impl Iterator<Item = Moment> {
        self.items.iter().map(|(_, read)| *read)
    }

    pub fn is_ordered(&self) -> bool {
        self.order.is_some()
    }

    /// How many items stand before the place of `item`, whether or not it is there.
    pub(super) fn position(&self, item: &[u8]) -> usize {
        let Some(order) = &self.order else { return 0 };
        let rank = order.rank(item);
        self.items
            .partition_point(|(other, _)| order.compare(&order.rank(&other.bytes), &rank).is_lt())
    }

    pub(super) fn remove(&mut self, is_gone: impl Fn(usize, &Item) -> bool) {
        let before = self.items.len();
        let mut positions = 0..;
        self.items.retain(|(item, _)| {
            !positions
                .next()
                .is_some_and(|position| is_gone(position, item))
        });
        self.has_changed |= self.items.len() < before;
    }

    /// Takes items as the vendor has them now. Without an order, new ones go to the front.
    pub(super) fn update(&mut self, items: &[Item], at: Moment) {
        let news: HashMap<u64, &Item> = items.iter().map(|item| (item.key, item)).collect();
        // A vendor may list an id twice, so every copy is brought up to date.
        let mut placed = foldhash::HashSet::default();
        let order = self.order.as_ref();
        let has_changed = &mut self.has_changed;
        self.items.retain_mut(|(held, read)| {
            let Some(item) = news.get(&held.key).copied() else {
                return true;
            };
            if item.bytes != held.bytes {
                *has_changed = true;
                if order.is_some_and(|order| {
                    order
                        .compare(&order.rank(&item.bytes), &order.rank(&held.bytes))
                        .is_ne()
                }) {
                    return false;
                }
                *held = item.clone();
            }
            *read = at;
            placed.insert(held.key);
            true
        });
        for item in items.iter().rev().filter(|item| placed.insert(item.key)) {
            self.items
                .insert(self.position(&item.bytes), (item.clone(), at));
            self.has_changed = true;
        }
    }

    /// Takes a run of items that stood side by side at one instant, so any others between them are gone.
    /// Returns false, and takes nothing, if they are not in the order that was believed.
    pub(super) fn replace_run(
        &mut self,
        run: &[Item],
        starts_list: bool,
        ends_list: bool,
        at: Moment,
    ) -> bool {
        if !self
            .order
            .as_ref()
            .is_some_and(|order| order.holds_for(run.iter()))
        {
            return false;
        }
        self.update(run, at);
        let place = |item: Option<&Item>, is_edge: bool| {
            item.filter(|_| !is_edge)
                .map(|item| self.position(&item.bytes))
        };
        let span = place(run.first(), starts_list).unwrap_or(0)
            ..place(run.last(), ends_list).unwrap_or(usize::MAX);
        let keys: foldhash::HashSet<u64> = run.iter().map(|item| item.key).collect();
        self.remove(|position, item| span.contains(&position) && !keys.contains(&item.key));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_copy_of_an_id_takes_a_change() {
        let item = |text: &'static str| Item::new(text.into(), Some("id"));
        let old = item(r#"{"id":1,"name":"old"}"#);
        let state = SyncState::after_whole_read(Moment(0), None);
        let mut mirror = Mirror::new(vec![old.clone(), old], None, state);
        let new = item(r#"{"id":1,"name":"new"}"#);
        mirror.update(std::slice::from_ref(&new), Moment(1));
        let held: Vec<_> = mirror.items().map(|item| &item.bytes).collect();
        assert_eq!(held, [&new.bytes, &new.bytes]);
    }
}

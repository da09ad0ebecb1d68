//! Our copy of a vendor's list, item by item, and how pages correct it. No I/O.

use super::order::ItemOrder;
use crate::clock::{Moment, WallTime};
use crate::lists::parse::page::Item;
use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};
use std::time::Duration;

pub struct Mirror {
    items: Vec<HeldItem>,
    /// `None` where the items do not show it.
    order: Option<ItemOrder>,
    pub state: SyncState,
    /// Whether any item has changed, come, gone or moved.
    pub has_changed: bool,
}

struct HeldItem {
    item: Item,
    /// When the vendor was last asked for it.
    read_at: Moment,
}

/// What the next refresh has to know besides the items. It is stored, so the names of its fields must stay.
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
    /// When the items were last read, in the order of the list: each entry is a number of items, and
    /// the time for them all.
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

    /// Gives a time to each of a list's `items`. Those that have none were read by the last whole read.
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
        for (_, at) in &mut self.read {
            *at = convert(*at);
        }
        self
    }
}

impl Mirror {
    pub(super) fn new(items: Vec<Item>, order: Option<ItemOrder>, state: SyncState) -> Mirror {
        let read = state
            .read
            .iter()
            .flat_map(|(items, at)| std::iter::repeat_n(*at, *items));
        // An item without a time counts as overdue.
        let items = items
            .into_iter()
            .zip(read.chain(std::iter::repeat(Moment(0))))
            .map(|(item, read_at)| HeldItem { item, read_at })
            .collect();
        Mirror {
            items,
            order,
            state,
            has_changed: false,
        }
    }

    /// `state`, with the times at which the items were read.
    pub fn current_state(&self) -> SyncState {
        let runs = self.items.chunk_by(|one, next| one.read_at == next.read_at);
        SyncState {
            read: runs.map(|run| (run.len(), run[0].read_at)).collect(),
            ..self.state.clone()
        }
    }

    pub fn count(&self) -> u64 {
        self.items.len() as u64
    }

    pub fn items(&self) -> impl Iterator<Item = &Item> + Clone {
        self.items.iter().map(|held| &held.item)
    }

    /// When each item was last read.
    pub fn read_times(&self) -> impl Iterator<Item = Moment> {
        self.items.iter().map(|held| held.read_at)
    }

    pub fn is_ordered(&self) -> bool {
        self.order.is_some()
    }

    /// How many items stand before the place of `item`, whether or not it is there.
    pub(super) fn position(&self, item: &[u8]) -> usize {
        let Some(order) = &self.order else { return 0 };
        let rank = order.rank(item);
        let stands_before =
            |held: &HeldItem| order.compare(&order.rank(&held.item.bytes), &rank).is_lt();
        self.items.partition_point(stands_before)
    }

    /// Whether `items` are in the order that the list is believed to have.
    pub(super) fn is_in_order(&self, items: &[Item]) -> bool {
        self.order
            .as_ref()
            .is_some_and(|order| order.holds_for(items.iter()))
    }

    /// `is_gone` is given each item with its position.
    pub(super) fn remove(&mut self, is_gone: impl Fn(usize, &Item) -> bool) {
        let before = self.items.len();
        let mut position = 0;
        self.items.retain(|held| {
            let stays = !is_gone(position, &held.item);
            position += 1;
            stays
        });
        self.has_changed |= self.items.len() < before;
    }

    /// Takes items as the vendor had them `at` that time. Without an order, new items go to the front.
    pub(super) fn update(&mut self, items: &[Item], at: Moment) {
        let mut placed = self.update_in_place(items, at);
        for item in items.iter().rev() {
            let is_new = placed.insert(item.key);
            if is_new {
                let held = HeldItem {
                    item: item.clone(),
                    read_at: at,
                };
                self.items.insert(self.position(&item.bytes), held);
                self.has_changed = true;
            }
        }
    }

    /// Updates those of `items` that are held and stay in their place, and returns their keys. Those that
    /// have moved are taken out. A vendor may list an id twice, so every copy is brought up to date.
    fn update_in_place(&mut self, items: &[Item], at: Moment) -> HashSet<u64> {
        let by_key: HashMap<u64, &Item> = items.iter().map(|item| (item.key, item)).collect();
        let mut placed = HashSet::default();
        let order = self.order.as_ref();
        self.items.retain_mut(|held| {
            let Some(item) = by_key.get(&held.item.key).copied() else {
                return true;
            };
            if item.bytes != held.item.bytes {
                self.has_changed = true;
                if order.is_some_and(|order| order.has_moved(&held.item, item)) {
                    return false;
                }
                held.item = item.clone();
            }
            held.read_at = at;
            placed.insert(item.key);
            true
        });
        placed
    }

    /// Takes a run of items that stood side by side at one instant, so any others between them are gone.
    /// So are those before a run that `starts_list`, and after a run that `ends_list`. The run must be
    /// [in order](Mirror::is_in_order).
    pub(super) fn replace_run(
        &mut self,
        run: &[Item],
        starts_list: bool,
        ends_list: bool,
        at: Moment,
    ) {
        self.update(run, at);
        let from = match run.first() {
            Some(first) if !starts_list => self.position(&first.bytes),
            _ => 0,
        };
        let to = match run.last() {
            Some(last) if !ends_list => self.position(&last.bytes),
            _ => usize::MAX,
        };
        let keys: HashSet<u64> = run.iter().map(|item| item.key).collect();
        self.remove(|position, item| (from..to).contains(&position) && !keys.contains(&item.key));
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

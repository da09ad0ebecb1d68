//! The items that a walk has taken so far. No I/O.

use crate::lists::parse::page::{Item, Page};
use std::sync::Arc;

/// Items that are new to the walk, with the page that they are from.
#[derive(Clone)]
pub struct ItemBatch {
    pub page: Arc<Page>,
    pub items: Arc<[Item]>,
    /// The items belong before all that were taken earlier.
    pub at_front: bool,
}

#[derive(Default)]
pub struct Collected {
    /// For each id, how many items were taken before it.
    seen: foldhash::HashMap<u64, u64>,
    count: u64,
    batches: Vec<ItemBatch>,
}

impl ItemBatch {
    pub fn of_all(page: &Arc<Page>) -> ItemBatch {
        ItemBatch {
            page: page.clone(),
            items: page.items.as_slice().into(),
            at_front: false,
        }
    }
}

impl Collected {
    /// How many ids it remembers.
    pub fn ids(&self) -> usize {
        self.seen.len()
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// Whether an item with this id has been taken.
    pub fn has(&self, item: &Item) -> bool {
        item.has_id && self.seen.contains_key(&item.key)
    }

    /// How many of `page`'s items have been taken.
    pub fn repeats_in(&self, page: &Page) -> usize {
        page.items.iter().filter(|item| self.has(item)).count()
    }

    /// Whether `page` has an anchor.
    ///
    /// Items that stay in a list keep their order. So if a page holds one of the `recent` items
    /// taken last, no lasting item lies unseen before the page's end. An item from further back
    /// shows only that the order is not stable, unless the page goes no further.
    pub fn anchors(&self, page: &Page, recent: u64) -> bool {
        let is_recent = |item: &Item| {
            self.seen
                .get(&item.key)
                .is_some_and(|before| before + recent >= self.count)
        };
        page.items.last().is_some_and(|item| self.has(item)) || page.items.iter().any(is_recent)
    }

    /// Takes all but the first `skip` items and those whose id was seen.
    pub fn take(&mut self, page: &Arc<Page>, skip: usize) {
        let items = page.items.get(skip..).unwrap_or_default();
        self.push(page, items, false);
    }

    /// Takes a page that starts the list and was read again. The new items before its first known
    /// item go to the front.
    pub fn take_front(&mut self, page: &Arc<Page>) {
        let first_seen = page
            .items
            .iter()
            .position(|item| self.has(item))
            .unwrap_or(0);
        let (front, rest) = page.items.split_at(first_seen);
        self.push(page, front, true);
        self.push(page, rest, false);
    }

    fn push(&mut self, page: &Arc<Page>, items: &[Item], at_front: bool) {
        let items: Vec<Item> = items
            .iter()
            .filter(|item| !self.has(item))
            .cloned()
            .collect();
        for item in &items {
            if item.has_id {
                let taken_before = if at_front { 0 } else { self.count };
                self.seen.insert(item.key, taken_before);
            }
            self.count += 1;
        }
        self.batches.push(ItemBatch {
            page: page.clone(),
            items: items.into(),
            at_front,
        });
    }

    /// What was taken since the last call.
    pub fn drain(&mut self) -> Vec<ItemBatch> {
        std::mem::take(&mut self.batches)
    }
}

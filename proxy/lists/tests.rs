//! The walker against lists that change under it, in every paging style.

use super::page::{Item, Page};
use super::walker::{PagePosition, Walker};
use crate::config::{Lists, Paging};
use crate::seeded;
use proptest::prelude::*;
use std::collections::HashMap;
use std::sync::Arc;

#[derive(Clone, Copy, Debug)]
struct Style {
    paging: Paging,
    overlap: bool,
    total: bool,
    /// New items go only to the front, as in a list that is newest first.
    at_front: bool,
}

const STYLES: [Style; 7] = [
    Style {
        paging: Paging::Page,
        overlap: false,
        total: true,
        at_front: true,
    },
    Style {
        paging: Paging::Page,
        overlap: true,
        total: true,
        at_front: false,
    },
    Style {
        paging: Paging::Page,
        overlap: true,
        total: false,
        at_front: false,
    },
    Style {
        paging: Paging::Offset,
        overlap: true,
        total: true,
        at_front: false,
    },
    Style {
        paging: Paging::Offset,
        overlap: true,
        total: false,
        at_front: false,
    },
    Style {
        paging: Paging::Link,
        overlap: false,
        total: false,
        at_front: false,
    },
    Style {
        paging: Paging::Cursor,
        overlap: false,
        total: false,
        at_front: false,
    },
];

/// Ids are in rising order, so that one can serve as a cursor.
struct Vendor {
    style: Style,
    ids: Vec<u64>,
    deleted: Vec<u64>,
    clamp: u64,
    rng: fastrand::Rng,
    /// The most changes before each read, and how many are left in all.
    churn: (usize, usize),
}

impl Vendor {
    fn new(style: Style, len: u64, clamp: u64, churn: (usize, usize), seed: u64) -> Vendor {
        let ids = (1..=len).map(|n| n << 32).collect();
        Vendor {
            style,
            ids,
            deleted: Vec::new(),
            clamp,
            rng: fastrand::Rng::with_seed(seed),
            churn,
        }
    }

    fn change(&mut self) {
        for _ in 0..self.rng.usize(..=self.churn.0).min(self.churn.1) {
            self.churn.1 -= 1;
            let at = self.rng.usize(..=self.ids.len());
            if self.rng.bool() && at < self.ids.len() {
                self.deleted.push(self.ids.remove(at));
                continue;
            }
            let at = if self.style.at_front { 0 } else { at };
            let id = self
                .ids
                .get(at)
                .map_or(self.ids.last().unwrap_or(&0) + (1 << 20), |next| next - 1);
            if !self.deleted.contains(&id) && !self.ids.contains(&id) {
                self.ids.insert(at, id);
            }
        }
    }

    fn page(&self, position: &PagePosition) -> Arc<Page> {
        let (start, size) = match position {
            PagePosition::Window { start, size } => {
                (*start as usize, (*size).min(self.clamp) as usize)
            }
            PagePosition::Next(cursor) => (
                self.ids
                    .partition_point(|id| *id <= cursor.parse().unwrap()),
                self.clamp as usize,
            ),
        };
        let ids: Vec<u64> = self.ids.iter().copied().skip(start).take(size).collect();
        let linked = matches!(self.style.paging, Paging::Link | Paging::Cursor)
            && start + size < self.ids.len();
        Arc::new(Page {
            items: ids
                .iter()
                .map(|id| Item {
                    bytes: Default::default(),
                    id: Some(*id),
                })
                .collect(),
            next: ids.last().filter(|_| linked).map(u64::to_string),
            total: self.style.total.then_some(self.ids.len() as u64),
            has_items: true,
            headers: Default::default(),
            body: Default::default(),
            items_at: String::new(),
            size: None,
            position: None,
        })
    }

    /// Pages that are read ahead reach the vendor in any order, with changes in between.
    fn walk(&mut self) -> (Vec<u64>, Walker, usize) {
        let config = Lists {
            paging: self.style.paging,
            size_param: Some("size".into()),
            page_size: Some(100),
            ..Lists::default()
        };
        let first = self.page(&PagePosition::Window {
            start: 0,
            size: 100,
        });
        let (mut walker, mut items) = Walker::start(&config, &first, Some(100), self.style.overlap);
        let mut read = HashMap::new();
        let mut calls = 1;
        loop {
            let mut wanted = walker.wanted(3);
            let Some(next) = wanted.first().cloned() else {
                break;
            };
            self.rng.shuffle(&mut wanted);
            for position in wanted {
                read.entry(position).or_insert_with_key(|position| {
                    calls += 1;
                    self.change();
                    self.page(position)
                });
            }
            items.extend(walker.accept(&next, &read.remove(&next).unwrap()).unwrap());
            assert!(calls < 5000, "the walk does not end");
        }
        (
            items.iter().filter_map(|item| item.id).collect(),
            walker,
            calls,
        )
    }
}

fn any_style() -> impl Strategy<Value = Style> {
    proptest::sample::select(&STYLES[..])
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn a_still_list_comes_whole_and_in_order(style in any_style(), len in 0..500_u64, clamp in 1..=100_u64) {
        let mut vendor = Vendor::new(style, len, clamp, (0, 0), 0);
        let (ids, walker, calls) = vendor.walk();
        prop_assert_eq!(ids, vendor.ids);
        prop_assert!(walker.is_complete());
        if !style.overlap {
            prop_assert_eq!(calls as u64, len.div_ceil(clamp).max(1));
        }
    }

    #[test]
    fn a_changing_list_is_right_or_called_shifted(
        style in any_style(), len in 1..500_u64, clamp in 16..=100_u64, burst in 1..5_usize, changes in 1..60_usize, seed: u64,
    ) {
        let mut vendor = Vendor::new(style, len, clamp, (burst, changes), seed);
        let before = vendor.ids.clone();
        let (mut ids, walker, calls) = vendor.walk();
        ids.sort_unstable();
        prop_assert!(ids.windows(2).all(|pair| pair[0] != pair[1]), "an item came twice");
        let lost = before.iter().filter(|id| !vendor.deleted.contains(id) && ids.binary_search(id).is_err()).count();
        prop_assert!(lost == 0 || !walker.is_complete(), "{lost} lasting items are missing from a complete list");
        prop_assert!(calls as u64 <= 4 * (len + 60).div_ceil(clamp) + 16, "{calls} calls");
    }

    #[test]
    fn one_change_is_repaired(style in any_style(), len in 16..500_u64, clamp in 16..=100_u64, seed: u64) {
        let mut vendor = Vendor::new(style, len, clamp, (1, 1), seed);
        prop_assert!(vendor.walk().1.is_complete());
    }
}

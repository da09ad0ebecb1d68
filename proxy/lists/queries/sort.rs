//! Puts the items of an answer in order, if their values leave only one.

use super::column::{Cell, ItemColumn};
use crate::config;
use crate::lists::parse::json::Members;
use std::cmp::Ordering;

/// More columns than this are left to the vendor.
const MAX_KEYS: usize = 8;

#[derive(Debug)]
pub struct Sort(Vec<SortKey>);

#[derive(Debug)]
struct SortKey {
    column: ItemColumn,
    falls: bool,
}

/// An item of the answer.
pub struct SortRow {
    /// Where the item stands in the copy.
    pub position: u32,
    /// Its value for each key of the sort.
    pub cells: Vec<Cell>,
}

impl Sort {
    /// `columns` are joined by commas, and a `-` before one makes it fall.
    pub fn parse(table: &config::Lists, columns: &str) -> Option<Sort> {
        let mut keys = Vec::new();
        for key in columns.split(',') {
            let name = key.strip_prefix('-').unwrap_or(key);
            let column = ItemColumn::named(table, name)?;
            if column.is_boolean() || keys.len() == MAX_KEYS {
                return None;
            }
            let falls = name != key;
            keys.push(SortKey { column, falls });
        }
        Some(Sort(keys))
    }

    /// An order that no item shows. Any two items tie, so only the order of a single item is certain.
    pub fn unknown() -> Sort {
        Sort(Vec::new())
    }

    pub fn cells_of(&self, item: &Members) -> Option<Vec<Cell>> {
        self.0.iter().map(|key| key.column.cell_of(item)).collect()
    }

    /// Sorts by a guess, which [`Sort::is_certain`] has to confirm.
    pub fn arrange(&self, rows: &mut [SortRow]) {
        rows.sort_by(|one, other| self.guess(&one.cells, &other.cells));
    }

    /// Whether the vendor is sure to put each row before the next.
    pub fn is_certain(&self, rows: &[SortRow]) -> bool {
        rows.is_sorted_by(|one, next| self.surely_precedes(&one.cells, &next.cells))
    }

    fn guess(&self, one: &[Cell], other: &[Cell]) -> Ordering {
        let by_key = self.0.iter().zip(one.iter().zip(other));
        let orderings = by_key.map(|(key, (one, other))| {
            let rising = one.partial_cmp(other).unwrap_or(Ordering::Equal);
            if key.falls { rising.reverse() } else { rising }
        });
        orderings.fold(Ordering::Equal, Ordering::then)
    }

    /// Databases differ in the order of texts, the place of nulls, and the order of items that tie in
    /// every column. Two times that look alike may differ in digits that the items leave out.
    fn surely_precedes(&self, one: &[Cell], next: &[Cell]) -> bool {
        for (key, (one, next)) in self.0.iter().zip(one.iter().zip(next)) {
            let is_tie = one.is_surely_at_most(next) && next.is_surely_at_most(one);
            if is_tie {
                continue;
            }
            let has_no_order = |cell: &Cell| matches!(cell, Cell::Null | Cell::Text(_));
            if has_no_order(one) || has_no_order(next) {
                return false;
            }
            return if key.falls {
                next.is_surely_below(one)
            } else {
                one.is_surely_below(next)
            };
        }
        false
    }
}

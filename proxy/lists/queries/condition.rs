//! One filter or range, and whether an item meets it.

use super::column::{Cell, ItemColumn};
use super::time::Interval;
use crate::config::ColumnType;
use crate::lists::parse::json::Members;

/// A vendor may refuse a longer filter, or cut it short.
const MAX_VALUES: usize = 100;

#[derive(Clone, Debug)]
pub struct Condition {
    pub column: ItemColumn,
    test: Test,
}

#[derive(Clone, Debug)]
enum Test {
    /// No value is there twice.
    AnyOf(Vec<Cell>),
    /// Both bounds count.
    Between(Cell, Cell),
}

impl Condition {
    /// `values` are joined by commas, which mean "or".
    pub fn filter(column: ItemColumn, values: &str) -> Option<Condition> {
        // A vendor may read `true,false` as either of the two.
        let most = if column.is_boolean() { 1 } else { MAX_VALUES };
        if values.split(',').count() > most {
            return None;
        }
        let mut cells = Vec::new();
        for value in values.split(',') {
            let cell = column.parse(value)?;
            // No item shows a time exactly enough to say that it equals another.
            if matches!(cell, Cell::Time(_)) {
                return None;
            }
            if !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        let test = Test::AnyOf(cells);
        Some(Condition { column, test })
    }

    /// `bounds` are the least and the greatest value, joined by a comma.
    pub fn range(column: ItemColumn, bounds: &str) -> Option<Condition> {
        if column.kind == ColumnType::Text || column.is_boolean() {
            return None;
        }
        let (least, greatest) = bounds.split_once(',')?;
        let least = column.parse(least)?;
        let greatest = column.parse(greatest)?;
        // A vendor may refuse bounds in the wrong order, or swap them.
        if !least.is_surely_at_most(&greatest) {
            return None;
        }
        let test = Test::Between(least, greatest);
        Some(Condition { column, test })
    }

    /// Whether `item` meets the condition. `None` if the item does not show that for certain.
    pub fn holds_for(&self, item: &Members) -> Option<bool> {
        let cell = self.column.cell_of(item)?;
        if cell == Cell::Null {
            return Some(false);
        }
        if self.surely_takes(&cell) {
            return Some(true);
        }
        let is_surely_out = match &self.test {
            Test::AnyOf(values) => !values.iter().any(|value| differ_in_case(value, &cell)),
            Test::Between(least, greatest) => {
                cell.is_surely_below(least) || greatest.is_surely_below(&cell)
            }
        };
        if is_surely_out { Some(false) } else { None }
    }

    fn surely_takes(&self, cell: &Cell) -> bool {
        match &self.test {
            Test::AnyOf(values) => values.contains(cell),
            Test::Between(least, greatest) => {
                least.is_surely_at_most(cell) && cell.is_surely_at_most(greatest)
            }
        }
    }

    /// Whether every item that meets this condition meets `wider`.
    pub fn implies(&self, wider: &Condition) -> bool {
        let is_same_column = self.column.field == wider.column.field
            && self.column.tests_for_null() == wider.column.tests_for_null();
        if !is_same_column {
            return false;
        }
        match (&self.test, &wider.test) {
            (Test::AnyOf(values), _) => values.iter().all(|value| wider.surely_takes(value)),
            (Test::Between(least, greatest), Test::Between(..)) => {
                wider.surely_takes(least) && wider.surely_takes(greatest)
            }
            (Test::Between(..), Test::AnyOf(_)) => false,
        }
    }

    /// Whether it is a filter of which each value stands for one item at most.
    pub fn names_items(&self) -> bool {
        let is_key = self.column.is_unique && !self.column.is_boolean();
        is_key && matches!(self.test, Test::AnyOf(_))
    }

    /// How many values a filter has.
    pub fn value_count(&self) -> usize {
        match &self.test {
            Test::AnyOf(values) => values.len(),
            Test::Between(..) => 0,
        }
    }

    /// Where a range of times ends.
    pub fn end_time(&self) -> Option<Interval> {
        match self.test {
            Test::Between(_, Cell::Time(end)) => Some(end),
            _ => None,
        }
    }
}

/// Whether a vendor that ignores case would take two different values for the same.
fn differ_in_case(one: &Cell, other: &Cell) -> bool {
    let (Cell::Text(one), Cell::Text(other)) = (one, other) else {
        return false;
    };
    let lower = char::to_lowercase;
    one.chars()
        .flat_map(lower)
        .eq(other.chars().flat_map(lower))
}

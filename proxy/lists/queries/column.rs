//! A column of the `lists` table, and its value in an item or in a query.

use super::time::Interval;
use crate::config::{self, ColumnType};
use crate::lists::parse::json::{self, Members};

#[derive(Clone, Debug)]
pub struct ItemColumn {
    /// A dotted path in the item.
    pub field: String,
    pub kind: ColumnType,
    pub is_id: bool,
    /// No two items of the vendor's whole collection share a value.
    pub is_unique: bool,
    /// The vendor sets it to the present whenever the item changes.
    pub is_time_of_change: bool,
}

/// The values of one column are all of one variant, or null.
#[derive(Clone, Debug, PartialEq, PartialOrd)]
pub enum Cell {
    Integer(i64),
    Number(f64),
    Text(String),
    Boolean(bool),
    Time(Interval),
    Null,
}

impl ItemColumn {
    pub fn named(table: &config::Lists, name: &str) -> Option<ItemColumn> {
        let column = table.columns.get(name)?;
        let field = column.field().unwrap_or(name);
        let is_id = table.id_field.as_deref() == Some(field);
        // With `ends`, that field is only when an item began.
        let is_synced_by = table
            .changes
            .as_ref()
            .is_some_and(|changes| changes.field == field && changes.ends.is_none());
        Some(ItemColumn {
            field: field.to_owned(),
            kind: column.kind(),
            is_id,
            is_unique: is_id || column.is_unique(),
            is_time_of_change: column.kind() == ColumnType::ChangeTime || is_synced_by,
        })
    }

    /// Such a column is often a scope of the vendor's code, which can only filter.
    pub fn is_boolean(&self) -> bool {
        self.kind == ColumnType::Boolean || self.tests_for_null()
    }

    pub fn tests_for_null(&self) -> bool {
        matches!(self.kind, ColumnType::IsNull | ColumnType::IsSet)
    }

    /// `None` if the item lacks the field or has something else in it, as when the vendor hides it.
    /// A test for null gives whether the field is null, whichever way the column asks.
    pub fn cell_of(&self, item: &Members) -> Option<Cell> {
        let raw = json::find(item, &self.field)?;
        if raw == "null" && !self.tests_for_null() {
            return Some(Cell::Null);
        }
        let text = || serde_json::from_str::<String>(raw).ok();
        match self.kind {
            ColumnType::IsNull | ColumnType::IsSet => Some(Cell::Boolean(raw == "null")),
            ColumnType::Integer | ColumnType::Number | ColumnType::Boolean => self.parse(raw),
            ColumnType::Text => text().map(Cell::Text),
            ColumnType::Time | ColumnType::ChangeTime => Interval::shown(&text()?).map(Cell::Time),
        }
    }

    /// A value in a query. Vendors differ in what they make of `007`, `yes` or an empty value, so
    /// only the plain spelling is read.
    pub fn parse(&self, text: &str) -> Option<Cell> {
        match self.kind {
            ColumnType::Integer => {
                let number: i64 = text.parse().ok()?;
                if number.to_string() != text {
                    return None;
                }
                Some(Cell::Integer(number))
            }
            ColumnType::Number => {
                let number: f64 = serde_json::from_str(text).ok()?;
                Some(Cell::Number(number))
            }
            ColumnType::Text => {
                if text.is_empty() || text.trim() != text {
                    return None;
                }
                Some(Cell::Text(text.to_owned()))
            }
            ColumnType::Boolean | ColumnType::IsNull => text.parse().ok().map(Cell::Boolean),
            ColumnType::IsSet => text.parse().ok().map(|is_set: bool| Cell::Boolean(!is_set)),
            ColumnType::Time | ColumnType::ChangeTime => Interval::asked(text).map(Cell::Time),
        }
    }
}

impl Cell {
    /// The least and the greatest that the value may really be. Only a time can be inexact.
    pub fn extremes(&self) -> (Cell, Cell) {
        match self {
            Cell::Time(time) => (Cell::Integer(time.earliest), Cell::Integer(time.latest)),
            exact => (exact.clone(), exact.clone()),
        }
    }

    /// Whether it is no greater than `other`, whatever each really is.
    pub fn is_surely_at_most(&self, other: &Cell) -> bool {
        self.extremes().1 <= other.extremes().0
    }

    /// Whether it is less than `other`, whatever each really is.
    pub fn is_surely_below(&self, other: &Cell) -> bool {
        self.extremes().1 < other.extremes().0
    }
}

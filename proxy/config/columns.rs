//! `lists.columns`: what a vendor filters and sorts a list by, and where an item shows it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Stands for a column's name in `lists.filter_param` and `lists.range_param`.
pub const COLUMN: &str = "{column}";

/// A type alone stands for the item's field of the column's name.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(
    untagged,
    expecting = "write a type (integer, number, text, boolean, time, change_time, is_null or is_set), or a table with `type`, `field` and `unique`"
)]
pub enum Column {
    Plain(ColumnType),
    Described(ColumnTable),
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ColumnTable {
    #[serde(rename = "type")]
    kind: ColumnType,
    /// The item's field, as a dotted path. Default: the column's name.
    field: Option<String>,
    /// No two items have the same value, in the vendor's whole collection. The id is always unique.
    #[serde(default)]
    unique: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ColumnType {
    Integer,
    Number,
    Text,
    Boolean,
    /// In RFC 3339.
    Time,
    /// A time that the vendor sets to the present when something happens to the item.
    ChangeTime,
    /// True where the field is null.
    IsNull,
    /// True where the field is not null.
    IsSet,
}

impl Column {
    pub fn kind(&self) -> ColumnType {
        match self {
            Column::Plain(kind) => *kind,
            Column::Described(table) => table.kind,
        }
    }

    /// `None` if the field has the column's name.
    pub fn field(&self) -> Option<&str> {
        match self {
            Column::Plain(_) => None,
            Column::Described(table) => table.field.as_deref(),
        }
    }

    pub fn is_unique(&self) -> bool {
        matches!(self, Column::Described(table) if table.unique)
    }
}

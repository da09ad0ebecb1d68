//! Reads the parameters of a query in the vendor's dialect.

use super::column::ItemColumn;
use super::condition::Condition;
use crate::config::{self, COLUMN};
use crate::message::query;

/// A query with more is left to the vendor.
const MAX_PARAMETERS: usize = 32;

/// Its name and value are decoded.
pub struct Parameter {
    name: String,
    pub value: String,
    pub meaning: Meaning,
}

pub enum Meaning {
    /// A filter or a range. It is `None` if only the vendor can apply it.
    Condition(Option<Condition>),
    Sort,
    Unknown,
}

impl Parameter {
    /// `None` if servers differ in how they read the query.
    pub fn all_of(table: &config::Lists, target: &str) -> Option<Vec<Parameter>> {
        let mut parameters: Vec<Parameter> = Vec::new();
        for (_, pair) in query::pairs(target) {
            let (name, value) = form_urlencoded::parse(pair.as_bytes()).next()?;
            let is_repeat = parameters.iter().any(|earlier| earlier.name == name);
            // Some servers take a semicolon for an ampersand.
            let is_garbled = pair.contains(';') || value.contains(char::REPLACEMENT_CHARACTER);
            if is_repeat || is_garbled || parameters.len() == MAX_PARAMETERS {
                return None;
            }
            parameters.push(Parameter {
                meaning: Meaning::of(table, &name, &value),
                name: name.into_owned(),
                value: value.into_owned(),
            });
        }
        Some(parameters)
    }

    pub fn is_among(&self, others: &[Parameter]) -> bool {
        others
            .iter()
            .any(|other| other.name == self.name && other.value == self.value)
    }
}

impl Meaning {
    fn of(table: &config::Lists, name: &str, value: &str) -> Meaning {
        if table.sort_param.as_deref() == Some(name) {
            return Meaning::Sort;
        }
        // A filter may be a column's bare name, which any parameter fits. So ranges come first.
        if let Some(column) = column_in(name, table.range_param.as_deref()) {
            let column = ItemColumn::named(table, column);
            return Meaning::Condition(column.and_then(|column| Condition::range(column, value)));
        }
        let Some(column) = column_in(name, table.filter_param.as_deref()) else {
            return Meaning::Unknown;
        };
        let is_bare_name = column == name;
        match ItemColumn::named(table, column) {
            Some(column) => Meaning::Condition(Condition::filter(column, value)),
            None if is_bare_name => Meaning::Unknown,
            None => Meaning::Condition(None),
        }
    }
}

/// What `name` has where `pattern` has `{column}`.
fn column_in<'a>(name: &'a str, pattern: Option<&str>) -> Option<&'a str> {
    let (before, after) = pattern?.split_once(COLUMN)?;
    name.strip_prefix(before)?.strip_suffix(after)
}

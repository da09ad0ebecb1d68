//! Answers a narrower query from the items of a kept list, as the vendor would. No I/O.
//!
//! There are two steps. [`Query::narrowing`] reads the two targets and no item. [`Query::select`] then
//! goes through the items. Either gives `None` for whatever the copy cannot know, and the vendor is
//! asked instead. A wrong answer would be silent, so every doubt ends in `None`.
//!
//! The request must have the kept path, and repeat or narrow each parameter of the kept query. It may add
//! *conditions*, which are filters and ranges, and a sort, all on the *columns* of the `lists` table. It
//! may also leave out a kept filter, if it names its items by a unique column and the copy has every one
//! of them: an item that a part of a collection lacks may still be in the whole.
//!
//! | File | Job |
//! |---|---|
//! | `parameter.rs` | What each parameter of a query means in the vendor's dialect |
//! | `column.rs` | A column, and its value in an item or in a query |
//! | `condition.rs` | Whether an item surely meets a condition, or surely does not |
//! | `sort.rs` | The order of the answer, if the items leave only one |
//! | `time.rs` | Times that are known only within limits |

mod column;
mod condition;
mod parameter;
mod sort;
#[cfg(test)]
mod tests;
mod time;

use super::parse::json::{self, Members};
use crate::clock::WallTime;
use crate::config;
use crate::message::query;
use condition::Condition;
use parameter::{Meaning, Parameter};
use sort::{Sort, SortRow};
use std::time::Duration;

/// A range that ends further ahead than this means "and all later ones".
const MONTH: Duration = Duration::from_secs(31 * 86_400);

/// What is known of the copy, apart from its items.
#[derive(Clone, Copy, Debug)]
pub struct CopyFacts {
    /// It is refreshed by its changes, so it lacks those that leave no timestamp.
    pub is_synced: bool,
    /// When its last refresh began, on the wall clock.
    pub read_at: WallTime,
}

/// What a request asks beyond the kept list's own query.
#[derive(Debug)]
pub struct Query {
    conditions: Vec<Condition>,
    /// The request reaches beyond the kept list, but names its items by a unique column. The copy
    /// has the answer only if it has an item for each of this filter's values.
    must_find: Option<Condition>,
    /// `None` leaves the items in the order of the copy.
    sort: Option<Sort>,
}

impl Query {
    /// The query of `asked_target`, if a copy of `kept_target` may be able to answer it. Neither
    /// target has paging parameters.
    pub fn narrowing(
        table: &config::Lists,
        kept_target: &str,
        asked_target: &str,
        copy: CopyFacts,
    ) -> Option<Query> {
        if path_of(table, kept_target) != path_of(table, asked_target) {
            return None;
        }
        let kept = Parameter::all_of(table, kept_target)?;
        let asked = Parameter::all_of(table, asked_target)?;
        let mut conditions = Vec::new();
        // The vendor has applied what the request repeats, so that needs no column.
        for parameter in asked.iter().filter(|asked| !asked.is_among(&kept)) {
            match &parameter.meaning {
                Meaning::Condition(Some(condition)) => conditions.push(condition.clone()),
                Meaning::Sort => {}
                Meaning::Condition(None) | Meaning::Unknown => return None,
            }
        }
        if conditions.iter().any(|asked| needs_the_vendor(asked, copy)) {
            return None;
        }
        let must_find = if lies_within(&kept, &asked, &conditions)? {
            None
        } else {
            Some(conditions.iter().find(|one| one.names_items())?.clone())
        };

        let is_same_query =
            kept.len() == asked.len() && asked.iter().all(|asked| asked.is_among(&kept));
        let sort = if is_same_query {
            None
        } else if let Some(columns) = sort_in(&asked) {
            Some(Sort::parse(table, columns)?)
        } else if sort_in(&kept).is_some() {
            // A copy that is sorted does not show the vendor's default order.
            Some(Sort::unknown())
        } else {
            None
        };
        Some(Query {
            conditions,
            must_find,
            sort,
        })
    }

    /// The positions in `items` of the answer's items, in the vendor's order for this query. `items` is
    /// the whole copy, in the vendor's order for the kept query.
    ///
    /// It parses every item, so a long list is for a blocking thread.
    pub fn select(&self, items: &[&[u8]]) -> Option<Vec<u32>> {
        let mut found = 0;
        let mut rows = Vec::new();
        for (position, item) in items.iter().enumerate() {
            let item = json::members(std::str::from_utf8(item).ok()?)?;
            if let Some(filter) = &self.must_find {
                found += usize::from(filter.holds_for(&item)?);
            }
            if !self.holds_for(&item)? {
                continue;
            }
            let cells = match &self.sort {
                Some(sort) => sort.cells_of(&item)?,
                None => Vec::new(),
            };
            let position = u32::try_from(position).ok()?;
            rows.push(SortRow { position, cells });
        }
        if let Some(filter) = &self.must_find
            && found != filter.value_count()
        {
            return None;
        }
        if let Some(sort) = &self.sort {
            sort.arrange(&mut rows);
            if !sort.is_certain(&rows) {
                return None;
            }
        }
        Some(rows.into_iter().map(|row| row.position).collect())
    }

    /// A doubt about one condition does not matter if another rules the item out.
    fn holds_for(&self, item: &Members) -> Option<bool> {
        let mut verdict = Some(true);
        for condition in &self.conditions {
            match condition.holds_for(item) {
                Some(true) => {}
                Some(false) => return Some(false),
                None => verdict = None,
            }
        }
        verdict
    }
}

fn path_of<'a>(table: &config::Lists, target: &'a str) -> &'a str {
    let path = query::path_of(target);
    if table.ignores_trailing_slash {
        path.strip_suffix('/').unwrap_or(path)
    } else {
        path
    }
}

fn sort_in(parameters: &[Parameter]) -> Option<&str> {
    let sort = parameters
        .iter()
        .find(|parameter| matches!(parameter.meaning, Meaning::Sort))?;
    Some(&sort.value)
}

/// Whether every item that the request selects is one that the kept query selects. `None` if the
/// request lacks a parameter that is no condition, since that may change what an item looks like.
fn lies_within(kept: &[Parameter], asked: &[Parameter], conditions: &[Condition]) -> Option<bool> {
    let mut is_within = true;
    for parameter in kept.iter().filter(|kept| !kept.is_among(asked)) {
        match &parameter.meaning {
            Meaning::Condition(Some(wider)) => {
                is_within &= conditions.iter().any(|asked| asked.implies(wider));
            }
            Meaning::Condition(None) => is_within = false,
            Meaning::Sort => {}
            Meaning::Unknown => return None,
        }
    }
    Some(is_within)
}

/// Whether the caller would lose something for good by an answer that is a little old.
///
/// A program that asks for a range up to the present goes on from there next time, so what the copy
/// does not have yet would never be asked for again. A program that reads by id looks for the changes that
/// timestamps miss, which are those that a synced copy misses too.
fn needs_the_vendor(condition: &Condition, copy: CopyFacts) -> bool {
    if condition.column.is_id && copy.is_synced {
        return true;
    }
    let Some(end) = condition.end_time() else {
        return false;
    };
    let is_past = end.latest <= time::micros(copy.read_at);
    let is_far_ahead = end.earliest > time::micros(copy.read_at + MONTH);
    let is_open_ended = is_far_ahead && !condition.column.is_time_of_change;
    !is_past && !is_open_ended
}

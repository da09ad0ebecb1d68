//! Which items a target selects at 42, and in what order.

use super::tables::{Columns, Source};
use chrono::{DateTime, NaiveDateTime};
use serde_json::Value;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

/// `/v2/PARENT/KEY/NAME` is the part of `/v2/NAME` whose items have the key at one of these pointers.
const PARTS: [(&str, &str, &[&str]); 4] = [
    ("campus", "users", &["/_campus_id"]),
    ("campus", "locations", &["/campus_id"]),
    ("users", "locations", &["/user/id", "/user/login"]),
    ("projects", "projects_users", &["/project/id"]),
];

/// Ordered as PostgreSQL orders them, with null last.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    /// Millionths of a number, or a time in microseconds.
    Amount(i128),
    /// As in an English locale, letters and digits count first, whatever their case.
    Text(String, String),
    Null,
}

/// All that `target` lists, before paging. `None` if its path is no list, and an error if 42 refuses its query.
pub fn listed<'a>(
    lists: &'a BTreeMap<String, Vec<Value>>,
    target: &str,
) -> Option<Result<Vec<&'a Value>, String>> {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let path = path.strip_suffix('/').unwrap_or(path);
    let items = match lists.get(path) {
        Some(items) => items.iter().collect(),
        None => part_at(lists, path)?,
    };
    Some(select(items, path, query))
}

fn part_at<'a>(lists: &'a BTreeMap<String, Vec<Value>>, path: &str) -> Option<Vec<&'a Value>> {
    let segments: Vec<&str> = path.split('/').collect();
    let ["", "v2", parent, key, name] = segments[..] else {
        return None;
    };
    let (.., pointers) = PARTS
        .iter()
        .find(|part| (part.0, part.1) == (parent, name))?;
    let whole = lists.get(&format!("/v2/{name}"))?;
    whole.first()?.pointer(pointers[0])?;
    let belongs = |item: &&Value| {
        let mut values = pointers.iter().filter_map(|pointer| item.pointer(pointer));
        values.any(|value| equals(value, key))
    };
    Some(whole.iter().filter(belongs).collect())
}

fn select<'a>(
    mut items: Vec<&'a Value>,
    path: &str,
    query: &str,
) -> Result<Vec<&'a Value>, String> {
    let columns = Columns::at(path, &items);
    // As in Rack, the last parameter of a name counts.
    let parameters: BTreeMap<_, _> = form_urlencoded::parse(query.as_bytes()).collect();
    for (name, value) in &parameters {
        let Some((verb, column)) = name.strip_suffix(']').and_then(|name| name.split_once('['))
        else {
            continue;
        };
        match verb {
            "filter" => {
                let source = columns.filter(column)?;
                let wanted: Vec<&str> = value.split(',').collect();
                keep_equal(&mut items, &source, &wanted);
            }
            "range" => {
                let source = columns.column(column)?;
                keep_between(&mut items, &source, column, value)?;
            }
            "search" => {
                let source = columns.column(column)?;
                let contains = |text: &str| text.contains(&**value);
                items.retain(|item| source.of(item).as_str().is_some_and(contains));
            }
            _ => {}
        }
    }
    let Some(sort) = parameters.get("sort") else {
        return Ok(items);
    };
    if path.ends_with("/projects_users") {
        return Err("This list cannot be sorted".into());
    }
    // A database owes no order to ties, so here they have one that no item shows.
    if matches!(columns, Columns::Of(_)) {
        items.sort_by_cached_key(|item| {
            let mut hasher = DefaultHasher::new();
            item["id"].as_u64().hash(&mut hasher);
            hasher.finish()
        });
    }
    for key in sort.rsplit(',') {
        let source = columns.column(key.trim_start_matches('-'))?;
        if key.starts_with('-') {
            items.sort_by_cached_key(|item| Reverse(rank_of(source.of(item))));
        } else {
            items.sort_by_cached_key(|item| rank_of(source.of(item)));
        }
    }
    Ok(items)
}

fn keep_equal(items: &mut Vec<&Value>, source: &Source, wanted: &[&str]) {
    let mut numbers: Vec<u64> = wanted.iter().filter_map(|one| one.parse().ok()).collect();
    numbers.sort_unstable();
    items.retain(|item| {
        let value = source.of(item);
        match value.as_u64() {
            Some(number) => numbers.binary_search(&number).is_ok(),
            None => wanted.iter().any(|one| equals(value, one)),
        }
    });
}

fn equals(value: &Value, wanted: &str) -> bool {
    match value {
        Value::String(text) => text == wanted,
        Value::Number(number) => number.as_f64() == wanted.parse().ok(),
        Value::Bool(truth) => Ok(*truth) == wanted.parse(),
        _ => false,
    }
}

/// Both bounds count.
fn keep_between(
    items: &mut Vec<&Value>,
    source: &Source,
    column: &str,
    bounds: &str,
) -> Result<(), String> {
    let is_text = !column.ends_with("_at") && items.iter().any(|item| source.of(item).is_string());
    let bound = |text: &str| {
        if is_text {
            return Some(text_rank(text));
        }
        let number = text.parse().ok().map(number_rank);
        number.or_else(|| time_rank(text))
    };
    let bounds = bounds
        .split_once(',')
        .and_then(|(min, max)| Some(bound(min)?..=bound(max)?))
        .ok_or("A range takes two values of the attribute's type")?;
    items.retain(|item| bounds.contains(&rank_of(source.of(item))));
    Ok(())
}

fn rank_of(value: &Value) -> Rank {
    match value {
        Value::String(text) => time_rank(text).unwrap_or_else(|| text_rank(text)),
        Value::Number(number) => number.as_f64().map_or(Rank::Null, number_rank),
        Value::Bool(truth) => Rank::Amount((*truth).into()),
        _ => Rank::Null,
    }
}

fn number_rank(number: f64) -> Rank {
    Rank::Amount((number * 1e6).round() as i128)
}

/// A time without a zone is in UTC.
fn time_rank(text: &str) -> Option<Rank> {
    let time = DateTime::parse_from_rfc3339(text)
        .map(|time| time.naive_utc())
        .or_else(|_| text.parse::<NaiveDateTime>())
        .ok()?;
    Some(Rank::Amount(time.and_utc().timestamp_micros().into()))
}

fn text_rank(text: &str) -> Rank {
    let letters = text.chars().filter(|letter| letter.is_alphanumeric());
    Rank::Text(letters.collect::<String>().to_lowercase(), text.to_owned())
}

//! The order of a list, where its items show it. No I/O.

use crate::config::Changes;
use crate::lists::parse::json;
use crate::lists::parse::page::Item;
use crate::message::query;
use std::cmp::Ordering;

/// Fields, each with whether it falls.
pub struct Order(Vec<(String, bool)>);

/// As databases sort, a missing value is greater than any other.
#[derive(PartialEq, PartialOrd)]
enum Value {
    /// The whole part and the rest, since an id may have more digits than a float holds.
    Number(i128, f64),
    Text(String),
    Missing,
}

/// Where an item stands in an order.
pub struct Rank(Vec<Value>);

impl Order {
    /// The first order that holds strictly for all `items`: the one that `target` asks for, the configured one, or the id's.
    pub fn shown_by<'a>(
        items: impl Iterator<Item = &'a Item> + Clone,
        changes: &Changes,
        id_field: &str,
        target: &str,
    ) -> Option<Order> {
        let sort_param = changes
            .sort
            .as_deref()
            .and_then(|pair| pair.split('=').next());
        let asked = sort_param.and_then(|name| query::get(target, name));
        let named = asked.clone().unwrap_or(changes.order.join(","));
        let mut candidates = vec![
            format!("{named},-{id_field}"),
            format!("{named},{id_field}"),
        ];
        if asked.is_none() {
            candidates.extend([format!("-{id_field}"), id_field.to_owned()]);
        }
        candidates
            .iter()
            .map(|text| Order::parse(text))
            .find(|order| order.holds_for(items.clone()))
    }

    fn parse(text: &str) -> Order {
        let fields = text.split(',').filter(|field| !field.is_empty());
        Order(
            fields
                .map(|field| {
                    (
                        field.trim_start_matches('-').to_owned(),
                        field.starts_with('-'),
                    )
                })
                .collect(),
        )
    }

    pub fn rank(&self, item: &[u8]) -> Rank {
        let members = std::str::from_utf8(item)
            .ok()
            .and_then(json::members)
            .unwrap_or_default();
        let value = |(field, _): &(String, bool)| match json::find(&members, field) {
            None | Some("null") => Value::Missing,
            Some(text) => match (text.parse(), text.parse::<f64>()) {
                (Ok(whole), _) => Value::Number(whole, 0.0),
                (_, Ok(number)) => Value::Number(number.floor() as i128, number - number.floor()),
                _ => Value::Text(text.to_owned()),
            },
        };
        Rank(self.0.iter().map(value).collect())
    }

    pub fn compare(&self, one: &Rank, other: &Rank) -> Ordering {
        let by_field =
            self.0
                .iter()
                .zip(one.0.iter().zip(&other.0))
                .map(|((_, falls), (one, other))| {
                    let rising = one.partial_cmp(other).unwrap_or(Ordering::Equal);
                    if *falls { rising.reverse() } else { rising }
                });
        by_field.fold(Ordering::Equal, Ordering::then)
    }

    pub fn holds_for<'a>(&self, items: impl Iterator<Item = &'a Item>) -> bool {
        items
            .map(|item| self.rank(&item.bytes))
            .is_sorted_by(|one, next| self.compare(one, next).is_lt())
    }
}

#[test]
fn whole_numbers_and_fractions_sort_together() {
    let order = Order::parse("level");
    let levels = [
        "-1.5",
        "-1",
        "1.5",
        "2",
        "9007199254740992",
        "9007199254740993",
        "null",
    ];
    let ranks = levels.map(|level| order.rank(format!("{{\"level\":{level}}}").as_bytes()));
    assert!(ranks.is_sorted_by(|one, next| order.compare(one, next).is_lt()));
}

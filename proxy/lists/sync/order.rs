//! The order of a list, where its items show it. No I/O.
//!
//! With the order, a changed item can be put in its place, and a deletion can be searched for. Some orders
//! cannot be worked out from the items, as when names are sorted by a locale's rules.

use super::pair::name_in;
use crate::config::Changes;
use crate::lists::parse::json;
use crate::lists::parse::page::Item;
use crate::message::query;
use std::cmp::Ordering;

/// The fields that the items are sorted by. A later field breaks the ties of an earlier field.
pub struct ItemOrder(Vec<OrderField>);

struct OrderField {
    path: String,
    falls: bool,
}

/// As databases sort, a missing value is greater than any other.
#[derive(PartialEq, PartialOrd)]
enum OrderValue {
    /// The whole part and the rest, since an id may have more digits than a float holds.
    Number(i128, f64),
    Text(String),
    Missing,
}

/// An item's value for each field of an order, which says where the item stands.
pub struct OrderValues(Vec<OrderValue>);

impl OrderValue {
    /// `json` is `None` for a field that an item lacks.
    fn of(json: Option<&str>) -> OrderValue {
        let text = match json {
            None | Some("null") => return OrderValue::Missing,
            Some(text) => text,
        };
        if let Ok(whole) = text.parse() {
            OrderValue::Number(whole, 0.0)
        } else if let Ok(number) = text.parse::<f64>() {
            OrderValue::Number(number.floor() as i128, number - number.floor())
        } else {
            OrderValue::Text(text.to_owned())
        }
    }
}

impl ItemOrder {
    /// The first order that holds strictly for all `items`. It tries the sort that `target` asks for, or
    /// without one `lists.changes.order` and then the id alone. The id, either way round, breaks ties.
    pub fn shown_by<'a>(
        items: impl Iterator<Item = &'a Item> + Clone,
        changes: &Changes,
        id_field: &str,
        target: &str,
    ) -> Option<ItemOrder> {
        let sort_param = changes.sort.as_deref().map(name_in);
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
            .map(|text| ItemOrder::parse(text))
            .find(|order| order.holds_for(items.clone()))
    }

    /// `text` has fields joined by commas, and a `-` before a field makes it fall.
    fn parse(text: &str) -> ItemOrder {
        let names = text.split(',').filter(|name| !name.is_empty());
        let fields = names.map(|name| OrderField {
            path: name.trim_start_matches('-').to_owned(),
            falls: name.starts_with('-'),
        });
        ItemOrder(fields.collect())
    }

    pub fn rank(&self, item: &[u8]) -> OrderValues {
        let members = std::str::from_utf8(item)
            .ok()
            .and_then(json::members)
            .unwrap_or_default();
        let value = |field: &OrderField| OrderValue::of(json::find(&members, &field.path));
        OrderValues(self.0.iter().map(value).collect())
    }

    pub fn compare(&self, one: &OrderValues, other: &OrderValues) -> Ordering {
        for (field, (one, other)) in self.0.iter().zip(one.0.iter().zip(&other.0)) {
            let rising = one.partial_cmp(other).unwrap_or(Ordering::Equal);
            if rising.is_ne() {
                return if field.falls {
                    rising.reverse()
                } else {
                    rising
                };
            }
        }
        Ordering::Equal
    }

    /// Whether two versions of an item stand in different places.
    pub fn has_moved(&self, old: &Item, new: &Item) -> bool {
        self.compare(&self.rank(&old.bytes), &self.rank(&new.bytes))
            .is_ne()
    }

    /// Whether each of `items` stands strictly before the next.
    pub fn holds_for<'a>(&self, items: impl Iterator<Item = &'a Item>) -> bool {
        items
            .map(|item| self.rank(&item.bytes))
            .is_sorted_by(|one, next| self.compare(one, next).is_lt())
    }
}

#[test]
fn whole_numbers_and_fractions_sort_together() {
    let order = ItemOrder::parse("level");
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

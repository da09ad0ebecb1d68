//! Compares what a program read with what the stand-in held.
//!
//! A list changes while its pages are read, so an answer is judged against a span of time. It may have
//! any item as it was at some instant of that span. It must have each item that was listed throughout.

use super::campus::Campus;
use crate::support::Value;
use crate::support::sandbox::{listed, shown};
use std::collections::{BTreeMap, HashMap, HashSet};

#[derive(Default)]
pub struct Tally {
    /// Lists read to their end, and single items.
    pub answers: usize,
    /// Items that the query did not select in that form at any instant.
    pub wrong: usize,
    pub missing: usize,
    /// Answers.
    pub out_of_order: usize,
    /// The greatest `Age`.
    pub oldest: u64,
}

impl Tally {
    pub fn add(&mut self, other: &Tally) {
        self.answers += other.answers;
        self.wrong += other.wrong;
        self.missing += other.missing;
        self.out_of_order += other.out_of_order;
        self.oldest = self.oldest.max(other.oldest);
    }
}

fn id_of(item: &Value) -> u64 {
    item["id"].as_u64().unwrap()
}

/// Whether `target` would select `item` of the list at `path`.
fn selects(target: &str, path: &str, item: &Value) -> bool {
    let lists = BTreeMap::from([(path.to_owned(), vec![item.clone()])]);
    listed(&lists, target).is_some_and(|items| !items.unwrap().is_empty())
}

/// Judges `answer`, which is all of `target`, against the span from `since` to now.
pub fn compare(campus: &Campus, target: &str, since: u64, answer: &[Value]) -> Tally {
    let world = campus.vendor.world();
    let current = listed(&world.lists, target).unwrap().unwrap();
    let mut forms: HashMap<u64, Vec<Value>> = HashMap::new();
    for item in &current {
        forms.insert(id_of(item), vec![shown(item)]);
    }
    let mut throughout: HashSet<u64> = forms.keys().copied().collect();
    let mut unchanged = throughout.clone();

    let path = target.split('?').next().unwrap().trim_end_matches('/');
    for change in campus.changes.borrow().iter() {
        let is_this_list = change.path.rsplit('/').next() == path.rsplit('/').next();
        if change.at < since || !is_this_list {
            continue;
        }
        unchanged.remove(&change.id);
        match &change.before {
            Some(before) if selects(target, change.path, before) => {
                forms.entry(change.id).or_default().push(shown(before));
            }
            _ => drop(throughout.remove(&change.id)),
        }
    }

    let is_right = |item: &Value| forms.get(&id_of(item)).is_some_and(|it| it.contains(item));
    // Pages that shift repeat an item, going direct too.
    let mut got = HashSet::new();
    let mut order: Vec<u64> = answer.iter().map(id_of).collect();
    order.retain(|id| got.insert(*id) && unchanged.contains(id));
    let mut right_order: Vec<u64> = current.into_iter().map(id_of).collect();
    right_order.retain(|id| got.contains(id) && unchanged.contains(id));
    Tally {
        answers: 1,
        wrong: answer.iter().filter(|item| !is_right(item)).count(),
        missing: throughout.difference(&got).count(),
        out_of_order: usize::from(order != right_order),
        oldest: 0,
    }
}

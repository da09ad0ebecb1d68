//! Which entries writes have outdated. No I/O.
//!
//! An entry carries the generation at which its fetch began. A write starts a new generation and
//! marks what it outdates, in constant time. When there are too many marks, the oldest becomes a
//! floor under everything, which outdates too much but never too little.

use crate::digest::name_of;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap, VecDeque};

const MAX_PREFIXES: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub enum Outdated {
    Everything,
    /// Normalized paths, with any query.
    Paths(Vec<String>),
    Prefix(String),
    Several(Vec<Outdated>),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Invalidations {
    pub generation: u64,
    floor: u64,
    paths: HashMap<String, u64>,
    by_age: BTreeMap<u64, String>,
    prefixes: VecDeque<(String, u64)>,
}

impl Invalidations {
    /// Whether what was fetched for `path` at `generation` has been spared since.
    pub fn is_valid(&self, generation: u64, path: &str) -> bool {
        if generation == self.generation {
            return true;
        }
        let by_path = || {
            self.paths
                .get(&name_of([path]))
                .is_some_and(|marked| generation < *marked)
        };
        let by_prefix = self
            .prefixes
            .iter()
            .any(|(prefix, marked)| generation < *marked && path.starts_with(prefix));
        let is_outdated =
            generation < self.floor || by_prefix || (!self.paths.is_empty() && by_path());
        !is_outdated
    }

    /// Generations are at least `least`, the time, so that they keep rising through a store that forgets.
    pub fn outdate(&mut self, what: &Outdated, least: u64, max_paths: usize) {
        self.generation = (self.generation + 1).max(least);
        match what {
            Outdated::Everything => {
                *self = Invalidations {
                    generation: self.generation,
                    floor: self.generation,
                    ..Invalidations::default()
                }
            }
            Outdated::Prefix(prefix) => {
                self.prefixes.retain(|(earlier, _)| earlier != prefix);
                self.prefixes.push_back((prefix.clone(), self.generation));
            }
            Outdated::Several(all) => all
                .iter()
                .for_each(|what| self.outdate(what, least, max_paths)),
            Outdated::Paths(paths) => {
                for name in paths.iter().map(|path| name_of([&**path])) {
                    self.generation += 1;
                    if let Some(earlier) = self.paths.insert(name.clone(), self.generation) {
                        self.by_age.remove(&earlier);
                    }
                    self.by_age.insert(self.generation, name);
                }
            }
        }
        while self.by_age.len() > max_paths
            && let Some((marked, name)) = self.by_age.pop_first()
        {
            self.paths.remove(&name);
            self.floor = self.floor.max(marked);
        }
        if self.prefixes.len() > MAX_PREFIXES {
            self.floor = self
                .floor
                .max(self.prefixes.pop_front().map_or(0, |(_, marked)| marked));
        }
    }
}

//! Which entries writes have outdated. No I/O.
//!
//! An entry carries the generation at which its fetch began. A write starts a new generation and
//! marks what it outdates, in constant time. When there are too many marks, the oldest becomes a
//! floor under everything, which outdates too much but never too little.

use crate::digest::name_of;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap, VecDeque};

const MAX_PREFIXES: usize = 32;

/// What a write or a purge outdates.
#[derive(Clone, Debug, PartialEq)]
pub enum Outdated {
    Everything,
    /// Normalized paths, with any query.
    Paths(Vec<String>),
    Prefix(String),
    Several(Vec<Outdated>),
}

/// Stands in a path's place for all that `caller` reads. No path starts like it.
pub fn caller_mark(caller: &str) -> String {
    format!("\ncaller:{caller}")
}

/// The marks that writes have left. This is stored, so its fields keep their names.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Invalidations {
    pub generation: u64,
    /// All that was fetched before this generation is outdated.
    floor: u64,
    /// The generation at which each path was last marked, by a hash of the path.
    paths: HashMap<String, u64>,
    /// The same marks by generation, to find the oldest.
    by_age: BTreeMap<u64, String>,
    /// Marked prefixes with their generations, the oldest first.
    prefixes: VecDeque<(String, u64)>,
}

impl Invalidations {
    /// Whether what was fetched for `path` at `generation` has been spared since.
    pub fn is_valid(&self, generation: u64, path: &str) -> bool {
        if generation == self.generation {
            return true;
        }
        if generation < self.floor {
            return false;
        }
        let is_under_prefix = self
            .prefixes
            .iter()
            .any(|(prefix, marked)| generation < *marked && path.starts_with(prefix));
        if is_under_prefix {
            return false;
        }
        // With no marks, the path need not be hashed.
        if self.paths.is_empty() {
            return true;
        }
        let marked = self.paths.get(&name_of([path]));
        marked.is_none_or(|marked| generation >= *marked)
    }

    /// Starts a new generation, and marks `what` with it. The new generation is at least `least`, which is
    /// the time, so that generations go on rising even if a store forgets them.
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
            Outdated::Several(all) => {
                for what in all {
                    self.outdate(what, least, max_paths);
                }
            }
            Outdated::Paths(paths) => {
                for name in paths.iter().map(|path| name_of([&**path])) {
                    // Each path gets a generation of its own, which is its key in `by_age`.
                    self.generation += 1;
                    if let Some(earlier) = self.paths.insert(name.clone(), self.generation) {
                        self.by_age.remove(&earlier);
                    }
                    self.by_age.insert(self.generation, name);
                }
            }
        }
        self.fold_oldest_into_floor(max_paths);
    }

    fn fold_oldest_into_floor(&mut self, max_paths: usize) {
        while self.by_age.len() > max_paths
            && let Some((marked, name)) = self.by_age.pop_first()
        {
            self.paths.remove(&name);
            self.floor = self.floor.max(marked);
        }
        if self.prefixes.len() > MAX_PREFIXES
            && let Some((_, marked)) = self.prefixes.pop_front()
        {
            self.floor = self.floor.max(marked);
        }
    }
}

//! The values of a config that could not be read, and the further faults that only follow from them.
//!
//! A config with a misspelt key or an unset variable is still checked for faults of meaning, without
//! those values, so that one run reports everything. A value that was left out is then found to be
//! missing. That is no news, and is not reported.

use super::fault::{Fault, Faults, Key};
use super::source::Source;
use super::typing::as_written;

#[derive(Default)]
pub struct UnreadableValues {
    pub faults: Faults,
    /// The values that were taken out, which moved the later items of their arrays up.
    pub(super) removed: Vec<Key>,
    /// Upstreams whose `preset` or `like` is faulty. Most of their keys are unknown, so nothing can be
    /// said of what they mean.
    incomplete: Vec<Key>,
}

impl UnreadableValues {
    /// `fault` is at a key of an upstream, and keeps its table from being completed.
    pub(super) fn add_incomplete_upstream(&mut self, fault: Fault) {
        let upstream = fault.key.iter().take(2).cloned().collect();
        self.incomplete.push(upstream);
        self.faults.add(fault);
    }

    /// These faults, and those of `later` that do not follow from them.
    pub fn together_with(&self, later: Faults, source: &Source) -> Faults {
        let mut all = self.faults.clone();
        for mut fault in later.0 {
            fault.key = as_written(&fault.key, &self.removed);
            if !self.explains(&fault, source) {
                all.add(fault);
            }
        }
        all
    }

    fn explains(&self, later: &Fault, source: &Source) -> bool {
        if self.incomplete.iter().any(|key| later.key.starts_with(key)) {
            return true;
        }
        self.faults.0.iter().any(|earlier| {
            let is_inside_later = earlier.key.starts_with(&later.key);
            let table = earlier.key.split_last().map_or(&[][..], |(_, table)| table);
            // The key that seems to be missing may be the misspelt one, or lie in the misspelt table.
            let may_be_misspelt = !source.is_written(&later.key) && later.key.starts_with(table);
            is_inside_later || may_be_misspelt || source.is_same_place(earlier, later)
        })
    }
}

//! Faults that the checker finds and that are not fixed yet.
//!
//! Each is matched as narrowly as the history allows, so that it hides nothing else. Whoever fixes
//! one deletes it here.

use super::judge::{Case, Finding, Rule};

pub struct Known {
    pub name: &'static str,
    rules: &'static [Rule],
    matches: fn(&Case, &Finding) -> bool,
}

pub const KNOWN: &[Known] = &[];

pub fn name_of(case: &Case, finding: &Finding) -> Option<&'static str> {
    let explains =
        |known: &&Known| known.rules.contains(&finding.rule) && (known.matches)(case, finding);
    Some(KNOWN.iter().find(explains)?.name)
}

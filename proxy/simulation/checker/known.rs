//! Faults that the checker finds and that are not fixed yet.
//!
//! Each is matched as narrowly as the history allows, so that it hides nothing else. Whoever fixes
//! one deletes it here.

use super::history::Call;
use super::judge::{Case, Finding, Rule};
use super::plan::Paging;

pub struct Known {
    pub name: &'static str,
    /// A seed for one node that shows it. A test fails once that no longer does.
    pub seed: u64,
    rules: &'static [Rule],
    matches: fn(&Case, &Finding) -> bool,
}

pub const KNOWN: &[Known] = &[Known {
    name: "a page that is read again hides a gap when insertions and deletions undo each other",
    seed: 51,
    rules: &[
        Rule::ListIsWhole,
        Rule::ReadSeesWrite,
        Rule::NoVersionGoesBack,
    ],
    matches: |case, finding| {
        let Some(first) = calls(case, finding).next() else {
            return false;
        };
        let records = || {
            first
                .list
                .into_iter()
                .flat_map(|list| case.lists[list].0.values())
        };
        let during = first.at..finding.at;
        matches!(
            case.setup.paging,
            Paging::Numbers | Paging::NumbersOfFixedSize
        ) && records().any(|record| during.contains(&record.created()))
            && records().any(|record| during.contains(&record.deleted))
    },
}];

/// The calls for the finding's list that can have gone into the answer, or else all before the finding.
fn calls<'a>(case: &Case<'a>, finding: &Finding) -> impl Iterator<Item = &'a Call> {
    let request = finding.request.map(|number| &case.history.requests[number]);
    let since =
        request.and_then(|request| Some(case.read_since(request, request.answer()?, "age")));
    let calls = case
        .history
        .calls_between(since.unwrap_or_default(), finding.at);
    calls.iter().filter(|call| call.list == finding.list)
}

pub fn name_of(case: &Case, finding: &Finding) -> Option<&'static str> {
    let explains =
        |known: &&Known| known.rules.contains(&finding.rule) && (known.matches)(case, finding);
    Some(KNOWN.iter().find(explains)?.name)
}

//! Faults that the checker finds and that are not fixed yet.
//!
//! Each is matched as narrowly as the history allows, so that it hides nothing else. Whoever fixes
//! one deletes it here.

use super::history::{Call, Request};
use super::judge::{Case, Finding, Rule};
use super::plan::Oddity;

struct Known {
    name: &'static str,
    rules: &'static [Rule],
    matches: fn(&Case, &Finding) -> bool,
}

const KNOWN: &[Known] = &[
    Known {
        name: "a program that pages by itself gets cached pages of different ages",
        rules: &[Rule::OwnPagingLacksNothing],
        matches: |case, finding| {
            let mut answers = program(case, finding).filter_map(Request::answer);
            answers.any(|answer| answer.headers.contains_key("age"))
        },
    },
    Known {
        name: "a list ends early when the item that is its cursor is deleted",
        rules: &[
            Rule::ListIsWhole,
            Rule::ReadSeesWrite,
            Rule::NoVersionGoesBack,
        ],
        matches: |case, finding| {
            let is_after_deleted = |call: &Call| {
                let id = call
                    .target
                    .split_once("after=")?
                    .1
                    .split('&')
                    .next()?
                    .parse()
                    .ok()?;
                Some(case.lists[call.list?].0.get(&id)?.deleted < call.at)
            };
            calls(case, finding).any(|call| is_after_deleted(call) == Some(true))
        },
    },
    Known {
        name: "one item with no timestamp makes every refresh a whole read",
        rules: &[Rule::CallsForAKeptListAreBounded],
        matches: |case, finding| synced_with(case, finding, Oddity::NullStamp),
    },
    Known {
        name: "a synced list misses changes whose timestamps lag",
        rules: &[
            Rule::AsFreshAsItSays,
            Rule::ReadSeesWrite,
            Rule::ListIsWhole,
        ],
        matches: |case, finding| synced_with(case, finding, Oddity::LaggingStamps),
    },
];

/// The requests of the program that the finding is about.
fn program<'a>(case: &Case<'a>, finding: &Finding) -> impl Iterator<Item = &'a Request> {
    let requests = &case.history.requests;
    let step = finding.request.map(|number| requests[number].step);
    requests
        .iter()
        .filter(move |request| Some(request.step) == step)
}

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

fn synced_with(case: &Case, finding: &Finding, oddity: Oddity) -> bool {
    let Some(list) = finding.list.map(|list| &case.setup.lists[list]) else {
        return false;
    };
    list.oddity == Some(oddity) && list.keep.is_some_and(|keep| keep.sync.is_some())
}

pub fn name_of(case: &Case, finding: &Finding) -> Option<&'static str> {
    let explains =
        |known: &&Known| known.rules.contains(&finding.rule) && (known.matches)(case, finding);
    Some(KNOWN.iter().find(explains)?.name)
}

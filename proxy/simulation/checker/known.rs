//! Faults that the checker finds and that are not fixed yet.
//!
//! Each is matched as narrowly as the history allows, so that it hides nothing else. Whoever fixes
//! one deletes it here.

use super::history::{Asks, Call, Request};
use super::judge::{Case, Finding, Rule};
use super::plan::{Counting, Oddity, Paging, Work};
use super::{Time, millis};

pub struct Known {
    pub name: &'static str,
    /// A seed for one node that shows it. A test fails once that no longer does.
    pub seed: u64,
    rules: &'static [Rule],
    matches: fn(&Case, &Finding) -> bool,
}

/// The rules that a list breaks while it lacks a change.
const MISSED_CHANGE: &[Rule] = &[
    Rule::ListIsWhole,
    Rule::ReadSeesWrite,
    Rule::NoVersionGoesBack,
    Rule::AsFreshAsItSays,
];

pub const KNOWN: &[Known] = &[
    Known {
        name: "a page that is read again hides a gap when insertions and deletions undo each other",
        seed: 51,
        rules: &[
            Rule::ListIsWhole,
            Rule::ReadSeesWrite,
            Rule::NoVersionGoesBack,
        ],
        matches: had_churn_during_its_walk,
    },
    Known {
        name: "a synced list keeps such a gap until that page is read again",
        seed: 421_198_574_791,
        rules: MISSED_CHANGE,
        matches: had_churn_during_an_earlier_refresh,
    },
    Known {
        name: "timestamps that lag by more than the overlap hide a change from a synced list",
        seed: 421_198_571_239,
        rules: MISSED_CHANGE,
        matches: has_lagging_stamps,
    },
    Known {
        name: "a cached page hands a program a cursor that has died since",
        seed: 421_198_570_600,
        rules: &[Rule::OwnPagingLacksNothing, Rule::ErrorHasACause],
        matches: follows_a_cached_cursor,
    },
    Known {
        name: "fitting a pass after a write costs one call more than going direct",
        seed: 421_198_570_531,
        rules: &[Rule::OwnPagingCostsNoMore],
        matches: had_a_write_during_its_pass,
    },
    Known {
        name: "each no-cache retry has a synced list with a wrong total read whole",
        seed: 421_198_573_742,
        rules: &[Rule::CallsForAKeptListAreBounded],
        matches: is_retried_with_a_wrong_total,
    },
    Known {
        name: "after a 429 at a full rolling window, the reported reset is awaited although calls are free earlier",
        seed: 421_198_577_427,
        rules: &[Rule::NoRefusalWithRoom],
        matches: follows_a_429_at_a_full_window,
    },
];

fn pages_by_number(case: &Case) -> bool {
    matches!(
        case.setup.paging,
        Paging::Numbers | Paging::NumbersOfFixedSize
    )
}

/// The finding's list, if it is kept and refreshed by changes.
fn synced_list(case: &Case, finding: &Finding) -> Option<usize> {
    let list = finding.list?;
    case.setup.lists[list].keep?.sync?;
    Some(list)
}

/// The finding's request and those before it of the same program, the latest first.
fn program_so_far<'a>(case: &Case<'a>, finding: &Finding) -> Vec<&'a Request> {
    let Some(number) = finding.request else {
        return Vec::new();
    };
    let requests = &case.history.requests[..=number];
    let step = requests[number].step;
    let of_program = requests.iter().filter(|request| request.step == step);
    of_program.rev().collect()
}

fn had_churn_during_its_walk(case: &Case, finding: &Finding) -> bool {
    let Some(first) = calls(case, finding).next() else {
        return false;
    };
    let Some(list) = first.list else {
        return false;
    };
    let records = || case.lists[list].0.values();
    let during = first.at..finding.at;
    let had_insertion = records().any(|record| during.contains(&record.created()));
    let had_deletion = records().any(|record| during.contains(&record.deleted));
    pages_by_number(case) && had_insertion && had_deletion
}

/// The vendor inserts and deletes at one moment only between two pages of a read.
fn had_churn_during_an_earlier_refresh(case: &Case, finding: &Finding) -> bool {
    let Some(list) = synced_list(case, finding) else {
        return false;
    };
    let records = || case.lists[list].0.values();
    let mut deletions = records().map(|record| record.deleted);
    let had_insertion =
        |at: Time| records().any(|record| record.created().abs_diff(at) < millis(1));
    let was_undone = |at| at < finding.at && had_insertion(at);
    pages_by_number(case) && deletions.any(was_undone)
}

fn has_lagging_stamps(case: &Case, finding: &Finding) -> bool {
    synced_list(case, finding)
        .is_some_and(|list| case.setup.lists[list].oddity == Some(Oddity::LaggingStamps))
}

fn follows_a_cached_cursor(case: &Case, finding: &Finding) -> bool {
    let [request, previous, ..] = program_so_far(case, finding)[..] else {
        return false;
    };
    let has_cursors = matches!(case.setup.paging, Paging::Cursors | Paging::LastId);
    let was_hit = previous
        .answer()
        .is_some_and(|answer| answer.header("cache-status").contains("; hit"));
    has_cursors && request.asks == Asks::Page && was_hit
}

fn had_a_write_during_its_pass(case: &Case, finding: &Finding) -> bool {
    let Some(first) = program_so_far(case, finding).pop() else {
        return false;
    };
    let mut requests = case.history.requests.iter();
    requests.any(|other| {
        matches!(other.asks, Asks::Write(_)) && other.overlaps(first.began, finding.at)
    })
}

fn is_retried_with_a_wrong_total(case: &Case, finding: &Finding) -> bool {
    let Some(list) = synced_list(case, finding) else {
        return false;
    };
    let mut programs = case.history.requests.iter().map(|request| &request.program);
    let is_retried = programs.any(|program| {
        let retries = matches!(program.work, Work::Retry(_));
        retries && program.says_no_cache && program.list == list
    });
    is_retried && case.setup.lists[list].oddity == Some(Oddity::TotalTooHigh)
}

fn follows_a_429_at_a_full_window(case: &Case, finding: &Finding) -> bool {
    let limits = &case.setup.limits;
    let in_window_before = |at: Time| {
        let since = at.saturating_sub(limits.long.period);
        case.history.calls_between(since, at + millis(1))
    };
    let has_filled_window = |call: &Call| {
        call.status == 429 && in_window_before(call.at).len() as u64 >= limits.long.calls
    };
    let reports_rolling_window = limits.counting == Counting::Rolling && limits.report.is_some();
    reports_rolling_window && in_window_before(finding.at).iter().any(has_filled_window)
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

pub fn name_of(case: &Case, finding: &Finding) -> Option<&'static str> {
    let explains =
        |known: &&Known| known.rules.contains(&finding.rule) && (known.matches)(case, finding);
    Some(KNOWN.iter().find(explains)?.name)
}

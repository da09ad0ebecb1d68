//! Promises 3 and 7, and that an answer is as fresh as it says and never older than the one before.

use super::super::history::{Answer, Asks, Request};
use super::super::plan::{Fault, Oddity, Operation, Work};
use super::super::vendor::Record;
use super::super::{Time, seconds};
use super::writes::is_stale_for_want_of_store;
use super::{Case, Finding, Rule};
use std::collections::{BTreeMap, BTreeSet};

pub fn judge(case: &Case, findings: &mut Vec<Finding>) {
    for (request, answer) in case.history.answered() {
        if !answer.is_success() {
            continue;
        }
        let mut find = |rule, what: Option<String>| {
            findings.extend(what.map(|what| Finding::about(request, rule, what)));
        };
        if answer.is_shifted() {
            find(
                Rule::ShiftedHasACause,
                shifted_without_cause(case, request, answer),
            );
            continue;
        }
        if request.is_for_list() {
            find(Rule::ListIsWhole, gap(case, request, answer));
        }
        if request.asks == Asks::Whole && !is_stale_for_want_of_store(case, request, answer) {
            find(Rule::NoVersionGoesBack, step_back(case, request, answer));
        }
        find(Rule::AsFreshAsItSays, outdated_item(case, request, answer));
    }
    for requests in case.history.programs() {
        if requests[0].program.work == Work::Pages {
            findings.extend(gap_in_own_paging(case, &requests));
        }
    }
}

fn gap(case: &Case, request: &Request, answer: &Answer) -> Option<String> {
    let mut ids = BTreeSet::new();
    if let Some(item) = answer.items.iter().find(|item| !ids.insert(item.id)) {
        return Some(format!("has item {} twice", item.id));
    }
    let since = case.read_since(request, answer, "age");
    let mut records = case.lists[request.program.list].0.iter();
    let (id, _) = records.find(|(id, record)| {
        record.existed_throughout(since, request.ended) && !ids.contains(id)
    })?;
    Some(format!("lacks item {id}, which was there all along"))
}

fn outdated_item(case: &Case, request: &Request, answer: &Answer) -> Option<String> {
    let since = case.read_since(request, answer, "age");
    // A synced list finds a change that left no timestamp only when it reads the item again.
    let verified = match answer.headers.contains_key("sluicegate-verified") {
        true => case
            .read_since(request, answer, "sluicegate-verified")
            .min(since),
        false => since,
    };
    let records = &case.lists[request.program.list].0;
    answer.items.iter().find_map(|item| {
        let record = records.get(&item.id)?;
        let due = record.last_revision(|revision| {
            revision.at <= if revision.is_stamped { since } else { verified }
        });
        // It finds a deletion by the total, so a wrong total can hide one for as long.
        let since_deletion = case.history.calls_between(record.deleted, request.ended);
        let is_hidden = since_deletion
            .iter()
            .any(|call| matches!(call.fault, Some(Fault::WrongTotal(_))));
        if record.deleted <= if is_hidden { verified } else { since } {
            return Some(format!(
                "has item {}, which was deleted at {:.3?}",
                item.id, record.deleted
            ));
        }
        (item.revision < due).then(|| {
            format!(
                "has item {} at revision {}, and by its age should have {due}",
                item.id, item.revision
            )
        })
    })
}

/// Compares with the answers that the same replica had given when `request` began.
fn step_back(case: &Case, request: &Request, answer: &Answer) -> Option<String> {
    // Polls are one long request.
    let mut requests = case.history.requests.iter();
    let began = match request.program.work {
        Work::Poll => requests.find(|first| first.step == request.step)?.began,
        _ => request.began,
    };
    let is_comparable = |(earlier, given): &(&Request, &Answer)| {
        let (one, other) = (&earlier.program, &request.program);
        let is_same = earlier.target == request.target && one.replica == other.replica;
        // Each of a user's tokens has a cache of its own.
        let is_shared = one.user.is_none() && other.user.is_none();
        let is_whole = earlier.asks == Asks::Whole && given.is_success() && !given.is_shifted();
        is_same && is_shared && is_whole && earlier.ended < began
    };
    let (earlier, given) = case
        .history
        .answered()
        .filter(is_comparable)
        .max_by_key(|(earlier, _)| earlier.began)?;
    let revisions = |answer: &Answer| -> BTreeMap<u64, u64> {
        answer
            .items
            .iter()
            .map(|item| (item.id, item.revision))
            .collect()
    };
    let (before, after) = (revisions(given), revisions(answer));
    let went_back = |(id, record): &(&u64, &Record)| match (before.get(id), after.get(id)) {
        (Some(before), Some(after)) => after < before,
        (Some(_), None) => record.deleted > request.ended,
        // It was left out for being deleted, since it is too old to have been left out for being new.
        (None, Some(_)) => record.created() == Time::ZERO && record.deleted < earlier.ended,
        (None, None) => false,
    };
    let (id, _) = case.lists[request.program.list].0.iter().find(went_back)?;
    Some(format!(
        "has item {id} as it was before the answer to #{}",
        earlier.number
    ))
}

fn shifted_without_cause(case: &Case, request: &Request, answer: &Answer) -> Option<String> {
    let list = request.program.list;
    let since = case.read_since(request, answer, "age");
    let has_cause = case.lists[list].shifts_between(since, request.ended) > 0
        || case.mishaps(since, request.ended) > 0
        || case.setup.lists[list].oddity == Some(Oddity::TotalTooHigh);
    (!has_cause).then(|| "is `shifted`, although the list kept still".into())
}

/// Going direct, a program that pages by position lacks an item only if the list shifts during its pass.
fn gap_in_own_paging(case: &Case, pages: &[&Request]) -> Option<Finding> {
    let (first, last) = (pages.first()?, pages.last()?);
    let records = &case.lists[first.program.list];
    let mut ids = BTreeSet::new();
    for page in pages {
        let answer = page.answer().filter(|answer| answer.is_success())?;
        ids.extend(answer.items.iter().map(|item| item.id));
    }
    // On the simulated node, a program ends with the process that it calls.
    let from = first.began.saturating_sub(seconds(30));
    let mut operations = case
        .history
        .operations_between(from, last.ended + seconds(1));
    let may_be_unfinished =
        operations.any(|operation| matches!(operation, Operation::Kill(_) | Operation::Restart(_)));
    if may_be_unfinished || records.shifts_between(first.began, last.ended) > 0 {
        return None;
    }
    // A cache may hide a new item for a while, so only those that the list began with are looked for.
    let is_lost = |(id, record): &(&u64, &Record)| {
        record.existed_throughout(Time::ZERO, last.ended) && !ids.contains(id)
    };
    let (id, _) = records.0.iter().find(is_lost)?;
    let what = format!("ends a pass that lacks item {id}, which a direct pass would have");
    Some(Finding::about(last, Rule::OwnPagingLacksNothing, what))
}

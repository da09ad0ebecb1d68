//! Every request ends, and one that ends badly has a cause. Without this rule, a gateway that
//! answered nothing but errors would keep every promise.

use super::super::history::{Asks, Call, Outcome, Request};
use super::super::plan::{Oddity, Operation, VendorEvent};
use super::super::{Time, seconds};
use super::{Case, Finding, Rule};

/// How long a failed login, or the loss of a replica or the store, may go on causing errors.
const AFTERMATH: Time = seconds(120);

pub fn judge(case: &Case, findings: &mut Vec<Finding>) {
    for request in &case.history.requests {
        let has_failed = match &request.outcome {
            Outcome::Open => {
                let what = format!("began at {:.3?} and never ended", request.began);
                findings.push(Finding {
                    // What shows the cause is how it began, not the hours after.
                    at: request.began + seconds(30),
                    ..Finding::about(request, Rule::EveryRequestEnds, what)
                });
                continue;
            }
            Outcome::HungUp => false,
            Outcome::Cut => true,
            Outcome::Answered(answer) => match answer.status {
                200 | 202 => answer.is_aborted,
                404 => request.is_for_list() || request.asks == Asks::Page,
                // Other rules are about these.
                401 | 429 => false,
                _ => true,
            },
        };
        if has_failed && !has_cause(case, request) {
            let what = format!("{}, with no fault to explain it", request.outcome);
            findings.push(Finding::about(request, Rule::ErrorHasACause, what));
        }
    }
}

fn has_cause(case: &Case, request: &Request) -> bool {
    let list = request.program.list;
    let lingering = AFTERMATH + case.kept_every(request).unwrap_or_default();
    let from = request.began.saturating_sub(lingering);
    let is_disruptive = |operation| {
        !matches!(
            operation,
            Operation::Reload(_) | Operation::SaveStore | Operation::DropStoreConnections
        )
    };
    let is_fault = |call: &Call| call.fault.is_some() || matches!(call.status, 401 | 429);
    if case
        .history
        .calls_between(from, request.ended)
        .iter()
        .any(is_fault)
        || did_cursors_expire_under(case, request)
        || case
            .history
            .operations_between(from, request.ended)
            .any(is_disruptive)
    {
        return true;
    }
    // A stream that has begun has no other way to say `shifted`, or that the budget has run out.
    let is_aborted_stream = request.answer().is_some_and(|answer| answer.is_aborted);
    let may_shift =
        case.lists[list].shifts_between(from.saturating_sub(seconds(600)), request.ended) > 0
            || case.setup.lists[list].oddity == Some(Oddity::TotalTooHigh);
    let may_be_refused = !case.setup.paging.has_total() || request.program.wait.is_some();
    is_aborted_stream && (may_shift || may_be_refused)
}

/// A cursor that had expired before anybody began to read would not have been used by a program going direct.
fn did_cursors_expire_under(case: &Case, request: &Request) -> bool {
    let history = case.history;
    let of_same_list = history.requests.iter().filter(|other| {
        other.step == request.step
            || (other.target == request.target && other.overlaps(request.began, request.ended))
    });
    let began = of_same_list
        .map(|other| other.began)
        .fold(request.began, Time::min);
    // A kept list's refresh may have begun at any time.
    let from = if case.kept_every(request).is_some() {
        Time::ZERO
    } else {
        began
    };
    let mut events = history.events.iter();
    events.any(|(at, event)| {
        matches!(event, VendorEvent::CursorsExpire) && (from..request.ended).contains(at)
    })
}

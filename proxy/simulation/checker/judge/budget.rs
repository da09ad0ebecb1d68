//! Promise 2: no call is over a limit, and nobody is refused or kept waiting while there is room.

use super::super::history::{Answer, Asks, Call, Request};
use super::super::plan::{Caller, Fault, Login, Operation, Pace, Rate};
use super::super::{Time, millis, seconds};
use super::{Case, Finding, Rule};

/// The longest that the gateway may pause for a 429 that names no time.
const LONGEST_BACKOFF: Time = seconds(100);
/// A wait for a login, or for a turn in a short window, is not worth explaining.
const LONG_WAIT: Time = seconds(10);

pub fn judge(case: &Case, findings: &mut Vec<Finding>) {
    for call in &case.history.calls {
        if call.is_over_limit && !could_not_be_known(case, call) {
            let what = "was over one of the vendor's limits";
            findings.push(Finding::about_call(call, Rule::NoCallOverALimit, what));
        }
    }
    // In real time, a busy machine explains any wait.
    if case.setup.pace == Pace::Real {
        return;
    }
    for (request, answer) in case.history.answered() {
        judge_delay(case, request, answer, findings);
    }
}

fn could_not_be_known(case: &Case, call: &Call) -> bool {
    let limits = &case.setup.limits;
    let from = call.at.saturating_sub(limits.long.period + seconds(10));
    let operations = Vec::from_iter(case.history.operations_between(from, call.at));
    // What others have spent is known only from replies, once the first has come.
    let first_reply = case.history.calls[0].at + case.setup.timeout();
    let others_still_count =
        limits.spent_by_others > 0 && call.at < limits.long.period + seconds(10);
    let is_uninformed = call.at < first_reply && case.mishaps(Time::ZERO, call.at) > 1;
    if others_still_count && is_uninformed {
        return true;
    }
    let happened = |kind: fn(&Operation) -> bool| operations.iter().any(kind);
    let was_killed = happened(|operation| matches!(operation, Operation::Kill(_)));
    // A stalled replica sends a call later than the guard allows for.
    let was_late =
        happened(|operation| matches!(operation, Operation::Stall(_, span) if *span > seconds(3)));
    // What a replica spent last is lost if the store forgets it too.
    let replica_forgot =
        was_killed || happened(|operation| matches!(operation, Operation::Restart(_)));
    let store_forgot =
        happened(|operation| matches!(operation, Operation::RollBackStore | Operation::EmptyStore));
    was_late || (was_killed && others_still_count) || (replica_forgot && store_forgot)
}

fn judge_delay(case: &Case, request: &Request, answer: &Answer, findings: &mut Vec<Finding>) {
    let is_refused = answer.status == 429 && answer.is_own_error();
    if is_refused && request.program.wait.is_none() {
        let max_wait = case.setup.limits.max_wait;
        if !is_explained(case, request, max_wait, request.ended) {
            let what = "was refused, although the vendor had room".into();
            findings.push(Finding::about(request, Rule::NoRefusalWithRoom, what));
        }
    }
    if let (Asks::Item(_) | Asks::Write(_), Some(call)) =
        (request.asks, case.history.calls_for(request).next())
    {
        let waited = call.at - request.began;
        if waited > LONG_WAIT && !is_explained(case, request, waited, call.at) {
            let what = format!("waited for {waited:.0?}, although the vendor had room");
            findings.push(Finding::about(request, Rule::NoWaitWithRoom, what));
        }
    }
}

/// Whether anything up to `until` could make `request` wait for as long as `wait`.
fn is_explained(case: &Case, request: &Request, wait: Time, until: Time) -> bool {
    let setup = case.setup;
    let limits = &setup.limits;
    let recent = request.began.saturating_sub(LONGEST_BACKOFF);
    let holds_up = |call: &Call| call.status == 429 || matches!(call.fault, Some(Fault::Slow(_)));
    if case
        .history
        .calls_between(recent, until)
        .iter()
        .any(holds_up)
    {
        return true;
    }
    let wanted = demand(case, request, until);
    // Until a call has succeeded with a Basic password, it is sent once at a time, so as to lock no account.
    let lately = case
        .history
        .calls_between(request.began.saturating_sub(seconds(60)), until);
    let is_unproven = setup.login == Login::Basic && lately.iter().all(|call| call.status >= 300);
    let concurrency = if is_unproven {
        Some(1)
    } else {
        limits.concurrency
    };
    let by_concurrency = concurrency.map(|cap| Rate {
        calls: cap,
        period: setup.latency,
    });
    let is_on_route = request.program.list == 0;
    let mut paces = [limits.short, by_concurrency].into_iter().flatten();
    paces.any(|rate| takes(wanted, rate) >= wait)
        || could_be_full(case, request, until, limits.long, None)
        || match limits.route {
            Some(rate) if is_on_route && rate.period < LONG_WAIT => takes(wanted, rate) >= wait,
            Some(rate) if is_on_route => could_be_full(case, request, until, rate, Some(0)),
            _ => false,
        }
}

/// The longest that `calls` may take at `rate`. After a 429 the guard can be as long as a second.
fn takes(calls: u64, rate: Rate) -> Time {
    (rate.period + millis(1100)) * (calls / rate.calls + 2) as u32
}

/// The most calls that can have been wanted beside `request`, its own included.
fn demand(case: &Case, request: &Request, until: Time) -> u64 {
    // A walk that is polled, or that revalidates, goes on for a while after its request.
    let from = request.began.saturating_sub(seconds(35));
    let requests = case.history.requests.iter();
    let of_callers: u64 = requests
        .filter(|other| other.overlaps(from, until))
        .map(|other| match other.is_for_list() {
            true => case.calls_for_any_walk(other.program.list),
            false => 1,
        })
        .sum();
    // A kept list reads up to four pages at once, and there may be a login and a probe.
    let kept = case.setup.lists.iter().filter(|list| list.keep.is_some());
    of_callers + 4 * kept.count() as u64 + 2
}

/// Counts as a rolling window does, which is the strictest way. `only` is the list of a route's limit.
fn could_be_full(
    case: &Case,
    request: &Request,
    until: Time,
    rate: Rate,
    only: Option<usize>,
) -> bool {
    let limits = &case.setup.limits;
    let from = request.began.saturating_sub(rate.period + seconds(3));
    let counts = |call: &&Call| {
        call.account
            .is_none_or(|account| account == case.account(request))
            && (only.is_none() || call.list == only)
    };
    let mut spent = case
        .history
        .calls_between(from, until)
        .iter()
        .filter(counts)
        .count() as u64;
    // With no time for the reset, what others spent counts for a period after it was last reported.
    if only.is_none() && request.began < rate.period * 2 + seconds(3) {
        spent += limits.spent_by_others;
    }
    // After a crash, 2% of a window counts as spent, and so does what was on its way.
    let operations = case
        .history
        .operations_between(from.saturating_sub(seconds(60)), until);
    let kills = operations.filter(|operation| matches!(operation, Operation::Kill(_)));
    spent += kills.count() as u64 * (rate.calls / 50 + 8);
    let is_low = request.program.caller == Caller::Low;
    let reserve = if is_low {
        rate.calls * limits.reserve_percent / 100
    } else {
        0
    };
    spent + demand(case, request, until) + reserve >= rate.calls
}

//! Promises 6 and 7, and the bounds on calls for the work done.
//!
//! | Work | At most |
//! |---|---|
//! | An item or a write | One call |
//! | A caller's pages of one list | One call for each, at any time. A hit may pay for a later page's second call |
//! | A whole list or a stream | One walk |
//! | A program that polls or retries for a list | One walk, and one more after a write |
//! | A kept list | One refresh for each `every`, and for each read that needs one |
//! | Logins | One for each start, expiry, sign-in and refused call |
//!
//! Each call that meets a fault may be made again, with a probe.

use super::super::history::{Asks, Call, Purpose, Request};
use super::super::plan::{Login, Work};
use super::super::{Time, seconds};
use super::{Case, Finding, Rule};

/// The call again, and two probes.
const CALLS_FOR_A_MISHAP: u64 = 3;

pub fn judge(case: &Case, findings: &mut Vec<Finding>) {
    for request in &case.history.requests {
        findings.extend(costly_request(case, request));
        findings.extend(abandoned_walk(case, request));
    }
    for requests in case.history.programs() {
        if matches!(requests[0].program.work, Work::Poll | Work::Retry(_)) {
            findings.extend(discarded_pages(case, &requests));
        }
    }
    for list in 0..case.lists.len() {
        findings.extend(costly_kept_list(case, list, Time::ZERO, case.history.ended));
        // The surprises of a whole run would excuse a routine that is too costly.
        for (from, to) in quiet_spells(case) {
            findings.extend(costly_kept_list(case, list, from, to));
        }
    }
    findings.extend(too_many_logins(case));
}

fn is_for_data(call: &&Call) -> bool {
    !matches!(call.purpose, Purpose::Login | Purpose::Logout)
}

fn costly_request(case: &Case, request: &Request) -> Option<Finding> {
    let calls: Vec<&Call> = case
        .history
        .calls_for(request)
        .filter(is_for_data)
        .collect();
    let last = calls.last()?.at;
    let list = request.program.list;
    // A 401 that nobody waited to have explained, or that the budget had no room to explain, is looked
    // into by the next request.
    let earlier = case.history.requests[..request.number].iter().rev();
    let of_upstream = earlier.filter(|other| other.program.is_twin == request.program.is_twin);
    let was_cut_short = |other: &&Request| match other.answer() {
        Some(answer) => answer.status == 429 && answer.is_own_error(),
        None => true,
    };
    let unexplained = of_upstream.take_while(was_cut_short).last();
    let mishaps = case.mishaps(unexplained.unwrap_or(request).began, last);
    // A walk may have been taken up from another request, and the list may have changed since that.
    let is_still =
        case.lists[list].shifts_between(request.began.saturating_sub(seconds(1200)), last) == 0;
    let work = match request.asks {
        Asks::Whole | Asks::Stream if is_still && mishaps == 0 => case.calls_for_still_walk(list),
        Asks::Whole | Asks::Stream => case.calls_for_any_walk(list),
        Asks::Page => 1 + saved_by_earlier_pages(case, request),
        _ => 1,
    };
    let bound = work + mishaps * CALLS_FOR_A_MISHAP;
    let rule = match request.asks {
        Asks::Page => Rule::OwnPagingCostsNoMore,
        _ => Rule::CallsForARequestAreBounded,
    };
    let what = format!("cost {} calls, and the bound is {bound}", calls.len());
    (calls.len() as u64 > bound).then(|| Finding::about(request, rule, what))
}

/// How many calls fewer than going direct the same caller has had for its earlier pages of this list.
fn saved_by_earlier_pages(case: &Case, request: &Request) -> u64 {
    let is_alike = |other: &&Request| {
        let (one, own) = (&other.program, &request.program);
        other.asks == Asks::Page
            && one.caller == own.caller
            && one.list == own.list
            && one.is_twin == own.is_twin
    };
    let earlier = case.history.requests[..request.number]
        .iter()
        .filter(is_alike);
    // A call that met a fault is judged with its own request.
    let calls = |page| {
        case.history
            .calls_for(page)
            .filter(is_for_data)
            .filter(|call| call.status == 200 && call.fault.is_none())
            .count() as u64
    };
    earlier.fold(0, |saved, page| (saved + 1).saturating_sub(calls(page)))
}

/// A list with a total is admitted or refused after its first page. Only the caller's own patience, or a
/// pause that the vendor asks for, may end it with 429 after that.
fn abandoned_walk(case: &Case, request: &Request) -> Option<Finding> {
    let answer = request.answer()?;
    let is_admitted_whole = request.asks == Asks::Whole && case.setup.paging.has_total();
    let is_refused = answer.status == 429 && answer.is_own_error();
    if !is_admitted_whole || !is_refused || request.program.wait.is_some() {
        return None;
    }
    let from = request.began.saturating_sub(seconds(100));
    if case.mishaps(from, request.ended) > 0 {
        return None;
    }
    let calls = case.history.calls_for(request);
    let pages = calls
        .filter(|call| call.purpose == Purpose::LaterPage)
        .count();
    let what = format!("was refused after {pages} further pages had been paid for");
    (pages > 0).then(|| Finding::about(request, Rule::AdmittedListIsFinished, what))
}

/// A program that comes back for a list goes on where it was, and so begins only one walk.
fn discarded_pages(case: &Case, requests: &[&Request]) -> Option<Finding> {
    let (first, last) = (requests.first()?, requests.last()?);
    let program = &first.program;
    let calls = || {
        requests
            .iter()
            .flat_map(|request| case.history.calls_for(request))
    };
    // A stale answer's revalidation goes on after the answer, and may meet faults then.
    let last_call = calls().map(|call| call.at).max().unwrap_or_default();
    let (from, to) = (first.began, last.ended.max(last_call));
    let is_disturbed = case.mishaps(from, to) > 0
        || case
            .history
            .operations_between(from.saturating_sub(seconds(30)), to)
            .next()
            .is_some();
    // Pages are kept only where the path is cached, and the caller takes what is cached.
    let is_kept = case.setup.cache.ttl.is_some_and(|ttl| ttl > to - from) && !program.says_no_cache;
    if is_disturbed || !is_kept {
        return None;
    }
    let others = || {
        case.history
            .requests
            .iter()
            .filter(|other| other.overlaps(from, to))
    };
    let writes = others()
        .filter(|other| matches!(other.asks, Asks::Write(_)))
        .count();
    let has_rival = others().any(|other| other.step != first.step && other.target == first.target);
    let is_still =
        case.lists[program.list].shifts_between(from.saturating_sub(seconds(1200)), to) == 0;
    let bound = if writes == 0 && is_still && !has_rival {
        case.calls_for_still_walk(program.list)
    } else {
        2 * case.calls_for_any_walk(program.list)
    };
    let spent = calls().filter(is_for_data).count() as u64;
    let what = format!(
        "ends {} tries at one list that cost {spent} calls, and the bound is {bound}",
        requests.len()
    );
    (spent > bound).then(|| Finding::about(last, Rule::PaidPagesAreKept, what))
}

/// The times in which nothing happened but reads.
fn quiet_spells(case: &Case) -> Vec<(Time, Time)> {
    let history = case.history;
    let mut times = vec![Time::ZERO, history.ended];
    times.extend(history.events.iter().map(|(at, _)| *at));
    times.extend(history.operations.iter().map(|(at, _)| *at));
    let unusual = history
        .calls
        .iter()
        .filter(|call| call.fault.is_some() || call.purpose == Purpose::Write);
    times.extend(unusual.map(|call| call.at));
    times.sort();
    times.windows(2).map(|pair| (pair[0], pair[1])).collect()
}

fn costly_kept_list(case: &Case, list: usize, from: Time, to: Time) -> Option<Finding> {
    let keep = case.setup.lists[list].keep?;
    let history = case.history;
    let times = |span: Time| (to - from).div_duration_f64(span) as u64 + 1;
    let needs_refresh = |request: &&Request| {
        request.overlaps(from, to)
            && (matches!(request.asks, Asks::Write(_)) || request.program.says_no_cache)
    };
    let refreshes =
        times(keep.every) + history.requests.iter().filter(needs_refresh).count() as u64;
    // One refresh may have to deal with all that came before.
    let surprises = 1
        + case.lists[list].shifts_between(from, to)
        + case.mishaps(from, to)
        + history.operations_between(from, to).count() as u64;
    let walk = case.calls_for_still_walk(list);
    let routine = match keep.sync {
        // The changes, the total, what was written and a page, and every item within `full_every`.
        Some(sync) => refreshes * 4 + times(sync.full_every) * walk * 2,
        None => refreshes * walk,
    };
    let bound = routine + surprises * case.calls_for_any_walk(list);
    let is_refresh = |call: &&Call| call.request.is_none() && call.list == Some(list);
    let spent = history
        .calls_between(from, to)
        .iter()
        .filter(is_refresh)
        .count() as u64;
    (spent > bound).then(|| Finding {
        rule: Rule::CallsForAKeptListAreBounded,
        at: to,
        request: None,
        list: Some(list),
        what: format!(
            "keeping list {list} from {from:.0?} on cost {spent} calls, and the bound is {bound}"
        ),
    })
}

fn too_many_logins(case: &Case) -> Option<Finding> {
    let history = case.history;
    let renewals = match case.setup.login {
        // A token is renewed early, and a vendor that repeats it may be asked twice at its end.
        Login::OAuth { life, .. } | Login::Rotating { life } => {
            2 * history.ended.div_duration_f64(life) as u64
        }
        _ => 0,
    };
    let upstreams = 1 + u64::from(case.setup.twin.is_some());
    let sign_ins = history
        .requests
        .iter()
        .filter(|request| request.asks == Asks::SignIn);
    let bound = upstreams * (2 + renewals + history.operations.len() as u64)
        + sign_ins.count() as u64
        + case.mishaps(Time::ZERO, history.ended);
    let logins = history
        .calls
        .iter()
        .filter(|call| call.purpose == Purpose::Login)
        .count() as u64;
    (logins > bound).then(|| Finding {
        rule: Rule::LoginsAreBounded,
        at: history.ended,
        request: None,
        list: None,
        what: format!("there were {logins} logins, and the bound is {bound}"),
    })
}

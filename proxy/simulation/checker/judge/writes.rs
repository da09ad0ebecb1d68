//! Promises 4 and 5.

use super::super::history::{Answer, Asks, Call, Purpose, Request};
use super::super::plan::{Change, Operation, Outdates};
use super::{Case, Finding, Rule};
use std::time::Duration;

pub fn judge(case: &Case, findings: &mut Vec<Finding>) {
    for write in &case.history.requests {
        let Asks::Write(change) = write.asks else {
            continue;
        };
        let calls = case.history.calls_for(write);
        let calls: Vec<&Call> = calls
            .filter(|call| call.purpose == Purpose::Write)
            .collect();
        for pair in calls.windows(2) {
            if !matches!(pair[0].status, 401 | 429) {
                let what = format!("was sent again after {}", pair[0].status);
                findings.push(Finding::about_call(pair[1], Rule::WriteIsSentOnce, &what));
            }
        }
        let Some(answer) = write.answer() else {
            continue;
        };
        let was_carried_out = calls.iter().any(|call| call.changed.is_some());
        let says_not =
            matches!(answer.status, 401 | 429) || answer.body.contains("Nothing was sent");
        let is_untrue = if was_carried_out {
            says_not
        } else {
            answer.is_success()
        };
        if is_untrue {
            let what = format!(
                "got {}, which is not what became of the write",
                answer.status
            );
            findings.push(Finding::about(write, Rule::WriteIsReportedTruly, what));
        }
        if answer.is_success() {
            judge_later_reads(case, (write, answer), change, findings);
        }
    }
}

fn judge_later_reads(
    case: &Case,
    (write, answer): (&Request, &Answer),
    change: Change,
    findings: &mut Vec<Finding>,
) {
    let Some(written) = answer.items.first() else {
        return;
    };
    let record = &case.lists[written.list].0[&written.id];
    for (read, got) in case.history.answered() {
        if read.began < write.ended || !outdates(case, write, read) {
            continue;
        }
        let should_have_it = match read.asks {
            Asks::Item(id) => id == written.id && (got.is_success() || got.status == 404),
            Asks::Whole | Asks::Stream => got.is_success() && !got.is_shifted(),
            Asks::Page => false,
            Asks::Forbidden | Asks::Write(_) | Asks::SignIn => continue,
        };
        let is_unseen = match (change, got.item(written.id)) {
            (Change::Delete(_), found) => found.is_some(),
            (_, Some(item)) => item.revision < written.revision,
            (_, None) => should_have_it && record.deleted > read.ended,
        };
        if is_unseen && !is_stale_for_want_of_store(case, read, got) {
            let what = format!("does not show the write #{}, {change:?}", write.number);
            findings.push(Finding::about(read, Rule::ReadSeesWrite, what));
        }
    }
}

/// A replica that cannot reach Redis cannot hear of writes. Where `stale_if_error` allows, it serves its
/// own copy and says so.
pub fn is_stale_for_want_of_store(case: &Case, read: &Request, got: &Answer) -> bool {
    /// For Redis to start again, and a replica to find it.
    const OUTAGE: Duration = Duration::from_secs(5);
    let mut lately = case
        .history
        .operations_between(read.began.saturating_sub(OUTAGE), read.ended);
    got.header("cache-status").contains("stale-if-error")
        && lately.any(|operation| matches!(operation, Operation::RollBackStore))
}

/// Whether the config has `write` outdate what `read` asks for.
fn outdates(case: &Case, write: &Request, read: &Request) -> bool {
    let (one, other) = (&write.program, &read.program);
    let outdates_all = match case.setup.cache.outdates {
        Outdates::Upstream => true,
        Outdates::Caller => one.caller == other.caller,
        Outdates::Path => false,
    };
    if outdates_all {
        one.is_twin == other.is_twin && one.list == other.list
    } else {
        write.target == read.target
    }
}

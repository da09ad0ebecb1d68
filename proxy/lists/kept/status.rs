//! What ops see of a kept list.

use super::list::KeptList;
use crate::cache::{CacheOutcome, Directives};
use crate::clock::{self, Moment};
use crate::config::Span;
use crate::lists::slot::Machine;
use crate::lists::version::{Method, Version};
use crate::telemetry::LastError;
use serde::Serialize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Before so many refreshes it is too soon to tell whether a list is worth keeping.
const REFRESHES_TO_JUDGE_BY: u64 = 4;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum KeptState {
    /// There is no list yet.
    Reading,
    Fresh,
    Behind,
    WaitingForBudget,
    Failing,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum RefreshedBy {
    Changes,
    Whole,
    /// Whole reads, because asking for changes did not work.
    Fallback,
}

#[derive(Serialize)]
pub struct KeptStatus {
    pub path: String,
    pub state: KeptState,
    pub method: RefreshedBy,
    pub items: Option<usize>,
    pub bytes: Option<usize>,
    pub age_seconds: Option<u64>,
    pub verified_seconds: Option<u64>,
    pub every_seconds: u64,
    /// Only this process's calls are counted.
    pub calls_last_hour: u32,
    pub last_error: Option<LastError>,
    /// Set if the list costs more calls than it saves.
    pub advice: Option<String>,
}

impl KeptStatus {
    pub(super) fn of(list: &KeptList) -> KeptStatus {
        list.slot.look(|machine| {
            let now = clock::now();
            let seconds_since = |at: Moment| now.since(at).as_secs();
            let record = list.record.lock();
            let version = machine.version();
            let kept = version.and_then(Version::kept_facts);
            let under_way = machine.running().map_or(0, |context| context.cost().calls);
            KeptStatus {
                path: list.config.path.clone(),
                state: state_of(machine, now),
                method: match kept.map(|kept| &kept.method) {
                    Some(Method::Changes(_)) => RefreshedBy::Changes,
                    Some(Method::Fallback { .. }) => RefreshedBy::Fallback,
                    Some(Method::Whole) | None => RefreshedBy::Whole,
                },
                items: kept.map(|kept| kept.items),
                bytes: version.map(|version| version.entry.body.len()),
                age_seconds: version.map(Version::as_of).map(seconds_since),
                verified_seconds: version.and_then(Version::verified).map(seconds_since),
                every_seconds: list.config.every.0.as_secs(),
                calls_last_hour: record.calls_last_hour(now) + under_way,
                last_error: record.last_error.clone(),
                advice: waste(list),
            }
        })
    }
}

fn state_of(machine: &Machine, now: Moment) -> KeptState {
    if let Some(kept) = machine.kept() {
        if kept.waits_for_budget(now) {
            return KeptState::WaitingForBudget;
        }
        if kept.timer.failure.is_some() {
            return KeptState::Failing;
        }
        let offer = kept.offer(&Directives::default(), now);
        if offer.is_some_and(|offer| offer.outcome == CacheOutcome::Hit) {
            return KeptState::Fresh;
        }
    }
    match machine.version() {
        Some(_) => KeptState::Behind,
        None => KeptState::Reading,
    }
}

/// Says so if whole reads once in `every` would take more than the list's share of the budget.
pub fn slowdown(list: &KeptList) -> Option<String> {
    let version = list.slot.version()?;
    let calls = version.entry.facts.calls as u32;
    let pause = match version.kept_facts()?.method {
        Method::Changes(_) => return None,
        Method::Whole => list.schedule.per_call * calls,
        Method::Fallback { .. } => list.schedule.rest_after(calls),
    };
    if pause <= list.config.every.0 {
        return None;
    }
    Some(format!(
        "{} takes {calls} calls to read, so its share of the budget refreshes it only every {}; lengthen `every`, or set `full_every`",
        list.path_for_log(),
        Span(Duration::from_secs(clock::ceil_secs(pause)))
    ))
}

/// Says so if the list has cost more calls than it has saved.
pub fn waste(list: &KeptList) -> Option<String> {
    let balance = &list.balance;
    let (spent, saved) = (balance.spent.load(Relaxed), balance.saved.load(Relaxed));
    if balance.refreshes.load(Relaxed) < REFRESHES_TO_JUDGE_BY || spent <= saved {
        return None;
    }
    Some(format!(
        "keeping {} costs more than it saves: {spent} calls against {saved} under this config; lengthen `every`, check that callers send its query, or remove it",
        list.path_for_log()
    ))
}

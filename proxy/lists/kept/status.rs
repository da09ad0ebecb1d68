//! What ops see of a kept list.

use super::{KeptList, KeptLists};
use crate::cache::{Directives, FillOutcome, Outcome};
use crate::clock::{self, Moment};
use crate::config::Span;
use crate::context::RequestContext;
use crate::lists::slot::Machine;
use crate::lists::slot::timer::refresh_problem;
use crate::lists::version::{Method, Version};
use crate::message::query;
use crate::problem::{Code, Problem};
use crate::telemetry::{LastError, Meters};
use serde::Serialize;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Serialize)]
pub struct KeptStatus {
    pub path: String,
    /// `reading`, `fresh`, `behind`, `waiting_for_budget` or `failing`.
    pub state: &'static str,
    /// `changes`, `whole`, or `fallback` where asking for changes did not work.
    pub method: &'static str,
    pub items: Option<usize>,
    pub bytes: Option<usize>,
    pub age_seconds: Option<u64>,
    pub verified_seconds: Option<u64>,
    pub every_seconds: u64,
    /// By this process.
    pub calls_last_hour: u32,
    pub last_error: Option<LastError>,
    /// Set if it costs more calls than it saves.
    pub advice: Option<String>,
}

impl KeptList {
    pub fn report(&self, message: &str) {
        let upstream = &*self.upstream;
        tracing::warn!(
            upstream,
            list = query::path_of(&self.config.path),
            "{message}"
        );
        self.record.lock().last_error = Some(LastError::now(message));
    }

    fn count_calls(&self, calls: u32) {
        self.spent.fetch_add(calls.into(), Relaxed);
        self.refreshes.fetch_add((calls > 0).into(), Relaxed);
        let minute = clock::now().secs() / 60;
        let spent = &mut self.record.lock().spent;
        match spent.front_mut() {
            Some((latest, sum)) if *latest == minute => *sum += calls,
            _ => spent.push_front((minute, calls)),
        }
        spent.truncate(60);
    }

    /// While nothing changes.
    pub(super) fn calls_needed_an_hour(&self) -> f64 {
        let refreshes = self.config.refreshes_an_hour();
        let Some(version) = self.slot.version() else {
            return refreshes;
        };
        let pages = version.entry.facts.calls as f64;
        match (version.verified(), self.config.full_every) {
            (Some(_), Some(full_every)) => refreshes + pages * 3600.0 / full_every.0.as_secs_f64(),
            _ => refreshes * pages,
        }
    }

    /// Says so if whole reads once in `every` would take more than the list's share of the budget.
    fn slowdown(&self) -> Option<String> {
        let version = self.slot.version()?;
        let calls = version.entry.facts.calls as u32;
        let pause = match version.about()?.method {
            Method::Changes(_) => return None,
            Method::Whole => self.schedule.per_call * calls,
            Method::Fallback { .. } => self.schedule.rest_after(calls),
        };
        (pause > self.config.every.0).then(|| {
            format!(
                "{} takes {calls} calls to read, so its share of the budget refreshes it only every {}; lengthen `every`, or set `full_every`",
                query::path_of(&self.config.path),
                Span(std::time::Duration::from_secs(clock::ceil_secs(pause)))
            )
        })
    }

    /// Says so if the list has cost more than it has saved. The first few refreshes are too soon to tell.
    fn waste(&self) -> Option<String> {
        const ENOUGH: u64 = 4;
        let (spent, saved) = (self.spent.load(Relaxed), self.saved.load(Relaxed));
        (self.refreshes.load(Relaxed) >= ENOUGH && spent > saved).then(|| {
            format!(
                "keeping {} costs more than it saves: {spent} calls against {saved} under this config; lengthen `every`, check that callers send its query, or remove it",
                query::path_of(&self.config.path)
            )
        })
    }

    fn status(&self, machine: &Machine) -> KeptStatus {
        let now = clock::now();
        let record = self.record.lock();
        let version = machine.version();
        let about = version.and_then(Version::about);
        let state = state_of(machine, now);
        let recent = record
            .spent
            .iter()
            .filter(|(minute, _)| minute + 60 > now.secs() / 60);
        let under_way = machine.running().map_or(0, |context| context.cost().calls);
        KeptStatus {
            path: self.config.path.clone(),
            state,
            method: match about.map(|about| &about.method) {
                Some(Method::Changes(_)) => "changes",
                Some(Method::Fallback { .. }) => "fallback",
                Some(Method::Whole) | None => "whole",
            },
            items: about.map(|about| about.items),
            bytes: version.map(|version| version.entry.body.len()),
            age_seconds: version.map(|version| now.since(version.as_of()).as_secs()),
            verified_seconds: version
                .and_then(Version::verified)
                .map(|at| now.since(at).as_secs()),
            every_seconds: self.config.every.0.as_secs(),
            calls_last_hour: recent.map(|(_, calls)| calls).sum::<u32>() + under_way,
            last_error: record.last_error.clone(),
            advice: self.waste(),
        }
    }
}

/// The value of [`KeptStatus::state`].
fn state_of(machine: &Machine, now: Moment) -> &'static str {
    if let Some(kept) = machine.kept() {
        if kept.waits_for_budget(now) {
            return "waiting_for_budget";
        }
        if kept.timer.failure.is_some() {
            return "failing";
        }
        let offer = kept.offer(&Directives::default(), now);
        if offer.is_some_and(|offer| offer.outcome == Outcome::Hit) {
            return "fresh";
        }
    }
    match machine.version() {
        Some(_) => "behind",
        None => "reading",
    }
}

/// A failure may end in advice for a caller to send a header, which a kept list has no way to follow.
fn without_header_advice(detail: &str) -> &str {
    let Some((before, _)) = detail.split_once("Sluicegate-Flatten") else {
        return detail;
    };
    before.rfind(". ").map_or(detail, |end| &detail[..=end])
}

impl KeptLists {
    pub fn status(&self) -> Vec<KeptStatus> {
        let status =
            |list: &std::sync::Arc<KeptList>| list.slot.look(|machine| list.status(machine));
        self.lists.iter().map(status).collect()
    }

    /// Says so if the lists, at their present sizes, cannot be refreshed as often as the config asks.
    pub fn shortfall(&self) -> Option<String> {
        let needed = self
            .lists
            .iter()
            .map(|list| list.calls_needed_an_hour())
            .sum();
        let slowdown = || self.lists.iter().find_map(|list| list.slowdown());
        self.cache.config.keep_shortfall(needed).or_else(slowdown)
    }

    /// What ops should change, if anything.
    pub fn warning(&self) -> Option<String> {
        self.shortfall()
            .or_else(|| self.lists.iter().find_map(|list| list.waste()))
    }

    /// Counts and logs what a run has come to.
    pub(in crate::lists) fn note_result(
        &self,
        list: &KeptList,
        result: &Result<FillOutcome, Problem>,
        context: &RequestContext,
        meters: &Meters,
    ) {
        list.count_calls(context.cost().calls);
        if let Some(problem) = refresh_problem(result) {
            if problem.code != Code::BudgetExhausted {
                meters.refreshed("failed");
            }
            list.report(without_header_advice(&problem.detail));
        } else if let Ok(FillOutcome::New(..)) = result {
            meters.refreshed("ok");
        }
    }

    /// Logs the [`KeptLists::shortfall`], once for each config.
    pub fn warn_of_shortfall(&self, upstream: &str) {
        if !self.has_warned.load(Relaxed)
            && let Some(warning) = self.shortfall()
        {
            self.has_warned.store(true, Relaxed);
            tracing::warn!(upstream, "{warning}");
        }
    }
}

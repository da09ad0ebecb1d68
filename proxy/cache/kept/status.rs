//! What ops see of a kept list.

use super::version::Method;
use super::{Activity, KeptList};
use crate::cache::Cache;
use crate::cache::directives::Directives;
use crate::cache::freshness::Verdict;
use crate::clock;
use crate::message::query;
use crate::telemetry::LastError;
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
}

impl KeptList {
    pub(super) fn report(&self, message: &str) {
        tracing::warn!(list = query::path_of(&self.config.path), "{message}");
        self.shared.state.lock().last_error = Some(LastError::now(message));
    }

    pub(super) fn count_calls(&self, calls: u32) {
        let minute = clock::now().secs() / 60;
        let spent = &mut self.shared.state.lock().spent;
        match spent.front_mut() {
            Some((latest, sum)) if *latest == minute => *sum += calls,
            _ => spent.push_front((minute, calls)),
        }
        spent.truncate(60);
    }

    /// While nothing changes.
    fn calls_needed_an_hour(&self) -> f64 {
        let refreshes = self.config.refreshes_an_hour();
        let Some(version) = self.version() else {
            return refreshes;
        };
        let pages = version.entry.facts.pages as f64;
        match (&version.about.method, self.config.full_every) {
            (Method::Changes(_), Some(full_every)) => {
                refreshes + pages * 3600.0 / full_every.0.as_secs_f64()
            }
            _ => refreshes * pages,
        }
    }

    fn status(&self) -> KeptStatus {
        let now = clock::now();
        let state = self.shared.state.lock();
        let version = state.version.as_deref();
        let is_fresh = version.is_some_and(|version| {
            version.entry.judge(
                &self.rules_now(&state, version, now),
                &Directives::default(),
            ) == Verdict::Fresh
        });
        let recent = state
            .spent
            .iter()
            .filter(|(minute, _)| minute + 60 > now.secs() / 60);
        let under_way = match &state.activity {
            Activity::Refreshing(context) => context.cost().calls,
            Activity::Resting | Activity::Following => 0,
        };
        KeptStatus {
            path: self.config.path.clone(),
            state: match version {
                _ if state.waits_for_budget(now) => "waiting_for_budget",
                _ if state.failure.is_some() => "failing",
                None => "reading",
                Some(_) if is_fresh => "fresh",
                Some(_) => "behind",
            },
            method: match version.map(|version| &version.about.method) {
                Some(Method::Changes(_)) => "changes",
                Some(Method::Fallback { .. }) => "fallback",
                Some(Method::Whole) | None => "whole",
            },
            items: version.map(|version| version.about.items),
            bytes: version.map(|version| version.entry.body.len()),
            age_seconds: version.map(|version| now.since(version.about.as_of).as_secs()),
            verified_seconds: version
                .and_then(|version| version.verified)
                .map(|at| now.since(at).as_secs()),
            every_seconds: self.config.every.0.as_secs(),
            calls_last_hour: recent.map(|(_, calls)| calls).sum::<u32>() + under_way,
            last_error: state.last_error.clone(),
        }
    }
}

impl Cache {
    pub fn kept_status(&self) -> Vec<KeptStatus> {
        self.kept.iter().map(KeptList::status).collect()
    }

    /// Says so if the kept lists, at their present sizes, cannot fit the budget.
    pub fn keep_shortfall(&self) -> Option<String> {
        self.config
            .keep_shortfall(self.kept.iter().map(KeptList::calls_needed_an_hour).sum())
    }

    pub(super) fn warn_of_shortfall(&self) {
        if let Some(warning) = self
            .keep_shortfall()
            .filter(|_| !self.has_warned.swap(true, Relaxed))
        {
            tracing::warn!(upstream = self.meters.upstream, "{warning}");
        }
    }
}

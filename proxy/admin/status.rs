//! The gateway at one instant. `/status`, the page and the gauges all show this.

use super::advice::Adviser;
use super::control::{GatewayControl, ProcessStatus};
use crate::budget::BudgetStatus;
use crate::config;
use crate::lists::KeptStatus;
use crate::session::LoginStatus;
use crate::snapshot::{Snapshot, Stack};
use crate::telemetry::metrics::METRICS;
use crate::telemetry::{Failures, LastError, PathStatus, WalkStatus, level};
use indexmap::IndexMap;
use serde::Serialize;
use std::collections::BTreeMap;

#[derive(Serialize)]
pub struct Status {
    pub version: &'static str,
    pub log_level: config::LogLevel,
    #[serde(flatten)]
    pub process: ProcessStatus,
    /// Settings that are valid, but seldom what was meant.
    pub warnings: Vec<String>,
    pub upstreams: IndexMap<String, UpstreamStatus>,
}

#[derive(Serialize)]
pub struct UpstreamStatus {
    #[serde(skip)]
    pub label: String,
    pub url: String,
    pub preset: Option<String>,
    pub budget: BudgetStatus,
    pub login: LoginStatus,
    /// Vendor calls in each five seconds of the last five minutes, oldest first.
    pub recent_calls: Vec<u32>,
    /// How the calls of those five minutes fared.
    pub recent_failures: Failures,
    /// Responses to callers since start-up, by status class.
    pub responses: BTreeMap<String, u64>,
    pub calls_by_caller: BTreeMap<String, u64>,
    pub calls_saved: u64,
    /// Requests that wait on another's fetch.
    pub joined_requests: usize,
    pub kept: Vec<KeptStatus>,
    /// Says so if the kept lists cannot fit the budget.
    pub kept_warning: Option<String>,
    pub walks: Vec<WalkStatus>,
    /// The ten paths that have spent most since start-up.
    pub top_paths: Vec<PathStatus>,
    pub vendor_429s: u64,
    pub last_error: Option<LastError>,
    /// Callers' own accounts here, by caller. All the figures above are of the upstream's account alone.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub accounts: IndexMap<String, UpstreamStatus>,
}

impl Status {
    pub fn of(control: &dyn GatewayControl, snapshot: &Snapshot) -> Status {
        let mut upstreams = IndexMap::new();
        let mut responses = METRICS.requests.by_upstream();
        let mut status_of = |stack: &Stack| {
            UpstreamStatus::of(
                stack,
                responses.remove(&stack.label).unwrap_or_default(),
                top_paths(stack, snapshot),
            )
        };
        for (name, upstream) in &snapshot.upstreams {
            let mut status = status_of(upstream);
            for (caller, own) in snapshot.accounts.get(name).into_iter().flatten() {
                status.accounts.insert(caller.clone(), status_of(own));
            }
            upstreams.insert(name.clone(), status);
        }
        Status {
            version: env!("CARGO_PKG_VERSION"),
            log_level: level::in_force(),
            process: control.process_status(),
            warnings: snapshot.warnings.clone(),
            upstreams,
        }
    }

    /// Each upstream, followed by callers' own accounts there, with their labels.
    pub fn stacks(&self) -> impl Iterator<Item = (&String, &UpstreamStatus)> {
        self.upstreams
            .values()
            .flat_map(|upstream| std::iter::once(upstream).chain(upstream.accounts.values()))
            .map(|stack| (&stack.label, stack))
    }
}

fn top_paths(stack: &Stack, snapshot: &Snapshot) -> Vec<PathStatus> {
    let mut paths = stack.meters.top_paths();
    if let Some(table) = snapshot.config.upstreams.get(&stack.name) {
        let adviser = Adviser {
            name: &stack.name,
            table,
            owner: stack.owner.as_deref(),
        };
        for path in &mut paths {
            path.advice = adviser.lines_for(path);
        }
    }
    paths
}

impl UpstreamStatus {
    fn of(
        stack: &Stack,
        responses: BTreeMap<String, u64>,
        top_paths: Vec<PathStatus>,
    ) -> UpstreamStatus {
        let Stack {
            label,
            config,
            origin,
            session,
            budget,
            meters,
            lists,
            ..
        } = stack;
        UpstreamStatus {
            label: label.clone(),
            accounts: IndexMap::new(),
            url: origin.to_string(),
            preset: config.preset.clone(),
            budget: budget.status(),
            login: session.status(),
            recent_calls: meters.recent_calls(),
            recent_failures: meters.recent_failures(),
            responses,
            calls_by_caller: meters.spenders(),
            calls_saved: meters.saved.get(),
            joined_requests: lists.joined_requests(),
            kept: lists.kept.status(),
            kept_warning: lists.kept.warning(),
            walks: meters.walks(),
            top_paths,
            vendor_429s: meters.throttled.get(),
            last_error: meters.last_error(),
        }
    }
}

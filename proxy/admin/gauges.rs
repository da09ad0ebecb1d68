//! `/metrics`. Gauges are made anew at each scrape, so a removed upstream leaves none behind.

use super::control::ProcessStatus;
use super::status::{Status, UpstreamStatus};
use crate::budget::BudgetStatus;
use crate::lists::{KeptState, KeptStatus, RefreshedBy};
use crate::session::LoginState;
use crate::telemetry::metrics::{METRICS, options};
use prometheus::core::Collector;
use prometheus::{GaugeVec, TextEncoder};
use std::collections::BTreeMap;

/// By name. A gauge is `None` if its name is not valid.
#[derive(Default)]
struct Gauges(BTreeMap<&'static str, Option<GaugeVec>>);

impl Gauges {
    /// A `value` of `None` leaves the series out.
    fn set(&mut self, name: &'static str, help: &str, labels: &[(&str, &str)], value: Option<f64>) {
        let (names, values): (Vec<&str>, Vec<&str>) = labels.iter().copied().unzip();
        let gauge = self
            .0
            .entry(name)
            .or_insert_with(|| GaugeVec::new(options(name, help), &names).ok());
        if let Some((gauge, value)) = gauge.as_ref().zip(value) {
            gauge.with_label_values(&values).set(value);
        }
    }
}

/// All metrics, in Prometheus's text format.
pub fn exposition(status: &Status) -> String {
    let mut gauges = Gauges::default();
    gauges.set(
        "build_info",
        "The running version.",
        &[("version", status.version)],
        Some(1.0),
    );
    of_process(&mut gauges, &status.process);
    for (label, upstream) in status.stacks() {
        of_upstream(&mut gauges, label, upstream);
        for kept in &upstream.kept {
            of_kept_list(&mut gauges, label, kept);
        }
        of_windows(&mut gauges, label, &upstream.budget);
    }
    let collected = gauges.0.values().flatten().flat_map(Collector::collect);
    let mut families = METRICS.registry.gather();
    families.extend(collected.filter(|family| !family.get_metric().is_empty()));
    TextEncoder::new()
        .encode_to_string(&families)
        .unwrap_or_default()
}

fn of_process(gauges: &mut Gauges, process: &ProcessStatus) {
    let fleet = process.fleet.as_ref();
    let mut set = |name, help, value| gauges.set(name, help, &[], value);
    set(
        "connections",
        "Open caller connections.",
        Some(process.connections as f64),
    );
    set(
        "buffered_bytes",
        "Bytes held against server.max_buffered.",
        Some(process.buffered_bytes as f64),
    );
    set(
        "cache_entries",
        "Keys in this process's cache.",
        Some(process.cache_entries as f64),
    );
    set(
        "cache_bytes",
        "Bytes in this process's cache.",
        Some(process.cache_bytes as f64),
    );
    set(
        "cache_limit_bytes",
        "server.cache_size.",
        Some(process.cache_limit_bytes as f64),
    );
    set(
        "config_last_reload_successful",
        "Whether the last reload worked.",
        Some(process.reload_error.is_none().into()),
    );
    set(
        "store_up",
        "Whether Redis is usable, where there is one.",
        fleet.map(|fleet| fleet.store_error.is_none().into()),
    );
    set(
        "replicas",
        "Replicas that share the store.",
        fleet.map(|fleet| fleet.replicas.len() as f64),
    );
}

fn of_upstream(gauges: &mut Gauges, label: &str, status: &UpstreamStatus) {
    let UpstreamStatus { budget, login, .. } = status;
    let mut set = |name, help, value| gauges.set(name, help, &[("upstream", label)], value);
    set(
        "queue_depth",
        "Calls that wait for budget.",
        Some(budget.queued as f64),
    );
    set(
        "joined_requests",
        "Requests that wait on another's fetch.",
        Some(status.joined_requests as f64),
    );
    set(
        "walks",
        "Lists that are being read.",
        Some(status.walks.len() as f64),
    );
    set(
        "open_calls",
        "Vendor calls in progress.",
        Some(budget.open_calls as f64),
    );
    set(
        "budget_guard_seconds",
        "The delay allowed for between a write and its arrival.",
        Some(budget.guard_seconds),
    );
    set(
        "budget_paused_seconds",
        "What is left of the pause after a 429.",
        Some(budget.paused_seconds),
    );
    set(
        "login_failing",
        "Whether the last login failed.",
        Some((login.state == LoginState::Failing).into()),
    );
    set(
        "token_expiry_timestamp_seconds",
        "When the token expires.",
        login.token_expires.map(|at| at as f64),
    );
    set(
        "secret_expiry_timestamp_seconds",
        "When the vendor says that the secret expires.",
        login.secret_expires.map(|at| at as f64),
    );
}

fn of_kept_list(gauges: &mut Gauges, label: &str, kept: &KeptStatus) {
    let labels = [("upstream", label), ("list", &kept.path)];
    let mut set = |name, help, value| gauges.set(name, help, &labels, value);
    set(
        "kept_items",
        "Items in a kept list.",
        kept.items.map(|items| items as f64),
    );
    set(
        "kept_age_seconds",
        "Time since a kept list was known to be current.",
        kept.age_seconds.map(|age| age as f64),
    );
    set(
        "kept_verified_seconds",
        "Time since its least recently read item was read.",
        kept.verified_seconds.map(|age| age as f64),
    );
    set(
        "kept_calls_last_hour",
        "Vendor calls that this process made for it.",
        Some(kept.calls_last_hour.into()),
    );
    set(
        "kept_behind",
        "Whether it is anything but fresh.",
        Some((kept.state != KeptState::Fresh).into()),
    );
    set(
        "kept_fallback",
        "Whether asking for its changes did not work.",
        Some((kept.method == RefreshedBy::Fallback).into()),
    );
}

fn of_windows(gauges: &mut Gauges, label: &str, budget: &BudgetStatus) {
    for window in &budget.windows {
        let labels = [("upstream", label), ("window", &window.window)];
        let mut set = |name, help, value| gauges.set(name, help, &labels, value);
        set(
            "budget_remaining",
            "Calls left in the window.",
            Some(window.remaining as f64),
        );
        set(
            "budget_limit",
            "Calls that the window allows.",
            Some(window.limit.into()),
        );
        set(
            "budget_reset_seconds",
            "Time until all that is spent is free again.",
            Some(window.reset_seconds),
        );
        set(
            "budget_announced_limit",
            "The limit that the vendor announces.",
            window.announced_limit.map(f64::from),
        );
    }
}

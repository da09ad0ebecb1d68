//! `/metrics`. Gauges are made anew at each scrape, so a removed upstream leaves none behind.

use super::status::Status;
use crate::telemetry::metrics::{METRICS, options};
use prometheus::core::Collector;
use prometheus::{GaugeVec, TextEncoder};
use std::collections::BTreeMap;

#[derive(Default)]
struct Gauges(BTreeMap<&'static str, Option<GaugeVec>>);

impl Gauges {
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

pub fn exposition(status: &Status) -> String {
    let mut gauges = Gauges::default();
    let fleet = status.process.fleet.as_ref();
    gauges.set(
        "build_info",
        "The running version.",
        &[("version", status.version)],
        Some(1.0),
    );
    for (name, help, value) in [
        (
            "connections",
            "Open caller connections.",
            Some(status.process.connections as f64),
        ),
        (
            "buffered_bytes",
            "Bytes held against server.max_buffered.",
            Some(status.process.buffered_bytes as f64),
        ),
        (
            "cache_entries",
            "Keys in this process's cache.",
            Some(status.process.cache_entries as f64),
        ),
        (
            "cache_bytes",
            "Bytes in this process's cache.",
            Some(status.process.cache_bytes as f64),
        ),
        (
            "cache_limit_bytes",
            "server.cache_size.",
            Some(status.process.cache_limit_bytes as f64),
        ),
        (
            "config_last_reload_successful",
            "Whether the last reload worked.",
            Some(status.process.reload_error.is_none().into()),
        ),
        (
            "store_up",
            "Whether Redis is usable, where there is one.",
            fleet.map(|fleet| fleet.store_error.is_none().into()),
        ),
        (
            "replicas",
            "Replicas that share the store.",
            fleet.map(|fleet| fleet.replicas.len() as f64),
        ),
    ] {
        gauges.set(name, help, &[], value);
    }
    for (upstream, status) in status.stacks() {
        let budget = &status.budget;
        let login = &status.login;
        for (name, help, value) in [
            (
                "queue_depth",
                "Calls that wait for budget.",
                Some(budget.queued as f64),
            ),
            (
                "joined_requests",
                "Requests that wait on another's fetch.",
                Some(status.joined_requests as f64),
            ),
            (
                "walks",
                "Lists that are being read.",
                Some(status.walks.len() as f64),
            ),
            (
                "open_calls",
                "Vendor calls in progress.",
                Some(budget.open_calls as f64),
            ),
            (
                "budget_guard_seconds",
                "The delay allowed for between a write and its arrival.",
                Some(budget.guard_seconds),
            ),
            (
                "budget_paused_seconds",
                "What is left of the pause after a 429.",
                Some(budget.paused_seconds),
            ),
            (
                "login_failing",
                "Whether the last login failed.",
                Some((login.state == "failing").into()),
            ),
            (
                "token_expiry_timestamp_seconds",
                "When the token expires.",
                login.token_expires.map(|at| at as f64),
            ),
            (
                "secret_expiry_timestamp_seconds",
                "When the vendor says that the secret expires.",
                login.secret_expires.map(|at| at as f64),
            ),
        ] {
            gauges.set(name, help, &[("upstream", upstream)], value);
        }
        for kept in &status.kept {
            for (name, help, value) in [
                (
                    "kept_items",
                    "Items in a kept list.",
                    kept.items.map(|items| items as f64),
                ),
                (
                    "kept_age_seconds",
                    "Time since a kept list was known to be current.",
                    kept.age_seconds.map(|age| age as f64),
                ),
                (
                    "kept_verified_seconds",
                    "Time since its least recently read item was read.",
                    kept.verified_seconds.map(|age| age as f64),
                ),
                (
                    "kept_calls_last_hour",
                    "Vendor calls that this process made for it.",
                    Some(kept.calls_last_hour.into()),
                ),
                (
                    "kept_behind",
                    "Whether it is anything but fresh.",
                    Some((kept.state != "fresh").into()),
                ),
                (
                    "kept_fallback",
                    "Whether asking for its changes did not work.",
                    Some((kept.method == "fallback").into()),
                ),
            ] {
                gauges.set(
                    name,
                    help,
                    &[("upstream", upstream), ("list", &kept.path)],
                    value,
                );
            }
        }
        for window in &budget.windows {
            for (name, help, value) in [
                (
                    "budget_remaining",
                    "Calls left in the window.",
                    Some(window.remaining as f64),
                ),
                (
                    "budget_limit",
                    "Calls that the window allows.",
                    Some(window.limit.into()),
                ),
                (
                    "budget_reset_seconds",
                    "Time until all that is spent is free again.",
                    Some(window.reset_seconds),
                ),
                (
                    "budget_announced_limit",
                    "The limit that the vendor announces.",
                    window.announced_limit.map(f64::from),
                ),
            ] {
                gauges.set(
                    name,
                    help,
                    &[("upstream", upstream), ("window", &window.window)],
                    value,
                );
            }
        }
    }
    let mut families = METRICS.registry.gather();
    families.extend(
        gauges
            .0
            .values()
            .flatten()
            .flat_map(Collector::collect)
            .filter(|family| !family.get_metric().is_empty()),
    );
    TextEncoder::new()
        .encode_to_string(&families)
        .unwrap_or_default()
}

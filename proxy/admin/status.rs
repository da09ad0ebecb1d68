//! The gateway at one instant. `/status`, the page and the gauges all show this.

use crate::budget::{Replica, BudgetStatus};
use crate::clock;
use crate::gateway::{Snapshot, Upstream};
use crate::server::Server;
use crate::session::LoginStatus;
use crate::telemetry::LastError;
use serde::Serialize;
use std::collections::BTreeMap;

#[derive(Serialize)]
pub struct Status {
    pub version: &'static str,
    pub uptime_seconds: u64,
    pub connections: usize,
    pub buffered_bytes: usize,
    pub cache_entries: u64,
    pub cache_bytes: u64,
    pub cache_limit_bytes: usize,
    pub reload_error: Option<LastError>,
    pub needs_restart: Vec<&'static str>,
    pub fleet: Option<Fleet>,
    pub upstreams: indexmap::IndexMap<String, UpstreamStatus>,
}

#[derive(Serialize)]
pub struct Fleet {
    pub store_error: Option<String>,
    pub replicas: Vec<Replica>,
}

#[derive(Serialize)]
pub struct UpstreamStatus {
    pub url: String,
    pub preset: Option<String>,
    pub budget: BudgetStatus,
    pub login: LoginStatus,
    /// Vendor calls in each five seconds of the last five minutes, oldest first.
    pub recent_calls: Vec<u32>,
    pub calls_by_caller: BTreeMap<String, u64>,
    pub calls_saved: u64,
    /// Requests that wait on another's fetch.
    pub joined_requests: usize,
    pub vendor_429s: u64,
    pub last_error: Option<LastError>,
}

impl Status {
    pub fn of(server: &Server, snapshot: &Snapshot) -> Status {
        let gateway = &server.gateway;
        let upstreams: indexmap::IndexMap<_, _> =
            snapshot.upstreams.iter().map(|(name, upstream)| (name.clone(), UpstreamStatus::of(upstream))).collect();
        let fleet = gateway.resources.store.fleet().map(|redis| {
            let unusable = upstreams.values().find_map(|upstream| upstream.budget.store_error.clone());
            Fleet {
                store_error: redis.health().err().map(|error| error.0).or(unusable),
                replicas: replicas(upstreams.values()),
            }
        });
        let (cache_entries, cache_bytes) = gateway.resources.entries.size();
        Status {
            version: env!("CARGO_PKG_VERSION"),
            uptime_seconds: clock::now().since(gateway.started).as_secs(),
            connections: server.open_connections(),
            buffered_bytes: gateway.resources.memory.used(),
            cache_entries,
            cache_bytes,
            cache_limit_bytes: snapshot.config.server.cache_size.0,
            reload_error: gateway.reloads.failure.lock().clone(),
            needs_restart: gateway.reloads.needs_restart.lock().clone(),
            fleet,
            upstreams,
        }
    }
}

/// Each replica's calls, summed over the budgets.
fn replicas<'a>(upstreams: impl Iterator<Item = &'a UpstreamStatus>) -> Vec<Replica> {
    let mut all: BTreeMap<&str, Replica> = BTreeMap::new();
    for seen in upstreams.flat_map(|upstream| &upstream.budget.replicas) {
        let sum = all.entry(&seen.name).or_insert(Replica { open: 0, waiting: 0, ..seen.clone() });
        sum.open += seen.open;
        sum.waiting += seen.waiting;
    }
    all.into_values().collect()
}

impl UpstreamStatus {
    fn of(Upstream { config, session, meters, cache, .. }: &Upstream) -> UpstreamStatus {
        UpstreamStatus {
            url: session.dispatcher.transport.origin.to_string(),
            preset: config.preset.clone(),
            budget: session.dispatcher.budget.status(),
            login: session.status(),
            recent_calls: meters.recent_calls(),
            calls_by_caller: meters.spenders(),
            calls_saved: meters.saved.get(),
            joined_requests: cache.flights.joined(),
            vendor_429s: meters.throttled.get(),
            last_error: meters.last_error(),
        }
    }
}

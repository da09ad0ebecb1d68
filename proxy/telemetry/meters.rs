//! One upstream's figures: its metrics with their labels looked up once, and its recent history.

use super::metrics::METRICS;
use super::paths::{PathStatus, PathTally};
use super::recent_calls::{Failures, RecentCalls};
use super::responses::class_of;
use super::walks::{ShownWalk, WalkStatus, Walks};
use crate::clock::{self, Moment};
use crate::context::{GATEWAY, KEEPER};
use crate::message::{Call, Purpose};
use http::StatusCode;
use parking_lot::Mutex;
use prometheus::{Histogram, IntCounter};
use serde::Serialize;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub struct Meters {
    pub upstream: String,
    /// Calls that the cache made needless.
    pub saved: IntCounter,
    /// The vendor's 429s.
    pub throttled: IntCounter,
    pub request_seconds: Histogram,
    call_seconds: Histogram,
    queue_seconds: Histogram,
    history: Mutex<CallHistory>,
    paths: Mutex<PathTally>,
    walks: Walks,
}

/// All that a call changes, under one lock. Each counter is held once it has been used, since looking up its
/// labels costs more than counting.
#[derive(Default)]
struct CallHistory {
    recent: RecentCalls,
    by_class: BTreeMap<&'static str, IntCounter>,
    by_caller: BTreeMap<Arc<str>, IntCounter>,
    by_purpose: Vec<PurposeCounter>,
    last_error: Option<LastError>,
}

struct PurposeCounter {
    purpose: Purpose,
    status: Option<StatusCode>,
    counter: IntCounter,
}

impl CallHistory {
    /// `status` is `None` if there was no reply.
    fn count_class(&mut self, upstream: &str, status: Option<StatusCode>) {
        let class = status.map_or("error", class_of);
        let look_up = || METRICS.replies.with_label_values(&[upstream, class]);
        self.by_class.entry(class).or_insert_with(look_up).inc();
    }

    fn count_purpose(&mut self, upstream: &str, purpose: Purpose, status: Option<StatusCode>) {
        // A status that no standard names counts as `error`, so that a vendor cannot make hundreds of series.
        let status = status.filter(|status| status.canonical_reason().is_some());
        let mut held = self.by_purpose.iter();
        if let Some(held) = held.find(|held| held.purpose == purpose && held.status == status) {
            held.counter.inc();
            return;
        }
        let status_label = status.as_ref().map_or("error", StatusCode::as_str);
        let counter = METRICS
            .calls
            .with_label_values(&[upstream, purpose.name(), status_label]);
        counter.inc();
        self.by_purpose.push(PurposeCounter {
            purpose,
            status,
            counter,
        });
    }

    fn count_caller(&mut self, upstream: &str, caller: &Arc<str>) {
        let look_up = || METRICS.caller_calls.with_label_values(&[upstream, caller]);
        self.by_caller
            .entry(caller.clone())
            .or_insert_with(look_up)
            .inc();
    }
}

#[derive(Clone, Serialize)]
pub struct LastError {
    pub at: String,
    pub message: String,
}

impl LastError {
    pub fn now(message: &str) -> LastError {
        LastError {
            at: clock::wall().rfc3339(chrono::SecondsFormat::Secs),
            message: message.to_owned(),
        }
    }
}

impl Meters {
    /// The series that alerts rest on exist from the start, so that their first rise is seen.
    pub fn new(upstream: &str) -> Arc<Meters> {
        let label = &[upstream];
        METRICS
            .calls
            .with_label_values(&[upstream, Purpose::Request.name(), "200"]);
        METRICS.caller_calls.with_label_values(&[upstream, GATEWAY]);
        METRICS.list_pages.with_label_values(label);
        for class in ["2xx", "4xx", "5xx", "error"] {
            METRICS.replies.with_label_values(&[upstream, class]);
        }
        for result in ["ok", "refused", "failed"] {
            METRICS.logins.with_label_values(&[upstream, result]);
        }
        for result in ["ok", "failed"] {
            METRICS.refreshes.with_label_values(&[upstream, result]);
        }
        for result in ["complete", "shifted", "failed"] {
            METRICS.lists.with_label_values(&[upstream, result]);
        }
        Arc::new(Meters {
            upstream: upstream.to_owned(),
            saved: METRICS.saved.with_label_values(label),
            throttled: METRICS.throttled.with_label_values(label),
            request_seconds: METRICS.request_seconds.with_label_values(label),
            call_seconds: METRICS.call_seconds.with_label_values(label),
            queue_seconds: METRICS.queue_seconds.with_label_values(label),
            history: Mutex::default(),
            paths: Mutex::default(),
            walks: Walks::default(),
        })
    }

    pub fn queued(&self, wait: Duration) {
        self.queue_seconds.observe(wait.as_secs_f64());
    }

    /// Counts a call that was sent at `began`, and whose reply or failure came `at`.
    pub fn called(
        &self,
        caller: &Arc<str>,
        purpose: Purpose,
        status: Option<StatusCode>,
        began: Moment,
        at: Moment,
    ) {
        self.call_seconds.observe(at.since(began).as_secs_f64());
        match status {
            Some(StatusCode::TOO_MANY_REQUESTS) => {
                self.throttled.inc();
                tracing::warn!(
                    upstream = self.upstream,
                    "the vendor answered 429, so its calls are paused"
                );
                self.note_error("The vendor answered 429.");
            }
            Some(status) if status.is_server_error() || status == StatusCode::FORBIDDEN => {
                self.note_error(&format!("The vendor answered {}.", status.as_str()))
            }
            _ => {}
        }
        let mut history = self.history.lock();
        history.recent.count_sent(status, at);
        history.count_class(&self.upstream, status);
        history.count_purpose(&self.upstream, purpose, status);
        history.count_caller(&self.upstream, caller);
    }

    pub fn could_not_connect(&self, cause: &str) {
        self.note_error(cause);
        let mut history = self.history.lock();
        history.recent.count_unsent(clock::now());
        history.count_class(&self.upstream, None);
    }

    /// In the last five minutes.
    pub fn recent_failures(&self) -> Failures {
        self.history.lock().recent.failures(clock::now())
    }

    /// A login's or logout's path may hold a token, and is not counted.
    pub fn spent_on(&self, path: &str, call: &Call, caller: &str) {
        if !call.purpose.is_session() {
            self.paths.lock().count(path, call, caller == KEEPER);
        }
    }

    /// A caller pages through the list `target` by itself.
    pub fn note_pass(&self, target: &str) {
        self.paths.lock().note_pass(target, clock::now());
    }

    pub fn top_paths(&self) -> Vec<PathStatus> {
        self.paths.lock().top()
    }

    /// The walk is shown for as long as the result is held.
    pub fn show_walk(&self, path: &str, caller: &Arc<str>) -> Arc<ShownWalk> {
        self.walks.show(path, caller)
    }

    pub fn walks(&self) -> Vec<WalkStatus> {
        self.walks.status()
    }

    /// A refresh of a kept list has ended: `ok` or `failed`.
    pub fn refreshed(&self, result: &str) {
        METRICS
            .refreshes
            .with_label_values(&[&*self.upstream, result])
            .inc();
    }

    /// A login has ended: `ok`, `refused` or `failed`.
    pub fn logged_in(&self, result: &str) {
        METRICS
            .logins
            .with_label_values(&[&*self.upstream, result])
            .inc();
    }

    /// A walk has ended: `complete`, `shifted` or `failed`.
    pub fn walked(&self, result: &str, pages: u64) {
        METRICS
            .lists
            .with_label_values(&[&*self.upstream, result])
            .inc();
        METRICS
            .list_pages
            .with_label_values(&[&self.upstream])
            .observe(pages as f64);
    }

    pub fn note_error(&self, message: &str) {
        self.history.lock().last_error = Some(LastError::now(message));
    }

    pub fn last_error(&self) -> Option<LastError> {
        self.history.lock().last_error.clone()
    }

    /// Calls in each five seconds of the last five minutes, oldest first.
    pub fn recent_calls(&self) -> Vec<u32> {
        self.history.lock().recent.counts(clock::now())
    }

    /// Calls since start-up, by caller.
    pub fn spenders(&self) -> BTreeMap<String, u64> {
        self.history
            .lock()
            .by_caller
            .iter()
            .map(|(caller, calls)| (caller.to_string(), calls.get()))
            .collect()
    }
}

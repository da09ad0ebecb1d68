//! One upstream's figures: its metrics with their labels looked up once, and its recent history.

use super::metrics::METRICS;
use super::paths::{PathStatus, PathTally};
use super::responses::class_of;
use super::walks::{ShownWalk, WalkStatus, Walks};
use crate::clock::{self, Moment};
use crate::context::{GATEWAY, KEEPER};
use crate::message::{Call, Purpose};
use http::StatusCode;
use parking_lot::Mutex;
use prometheus::{Histogram, IntCounter};
use serde::Serialize;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

/// The history has this many bars, each of so many seconds.
const BARS: u64 = 60;
const BAR_SECONDS: u64 = 5;

pub struct Meters {
    pub upstream: String,
    pub saved: IntCounter,
    pub throttled: IntCounter,
    pub request_seconds: Histogram,
    call_seconds: Histogram,
    queue_seconds: Histogram,
    history: Mutex<History>,
    paths: Mutex<PathTally>,
    walks: Walks,
}

#[derive(Default)]
struct History {
    /// The latest is first.
    bars: VecDeque<Bar>,
    /// By status class.
    replies: BTreeMap<&'static str, IntCounter>,
    spenders: BTreeMap<Arc<str>, IntCounter>,
    calls: Vec<(Purpose, Option<StatusCode>, IntCounter)>,
    last_error: Option<LastError>,
}

#[derive(Default)]
struct Bar {
    number: u64,
    calls: u32,
    failures: Failures,
}

/// How calls have fared. One that got no connection counts too, although it spent no budget.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Failures {
    pub tried: u32,
    /// Those with no reply, or with 401, 403, 429 or a 5xx.
    pub failed: u32,
}

impl Failures {
    pub fn share(self) -> f64 {
        f64::from(self.failed) / f64::from(self.tried.max(1))
    }
}

impl History {
    /// `status` is `None` if there was no reply. Returns the bar that it was counted in.
    fn count_try(&mut self, upstream: &str, status: Option<StatusCode>, at: Moment) -> &mut Bar {
        let class = status.map_or("error", class_of);
        let counter = || METRICS.replies.with_label_values(&[upstream, class]);
        self.replies.entry(class).or_insert_with(counter).inc();
        let number = at.secs() / BAR_SECONDS;
        if self
            .bars
            .front()
            .is_none_or(|latest| latest.number < number)
        {
            self.bars.truncate(BARS as usize - 1);
            self.bars.push_front(Bar {
                number,
                ..Bar::default()
            });
        }
        let has_failed =
            status.is_none_or(|status| matches!(status.as_u16(), 401 | 403 | 429 | 500..));
        let bar = &mut self.bars[0];
        bar.failures.tried += 1;
        bar.failures.failed += u32::from(has_failed);
        bar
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
        let history = &mut *self.history.lock();
        history.count_try(&self.upstream, status, at).calls += 1;
        let status = status.filter(|status| status.canonical_reason().is_some());
        let known = history
            .calls
            .iter()
            .position(|row| (row.0, row.1) == (purpose, status))
            .unwrap_or_else(|| {
                let labels = [
                    &*self.upstream,
                    purpose.name(),
                    status.as_ref().map_or("error", StatusCode::as_str),
                ];
                history
                    .calls
                    .push((purpose, status, METRICS.calls.with_label_values(&labels)));
                history.calls.len() - 1
            });
        history.calls[known].2.inc();
        let spender = history.spenders.entry(caller.clone());
        spender
            .or_insert_with(|| {
                METRICS
                    .caller_calls
                    .with_label_values(&[&*self.upstream, caller])
            })
            .inc();
    }

    pub fn could_not_connect(&self, cause: &str) {
        self.note_error(cause);
        self.history
            .lock()
            .count_try(&self.upstream, None, clock::now());
    }

    /// In the last five minutes.
    pub fn recent_failures(&self) -> Failures {
        let current = clock::now().secs() / BAR_SECONDS;
        let mut sum = Failures::default();
        for bar in &self.history.lock().bars {
            if bar.number + BARS > current {
                sum.tried += bar.failures.tried;
                sum.failed += bar.failures.failed;
            }
        }
        sum
    }

    /// A login's or logout's path may hold a token, and is not counted.
    pub fn spent_on(&self, path: &str, call: &Call, caller: &str) {
        if !call.purpose.is_session() {
            self.paths.lock().count(path, call, caller == KEEPER);
        }
    }

    /// A caller pages through the list `target` by itself.
    pub fn note_pass(&self, target: &str) {
        self.paths.lock().note_pass(target, crate::clock::now());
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

    pub fn refreshed(&self, result: &str) {
        METRICS
            .refreshes
            .with_label_values(&[&*self.upstream, result])
            .inc();
    }

    pub fn logged_in(&self, result: &str) {
        METRICS
            .logins
            .with_label_values(&[&*self.upstream, result])
            .inc();
    }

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
        let history = self.history.lock();
        let current = clock::now().secs() / BAR_SECONDS;
        let calls_in = |number| {
            history
                .bars
                .iter()
                .find(|bar| bar.number == number)
                .map_or(0, |bar| bar.calls)
        };
        (current + 1 - BARS..=current).map(calls_in).collect()
    }

    pub fn spenders(&self) -> BTreeMap<String, u64> {
        self.history
            .lock()
            .spenders
            .iter()
            .map(|(caller, calls)| (caller.to_string(), calls.get()))
            .collect()
    }
}

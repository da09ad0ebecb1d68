//! Counters and histograms. Labels come from the config or from a fixed set, never from a request.
//! Gauges are read off the gateway at each scrape, in `admin::gauges`.

use super::responses::RequestCounts;
use prometheus::core::Collector;
use prometheus::{HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry};
use std::sync::LazyLock;

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

const SECONDS: &[f64] = &[
    0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0,
];
const PAGES: &[f64] = &[1.0, 2.0, 3.0, 5.0, 10.0, 30.0, 100.0, 1000.0, 10_000.0];

pub struct Metrics {
    pub registry: Registry,
    pub requests: RequestCounts,
    pub request_seconds: HistogramVec,
    pub calls: IntCounterVec,
    pub replies: IntCounterVec,
    pub caller_calls: IntCounterVec,
    pub call_seconds: HistogramVec,
    pub saved: IntCounterVec,
    pub throttled: IntCounterVec,
    pub queue_seconds: HistogramVec,
    pub logins: IntCounterVec,
    pub lists: IntCounterVec,
    pub refreshes: IntCounterVec,
    pub list_pages: HistogramVec,
    pub reloads: IntCounterVec,
    pub refused_connections: IntCounter,
    pub log_dropped: IntCounter,
}

#[expect(
    clippy::expect_used,
    reason = "the names are constants, so any start of the gateway would show a bad one"
)]
fn register<C: Collector + Clone + 'static>(registry: &Registry, made: prometheus::Result<C>) -> C {
    made.and_then(|collector| {
        registry
            .register(Box::new(collector.clone()))
            .map(|()| collector)
    })
    .expect("a valid metric")
}

pub fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("sluicegate")
}

impl Metrics {
    fn new() -> Metrics {
        let registry = Registry::new();
        #[cfg(target_os = "linux")]
        let _ = registry.register(Box::new(
            prometheus::process_collector::ProcessCollector::for_self(),
        ));
        let single = |name, help| register(&registry, IntCounter::with_opts(options(name, help)));
        let counter = |name, help, labels: &[&str]| {
            register(&registry, IntCounterVec::new(options(name, help), labels))
        };
        let histogram = |name, help, buckets: &[f64]| {
            let options = HistogramOpts::from(options(name, help)).buckets(buckets.to_vec());
            register(&registry, HistogramVec::new(options, &["upstream"]))
        };
        let metrics = Metrics {
            requests: register(&registry, RequestCounts::new()),
            request_seconds: histogram(
                "request_duration_seconds",
                "Time to answer a caller.",
                SECONDS,
            ),
            calls: counter(
                "upstream_calls_total",
                "Calls sent to the vendor.",
                &["upstream", "purpose", "status"],
            ),
            replies: counter(
                "upstream_replies_total",
                "The vendor's replies by status class, and as error the calls that got no reply or no connection.",
                &["upstream", "class"],
            ),
            caller_calls: counter(
                "caller_calls_total",
                "Vendor calls by the caller that caused them.",
                &["upstream", "caller"],
            ),
            call_seconds: histogram(
                "upstream_call_duration_seconds",
                "Time to the start of the vendor's reply.",
                SECONDS,
            ),
            saved: counter(
                "calls_saved_total",
                "Vendor calls that the cache made needless.",
                &["upstream"],
            ),
            throttled: counter(
                "upstream_throttled_total",
                "429 replies from the vendor.",
                &["upstream"],
            ),
            queue_seconds: histogram(
                "queue_wait_seconds",
                "Time that a call waited for budget.",
                SECONDS,
            ),
            logins: counter(
                "logins_total",
                "Logins at the vendor.",
                &["upstream", "result"],
            ),
            lists: counter("lists_total", "List walks.", &["upstream", "result"]),
            refreshes: counter(
                "kept_refreshes_total",
                "Refreshes of kept lists.",
                &["upstream", "result"],
            ),
            list_pages: histogram("list_pages", "Pages read for one list.", PAGES),
            reloads: counter("reloads_total", "Reloads of the config.", &["result"]),
            refused_connections: single(
                "connections_refused_total",
                "Connections refused at server.max_connections.",
            ),
            log_dropped: single(
                "log_lines_dropped_total",
                "Log lines dropped because stderr was too slow.",
            ),
            registry: registry.clone(),
        };
        for result in ["ok", "failed"] {
            metrics.reloads.with_label_values(&[result]);
        }
        metrics
    }
}

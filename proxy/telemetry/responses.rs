//! Counts callers' requests once, and shows the count as two metrics: by outcome and by status class.
//!
//! A second counter would cost each request a second look-up of its labels. The sums are made at a scrape instead.

use http::StatusCode;
use prometheus::core::{Collector, Desc};
use prometheus::proto::{Metric, MetricFamily};
use prometheus::{IntCounterVec, Opts};
use std::collections::BTreeMap;

#[derive(Clone)]
pub struct RequestCounts {
    counted: IntCounterVec,
}

pub fn class_of(status: StatusCode) -> &'static str {
    match status.as_u16() {
        ..200 => "1xx",
        200..300 => "2xx",
        300..400 => "3xx",
        400..500 => "4xx",
        _ => "5xx",
    }
}

fn label<'a>(series: &'a Metric, name: &str) -> &'a str {
    let mut pairs = series.get_label().iter();
    pairs
        .find(|pair| pair.name() == name)
        .map_or("", |pair| pair.value())
}

fn count_of(series: &Metric) -> u64 {
    series.get_counter().get_value() as u64
}

impl RequestCounts {
    pub fn new() -> prometheus::Result<RequestCounts> {
        let labels = ["upstream", "caller", "outcome", "class"];
        let counted = IntCounterVec::new(
            Opts::new("sluicegate_requests_total", "Requests from callers."),
            &labels,
        )?;
        Ok(RequestCounts { counted })
    }

    pub fn count(&self, upstream: &str, caller: &str, outcome: &str, status: StatusCode) {
        let labels = [upstream, caller, outcome, class_of(status)];
        self.counted.with_label_values(&labels).inc();
    }

    /// Requests since start-up, by upstream and then by status class.
    pub fn by_upstream(&self) -> BTreeMap<String, BTreeMap<String, u64>> {
        let mut sums: BTreeMap<String, BTreeMap<String, u64>> = BTreeMap::new();
        for series in self
            .counted
            .collect()
            .iter()
            .flat_map(MetricFamily::get_metric)
        {
            let classes = sums.entry(label(series, "upstream").into()).or_default();
            *classes.entry(label(series, "class").into()).or_default() += count_of(series);
        }
        sums
    }
}

impl Collector for RequestCounts {
    fn desc(&self) -> Vec<&Desc> {
        self.counted.desc()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let counted = self.counted.collect();
        let mut families = Vec::new();
        for (name, help, by) in [
            (
                "sluicegate_requests_total",
                "Requests from callers.",
                "outcome",
            ),
            (
                "sluicegate_responses_total",
                "Responses to callers, by status class.",
                "class",
            ),
        ] {
            let labels = ["upstream", "caller", by];
            let Ok(sums) = IntCounterVec::new(Opts::new(name, help), &labels) else {
                continue;
            };
            for series in counted.iter().flat_map(MetricFamily::get_metric) {
                let values = labels.map(|name| label(series, name));
                sums.with_label_values(&values).inc_by(count_of(series));
            }
            families.extend(sums.collect());
        }
        families
    }
}

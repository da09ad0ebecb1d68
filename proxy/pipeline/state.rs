//! What the steps learn about a request, and the headers, metrics and log line made of it.

use super::account;
use crate::callers::Caller;
use crate::clock;
use crate::context::{Cost, Interest, RequestContext};
use crate::handler::Peer;
use crate::message::{Effect, Memory, Pinned, Response, names, value};
use crate::problem::Problem;
use crate::snapshot::{Snapshot, Upstream};
use crate::telemetry::RequestRecord;
use crate::telemetry::metrics::METRICS;
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use std::sync::Arc;
use tracing::level_filters::LevelFilter;

/// A body up to this size goes into the socket's buffer at once, and so need not be counted.
const MAX_UNPINNED: usize = 256 << 10;

pub struct RequestState<'a> {
    pub snapshot: &'a Snapshot,
    pub peer: &'a Peer,
    pub record: RequestRecord,
    pub upstream: Option<&'a Upstream>,
    pub caller: Option<Arc<Caller>>,
    /// `None` for a request that was answered before its route was looked at.
    pub effect: Option<Effect>,
    pub context: Option<Arc<RequestContext>>,
    /// Kept until the response is written, since a stream's pages are fetched meanwhile.
    pub interest: Option<Interest>,
    pinned: Option<Pinned<'a>>,
}

impl<'a> RequestState<'a> {
    pub fn begin(peer: &'a Peer, snapshot: &'a Snapshot, head: &Parts) -> RequestState<'a> {
        let record = RequestRecord::begin(head);
        RequestState {
            snapshot,
            peer,
            record,
            upstream: None,
            caller: None,
            effect: None,
            context: None,
            interest: None,
            pinned: None,
        }
    }

    pub fn conclude(&mut self, result: Result<Response, Problem>, memory: &'a Memory) -> Response {
        let result = result.map_err(|problem| account::name_in(problem, self.upstream));
        let result = result.and_then(|response| self.pin(response, memory));
        let mut response = self.record.conclude(result);
        add_cost(&mut response, self.cost());
        response
    }

    fn pin(&mut self, response: Response, memory: &'a Memory) -> Result<Response, Problem> {
        let is_cached = response.head.is_some() || response.status == StatusCode::PARTIAL_CONTENT;
        let body = response
            .body
            .bytes()
            .filter(|body| is_cached && body.len() > MAX_UNPINNED);
        self.pinned = body.map(|body| memory.pin(body)).transpose()?;
        Ok(response)
    }

    fn cost(&self) -> Cost {
        self.context
            .as_ref()
            .map(|context| context.cost())
            .unwrap_or_default()
    }

    pub fn finish(&self, head: &Parts) {
        let caller = self
            .caller
            .as_ref()
            .map_or("(unknown)", |caller| &caller.name);
        let name = self.upstream.map_or("(none)", |upstream| &upstream.label);
        let status = self.record.final_status();
        METRICS
            .requests
            .count(name, caller, self.record.outcome, status);
        if let Some(upstream) = self.upstream {
            upstream
                .meters
                .request_seconds
                .observe(clock::now().since(self.record.began).as_secs_f64());
        }
        let is_write = self
            .effect
            .map_or(!head.method.is_safe(), |effect| effect == Effect::Write);
        if is_write || self.logs_reads() || self.record.claims_failure_line() {
            self.record
                .log(self.peer, head, caller, name, self.context.as_deref());
        }
    }

    fn logs_reads(&self) -> bool {
        let level = LevelFilter::current();
        if self.snapshot.config.server.access_log {
            level >= LevelFilter::INFO
        } else {
            level >= LevelFilter::DEBUG
        }
    }
}

fn add_cost(response: &mut Response, cost: Cost) {
    response.add(
        names::CALLS,
        if cost.calls == 0 {
            HeaderValue::from_static("0")
        } else {
            cost.calls.into()
        },
    );
    if cost.calls == 0 && cost.queue.is_zero() {
        return;
    }
    let mut timing = String::with_capacity(48);
    for (name, span) in [("queue;dur=", cost.queue), (", vendor;dur=", cost.vendor)] {
        let tenths = clock::micros(span) / 100;
        timing.extend([
            name,
            itoa::Buffer::new().format(tenths / 10),
            ".",
            itoa::Buffer::new().format(tenths % 10),
        ]);
    }
    response.add(names::SERVER_TIMING, value(timing));
}

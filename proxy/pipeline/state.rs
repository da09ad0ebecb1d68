//! What the steps learn about a request, and the headers, metrics and log line made of it.

use super::account;
use crate::callers::Caller;
use crate::clock;
use crate::context::{Cost, Interest, RequestContext};
use crate::handler::Peer;
use crate::message::{Effect, Memory, Pinned, Response, names, value};
use crate::problem::Problem;
use crate::snapshot::{Snapshot, Stack};
use crate::telemetry::RequestRecord;
use crate::telemetry::metrics::METRICS;
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use std::sync::Arc;
use std::time::Duration;
use tracing::level_filters::LevelFilter;

/// A body up to this size goes into the socket's buffer at once, and so need not be counted.
const MAX_UNPINNED: usize = 256 << 10;

pub struct RequestState<'a> {
    pub snapshot: &'a Snapshot,
    pub peer: &'a Peer,
    pub record: RequestRecord,
    pub upstream: Option<&'a Stack>,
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

    /// For a request that goes below the cache. `patience` is how long the caller said that it would wait.
    pub fn begin_context(
        &mut self,
        caller: &Caller,
        patience: Option<Duration>,
    ) -> (Arc<RequestContext>, Interest) {
        let id = Some(self.record.id.clone());
        let (context, interest) =
            RequestContext::begin(caller.name.clone(), caller.priority, patience, id);
        self.context = Some(context.clone());
        (context, interest)
    }

    /// The response to send for what the steps came to, with the headers that tell its cost.
    pub fn conclude(&mut self, result: Result<Response, Problem>, memory: &'a Memory) -> Response {
        let result = result.map_err(|problem| account::add_remedy(problem, self.upstream));
        let result = result.and_then(|response| self.pin(response, memory));
        let mut response = self.record.conclude(result);
        add_cost(&mut response, self.cost());
        response
    }

    /// Counts a large cached body against `server.max_buffered` while it is written. A slow caller would
    /// otherwise hold it in memory, uncounted, after the cache has let it go.
    fn pin(&mut self, response: Response, memory: &'a Memory) -> Result<Response, Problem> {
        let is_cached = response.head.is_some() || response.status == StatusCode::PARTIAL_CONTENT;
        if is_cached
            && let Some(body) = response.body.bytes()
            && body.len() > MAX_UNPINNED
        {
            self.pinned = Some(memory.pin(body)?);
        }
        Ok(response)
    }

    fn cost(&self) -> Cost {
        self.context
            .as_ref()
            .map(|context| context.cost())
            .unwrap_or_default()
    }

    /// Counts the request and logs it. Writes are always logged. While reads are not, the gateway's own 5xx
    /// still are, up to ten a second.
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
        let is_write = match self.effect {
            Some(effect) => effect == Effect::Write,
            None => !head.method.is_safe(),
        };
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

/// Adds `Sluicegate-Calls` and, for a request that queued or called, `Server-Timing` in milliseconds.
fn add_cost(response: &mut Response, cost: Cost) {
    // A static value spares a hit an allocation.
    let calls = if cost.calls == 0 {
        HeaderValue::from_static("0")
    } else {
        cost.calls.into()
    };
    response.add(names::CALLS, calls);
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

//! One request from its head to its log line, whichever HTTP version carries it.

use super::{Peer, Port, Role, SEND_STEP, Server, request};
use crate::callers::Caller;
use crate::clock::{self, Moment};
use crate::context::{RequestContext, Interest};
use crate::gateway::{Gateway, Snapshot, Upstream};
use crate::message::{Response, Pinned, fields, names, value};
use crate::problem::{Code, Problem};
use crate::telemetry::access::{Access, loggable};
use crate::telemetry::metrics::METRICS;
use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode};
use pingora_core::protocols::http::ServerSession;
use std::sync::Arc;

pub struct Exchange<'a> {
    pub server: &'a Server,
    pub gateway: &'a Gateway,
    pub snapshot: &'a Snapshot,
    pub port: &'a Port,
    pub peer: &'a Peer,
    pub id: HeaderValue,
    pub began: Moment,
    pub upstream: Option<&'a Upstream>,
    pub caller: Option<Arc<Caller>>,
    pub context: Option<Arc<RequestContext>>,
    /// Kept until the response is written, since a stream's pages are fetched meanwhile.
    pub interest: Option<Interest>,
    pinned: Option<Pinned<'a>>,
    pub outcome: &'static str,
    /// The path holds a token.
    pub hide_path: bool,
    pub problem: Option<Problem>,
    pub status: StatusCode,
    pub bytes: u64,
}

/// The caller's `X-Request-Id` if it is fit for a log line, or else a new one.
fn request_id(request: &Parts) -> HeaderValue {
    let is_fit = |id: &&HeaderValue| {
        (1..=128).contains(&id.len())
            && id.as_bytes().iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:/+=".contains(byte))
    };
    request.headers.get(names::REQUEST_ID).filter(is_fit).cloned().unwrap_or_else(|| {
        let mut id = [b'0'; 24];
        let _ = hex::encode_to_slice(&fastrand::u128(..).to_le_bytes()[..12], &mut id);
        HeaderValue::from_bytes(&id).unwrap_or(HeaderValue::from_static("-"))
    })
}

pub fn headers_too_large(snapshot: &Snapshot) -> Problem {
    let limit = snapshot.config.server.max_headers;
    Code::HeadersTooLarge.because(format!(
        "The request line and headers are over `server.max_headers` ({limit}), or there are more than 256 headers."
    ))
}

impl<'a> Exchange<'a> {
    pub fn begin(peer: &'a Peer, snapshot: &'a Snapshot, request: &Parts) -> Exchange<'a> {
        Exchange {
            server: &peer.server,
            gateway: &peer.server.gateway,
            snapshot,
            port: &peer.port,
            peer,
            id: request_id(request),
            began: clock::now(),
            upstream: None,
            caller: None,
            context: None,
            interest: None,
            pinned: None,
            outcome: "",
            hide_path: false,
            problem: None,
            status: StatusCode::OK,
            bytes: 0,
        }
    }

    /// `head_len` is the size of the request line and headers.
    pub async fn answer(&mut self, session: &mut ServerSession, head_len: usize) -> Response {
        let outcome = if head_len > self.snapshot.config.server.max_headers.0 {
            Err(headers_too_large(self.snapshot))
        } else if self.port.role == Role::Admin {
            let admin = crate::admin::answer(self.server, self.snapshot, self.port, session.req_header());
            Box::pin(admin).await.map(Response::from)
        } else {
            request::answer(self, session).await.and_then(|answer| self.pin(answer))
        };
        let mut answer = outcome.unwrap_or_else(|problem| {
            let reply = crate::message::Reply::from(&problem);
            self.fail(problem);
            reply.into()
        });
        self.status = answer.status;
        answer.set(names::REQUEST_ID, self.id.clone());
        if self.port.role != Role::Admin {
            self.account(&mut answer);
        }
        answer
    }

    /// A smaller body goes into the socket's buffer at once.
    fn pin(&mut self, answer: Response) -> Result<Response, Problem> {
        let is_cached = answer.head.is_some() || answer.status == StatusCode::PARTIAL_CONTENT;
        let body = answer.body.bytes().filter(|body| is_cached && body.len() > SEND_STEP);
        self.pinned = body.map(|body| self.gateway.resources.memory.pin(body)).transpose()?;
        Ok(answer)
    }

    fn account(&self, answer: &mut Response) {
        let cost = self.context.as_ref().map(|context| context.cost()).unwrap_or_default();
        answer.add(names::CALLS, if cost.calls == 0 { HeaderValue::from_static("0") } else { cost.calls.into() });
        if cost.calls > 0 || !cost.queue.is_zero() {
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
            answer.add(names::SERVER_TIMING, value(timing));
        }
    }

    pub fn fail(&mut self, problem: Problem) {
        self.outcome = problem.code.name();
        self.problem = Some(problem);
    }

    pub fn is_abandoned(&self) -> bool {
        self.problem.as_ref().is_some_and(|problem| problem.code == Code::CallerGone)
    }

    pub fn finish(&self, request: &Parts) {
        let write = !request.method.is_safe();
        let is_admin = self.port.role == Role::Admin;
        let took = clock::now().since(self.began);
        let caller = self.caller.as_ref().map_or(if is_admin { "(admin)" } else { "(unknown)" }, |caller| &caller.name);
        let upstream = self.upstream.map_or("(none)", |upstream| &upstream.name);
        if !is_admin {
            METRICS.requests.with_label_values(&[upstream, caller, self.outcome]).inc();
            self.upstream.inspect(|upstream| upstream.meters.request_seconds.observe(took.as_secs_f64()));
        }
        if !write && (is_admin || !self.snapshot.config.server.access_log) {
            return;
        }
        let path = request.uri.path();
        let traceparent = fields::text(&request.headers, const { HeaderName::from_static("traceparent") });
        let access = Access {
            id: self.id.to_str().unwrap_or_default(),
            peer: &self.peer.address,
            caller,
            upstream,
            method: request.method.as_str(),
            path: if self.hide_path { "(logout)".into() } else { loggable(path) },
            status: self.status.as_u16(),
            outcome: self.outcome,
            calls: self.context.as_ref().map_or(0, |context| context.cost().calls),
            bytes: self.bytes,
            micros: clock::micros(took),
            trace: traceparent
                .and_then(|text| text.get(3..35))
                .filter(|id| id.bytes().all(|byte| byte.is_ascii_hexdigit())),
            detail: self.problem.as_ref().map(|problem| &*problem.detail),
        };
        access.log();
    }
}

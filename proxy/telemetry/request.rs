//! One request from its head to its log line, in either handler.

use super::access::{Access, Spending, loggable};
use crate::clock::{self, Moment};
use crate::context::RequestContext;
use crate::handler::{Exchange, Peer};
use crate::message::{Reply, Response, fields, names};
use crate::problem::{Code, Problem};
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode};
use std::num::NonZeroU32;
use std::sync::LazyLock;

const FAILURES_A_SECOND: NonZeroU32 = NonZeroU32::new(10).unwrap();

/// Bounds the lines for the gateway's own failures while requests are not logged otherwise.
static FAILURE_LINES: LazyLock<DefaultDirectRateLimiter> =
    LazyLock::new(|| RateLimiter::direct(Quota::per_second(FAILURES_A_SECOND)));

pub struct RequestRecord {
    pub id: HeaderValue,
    pub began: Moment,
    /// The cache's outcome, an error's code, `login`, `logout`, `authorize` or `sign_in`.
    pub outcome: &'static str,
    /// Whether the path may hold a token, and so is not logged.
    pub hide_path: bool,
    problem: Option<Problem>,
    status: StatusCode,
    bytes: u64,
}

/// The caller's `X-Request-Id` if it is fit for a log line, or else a new one.
fn request_id(request: &Parts) -> HeaderValue {
    if let Some(given) = request.headers.get(names::REQUEST_ID)
        && is_fit_for_log(given.as_bytes())
    {
        return given.clone();
    }
    let mut id = [b'0'; 24];
    let _ = hex::encode_to_slice(&fastrand::u128(..).to_le_bytes()[..12], &mut id);
    HeaderValue::from_bytes(&id).unwrap_or(HeaderValue::from_static("-"))
}

fn is_fit_for_log(id: &[u8]) -> bool {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.:/+=".contains(byte);
    (1..=128).contains(&id.len()) && id.iter().all(is_plain)
}

/// The trace id in a W3C `traceparent`, which is 32 hex digits after the version.
fn trace_id(request: &Parts) -> Option<&str> {
    let name = const { HeaderName::from_static("traceparent") };
    let id = fields::text(&request.headers, name)?.get(3..35);
    id.filter(|id| id.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

impl RequestRecord {
    pub fn begin(request: &Parts) -> RequestRecord {
        RequestRecord {
            id: request_id(request),
            began: clock::now(),
            outcome: "",
            hide_path: false,
            problem: None,
            status: StatusCode::OK,
            bytes: 0,
        }
    }

    /// The response to send for what a handler came to, with the request's id.
    pub fn conclude(&mut self, result: Result<Response, Problem>) -> Response {
        let mut response = result.unwrap_or_else(|problem| {
            let reply = Reply::from(&problem);
            self.fail(problem);
            reply.into()
        });
        self.status = response.status;
        response.set(names::REQUEST_ID, self.id.clone());
        response
    }

    /// Sends `response`, unless the caller has gone.
    pub async fn deliver(&mut self, exchange: &mut impl Exchange, response: Response) {
        if let Some(problem) = &self.problem
            && problem.code == Code::CallerGone
        {
            return;
        }
        let delivery = exchange.respond(response).await;
        self.bytes = delivery.bytes;
        if let Some(problem) = delivery.failure {
            self.fail(problem);
        }
    }

    fn fail(&mut self, problem: Problem) {
        self.outcome = problem.code.name();
        self.problem = Some(problem);
    }

    /// The status that was sent, or that of the error which cut the response short.
    pub fn final_status(&self) -> StatusCode {
        self.problem
            .as_ref()
            .map_or(self.status, |problem| problem.code.status())
    }

    /// Whether the request ended in a 5xx of the gateway's own, and may be logged for that. A `true` uses up
    /// one of this second's lines.
    pub fn claims_failure_line(&self) -> bool {
        let has_failed = self.problem.is_some() && self.final_status().is_server_error();
        has_failed && FAILURE_LINES.check().is_ok()
    }

    /// `context` is `None` for a request that did not go below the cache.
    pub fn log(
        &self,
        peer: &Peer,
        request: &Parts,
        caller: &str,
        upstream: &str,
        context: Option<&RequestContext>,
    ) {
        let cost = context.map(RequestContext::cost).unwrap_or_default();
        let miss = context.map(RequestContext::miss).unwrap_or_default();
        let access = Access {
            id: self.id.to_str().unwrap_or_default(),
            peer: &peer.address,
            caller,
            upstream,
            method: request.method.as_str(),
            path: if self.hide_path {
                "(logout)".into()
            } else {
                loggable(request.uri.path())
            },
            status: self.status.as_u16(),
            outcome: self.outcome,
            calls: cost.calls,
            spending: Spending::of(cost),
            reason: miss.reason,
            stored: miss.stored,
            bytes: self.bytes,
            micros: clock::micros(clock::now().since(self.began)),
            trace: trace_id(request),
            detail: self.problem.as_ref().map(|problem| &*problem.detail),
        };
        access.log();
    }
}

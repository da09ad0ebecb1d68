//! One request from its head to its log line, in either handler.

use super::access::{Access, loggable};
use crate::clock::{self, Moment};
use crate::handler::{Exchange, Peer};
use crate::message::{Reply, Response, fields, names};
use crate::problem::{Code, Problem};
use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode};

pub struct RequestRecord {
    pub id: HeaderValue,
    pub began: Moment,
    /// The cache's outcome, an error's code, `login` or `logout`.
    pub outcome: &'static str,
    /// The path holds a token.
    pub hide_path: bool,
    problem: Option<Problem>,
    status: StatusCode,
    bytes: u64,
}

/// The caller's `X-Request-Id` if it is fit for a log line, or else a new one.
fn request_id(request: &Parts) -> HeaderValue {
    let is_fit = |id: &&HeaderValue| {
        (1..=128).contains(&id.len())
            && id
                .as_bytes()
                .iter()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_.:/+=".contains(byte))
    };
    request
        .headers
        .get(names::REQUEST_ID)
        .filter(is_fit)
        .cloned()
        .unwrap_or_else(|| {
            let mut id = [b'0'; 24];
            let _ = hex::encode_to_slice(&fastrand::u128(..).to_le_bytes()[..12], &mut id);
            HeaderValue::from_bytes(&id).unwrap_or(HeaderValue::from_static("-"))
        })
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
        if self
            .problem
            .as_ref()
            .is_some_and(|problem| problem.code == Code::CallerGone)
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

    pub fn log(&self, peer: &Peer, request: &Parts, caller: &str, upstream: &str, calls: u32) {
        let traceparent = fields::text(
            &request.headers,
            const { HeaderName::from_static("traceparent") },
        );
        let trace = traceparent.and_then(|text| text.get(3..35));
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
            calls,
            bytes: self.bytes,
            micros: clock::micros(clock::now().since(self.began)),
            trace: trace.filter(|id| id.bytes().all(|byte| byte.is_ascii_hexdigit())),
            detail: self.problem.as_ref().map(|problem| &*problem.detail),
        };
        access.log();
    }
}

//! The one place where the gateway's own errors become replies (RFC 9457, RFC 9209).

use super::{Reply, names, value};
use crate::clock::ceil_secs;
use crate::problem::{Code, Problem};
use http::{HeaderValue, header};

impl From<&Problem> for Reply {
    fn from(problem: &Problem) -> Reply {
        let name = problem.code.name();
        let status = problem.code.status();
        let mut body = serde_json::json!({
            "type": "about:blank",
            "title": status.canonical_reason().unwrap_or("Error"),
            "status": status.as_u16(),
            "code": name,
            "detail": problem.detail,
        });
        if let Some(error) = problem.oauth_error {
            // RFC 6749 allows neither quotes nor backslashes in the description.
            let is_allowed = |c: &char| matches!(c, ' '..='~') && !matches!(c, '"' | '\\');
            body["error"] = error.into();
            body["error_description"] = problem
                .detail
                .chars()
                .filter(is_allowed)
                .collect::<String>()
                .into();
        }
        let mut reply = Reply::new(status, "application/problem+json", format!("{body}\n"));
        let headers = &mut reply.headers;
        let error = problem.code.proxy_status();
        headers.insert(
            names::PROXY_STATUS,
            value(format!("sluicegate; error={error}; details=\"{name}\"")),
        );
        if let Some(wait) = problem.retry_after {
            headers.insert(header::RETRY_AFTER, ceil_secs(wait).max(1).into());
        }
        if problem.code == Code::Unauthenticated {
            headers.insert(header::WWW_AUTHENTICATE, challenge(problem.oauth_error));
        }
        reply
    }
}

/// The `WWW-Authenticate` of a 401.
pub fn challenge(oauth_error: Option<&str>) -> HeaderValue {
    match oauth_error {
        None => value("Bearer realm=\"sluicegate\""),
        Some("invalid_client") => value("Basic realm=\"sluicegate\""),
        Some(error) => value(format!("Bearer realm=\"sluicegate\", error=\"{error}\"")),
    }
}

//! The gateway's own errors. `message/error.rs` makes replies of them.

use http::StatusCode;
use std::time::Duration;

/// The kinds of error that the gateway makes itself. Callers rely on each one's name and status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    BadRequest,
    Unauthenticated,
    NotAllowed,
    UnknownUpstream,
    NotFound,
    RequestTimeout,
    BodyTooLarge,
    ListTooLarge,
    BadConfig,
    BudgetExhausted,
    CallerLimit,
    HeadersTooLarge,
    /// Only ever logged: nobody is left to read it.
    CallerGone,
    LoginFailed,
    UpstreamUnreachable,
    ListIncomplete,
    Overloaded,
    StoreUnavailable,
    KeysUnavailable,
    UpstreamTimeout,
    NotCached,
    LoopDetected,
}

impl Code {
    /// Failures of a fetch that any process would have met. The others are about one process, or one caller's patience.
    pub const OF_ANY_PROCESS: [Code; 5] = [
        Code::UpstreamUnreachable,
        Code::UpstreamTimeout,
        Code::LoginFailed,
        Code::ListIncomplete,
        Code::ListTooLarge,
    ];

    /// Whether this code stands for an error of the vendor's, which a request with other headers might not have drawn.
    pub fn may_depend_on_headers(self) -> bool {
        self == Code::ListIncomplete
    }

    /// Status, stable name, and `Proxy-Status` error type.
    fn row(self) -> (u16, &'static str, &'static str) {
        match self {
            Code::BadRequest => (400, "bad_request", "http_request_error"),
            Code::Unauthenticated => (401, "unauthenticated", "http_request_denied"),
            Code::NotAllowed => (403, "not_allowed", "http_request_denied"),
            Code::UnknownUpstream => (404, "unknown_upstream", "destination_not_found"),
            Code::NotFound => (404, "not_found", "http_request_error"),
            Code::RequestTimeout => (408, "request_timeout", "http_request_error"),
            Code::BodyTooLarge => (413, "body_too_large", "http_request_error"),
            Code::ListTooLarge => (422, "list_too_large", "http_request_denied"),
            Code::BadConfig => (422, "bad_config", "proxy_configuration_error"),
            Code::BudgetExhausted => (429, "budget_exhausted", "http_request_denied"),
            Code::CallerLimit => (429, "caller_limit", "http_request_denied"),
            Code::HeadersTooLarge => (431, "headers_too_large", "http_request_error"),
            Code::CallerGone => (499, "caller_gone", "http_request_error"),
            Code::LoginFailed => (502, "login_failed", "proxy_configuration_error"),
            Code::UpstreamUnreachable => (502, "upstream_unreachable", "destination_unavailable"),
            Code::ListIncomplete => (502, "list_incomplete", "http_response_incomplete"),
            Code::Overloaded => (503, "overloaded", "connection_limit_reached"),
            Code::StoreUnavailable => (503, "store_unavailable", "proxy_internal_error"),
            Code::KeysUnavailable => (503, "keys_unavailable", "proxy_internal_error"),
            Code::UpstreamTimeout => (504, "upstream_timeout", "http_response_timeout"),
            Code::NotCached => (504, "not_cached", "proxy_internal_response"),
            Code::LoopDetected => (508, "loop_detected", "proxy_loop_detected"),
        }
    }

    pub fn status(self) -> StatusCode {
        StatusCode::from_u16(self.row().0).unwrap_or(StatusCode::BAD_GATEWAY)
    }

    pub fn name(self) -> &'static str {
        self.row().1
    }

    pub fn proxy_status(self) -> &'static str {
        self.row().2
    }

    pub fn because(self, detail: impl Into<String>) -> Problem {
        Problem {
            code: self,
            detail: detail.into(),
            retry_after: None,
            oauth_error: None,
        }
    }
}

/// `detail` names the cause and the remedy. It must never quote a secret or a vendor's body.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{detail}")]
pub struct Problem {
    pub code: Code,
    pub detail: String,
    pub retry_after: Option<Duration>,
    /// The code by which an OAuth library knows the error (RFC 6749, section 5.2, and RFC 6750, section 3.1).
    pub oauth_error: Option<&'static str>,
}

impl Problem {
    pub fn caller_gone() -> Problem {
        Code::CallerGone.because("The caller hung up.")
    }

    pub fn oauth_error(mut self, error: &'static str) -> Problem {
        self.oauth_error = Some(error);
        self
    }

    /// Adds the OAuth error for this status. At a token endpoint, an OAuth library would take a body without
    /// `error` for the tokens.
    pub fn at_token_endpoint(self) -> Problem {
        let error = match self.code.status().as_u16() {
            401 => "invalid_client",
            403 => "unauthorized_client",
            429 | 503 => "temporarily_unavailable",
            400..500 => "invalid_request",
            _ => "server_error",
        };
        self.oauth_error(error)
    }

    pub fn retry_after(mut self, wait: Duration) -> Problem {
        self.retry_after = Some(wait);
        self
    }
}

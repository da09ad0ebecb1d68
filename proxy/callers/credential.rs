//! Finds a caller's credential in a request.

use crate::message::{fields, query};
use crate::problem::{Code, Problem};
use crate::session::AuthPlan;
use http::{HeaderMap, header};
use std::borrow::Cow;

pub enum Credential<'a> {
    /// A caller's name and key, or the id and secret of its own account.
    Basic { id: String, secret: String },
    /// A key, a gateway token, a JWT, or the header that is the whole credential of a caller's own account.
    Token(Cow<'a, str>),
}

impl<'a> Credential<'a> {
    /// An SDK puts the credential where its vendor wants it, so `plan` adds places to look in. They are tried
    /// in this order: the vendor's own header, `Bearer`, `Basic`, the vendor's query parameter, and
    /// `Authorization` with any other scheme.
    pub fn find(
        headers: &'a HeaderMap,
        target: &str,
        plan: Option<&AuthPlan>,
    ) -> Option<Credential<'a>> {
        if let Some(plan) = plan
            && plan.header != header::AUTHORIZATION
            && let Some(token) = fields::text(headers, &plan.header)
        {
            return Some(Credential::Token(token.into()));
        }
        if let Some(token) = fields::authorization(headers, "bearer") {
            return Some(Credential::Token(token.into()));
        }
        if let Some((id, secret)) = fields::basic_credentials(headers) {
            return Some(Credential::Basic { id, secret });
        }
        if let Some(parameter) = plan.and_then(AuthPlan::query_param)
            && let Some(token) = query::get(target, parameter)
        {
            return Some(Credential::Token(token.into()));
        }
        let line = fields::text(headers, header::AUTHORIZATION)?;
        Some(Credential::Token(without_scheme(line).into()))
    }
}

/// The last word of a header's value, such as `abc` of `Token abc`.
pub fn without_scheme(value: &str) -> &str {
    value.rsplit(' ').next().unwrap_or(value)
}

/// The refusal of a bearer token or key that was given.
pub fn bad_token(detail: impl Into<String>) -> Problem {
    Code::Unauthenticated
        .because(detail)
        .oauth_error("invalid_token")
}

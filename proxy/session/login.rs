//! The login and logout calls, and what their replies mean.

use super::Session;
use super::token::{Grant, Life};
use crate::budget::{Dispatcher, QueuePlace};
use crate::clock::{self, Moment, SECOND};
use crate::config::{Priority, Span};
use crate::context::RequestContext;
use crate::message::{Call, Reply, fields};
use crate::problem::Problem;
use crate::transport::Failure;
use http::{HeaderMap, StatusCode, header};
use serde_json::Value;
use std::sync::Arc;
use std::time::Duration;

const MAX_REPLY: usize = 1 << 20;
const MAX_THROTTLED: usize = 3;
const LOGOUT_PATIENCE: Duration = Duration::from_secs(5);
/// The error codes of RFC 6749, section 5.2. They are all that is ever quoted from a login's reply.
const OAUTH_ERRORS: [&str; 6] = [
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "unauthorized_client",
    "unsupported_grant_type",
    "invalid_scope",
];

pub enum LoginError {
    /// The vendor turned the credentials down. Trying again could lock the account.
    Refused(String),
    /// It went wrong in a way that may pass.
    Failed(String),
    /// The credentials were never judged.
    NotTried(Problem),
}

pub struct Granted {
    pub grant: Grant,
    pub secret: usize,
    pub secret_expires: Option<u64>,
}

impl Session {
    /// Tries the `first` secret, and the other if that is refused.
    pub(super) async fn log_in(
        &self,
        context: &Arc<RequestContext>,
        first: usize,
    ) -> Result<Granted, LoginError> {
        let outcome = self.log_in_with(context, first).await;
        if self.plan.secrets.len() < 2 || !matches!(outcome, Err(LoginError::Refused(_))) {
            return outcome;
        }
        tracing::warn!(
            upstream = self.name(),
            "one secret was refused, so the other is tried"
        );
        self.log_in_with(context, 1 - first.min(1)).await
    }

    async fn log_in_with(
        &self,
        context: &Arc<RequestContext>,
        secret: usize,
    ) -> Result<Granted, LoginError> {
        let call = self.plan.login_call(&self.base, secret);
        let timeout = self
            .plan
            .auth
            .timeout
            .map_or(self.timeout.min(SECOND * 30), |span| span.0);
        let mut place = QueuePlace::new(context, self.max_wait);
        let mut tries = 0;
        let outcome = loop {
            tries += 1;
            match self
                .exchange(&self.login_dispatcher, &call, &mut place, timeout)
                .await
                .map_err(LoginError::NotTried)?
            {
                Ok((reply, _))
                    if reply.status == StatusCode::TOO_MANY_REQUESTS && tries < MAX_THROTTLED => {}
                Ok((reply, asked)) => break self.read_login(&reply, secret, asked),
                Err(Failure::Timeout(after)) => {
                    let detail = format!(
                        "The login got no reply within {}. Raise `auth.timeout` if it needs longer.",
                        Span(after)
                    );
                    break Err(LoginError::Failed(detail));
                }
                Err(failure) => {
                    break Err(LoginError::Failed(format!(
                        "The login broke off. {failure}"
                    )));
                }
            }
        };
        self.meters.logged_in(match outcome {
            Ok(_) => "ok",
            Err(LoginError::Refused(_)) => "refused",
            Err(_) => "failed",
        });
        outcome
    }

    /// One call with no token, no replay and a small reply. Also returns when it was sent.
    async fn exchange<'a>(
        &self,
        dispatcher: &'a Dispatcher,
        call: &Call,
        place: &mut QueuePlace<'a>,
        timeout: Duration,
    ) -> Result<Result<(Reply, Moment), Failure>, Problem> {
        let ready = dispatcher.enter(call, place, true).await?;
        let asked = clock::now();
        Ok(
            match ready
                .send(
                    call,
                    self.lines_for(call, place.context, None),
                    call.purpose,
                    timeout,
                )
                .await
            {
                Ok(incoming) => self
                    .receive(incoming, MAX_REPLY, None, true)
                    .await
                    .map(|reply| (reply, asked)),
                Err(failure) => Err(failure),
            },
        )
    }

    fn read_login(
        &self,
        reply: &Reply,
        secret: usize,
        asked: Moment,
    ) -> Result<Granted, LoginError> {
        let login = &self.plan.auth.login;
        let bytes = reply
            .body
            .bytes()
            .map_or(&[][..], |bytes| bytes.trim_ascii());
        let json: Value = serde_json::from_slice(bytes).unwrap_or_default();
        let field = |path: &Option<String>| {
            path.as_ref()?
                .split('.')
                .try_fold(&json, |value, name| value.get(name))
        };
        let status = reply.status.as_u16();
        let hint = login
            .hints
            .get(reply.status.as_str())
            .map_or(String::new(), |hint| format!(" {hint}"));
        let html = bytes.starts_with(b"<");
        if status == 401 || (matches!(status, 400 | 403) && !html) {
            let code = OAUTH_ERRORS
                .iter()
                .find(|code| json["error"] == **code)
                .map_or(String::new(), |code| format!(" {code}"));
            let name = &self.plan.secret_name;
            return Err(LoginError::Refused(format!(
                "The vendor refused the credentials ({status}{code}). Check `auth.{name}`.{hint}"
            )));
        }
        let in_header = login
            .token_header
            .as_ref()
            .and_then(|name| fields::text(&reply.headers, name));
        let value = in_header.or(field(&login.token_field).and_then(Value::as_str));
        let Some(value) = value.filter(|value| reply.status.is_success() && !value.is_empty())
        else {
            let wanted = login
                .token_header
                .as_ref()
                .or(login.token_field.as_ref())
                .map_or("", String::as_str);
            let detail = if !hint.is_empty() {
                format!("The login got {status}.{hint}")
            } else if html {
                format!(
                    "The login got an HTML page ({status}), so a proxy or CDN in front of the vendor answered. Check `url`."
                )
            } else if !reply.status.is_success() {
                format!(
                    "The login got {status}. Check `url` and `auth.token_url`, and the vendor's status."
                )
            } else if bytes.is_empty() {
                format!(
                    "The login's reply ({status}) is empty, with no `{wanted}`. Check `auth.token_url`."
                )
            } else {
                format!(
                    "The login's reply ({status}) has no `{wanted}`. Check `auth.token_url` and `auth.login`."
                )
            };
            return Err(LoginError::Failed(detail));
        };
        let answered = clock::now();
        let lifetime = match field(&login.expires_in_field).and_then(number) {
            Some(secs) => Duration::try_from_secs_f64(secs.max(0.0)).ok(),
            None => field(&login.expires_at_field)
                .and_then(moment)
                .and_then(|at| lifetime_until(at, &reply.headers, clock::wall())),
        };
        let early = self.plan.auth.refresh_early.unwrap_or(true);
        let life = lifetime.map_or(Life::ENDLESS, |lifetime| {
            Life::new(asked, answered, lifetime.min(SECOND * 31_536_000), early)
        });
        let secret_expires = field(&login.secret_expiry_field)
            .and_then(moment)
            .map(Moment::secs);
        Ok(Granted {
            grant: Grant {
                serial: fastrand::u64(..),
                value: value.to_owned(),
                life,
            },
            secret,
            secret_expires,
        })
    }

    /// Whether the vendor no longer holds the session. True where there is no logout to make.
    pub(super) async fn log_out(&self, token: &str) -> bool {
        let secret = self.state.inner.lock().secret(&self.plan);
        let Some(call) = self.plan.logout_call(&self.base, secret, token) else {
            return true;
        };
        let (context, _interest) = RequestContext::own(Priority::High, None);
        let outcome = self
            .exchange(
                &self.dispatcher,
                &call,
                &mut QueuePlace::new(&context, LOGOUT_PATIENCE),
                LOGOUT_PATIENCE,
            )
            .await;
        let cause = match outcome {
            Ok(Ok((reply, _)))
                if reply.status.is_success() || matches!(reply.status.as_u16(), 401 | 404) =>
            {
                return true;
            }
            Ok(Ok((reply, _))) => format!("the vendor answered {}", reply.status.as_str()),
            Ok(Err(failure)) => failure.to_string(),
            Err(problem) => problem.detail,
        };
        tracing::warn!(upstream = self.name(), cause, "could not log out");
        false
    }
}

fn number(value: &Value) -> Option<f64> {
    value
        .as_f64()
        .or_else(|| value.as_str()?.trim().parse().ok())
}

fn moment(value: &Value) -> Option<Moment> {
    let written = || {
        chrono::DateTime::parse_from_rfc3339(value.as_str()?)
            .ok()
            .map(|time| time.timestamp_micros() as f64)
    };
    let micros = number(value)
        .map(|unix| if unix < 1e12 { unix * 1e6 } else { unix * 1e3 })
        .or_else(written)?;
    (micros > 0.0).then_some(Moment(micros as u64))
}

/// Goes by the vendor's own clock when its `Date` shows that ours differs. An expiry that seems
/// to have passed already is a wrong clock, and the token is used until it draws a 401.
fn lifetime_until(expiry: Moment, headers: &HeaderMap, wall: Moment) -> Option<Duration> {
    let differing = fields::date(headers, header::DATE)
        .filter(|date| wall < *date || wall > *date + SECOND * 2);
    let now = differing.map_or(wall, |date| date + SECOND);
    (expiry > now).then(|| expiry.since(now))
}

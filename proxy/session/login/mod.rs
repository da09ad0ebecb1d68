//! Calls to a vendor's token endpoint: the gateway's own login and logout, and users' grants.
//!
//! Nothing here remembers a token. [`LoginClient`] makes the call and says what the reply means, and
//! `token/` decides when a login is needed and keeps what it brings.

mod calls;
pub mod grant;
pub mod reply;

use super::channel::Channel;
use super::channel::mask::Mask;
use super::plan::AuthPlan;
use crate::budget::QueuePlace;
use crate::clock::SECOND;
use crate::config::{Priority, Span};
use crate::context::RequestContext;
use crate::telemetry::Meters;
use calls::LoginCalls;
use reply::{Granted, LoginError, LoginReply};

use crate::transport::Failure;
use http::StatusCode;
use std::sync::Arc;
use std::time::Duration;

const MAX_THROTTLED: usize = 3;
const LOGOUT_PATIENCE: Duration = Duration::from_secs(5);

pub struct LoginClient {
    plan: Arc<AuthPlan>,
    calls: LoginCalls,
    /// Logouts go to the API itself.
    api: Arc<Channel>,
    /// The same budget, but the token endpoint may be on another server.
    endpoint: Channel,
    meters: Arc<Meters>,
    max_wait: Duration,
    pub timeout: Duration,
}

/// What came of a login.
pub struct LoginOutcome {
    pub result: Result<Granted, LoginError>,
    /// The next refresh token. The old one is spent even if the rest of the reply is of no use.
    pub refresh_token: Option<String>,
}

impl LoginClient {
    pub fn new(
        config: &crate::config::Upstream,
        api: Arc<Channel>,
        endpoint: Channel,
        meters: Arc<Meters>,
    ) -> LoginClient {
        let plan = api.plan.clone();
        let default_timeout = config.timeout.0.min(SECOND * 30);
        LoginClient {
            calls: LoginCalls::new(plan.clone(), api.base.clone()),
            timeout: plan.auth.timeout.map_or(default_timeout, |span| span.0),
            max_wait: config.budget.max_wait.0,
            plan,
            api,
            endpoint,
            meters,
        }
    }

    pub fn close_idle_connections(&self) {
        self.endpoint.dispatcher.close_idle_connections();
    }

    /// Tries the `first` secret, and the other if that is refused. `rotated` has taken the place of
    /// `auth.refresh_token`.
    pub async fn log_in(
        &self,
        context: &Arc<RequestContext>,
        first: usize,
        rotated: Option<&str>,
    ) -> LoginOutcome {
        let outcome = self.log_in_with(context, first, rotated).await;
        let is_wrong = matches!(outcome.result, Err(LoginError::WrongSecret(_)));
        if self.plan.secrets.len() < 2 || !is_wrong {
            return outcome;
        }
        tracing::warn!(
            upstream = &*self.meters.upstream,
            "one secret was refused, so the other is tried"
        );
        self.log_in_with(context, 1 - first.min(1), rotated).await
    }

    async fn log_in_with(
        &self,
        context: &Arc<RequestContext>,
        secret: usize,
        rotated: Option<&str>,
    ) -> LoginOutcome {
        let call = self.calls.login(secret, rotated);
        let mask = Mask::new(rotated.unwrap_or_default(), &self.plan);
        let mut refresh_token = None;
        let mut place = QueuePlace::new(context, self.max_wait);
        let mut tries = 0;
        let result = loop {
            tries += 1;
            let sent = match self
                .endpoint
                .exchange(&call, &mut place, self.timeout)
                .await
            {
                Ok(sent) => sent,
                Err(problem) => {
                    return LoginOutcome {
                        result: Err(LoginError::NotTried(problem)),
                        refresh_token,
                    };
                }
            };
            match sent {
                Ok((reply, _))
                    if reply.status == StatusCode::TOO_MANY_REQUESTS && tries < MAX_THROTTLED => {}
                Ok((mut reply, asked)) => {
                    // An error quotes `Location`.
                    if reply.status.is_redirection() {
                        mask.headers(StatusCode::BAD_GATEWAY, &mut reply.headers);
                    }
                    let reply = LoginReply::new(&self.plan, &reply);
                    refresh_token = reply.refresh_token().map(str::to_owned);
                    break reply.granted(secret, asked);
                }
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
        self.meters.logged_in(match result {
            Ok(_) => "ok",
            Err(LoginError::WrongSecret(_) | LoginError::Refused(_)) => "refused",
            Err(_) => "failed",
        });
        LoginOutcome {
            result,
            refresh_token,
        }
    }

    /// Whether the vendor no longer holds the session. True where there is no logout to make.
    pub async fn log_out(&self, secret: usize, token: &str) -> bool {
        let Some(call) = self.calls.logout(secret, token) else {
            return true;
        };
        let (context, _interest) = RequestContext::own(Priority::High, None);
        let outcome = self
            .api
            .exchange(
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
        tracing::warn!(
            upstream = &*self.meters.upstream,
            cause,
            "could not log out"
        );
        false
    }
}

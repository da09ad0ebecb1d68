//! Calls to a vendor's token endpoint: the gateway's own login and logout, and users' grants.
//!
//! Nothing here remembers a token. [`LoginClient`] makes the call and says what the reply means.
//! `token/` decides when a login is needed, and holds what the login brings.
//!
//! Every call that carries the secret takes a turn at the secret's gate in `lockout`, and reports
//! the outcome there. No error quotes a reply's body, apart from the error codes of RFC 6749.
//!
//! ```text
//! calls   builds each call from the `auth` table (no I/O)
//! reply   finds the token in a reply, or the cause of the failure (no I/O)
//! grant   sends a user's grant or revocation
//! ```

mod calls;
pub mod grant;
pub mod reply;

use super::channel::VendorChannel;
use super::channel::mask::Mask;
use super::lockout::{GateVerdict, LoginPause, SecretGate, SecretGates, SecretOutcome, SecretUse};
use super::plan::AuthPlan;
use crate::budget::QueuePlace;
use crate::clock;
use crate::config::{Priority, Span};
use crate::context::RequestContext;
use crate::message::{Call, Reply};
use crate::problem::Problem;
use crate::telemetry::Meters;
use crate::transport::Failure;
use calls::LoginCalls;
use http::StatusCode;
use reply::{Granted, LoginError, LoginReply};
use std::sync::Arc;
use std::time::Duration;

/// A login is sent at most this many times while the vendor answers 429.
const MAX_THROTTLED: usize = 3;
/// How long a logout waits for the budget, and then for its reply.
const LOGOUT_PATIENCE: Duration = Duration::from_secs(5);

pub struct LoginClient {
    pub gates: SecretGates,
    plan: Arc<AuthPlan>,
    calls: LoginCalls,
    /// Logouts go to the API itself.
    api: Arc<VendorChannel>,
    /// The same budget, but the token endpoint may be on another server.
    endpoint: VendorChannel,
    meters: Arc<Meters>,
    max_wait: Duration,
}

/// What came of a login.
pub struct LoginOutcome {
    pub result: Result<Granted, LoginError>,
    /// The next refresh token. The old one is spent even if the rest of the reply is of no use.
    pub refresh_token: Option<String>,
    /// The vendor may have carried the login out, and its reply did not arrive.
    pub is_reply_lost: bool,
}

impl From<LoginError> for LoginOutcome {
    fn from(error: LoginError) -> LoginOutcome {
        LoginOutcome {
            result: Err(error),
            refresh_token: None,
            is_reply_lost: false,
        }
    }
}

impl LoginClient {
    pub fn new(
        gates: SecretGates,
        api: Arc<VendorChannel>,
        endpoint: VendorChannel,
        meters: Arc<Meters>,
        max_wait: Duration,
    ) -> LoginClient {
        let plan = api.plan.clone();
        LoginClient {
            calls: LoginCalls::new(plan.clone(), api.base.clone()),
            gates,
            plan,
            api,
            endpoint,
            meters,
            max_wait,
        }
    }

    pub fn close_idle_connections(&self) {
        self.endpoint.dispatcher.close_idle_connections();
    }

    /// Logs in with the secret `first`, and with the other secret if that is refused or paused.
    /// `rotated` is the refresh token that has taken the place of `auth.refresh_token`, if any.
    pub async fn log_in(
        &self,
        context: &Arc<RequestContext>,
        first: usize,
        rotated: Option<&str>,
    ) -> LoginOutcome {
        let mut refusal = None;
        for (secret, gate) in self.gates.open(first) {
            if refusal.is_some() {
                tracing::warn!(
                    upstream = &*self.meters.upstream,
                    "one secret was refused, so the other is tried"
                );
            }
            let outcome = self.log_in_with(context, secret, gate, rotated).await;
            match outcome.result {
                Err(LoginError::WrongSecret(_)) => refusal = Some(outcome),
                // The secret was paused while this login waited for its turn.
                Err(LoginError::NotTried(_)) if gate.pause().is_some() => {}
                _ => return outcome,
            }
        }
        refusal.unwrap_or_else(|| LoginError::NotTried(self.gates.problem()).into())
    }

    async fn log_in_with(
        &self,
        context: &Arc<RequestContext>,
        secret: usize,
        gate: &SecretGate,
        rotated: Option<&str>,
    ) -> LoginOutcome {
        let call = self.calls.login(secret, rotated);
        let purpose = SecretUse::Login {
            needed: clock::now(),
        };
        let mut place = QueuePlace::new(context, self.max_wait);
        let mut tries = 0;
        loop {
            tries += 1;
            let entering = gate.enter(purpose, &self.endpoint.dispatcher, &call, &mut place);
            let (ready, turn) = match entering.await {
                Ok(entered) => entered,
                Err(problem) => return LoginError::NotTried(problem).into(),
            };
            let sent = self
                .endpoint
                .exchange(ready, &call, context, self.plan.login_timeout)
                .await;
            let is_throttled = sent
                .as_ref()
                .is_ok_and(|(reply, _)| reply.status == StatusCode::TOO_MANY_REQUESTS);
            if is_throttled && tries < MAX_THROTTLED {
                tracing::debug!(
                    upstream = &*self.meters.upstream,
                    "after a 429, the login queues again"
                );
                turn.finish(SecretOutcome::Unknown).await;
                continue;
            }
            let outcome = match sent {
                Ok((reply, asked)) => self.interpret(reply, secret, asked, rotated),
                Err(failure) => LoginOutcome {
                    is_reply_lost: true,
                    ..LoginError::Failed(cause_of(&failure)).into()
                },
            };
            let (of_secret, label) = match outcome.result {
                Ok(_) => (SecretOutcome::Accepted, "ok"),
                Err(LoginError::WrongSecret(_)) => (SecretOutcome::Refused, "refused"),
                Err(LoginError::Refused(_)) => (SecretOutcome::Unknown, "refused"),
                Err(_) => (SecretOutcome::Unknown, "failed"),
            };
            self.meters.logged_in(label);
            turn.finish(of_secret).await;
            return outcome;
        }
    }

    fn interpret(
        &self,
        mut reply: Reply,
        secret: usize,
        asked: clock::Moment,
        rotated: Option<&str>,
    ) -> LoginOutcome {
        // The error for a redirect quotes `Location`, in which the vendor may echo a credential.
        if reply.status.is_redirection() {
            let mask = Mask::new(rotated.as_slice(), &self.plan);
            mask.headers(StatusCode::BAD_GATEWAY, &mut reply.headers);
        }
        // A proxy in front of the vendor has given up on it.
        let is_reply_lost = matches!(reply.status.as_u16(), 502 | 504);
        let reply = LoginReply::new(&self.plan, &reply);
        LoginOutcome {
            is_reply_lost,
            result: reply.granted(secret, asked),
            refresh_token: reply.refresh_token().map(str::to_owned),
        }
    }

    /// Tells ops of a pause that a caller's call or a user's grant has begun.
    pub fn report_refusal(&self, pause: &LoginPause) {
        let detail = pause.problem(clock::now()).detail;
        self.meters.logged_in("refused");
        self.meters.note_error(&detail);
        tracing::error!(
            upstream = &*self.meters.upstream,
            detail,
            "the login failed"
        );
    }

    /// Ends the session of `token`, and says whether the vendor is rid of it. A 401 or 404 means
    /// that it had ended already. Returns `true` where the vendor has no logout.
    pub async fn log_out(&self, secret: usize, token: &str) -> bool {
        let Some(call) = self.calls.logout(secret, token) else {
            return true;
        };
        let cause = match self.send_logout(&call, secret).await {
            Ok(status) if status.is_success() || matches!(status.as_u16(), 401 | 404) => {
                return true;
            }
            Ok(status) => format!("the vendor answered {}", status.as_str()),
            Err(cause) => cause,
        };
        tracing::warn!(
            upstream = &*self.meters.upstream,
            cause,
            "could not log out"
        );
        false
    }

    /// The error is the cause, for the log.
    async fn send_logout(&self, call: &Call, secret: usize) -> Result<StatusCode, String> {
        let (context, _interest) = RequestContext::own(Priority::High, None);
        let mut place = QueuePlace::new(&context, LOGOUT_PATIENCE);
        let dispatcher = &self.api.dispatcher;
        let logout = self.plan.auth.logout.as_ref();
        let carries_secret = logout.is_some_and(|logout| logout.basic);
        let cause = |problem: Problem| problem.detail;
        let (ready, turn) = if carries_secret && let Some(gate) = self.gates.get(secret) {
            let entered = gate
                .enter(SecretUse::Logout, dispatcher, call, &mut place)
                .await;
            if entered.is_err() && matches!(gate.verdict(SecretUse::Logout), GateVerdict::Paused(_))
            {
                return Err("it would send a password that may be wrong".into());
            }
            let (ready, turn) = entered.map_err(cause)?;
            (ready, Some(turn))
        } else {
            let entered = dispatcher.enter(call, &mut place, true).await;
            (entered.map_err(cause)?, None)
        };
        let sent = self
            .api
            .exchange(ready, call, &context, LOGOUT_PATIENCE)
            .await;
        let status = sent.map(|(reply, _)| reply.status);
        if let Some(turn) = turn {
            let outcome = match status {
                Ok(status) if status.is_success() => SecretOutcome::Accepted,
                // Outside a trial the password has just worked, so a 401 is about the token.
                Ok(StatusCode::UNAUTHORIZED) if turn.is_trial() => SecretOutcome::Unauthorized,
                _ => SecretOutcome::Unknown,
            };
            turn.finish(outcome).await;
        }
        status.map_err(|failure| failure.to_string())
    }
}

fn cause_of(failure: &Failure) -> String {
    match failure {
        Failure::Timeout(after) => format!(
            "The login got no reply within {}. Raise `auth.timeout` if it needs longer.",
            Span(*after)
        ),
        Failure::Loop => failure.to_string(),
        _ => format!("The login broke off. {failure}"),
    }
}

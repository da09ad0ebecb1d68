//! The login and logout calls.

mod calls;
pub mod grant;
pub mod reply;

use crate::budget::{Dispatcher, QueuePlace};
use crate::clock::{self, Moment, SECOND};
use crate::config::{Priority, Span};
use crate::context::RequestContext;
use crate::message::{Call, Reply};
use crate::problem::Problem;
use crate::session::Session;
use crate::session::channel::mask::Mask;
use crate::session::token::record::Rotation;
use crate::transport::Failure;
use http::StatusCode;
use reply::{Granted, LoginError, LoginReply};
use std::sync::Arc;
use std::time::Duration;

const MAX_THROTTLED: usize = 3;
const LOGOUT_PATIENCE: Duration = Duration::from_secs(5);

impl Session {
    /// Tries the `first` secret, and the other if that is refused.
    pub(in crate::session) async fn log_in(
        &self,
        context: &Arc<RequestContext>,
        first: usize,
    ) -> Result<Granted, LoginError> {
        let outcome = self.log_in_with(context, first).await;
        if self.plan.secrets.len() < 2 || !matches!(outcome, Err(LoginError::WrongSecret(_))) {
            return outcome;
        }
        tracing::warn!(
            upstream = self.name(),
            "one secret was refused, so the other is tried"
        );
        self.log_in_with(context, 1 - first.min(1)).await
    }

    pub(in crate::session) fn login_timeout(&self) -> Duration {
        let given = self.plan.auth.timeout;
        given.map_or(self.timeout.min(SECOND * 30), |span| span.0)
    }

    async fn log_in_with(
        &self,
        context: &Arc<RequestContext>,
        secret: usize,
    ) -> Result<Granted, LoginError> {
        let rotation = self.state.inner.lock().rotation.clone();
        let rotated = rotation.as_ref().map(|rotation| &*rotation.token);
        let call = self.plan.login_call(&self.base, secret, rotated);
        let mask = Mask::new(rotated.unwrap_or_default(), &self.plan);
        let timeout = self.login_timeout();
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
                Ok((mut reply, asked)) => {
                    // An error quotes `Location`.
                    if reply.status.is_redirection() {
                        mask.headers(StatusCode::BAD_GATEWAY, &mut reply.headers);
                    }
                    let reply = LoginReply::new(&self.plan, &reply);
                    self.note_rotation(&reply);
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
        self.meters.logged_in(match outcome {
            Ok(_) => "ok",
            Err(LoginError::WrongSecret(_) | LoginError::Refused(_)) => "refused",
            Err(_) => "failed",
        });
        outcome
    }

    /// The old refresh token is spent even if the rest of the reply is of no use.
    fn note_rotation(&self, reply: &LoginReply) {
        let Some(token) = reply.refresh_token().filter(|_| self.plan.rotates()) else {
            return;
        };
        let rotation = &mut self.state.inner.lock().rotation;
        *rotation = Some(Rotation {
            count: rotation.as_ref().map_or(0, |old| old.count) + 1,
            token: token.to_owned(),
        });
    }

    /// One call with no token, no replay and a small reply. Also returns when it was sent.
    pub(in crate::session) async fn exchange<'a>(
        &self,
        dispatcher: &'a Dispatcher,
        call: &Call,
        place: &mut QueuePlace<'a>,
        timeout: Duration,
    ) -> Result<Result<(Reply, Moment), Failure>, Problem> {
        let ready = dispatcher.enter(call, place, true).await?;
        let asked = clock::now();
        let lines = self.lines_for_login(call, place.context);
        let reply = match ready.send(call, lines, call.purpose, timeout).await {
            Ok(incoming) => self.receive_login(incoming).await,
            Err(failure) => Err(failure),
        };
        Ok(reply.map(|reply| (reply, asked)))
    }

    /// Whether the vendor no longer holds the session. True where there is no logout to make.
    pub(in crate::session) async fn log_out(&self, token: &str) -> bool {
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

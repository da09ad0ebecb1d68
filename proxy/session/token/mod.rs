//! The token that calls are sent with: when it is replaced, and where it is saved.
//!
//! [`TokenSource`] hands out the token, and starts a [`Renewal`] when one is due. Where the vendor
//! has no login, a header made from the secret stands in for the token.
//!
//! Each login's token has a random *serial*. Tokens are compared by serial and not by value,
//! because some vendors give out the same value again.
//!
//! # Invariants
//!
//! - A token is dropped only when another replaces it, or when it is logged out. Other calls keep
//!   sending it during a renewal, and after a renewal that failed.
//! - A token never gives way to an older one from the store.
//! - After a failed login, no other is tried with the same secrets until the pause ends. Calls that
//!   have no usable token get `login_failed` meanwhile, with the cause.
//!
//! ```text
//! value       a token, and the times at which it is due
//! lifecycle   the token's states, what happens next, and the pause after a failed login (no I/O)
//! evidence    what a 401 means (no I/O)
//! requests    the sets of requests that `evidence` remembers
//! state       what this process knows, which a reload carries over
//! renewal     one login at a time, from the lease to the save
//! record      the stored session, shared with later runs and other replicas
//! store       the trait behind that record, and one node's implementation
//! keys        the key of that record, made from a `tenant` (no I/O)
//! compat      the keys of release 0.1
//! ```

pub mod compat;
pub mod evidence;
pub mod keys;
mod lifecycle;
pub mod record;
mod renewal;
pub mod requests;
#[cfg(test)]
mod simulation;
pub mod state;
pub mod store;
pub mod tenant;
pub mod value;

use super::channel::VendorChannel;
use super::lockout::LoginPause;
use super::login::LoginClient;
use super::plan::AuthPlan;
use crate::budget::QueuePlace;
use crate::clock::{self, Moment};
use crate::config::{AuthKind, Priority};
use crate::context::{Interest, RequestContext};
use crate::problem::{Code, Problem};
use crate::telemetry::Meters;
use futures_util::FutureExt;
use lifecycle::{LoginFailure, Need};
use record::SessionRecord;
use renewal::{BORN_EXPIRED, Renewal};
use serde::Serialize;
use state::{RunningRenewal, TokenState};
use std::sync::Arc;
use value::Token;

/// A call gives up if it still has no usable token after this many renewals.
const MAX_RENEWALS: u32 = 5;

pub struct TokenSource {
    pub plan: Arc<AuthPlan>,
    pub state: Arc<TokenState>,
    pub record: SessionRecord,
    pub login: LoginClient,
    /// Where there is no login: a header for each secret.
    pub fixed: Vec<Arc<Token>>,
    pub meters: Arc<Meters>,
    api: Arc<VendorChannel>,
}

/// A call's share in a renewal.
struct JoinedRenewal {
    renewal: RunningRenewal,
    /// The login stays in the budget's queue for as long as somebody holds an interest in it.
    interest: Option<Interest>,
    /// This call started the renewal, and so is charged for the login.
    is_starter: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum LoginState {
    /// The upstream has no credentials.
    None,
    /// Its credentials need no login.
    Fixed,
    Idle,
    LoggedIn,
    Failing,
}

/// The login's part of `/status`.
#[derive(Serialize)]
pub struct LoginStatus {
    pub state: LoginState,
    /// Unix seconds.
    pub token_expires: Option<u64>,
    pub secret_expires: Option<u64>,
    pub using_next_secret: bool,
}

impl TokenSource {
    pub fn new(
        record: SessionRecord,
        login: LoginClient,
        api: Arc<VendorChannel>,
    ) -> Arc<TokenSource> {
        let plan = record.plan.clone();
        let fixed = (0..plan.secrets.len())
            .filter_map(|secret| Token::fixed(&plan, secret))
            .map(Arc::new)
            .collect();
        Arc::new(TokenSource {
            state: record.state.clone(),
            meters: record.meters.clone(),
            plan,
            record,
            login,
            fixed,
            api,
        })
    }

    fn name(&self) -> &str {
        &self.meters.upstream
    }

    /// The token to send now. `None` if a login is needed first, or if there are no credentials.
    pub fn token(&self) -> Option<Arc<Token>> {
        let state = self.state.lock();
        if self.plan.logs_in() {
            return state.lifecycle.usable(clock::now()).cloned();
        }
        self.fixed.get(state.preferred_secret(&self.plan)).cloned()
    }

    /// The index of the secret to try first.
    pub fn preferred_secret(&self) -> usize {
        self.state.lock().preferred_secret(&self.plan)
    }

    /// Why no login is tried now, if none is: this login's last failure, or the refusals that the
    /// secret has met anywhere.
    pub fn pause(&self) -> Option<Problem> {
        let now = clock::now();
        let of_secret = self.login.gates.pause();
        let state = self.state.lock();
        let failure = state.lifecycle.pause(&self.plan.fingerprint, now);
        let pause = match (failure.map(LoginFailure::pause), of_secret) {
            (Some(own), Some(of_secret)) => LoginPause {
                until: own.until.max(of_secret.until),
                ..own
            },
            (Some(pause), None) | (None, Some(pause)) => pause,
            (None, None) => return None,
        };
        Some(pause.problem(now))
    }

    /// Notes that a user's grant has worked with the secret of this index. That shows as much of
    /// the secret as a login does.
    pub async fn note_grant(&self, secret: usize, secret_expires: Option<u64>) {
        let preferred = Some((self.plan.fingerprint.clone(), secret));
        {
            let mut state = self.state.lock();
            if state.preferred == preferred && state.secret_expires == secret_expires {
                return;
            }
            state.preferred.clone_from(&preferred);
            state.secret_expires = secret_expires;
        }
        let saving = self.record.save(|saved, _| {
            saved.preferred.clone_from(&preferred);
            saved.secret_expires = secret_expires;
        });
        let _ = saving.await;
    }

    /// Waits for a token that may be sent, logging in if there is none.
    pub async fn ready(self: &Arc<Self>, place: &QueuePlace<'_>) -> Result<(), Problem> {
        let fingerprint = &self.plan.fingerprint;
        for _ in 0..MAX_RENEWALS {
            let now = clock::now();
            let need = self.state.lock().lifecycle.need(fingerprint, now);
            match need {
                Need::Nothing => return Ok(()),
                Need::Refresh => {
                    self.refresh_in_background();
                    return Ok(());
                }
                Need::Paused(problem) => return Err(self.pause().unwrap_or(problem)),
                Need::Login if self.plan.logs_in() => Box::pin(self.await_renewal(place)).await?,
                Need::Login => return Ok(()),
            }
        }
        let failure = self.note_failure(BORN_EXPIRED.into(), false);
        Err(failure.problem(clock::now()))
    }

    /// Starts a renewal that no call waits for, unless one is under way or logins are paused.
    fn refresh_in_background(self: &Arc<Self>) {
        if self.pause().is_some() {
            return;
        }
        let joined = self.join_renewal();
        if joined.is_starter {
            tracing::debug!(
                upstream = self.name(),
                "the token is due, so a login starts in the background"
            );
            let interest = joined.interest;
            tokio::spawn(joined.renewal.done.map(|_| drop(interest)));
        }
    }

    /// Why a call need not wait for a login: every secret is paused, or the budget has no call left.
    fn login_obstacle(&self, place: &QueuePlace<'_>) -> Option<Problem> {
        if self.login.gates.pause().is_some()
            && let Some(problem) = self.pause()
        {
            return Some(problem);
        }
        self.api.dispatcher.check_budget(1, place).err()
    }

    /// Joins or starts a renewal, and waits for its end. After `Ok` the caller must look at the
    /// token again, since the renewal may have been given up.
    pub async fn await_renewal(self: &Arc<Self>, place: &QueuePlace<'_>) -> Result<(), Problem> {
        if let Some(problem) = self.login_obstacle(place) {
            let mut state = self.state.lock();
            if state.renewal.is_none() {
                state.lifecycle.end_renewal();
            }
            return Err(problem);
        }
        let JoinedRenewal {
            renewal,
            interest: _interest,
            is_starter,
        } = self.join_renewal();
        tracing::debug!(
            id = place.context.id(),
            started = is_starter,
            "the call waits for a login"
        );
        let outcome = tokio::select! {
            biased;
            outcome = renewal.done => outcome,
            () = place.unwanted.cancelled() => return Err(Problem::caller_gone()),
        };
        if is_starter {
            let login = renewal.context.cost();
            place.context.charge(|cost| cost.add(login));
        }
        match outcome {
            // Everybody else had left that login before this call joined it.
            Err(problem) if problem.code == Code::CallerGone => Ok(()),
            Err(problem) if problem.code == Code::LoginFailed => {
                Err(self.pause().unwrap_or(problem))
            }
            outcome => outcome,
        }
    }

    /// Joins the renewal that is under way, or starts one.
    ///
    /// A renewal runs as a task of its own, since a login that was cut off could leave a session open
    /// at the vendor. The state stays locked until the task is recorded in it. So two calls cannot
    /// both start a renewal, and a quick task cannot clear the record before it is made.
    fn join_renewal(self: &Arc<Self>) -> JoinedRenewal {
        let mut state = self.state.lock();
        if let Some(renewal) = &state.renewal {
            return JoinedRenewal {
                renewal: renewal.clone(),
                interest: renewal.context.join(Priority::High),
                is_starter: false,
            };
        }
        let (context, interest) = RequestContext::own(Priority::High, None);
        let renewal = Renewal {
            token_source: self.clone(),
            context: context.clone(),
        };
        let task = self.state.tasks.spawn(async move {
            let outcome = renewal.run().await;
            let mut state = renewal.token_source.state.lock();
            state.renewal = None;
            state.lifecycle.end_renewal();
            outcome
        });
        let done = task
            .map(|joined| joined.unwrap_or(Err(Problem::caller_gone())))
            .boxed()
            .shared();
        let running = RunningRenewal { context, done };
        state.renewal = Some(running.clone());
        JoinedRenewal {
            renewal: running,
            interest: Some(interest),
            is_starter: true,
        }
    }

    /// Learns from other replicas, repeats a save that failed, and keeps a refresh token alive.
    pub async fn maintain(self: &Arc<Self>) {
        self.login.gates.maintain().await;
        let is_unsaved = self.state.lock().is_unsaved;
        if self.record.tokens.is_shared() || is_unsaved {
            self.record.sync().await;
        }
        let held = self.state.lock().lifecycle.held().cloned();
        if held.is_some_and(|token| token.needs_keeping_alive(clock::now())) {
            self.refresh_in_background();
        }
    }

    /// Logs out at shutdown, unless other processes still use the session.
    pub async fn stop(&self) {
        if self.plan.rotates() {
            // A login under way brings the only copy of the next refresh token.
            self.state.finish_tasks().await;
            self.record.sync().await;
        }
        if !self.record.tokens.is_shared() {
            self.close().await;
        }
    }

    async fn log_out(&self, token: &str) -> bool {
        self.login.log_out(self.preferred_secret(), token).await
    }

    /// Starts the pause after a failed login, and tells ops. A login that the vendor `refused`
    /// pauses for much longer than one that broke off.
    pub fn note_failure(&self, detail: String, refused: bool) -> LoginFailure {
        let now = clock::now();
        let backoff = self.plan.backoff();
        let mut state = self.state.lock();
        state.retry_asked = false;
        let failure = state
            .lifecycle
            .fail(detail, refused, &self.plan.fingerprint, backoff, now);
        tracing::error!(
            upstream = self.name(),
            detail = failure.detail,
            retry_seconds = failure.until.since(now).as_secs(),
            "the login failed"
        );
        self.meters.note_error(&failure.detail);
        failure
    }

    /// Logs out, if the vendor has a logout. A token that is not logged out stays saved for the next start.
    pub async fn close(&self) -> bool {
        if self.plan.auth.logout.is_none() {
            return true;
        }
        // A login under way may open a session, and has its own timeout.
        self.state.finish_tasks().await;
        let Some(token) = self.state.lock().lifecycle.held().cloned() else {
            return true;
        };
        let ended = self.log_out(&token.grant.value).await;
        if ended {
            self.state.lock().lifecycle.log_out();
            let saving = self.record.save(|saved, _| {
                // Another replica may have saved a newer token meanwhile.
                saved
                    .grant
                    .take_if(|grant| grant.serial == token.grant.serial);
            });
            let _ = saving.await;
            tracing::info!(upstream = self.name(), "logged out");
        }
        ended
    }

    /// Ends the pause after a failed login.
    pub async fn retry_now(&self) {
        self.login.gates.retry_now().await;
        let mut state = self.state.lock();
        state.retry_asked = true;
        if let Some(failure) = &mut state.lifecycle.failure {
            failure.until = Moment(0);
        }
    }

    pub fn status(&self) -> LoginStatus {
        let token = if self.plan.logs_in() {
            self.token()
        } else {
            None
        };
        let state = self.state.lock();
        let has_failed = state
            .lifecycle
            .failure
            .as_ref()
            .is_some_and(|failure| failure.fingerprint == self.plan.fingerprint);
        let is_failing = has_failed || self.login.gates.are_refused();
        let login_state = if is_failing {
            LoginState::Failing
        } else {
            match self.plan.kind {
                AuthKind::None => LoginState::None,
                AuthKind::Basic | AuthKind::Header => LoginState::Fixed,
                AuthKind::OAuth2 | AuthKind::Request if token.is_some() => LoginState::LoggedIn,
                AuthKind::OAuth2 | AuthKind::Request => LoginState::Idle,
            }
        };
        let expiry = token
            .map(|token| token.grant.life.usable_until)
            .filter(|until| *until != Moment::NEVER);
        let using_next_secret = state.preferred_secret(&self.plan) > 0;
        LoginStatus {
            state: login_state,
            token_expires: expiry.map(Moment::secs),
            secret_expires: state.secret_expires,
            using_next_secret,
        }
    }
}

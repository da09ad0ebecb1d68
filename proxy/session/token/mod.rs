//! The token that calls are sent with: when it is replaced, and where it is saved.
//!
//! [`TokenKeeper`] hands out the token and starts a [`Renewal`] when one is due. `lifecycle` and
//! `evidence` make the decisions, without I/O. `record` shares the token with later runs and with other
//! replicas. Where the vendor has no login, a header made from the secret stands in for the token.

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

use super::channel::Channel;
use super::lockout::Pause;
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

pub struct TokenKeeper {
    pub plan: Arc<AuthPlan>,
    pub state: Arc<TokenState>,
    pub record: SessionRecord,
    pub login: LoginClient,
    /// Where there is no login: a header for each secret.
    pub fixed: Vec<Arc<Token>>,
    pub meters: Arc<Meters>,
    api: Arc<Channel>,
}

#[derive(Serialize)]
pub struct LoginStatus {
    /// `none` (no credentials), `fixed` (no login needed), `idle`, `logged_in` or `failing`.
    pub state: &'static str,
    /// Unix seconds.
    pub token_expires: Option<u64>,
    pub secret_expires: Option<u64>,
    pub using_next_secret: bool,
}

impl TokenKeeper {
    pub fn new(record: SessionRecord, login: LoginClient, api: Arc<Channel>) -> Arc<TokenKeeper> {
        let plan = record.plan.clone();
        let fixed = (0..plan.secrets.len())
            .filter_map(|secret| Token::fixed(&plan, secret))
            .map(Arc::new)
            .collect();
        Arc::new(TokenKeeper {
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

    pub fn token(&self) -> Option<Arc<Token>> {
        let inner = self.state.inner.lock();
        if self.plan.logs_in() {
            return inner.lifecycle.usable(clock::now()).cloned();
        }
        self.fixed.get(inner.secret(&self.plan)).cloned()
    }

    /// What keeps a login from being tried now: this login's last failure, or the refusals that the
    /// secret has met anywhere.
    pub fn pause(&self) -> Option<Problem> {
        let now = clock::now();
        let of_secret = self.login.gates.pause();
        let inner = self.state.inner.lock();
        let own = inner.lifecycle.pause(&self.plan.fingerprint, now);
        let pause = match (own.map(LoginFailure::pause), of_secret) {
            (Some(own), Some(other)) => Pause {
                until: own.until.max(other.until),
                ..own
            },
            (own, other) => own.or(other)?,
        };
        Some(pause.problem(now))
    }

    /// A user's grant has worked with the `secret`th secret, which says as much of it as a login does.
    pub async fn note_grant(&self, secret: usize, secret_expires: Option<u64>) {
        let preferred = Some((self.plan.fingerprint.clone(), secret));
        {
            let mut inner = self.state.inner.lock();
            if inner.preferred == preferred && inner.secret_expires == secret_expires {
                return;
            }
            inner.preferred.clone_from(&preferred);
            inner.secret_expires = secret_expires;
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
        for _ in 0..5 {
            let now = clock::now();
            let need = self.state.inner.lock().lifecycle.need(fingerprint, now);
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
        Err(self
            .note_failure(BORN_EXPIRED.into(), false)
            .problem(clock::now()))
    }

    fn refresh_in_background(self: &Arc<Self>) {
        if self.pause().is_none()
            && let (renewal, interest, true) = self.renewal()
        {
            tokio::spawn(renewal.done.map(|_| drop(interest)));
        }
    }

    pub async fn await_renewal(self: &Arc<Self>, place: &QueuePlace<'_>) -> Result<(), Problem> {
        let paused = self.login.gates.pause().and_then(|_| self.pause());
        if let Some(problem) = paused.or_else(|| self.api.dispatcher.check_budget(1, place).err()) {
            let mut inner = self.state.inner.lock();
            if inner.renewal.is_none() {
                inner.lifecycle.end_renewal();
            }
            return Err(problem);
        }
        let (renewal, _interest, started) = self.renewal();
        tracing::debug!(
            id = place.context.id(),
            started,
            "the call waits for a login"
        );
        let outcome = tokio::select! {
            biased;
            outcome = renewal.done => outcome,
            () = place.unwanted.cancelled() => return Err(Problem::caller_gone()),
        };
        if started {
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

    /// Joins the renewal under way, or starts one and says so. It runs as a task of its own, since a
    /// login that was cut off could leave a session open at the vendor.
    fn renewal(self: &Arc<Self>) -> (RunningRenewal, Option<Interest>, bool) {
        let mut inner = self.state.inner.lock();
        if let Some(renewal) = &inner.renewal {
            return (renewal.clone(), renewal.context.join(Priority::High), false);
        }
        let (context, interest) = RequestContext::own(Priority::High, None);
        let renewal = Renewal {
            keeper: self.clone(),
            context: context.clone(),
        };
        let task = self.state.tasks.spawn(async move {
            let outcome = renewal.run().await;
            let mut inner = renewal.keeper.state.inner.lock();
            inner.renewal = None;
            inner.lifecycle.end_renewal();
            outcome
        });
        let done = task
            .map(|joined| joined.unwrap_or(Err(Problem::caller_gone())))
            .boxed()
            .shared();
        (
            inner
                .renewal
                .insert(RunningRenewal { context, done })
                .clone(),
            Some(interest),
            true,
        )
    }

    pub async fn maintain(self: &Arc<Self>) {
        self.login.gates.maintain().await;
        let is_unsaved = self.state.inner.lock().is_unsaved;
        if self.record.tokens.is_shared() || is_unsaved {
            self.record.sync().await;
        }
        let held = self.state.inner.lock().lifecycle.held().cloned();
        if held.is_some_and(|token| token.needs_keeping_alive(clock::now())) {
            self.refresh_in_background();
        }
    }

    /// Logs out at shutdown, unless other processes still use the session.
    pub async fn stop(&self) {
        if self.plan.rotates() {
            // A login under way brings the only copy of the next refresh token.
            self.state.tasks.close();
            self.state.tasks.wait().await;
            self.record.sync().await;
        }
        if !self.record.tokens.is_shared() {
            self.close().await;
        }
    }

    async fn log_out(&self, token: &str) -> bool {
        let secret = self.state.inner.lock().secret(&self.plan);
        self.login.log_out(secret, token).await
    }

    pub fn note_failure(&self, detail: String, refused: bool) -> LoginFailure {
        let now = clock::now();
        let backoff = self.plan.backoff();
        let mut inner = self.state.inner.lock();
        inner.retry_asked = false;
        let failure = inner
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
        self.state.tasks.close();
        self.state.tasks.wait().await;
        let Some(token) = self.state.inner.lock().lifecycle.held().cloned() else {
            return true;
        };
        let ended = self.log_out(&token.grant.value).await;
        if ended {
            self.state.inner.lock().lifecycle.log_out();
            let saving = self.record.save(|saved, _| {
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
        let mut inner = self.state.inner.lock();
        inner.retry_asked = true;
        if let Some(failure) = &mut inner.lifecycle.failure {
            failure.until = Moment(0);
        }
    }

    pub fn status(&self) -> LoginStatus {
        let token = self.token().filter(|_| self.plan.logs_in());
        let inner = self.state.inner.lock();
        let has_failed = inner
            .lifecycle
            .failure
            .as_ref()
            .is_some_and(|failure| failure.fingerprint == self.plan.fingerprint);
        let is_failing = has_failed || self.login.gates.are_refused();
        let state = match self.plan.kind {
            _ if is_failing => "failing",
            AuthKind::None => "none",
            AuthKind::Basic | AuthKind::Header => "fixed",
            AuthKind::OAuth2 | AuthKind::Request if token.is_some() => "logged_in",
            AuthKind::OAuth2 | AuthKind::Request => "idle",
        };
        let expiry = token
            .map(|token| token.grant.life.usable_until)
            .filter(|until| *until != Moment::NEVER);
        let using_next_secret = inner.secret(&self.plan) > 0;
        LoginStatus {
            state,
            token_expires: expiry.map(Moment::secs),
            secret_expires: inner.secret_expires,
            using_next_secret,
        }
    }
}

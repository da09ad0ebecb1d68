//! One login at a time: for all the calls of this process, and for all replicas.
//!
//! The token is saved before it is used, so that a restart takes it up instead of opening another
//! session, and so are refusals, so that a crash loop does not hammer an account.

use super::lifecycle::{LoginFailure, Need, Step};
use super::record::Saved;
use super::value::{Life, Token};
use crate::budget::QueuePlace;
use crate::clock::{self, Moment, SECOND};
use crate::config::Priority;
use crate::context::{Interest, RequestContext};
use crate::problem::{Code, Problem};
use crate::session::Session;
use crate::session::login::reply::{Granted, LoginError};
use crate::store::Record;
use futures_util::future::{BoxFuture, FutureExt, Shared};
use std::sync::Arc;
use std::time::Duration;

const BORN_EXPIRED: &str =
    "The vendor gives out tokens that have already expired. Check `auth.login`.";
const POLL: Duration = Duration::from_millis(25);

#[derive(Clone)]
pub struct Renewal {
    context: Arc<RequestContext>,
    done: Shared<BoxFuture<'static, Result<(), Problem>>>,
}

impl Session {
    /// Waits for a token that may be sent, logging in if there is none.
    pub(in crate::session) async fn ready(
        self: &Arc<Self>,
        place: &QueuePlace<'_>,
    ) -> Result<(), Problem> {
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
                Need::Paused(problem) => return Err(problem),
                Need::Login if self.plan.logs_in() => Box::pin(self.await_renewal(place)).await?,
                Need::Login => return Ok(()),
            }
        }
        Err(self
            .note_failure(BORN_EXPIRED.into(), false)
            .problem(clock::now()))
    }

    fn refresh_in_background(self: &Arc<Self>) {
        if let (renewal, interest, true) = self.renewal() {
            tokio::spawn(renewal.done.map(|_| drop(interest)));
        }
    }

    pub(in crate::session) async fn await_renewal(
        self: &Arc<Self>,
        place: &QueuePlace<'_>,
    ) -> Result<(), Problem> {
        if let Err(problem) = self.dispatcher.check_budget(1, place) {
            let mut inner = self.state.inner.lock();
            if inner.renewal.is_none() {
                inner.lifecycle.end_renewal();
            }
            return Err(problem);
        }
        let (renewal, _interest, started) = self.renewal();
        let outcome = tokio::select! {
            outcome = renewal.done => outcome,
            () = place.unwanted.cancelled() => return Err(Problem::caller_gone()),
        };
        if started {
            let login = renewal.context.cost();
            place.context.charge(|cost| {
                cost.calls += login.calls;
                cost.queue += login.queue;
                cost.vendor += login.vendor;
            });
        }
        // Everybody else had left that login before this call joined it.
        outcome.or_else(|problem| {
            if problem.code == Code::CallerGone {
                Ok(())
            } else {
                Err(problem)
            }
        })
    }

    /// Joins the renewal under way, or starts one and says so. It runs as a task of its own, since a
    /// login that was cut off could leave a session open at the vendor.
    fn renewal(self: &Arc<Self>) -> (Renewal, Option<Interest>, bool) {
        let mut inner = self.state.inner.lock();
        if let Some(renewal) = &inner.renewal {
            return (renewal.clone(), renewal.context.join(Priority::High), false);
        }
        let (context, interest) = RequestContext::own(Priority::High, None);
        let session = self.clone();
        let own = context.clone();
        let task = self.state.tasks.spawn(async move {
            let outcome = session.renew(&own).await;
            let mut inner = session.state.inner.lock();
            inner.renewal = None;
            inner.lifecycle.end_renewal();
            outcome
        });
        let done = task
            .map(|joined| joined.unwrap_or(Err(Problem::caller_gone())))
            .boxed()
            .shared();
        (
            inner.renewal.insert(Renewal { context, done }).clone(),
            Some(interest),
            true,
        )
    }

    async fn renew(self: &Arc<Self>, context: &Arc<RequestContext>) -> Result<(), Problem> {
        // Only the store knows the newest refresh token, and must be able to take the next.
        let may_go_alone = self.tokens.is_optional() && !self.plan.rotates();
        loop {
            let step = match self
                .update(|saved, record| self.next_step(saved, record))
                .await
            {
                Err(_) if may_go_alone => Step::LogIn,
                step => step?,
            };
            match step {
                Step::Done => return Ok(()),
                Step::Fail(problem) => return Err(problem),
                Step::LogIn => break,
                Step::Wait(_) if context.unwanted.is_cancelled() => {
                    return Err(Problem::caller_gone());
                }
                Step::Wait(until) => clock::sleep_until(until).await,
            }
        }
        let first = self.state.inner.lock().secret(&self.plan);
        let outcome = tokio::select! {
            outcome = self.log_in(context, first) => outcome,
            never = self.keep_lease(context) => match never {},
        };
        let failure = match outcome.and_then(|granted| self.token_of(granted)) {
            Ok(token) => return self.take_up(token).await,
            Err(LoginError::NotTried(problem)) => {
                let _ = self.save(|saved, _| release(saved)).await;
                return Err(problem);
            }
            Err(LoginError::WrongSecret(detail) | LoginError::Refused(detail)) => {
                self.note_failure(detail, true)
            }
            Err(LoginError::Failed(detail)) => self.note_failure(detail, false),
        };
        let saving = self.save(|saved, record| {
            release(saved);
            saved.failure = Some(LoginFailure {
                until: record.clock.to_store(failure.until),
                ..failure.clone()
            });
        });
        let _ = saving.await;
        Err(failure.problem(clock::now()))
    }

    fn next_step(&self, saved: &mut Saved, record: &Record) -> Step {
        self.learn(saved, record);
        let now = clock::now();
        let fingerprint = &self.plan.fingerprint;
        let step = self.state.inner.lock().lifecycle.step(fingerprint, now);
        if !matches!(step, Step::LogIn) {
            return step;
        }
        let is_refreshing = saved.refreshing_until.is_some_and(|at| record.now < at);
        if (is_refreshing && self.tokens.is_shared()) || !self.claim(saved, record) {
            return Step::Wait(now + POLL);
        }
        Step::LogIn
    }

    fn claim(&self, saved: &mut Saved, record: &Record) -> bool {
        let claimed = self.tokens.claim(&mut saved.lease, record.now);
        if claimed && self.plan.rotates() {
            saved.refreshing_until = Some(record.now + self.login_timeout() + SECOND * 5);
        }
        claimed
    }

    async fn keep_lease(&self, context: &RequestContext) -> std::convert::Infallible {
        while let Some(interval) = self.tokens.claim_interval() {
            tokio::time::sleep(interval).await;
            let renewed = self.update(|saved, record| {
                // Another replica has put its token back into an emptied Redis: a login still queued is needless.
                if self.learn(saved, record) {
                    context.unwanted.cancel();
                }
                self.claim(saved, record);
            });
            let _ = renewed.await;
        }
        std::future::pending().await
    }

    fn token_of(&self, granted: Granted) -> Result<Token, LoginError> {
        let mut grant = granted.grant;
        let mut inner = self.state.inner.lock();
        let old = inner.lifecycle.held();
        if old.is_some_and(|old| old.grant.value == grant.value) && grant.life != Life::ENDLESS {
            // This vendor repeats its token, so asking again before it expires would be a loop.
            let life = &mut grant.life;
            life.refresh_at = Moment::NEVER;
            life.renew_at = life.renew_at.max(life.usable_until + SECOND * 2);
        }
        let now = clock::now();
        if grant.life.usable_until <= now && grant.life.renew_at <= now {
            return Err(LoginError::Failed(BORN_EXPIRED.into()));
        }
        let token = Token::new(grant, &self.plan).ok_or_else(|| {
            LoginError::Failed("The login gave a token that no header can hold.".into())
        })?;
        inner.lifecycle.failure = None;
        inner.retry_asked = false;
        inner.secret_expires = granted.secret_expires;
        inner.preferred = Some((self.plan.fingerprint.clone(), granted.secret));
        Ok(token)
    }

    async fn take_up(self: &Arc<Self>, token: Token) -> Result<(), Problem> {
        let grant = token.grant.clone();
        let saving = self.save(|saved, record| {
            release(saved);
            self.put(&grant, saved, record);
        });
        let saved = saving.await;
        if self.plan.rotates() {
            // The new refresh token stays in memory, and `maintain` keeps trying to save it.
            saved.clone()?;
        }
        let mut inner = self.state.inner.lock();
        if saved.is_ok() {
            inner.saved_serial = Some(grant.serial);
        }
        let old = inner.lifecycle.held().cloned();
        inner.lifecycle.take(Arc::new(token));
        let with_next_secret = inner.secret(&self.plan) > 0;
        drop(inner);
        tracing::info!(upstream = self.name(), with_next_secret, "logged in");
        // The old token may be alive after all, and would hold one of the vendor's sessions.
        if let Some(old) = old.filter(|old| old.grant.value != grant.value) {
            let session = self.clone();
            self.state
                .tasks
                .spawn(async move { session.log_out(&old.grant.value).await });
        }
        Ok(())
    }

    pub(in crate::session) fn note_failure(&self, detail: String, refused: bool) -> LoginFailure {
        let now = clock::now();
        let backoff = self.plan.auth.backoff.map_or(SECOND * 60, |span| span.0);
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
            let saving = self.save(|saved, _| {
                saved
                    .grant
                    .take_if(|grant| grant.serial == token.grant.serial);
            });
            let _ = saving.await;
            tracing::info!(upstream = self.name(), "logged out");
        }
        ended
    }
}

fn release(saved: &mut Saved) {
    saved.lease = None;
    saved.refreshing_until = None;
}

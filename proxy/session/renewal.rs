//! One login at a time: for all the calls of this process, and for all replicas.
//!
//! The token is saved before it is used, so that a restart takes it up instead of opening another
//! session, and so are refusals, so that a crash loop does not hammer an account.

use super::Session;
use super::login::{Granted, LoginError};
use super::token::{Grant, Token};
use crate::budget::QueuePlace;
use crate::clock::{self, Moment, SECOND};
use crate::config::Priority;
use crate::context::{Interest, RequestContext};
use crate::problem::{Code, Problem};
use crate::store::{self, Record, StoreError};
use futures_util::future::{BoxFuture, FutureExt, Shared};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const BORN_EXPIRED: &str =
    "The vendor gives out tokens that have already expired. Check `auth.login`.";
const POLL: Duration = Duration::from_millis(25);
const KEEP: Duration = Duration::from_secs(30 * 86_400);

#[derive(Clone)]
pub struct Renewal {
    context: Arc<RequestContext>,
    done: Shared<BoxFuture<'static, Result<(), Problem>>>,
}

/// A failed login, and until when no other is tried with the same secrets.
#[derive(Clone, Serialize, Deserialize)]
pub struct LoginFailure {
    pub fingerprint: String,
    pub refused: bool,
    pub strikes: u32,
    pub until: Moment,
    pub detail: String,
}

/// The stored record. Its times are on the store's clock.
#[derive(Default, Serialize, Deserialize)]
struct Saved {
    grant: Option<Grant>,
    lease: super::LoginLease,
    #[serde(rename = "trouble")]
    failure: Option<LoginFailure>,
    /// The secret that last worked, by its place among the secrets with this fingerprint.
    preferred: Option<(String, usize)>,
    secret_expires: Option<u64>,
}

enum Step {
    Done,
    Fail(Problem),
    Wait(Moment),
    LogIn,
}

impl LoginFailure {
    pub fn problem(&self, now: Moment) -> Problem {
        let wait = self.until.since(now);
        let detail = format!(
            "{} The next try is in {} s, or when the secret changes.",
            self.detail,
            clock::ceil_secs(wait)
        );
        Code::LoginFailed.because(detail).retry_after(wait)
    }
}

impl Session {
    /// Waits for a token that may be sent, logging in if there is none.
    pub(super) async fn ready(self: &Arc<Self>, place: &QueuePlace<'_>) -> Result<(), Problem> {
        for _ in 0..5 {
            let now = clock::now();
            let token = self
                .state
                .token
                .load_full()
                .filter(|token| self.plan.logs_in() && token.is_usable(now));
            if token
                .as_ref()
                .is_some_and(|token| now < token.grant.life.refresh_at)
            {
                return Ok(());
            }
            let blocked = self
                .state
                .inner
                .lock()
                .failure(&self.plan, now)
                .map(|failure| failure.problem(now));
            match (token, blocked) {
                (Some(_), Some(_)) => return Ok(()),
                (Some(_), None) => {
                    self.refresh_in_background();
                    return Ok(());
                }
                (None, Some(problem)) => return Err(problem),
                (None, None) if self.plan.logs_in() => Box::pin(self.await_renewal(place)).await?,
                (None, None) => return Ok(()),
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

    async fn await_renewal(self: &Arc<Self>, place: &QueuePlace<'_>) -> Result<(), Problem> {
        self.dispatcher.check_budget(1, place)?;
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
            session.state.inner.lock().renewal = None;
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
        loop {
            let step = match self
                .update(|saved, record| self.next_step(saved, record))
                .await
            {
                Err(_) if self.tokens.is_optional() => Step::LogIn,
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
        let old = self.state.token.load_full();
        let first = self.state.inner.lock().secret(&self.plan);
        let outcome = tokio::select! {
            outcome = self.log_in(context, first) => outcome,
            never = self.keep_lease(context) => match never {},
        };
        let outcome = match outcome {
            Ok(granted) => return self.take_up(granted, old).await,
            Err(LoginError::NotTried(problem)) => Err(problem),
            Err(LoginError::Refused(detail)) => Ok(self.note_failure(detail, true)),
            Err(LoginError::Failed(detail)) => Ok(self.note_failure(detail, false)),
        };
        // The 401 that cast doubt on the old token may have been about permission, and it is all there is.
        if let Some(old) = old.filter(|_| !outcome.as_ref().is_ok_and(|failure| failure.refused)) {
            old.doubted.store(false, Relaxed);
        }
        self.save(|saved, record| {
            saved.lease = None;
            if let Ok(failure) = &outcome {
                saved.failure = Some(LoginFailure {
                    until: record.to_store(failure.until),
                    ..failure.clone()
                });
            }
        })
        .await;
        Err(outcome.map_or_else(|problem| problem, |failure| failure.problem(clock::now())))
    }

    fn next_step(&self, saved: &mut Saved, record: &Record) -> Step {
        self.learn(saved, record);
        let now = clock::now();
        let token = self.state.token.load_full();
        if token
            .as_ref()
            .is_some_and(|token| token.is_usable(now) && now < token.grant.life.refresh_at)
        {
            return Step::Done;
        }
        if let Some(failure) = self.state.inner.lock().failure(&self.plan, now) {
            return Step::Fail(failure.problem(now));
        }
        let repeats_until = token
            .filter(|token| !token.doubted.load(Relaxed))
            .map(|token| token.grant.life.renew_at);
        if let Some(until) = repeats_until.filter(|until| now < *until) {
            return Step::Wait(until);
        }
        if self.tokens.claim(&mut saved.lease, record.now) {
            Step::LogIn
        } else {
            Step::Wait(now + POLL)
        }
    }

    /// Takes in what an earlier run, or another replica, has saved. Says whether that held a new token.
    fn learn(&self, saved: &Saved, record: &Record) -> bool {
        let mut inner = self.state.inner.lock();
        let theirs = saved
            .failure
            .as_ref()
            .filter(|failure| failure.fingerprint == self.plan.fingerprint);
        if let Some(failure) =
            theirs.filter(|failure| !inner.retry_asked && record.now < failure.until)
        {
            inner.failure = Some(LoginFailure {
                until: record.to_local(failure.until),
                ..failure.clone()
            });
        }
        let Some(grant) = saved
            .grant
            .as_ref()
            .filter(|grant| inner.saved_serial.replace(grant.serial) != Some(grant.serial))
        else {
            return false;
        };
        let token = Token::new(
            Grant {
                life: grant.life.map(|at| record.to_local(at)),
                ..grant.clone()
            },
            &self.plan,
        );
        self.state.token.store(token.map(Arc::new));
        inner.failure.take_if(|_| saved.failure.is_none());
        inner.preferred = saved.preferred.clone();
        inner.secret_expires = saved.secret_expires;
        true
    }

    async fn keep_lease(&self, context: &RequestContext) -> std::convert::Infallible {
        while let Some(interval) = self.tokens.claim_interval() {
            tokio::time::sleep(interval).await;
            let renewed = self.update(|saved, record| {
                // Another replica has put its token back into an emptied Redis: a login still queued is needless.
                if self.learn(saved, record) {
                    context.unwanted.cancel();
                }
                self.tokens.claim(&mut saved.lease, record.now);
            });
            let _ = renewed.await;
        }
        std::future::pending().await
    }

    async fn take_up(
        self: &Arc<Self>,
        granted: Granted,
        old: Option<Arc<Token>>,
    ) -> Result<(), Problem> {
        let Granted {
            mut grant,
            secret,
            secret_expires,
        } = granted;
        if old
            .as_ref()
            .is_some_and(|old| old.grant.value == grant.value)
            && grant.life != super::token::Life::ENDLESS
        {
            // This vendor repeats its token, so asking again before it expires would be a loop.
            grant.life.refresh_at = Moment::NEVER;
            grant.life.renew_at = grant
                .life
                .renew_at
                .max(grant.life.usable_until + SECOND * 2);
        }
        let now = clock::now();
        if grant.life.usable_until <= now && grant.life.renew_at <= now {
            return Err(self.note_failure(BORN_EXPIRED.into(), false).problem(now));
        }
        let token = Token::new(grant.clone(), &self.plan).ok_or_else(|| {
            self.note_failure(
                "The login gave a token that no header can hold.".into(),
                false,
            )
            .problem(clock::now())
        })?;
        {
            let mut inner = self.state.inner.lock();
            inner.failure = None;
            inner.retry_asked = false;
            inner.secret_expires = secret_expires;
            inner.preferred = Some((self.plan.fingerprint.clone(), secret));
        }
        if self
            .save(|saved, record| *saved = self.saved(&grant, record))
            .await
        {
            self.state.inner.lock().saved_serial = Some(grant.serial);
        }
        self.state.token.store(Some(Arc::new(token)));
        tracing::info!(
            upstream = self.name(),
            with_next_secret = secret > 0,
            "logged in"
        );
        // The old token may be alive after all, and would hold one of the vendor's sessions.
        if let Some(old) = old.filter(|old| old.grant.value != grant.value) {
            let session = self.clone();
            self.state
                .tasks
                .spawn(async move { session.log_out(&old.grant.value).await });
        }
        Ok(())
    }

    fn saved(&self, grant: &Grant, record: &Record) -> Saved {
        let inner = self.state.inner.lock();
        let grant = Grant {
            life: grant.life.map(|at| record.to_store(at)),
            ..grant.clone()
        };
        Saved {
            grant: Some(grant),
            preferred: inner.preferred.clone(),
            secret_expires: inner.secret_expires,
            ..Saved::default()
        }
    }

    pub(super) fn note_failure(&self, detail: String, refused: bool) -> LoginFailure {
        let mut inner = self.state.inner.lock();
        let before = inner.failure.as_ref().filter(|before| {
            before.fingerprint == self.plan.fingerprint && before.refused == refused
        });
        let strikes = before.map_or(0, |before| before.strikes.saturating_add(1));
        let pause = if refused {
            let first = self.plan.auth.backoff.map_or(SECOND * 60, |span| span.0);
            (first * 4_u32.pow(strikes.min(8))).min(first.max(SECOND * 3600))
        } else {
            (SECOND * (1 << strikes.min(5))).min(SECOND * 30)
        };
        tracing::error!(
            upstream = self.name(),
            detail,
            retry_seconds = pause.as_secs(),
            "the login failed"
        );
        self.meters.note_error(&detail);
        inner.retry_asked = false;
        let fingerprint = self.plan.fingerprint.clone();
        inner
            .failure
            .insert(LoginFailure {
                fingerprint,
                refused,
                strikes,
                until: clock::now() + pause,
                detail,
            })
            .clone()
    }

    async fn update<R>(
        &self,
        change: impl FnMut(&mut Saved, &Record) -> R,
    ) -> Result<R, StoreError> {
        store::update(self.tokens.store(), &self.key, KEEP, change).await
    }

    async fn save(&self, change: impl FnMut(&mut Saved, &Record)) -> bool {
        let saved = self.update(change).await;
        if let Err(error) = &saved {
            tracing::error!(upstream = self.name(), %error, "cannot save the session");
        }
        saved.is_ok()
    }

    /// Takes up a saved token, or puts ours back into a store that has lost it.
    pub async fn sync(&self) {
        if !self.plan.logs_in() || self.state.inner.lock().renewal.is_some() {
            return;
        }
        let synced = self.update(|saved, record| {
            if record.damaged {
                tracing::warn!(
                    file = format!("{}.state", self.key),
                    "a saved session is damaged, so a new login is needed"
                );
            }
            self.learn(saved, record);
            if let Some(token) = self
                .state
                .token
                .load_full()
                .filter(|token| saved.grant.is_none() && token.is_usable(clock::now()))
            {
                *saved = self.saved(&token.grant, record);
            }
        });
        let _ = synced.await;
    }

    /// Logs out, if the vendor has a logout. A token that is not logged out stays saved for the next start.
    pub async fn close(&self) -> bool {
        self.state.tasks.close();
        // A login under way may open a session, and has its own timeout.
        if self.plan.auth.logout.is_some() {
            self.state.tasks.wait().await;
        }
        let Some(token) = self
            .state
            .token
            .load_full()
            .filter(|_| self.plan.auth.logout.is_some())
        else {
            return true;
        };
        let ended = self.log_out(&token.grant.value).await;
        if ended {
            self.state.token.store(None);
            self.save(|saved, _| {
                drop(
                    saved
                        .grant
                        .take_if(|grant| grant.serial == token.grant.serial),
                )
            })
            .await;
            tracing::info!(upstream = self.name(), "logged out");
        }
        ended
    }
}

//! One login at a time: for all the calls of this process, and for all replicas.
//!
//! The token is saved before it is used, so that a restart takes it up instead of opening another
//! session, and so are refusals, so that a crash loop does not hammer an account.

use super::TokenKeeper;
use super::lifecycle::{LoginFailure, Step};
use super::record::Saved;
use super::state::Rotation;
use super::value::Token;
use crate::clock::{self, Moment, SECOND};
use crate::config::Priority;
use crate::context::RequestContext;
use crate::problem::Problem;
use crate::session::login::reply::{Granted, LoginError};
use crate::store::Record;
use std::sync::Arc;
use std::time::Duration;

pub const BORN_EXPIRED: &str =
    "The vendor gives out tokens that have already expired. Check `auth.login`.";
/// When the reply to a rotation is lost, the vendor may have spent the refresh token. Many repeat their
/// reply for a few seconds, so the login is sent again at once, this many times.
const MAX_REPEATS: u32 = 2;
const POLL: Duration = Duration::from_millis(25);

/// One replacement of the token, from claiming the right to log in to saving the result.
pub struct Renewal {
    pub keeper: Arc<TokenKeeper>,
    pub context: Arc<RequestContext>,
}

impl Renewal {
    pub async fn run(&self) -> Result<(), Problem> {
        let context = &self.context;
        // Only the store knows the newest refresh token, and must be able to take the next.
        let may_go_alone = self.keeper.record.tokens.is_optional() && !self.keeper.plan.rotates();
        loop {
            let step = match self
                .keeper
                .record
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

        let outcome = tokio::select! {
            biased;
            outcome = self.log_in() => outcome,
            never = self.keep_lease(context) => match never {},
        };
        let failure = match outcome.and_then(|granted| self.token_of(granted)) {
            Ok(token) => return self.take_up(token).await,
            Err(LoginError::NotTried(problem)) => {
                let _ = self.keeper.record.save(|saved, _| release(saved)).await;
                return Err(problem);
            }
            Err(LoginError::WrongSecret(detail) | LoginError::Refused(detail)) => {
                self.keeper.note_failure(detail, true)
            }
            Err(LoginError::Failed(detail)) => self.keeper.note_failure(detail, false),
        };
        let saving = self.keeper.record.save(|saved, record| {
            release(saved);
            saved.failure = Some(LoginFailure {
                until: record.clock.to_store(failure.until),
                ..failure.clone()
            });
        });
        let _ = saving.await;
        Err(failure.problem(clock::now()))
    }

    async fn log_in(&self) -> Result<Granted, LoginError> {
        let TokenKeeper {
            plan, state, login, ..
        } = &*self.keeper;
        let first = state.inner.lock().secret(plan);
        let rotation = state.inner.lock().rotation.clone();
        let rotated = rotation.as_ref().map(|rotation| &*rotation.token);
        // A caller's hang-up must not come between a lost reply and the next try.
        let _interest = plan.rotates().then(|| self.context.join(Priority::High));
        let mut outcome = login.log_in(&self.context, first, rotated).await;
        for _ in 0..MAX_REPEATS {
            if !(plan.rotates() && outcome.is_reply_lost) {
                break;
            }
            outcome = login.log_in(&self.context, first, rotated).await;
        }
        if plan.rotates()
            && let Some(token) = outcome.refresh_token
        {
            let rotation = &mut state.inner.lock().rotation;
            let count = rotation.as_ref().map_or(0, |old| old.count) + 1;
            *rotation = Some(Rotation { count, token });
        }
        outcome.result
    }

    fn next_step(&self, saved: &mut Saved, record: &Record) -> Step {
        self.keeper.record.learn(saved, record);
        let now = clock::now();
        let fingerprint = &self.keeper.plan.fingerprint;
        let step = self
            .keeper
            .state
            .inner
            .lock()
            .lifecycle
            .step(fingerprint, now);
        if !matches!(step, Step::LogIn) {
            return step;
        }
        let is_refreshing = saved.refreshing_until.is_some_and(|at| record.now < at);
        if (is_refreshing && self.keeper.record.tokens.is_shared()) || !self.claim(saved, record) {
            return Step::Wait(now + POLL);
        }
        Step::LogIn
    }

    fn claim(&self, saved: &mut Saved, record: &Record) -> bool {
        let claimed = self
            .keeper
            .record
            .tokens
            .claim(&mut saved.lease, record.now);
        if claimed && self.keeper.plan.rotates() {
            saved.refreshing_until = Some(record.now + self.keeper.plan.login_timeout + SECOND * 5);
        }
        claimed
    }

    async fn keep_lease(&self, context: &RequestContext) -> std::convert::Infallible {
        while let Some(interval) = self.keeper.record.tokens.claim_interval() {
            tokio::time::sleep(interval).await;
            let renewed = self.keeper.record.update(|saved, record| {
                // Another replica has put its token back into an emptied Redis: a login still queued is needless.
                if self.keeper.record.learn(saved, record) {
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
        let mut inner = self.keeper.state.inner.lock();
        let old = inner.lifecycle.held();
        if old.is_some_and(|old| old.grant.value == grant.value)
            && grant.life.usable_until != Moment::NEVER
        {
            // This vendor repeats its token, so asking again before it expires would be a loop.
            let life = &mut grant.life;
            life.refresh_at = Moment::NEVER;
            life.renew_at = life.renew_at.max(life.usable_until + SECOND * 2);
        }
        let now = clock::now();
        if grant.life.usable_until <= now && grant.life.renew_at <= now {
            return Err(LoginError::Failed(BORN_EXPIRED.into()));
        }
        let token = Token::new(grant, &self.keeper.plan).ok_or_else(|| {
            LoginError::Failed("The login gave a token that no header can hold.".into())
        })?;
        inner.lifecycle.failure = None;
        inner.retry_asked = false;
        inner.secret_expires = granted.secret_expires;
        inner.preferred = Some((self.keeper.plan.fingerprint.clone(), granted.secret));
        Ok(token)
    }

    async fn take_up(&self, token: Token) -> Result<(), Problem> {
        let grant = token.grant.clone();
        let saving = self.keeper.record.save(|saved, record| {
            release(saved);
            self.keeper.record.put(&grant, saved, record);
        });
        let saved = saving.await;
        if self.keeper.plan.rotates() {
            // The new refresh token stays in memory, and `maintain` keeps trying to save it.
            saved.clone()?;
        }
        let mut inner = self.keeper.state.inner.lock();
        if saved.is_ok() {
            inner.saved_serial = Some(grant.serial);
        }
        let old = inner.take(token);
        let with_next_secret = inner.secret(&self.keeper.plan) > 0;
        drop(inner);
        tracing::info!(upstream = self.keeper.name(), with_next_secret, "logged in");
        // The old token may be alive after all, and would hold one of the vendor's sessions.
        if let Some(old) = old.filter(|old| old.grant.value != grant.value) {
            let keeper = self.keeper.clone();
            self.keeper
                .state
                .tasks
                .spawn(async move { keeper.log_out(&old.grant.value).await });
        }
        Ok(())
    }
}

fn release(saved: &mut Saved) {
    saved.lease = None;
    saved.refreshing_until = None;
}

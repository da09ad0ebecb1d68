//! One login at a time, for all the calls of this process and for all replicas.
//!
//! The token is saved before it is used, so that a restart takes it up and does not open another
//! session. Failures are saved too, so that a crash loop does not hammer an account. A crash
//! between the vendor's reply and the save leaves that session open at the vendor.
//!
//! # The race between replicas
//!
//! Several replicas can find the token dead at once. Each makes one atomic update of the stored
//! session, in which it first takes in any new token, and claims the *lease* only if it still needs
//! a login. The others poll until the winner saves its token or its failure. The winner renews the
//! lease while it logs in, so the lease lapses soon if the winner dies.
//!
//! A refresh token can be spent only once, and a replica that has stalled may still send it after
//! its lease has lapsed. So a claim also sets `refreshing_until`, which holds the others off for
//! the login's whole timeout. For the same reason, such a login is never made while the store
//! cannot be written.

use super::TokenSource;
use super::lifecycle::{LoginFailure, RenewalStep};
use super::record::SavedSession;
use super::state::Rotation;
use super::value::Token;
use crate::clock::{self, Moment, SECOND};
use crate::config::Priority;
use crate::context::RequestContext;
use crate::problem::Problem;
use crate::session::login::reply::{Granted, LoginError};
use crate::store::StoredValue;
use std::sync::Arc;
use std::time::Duration;

pub const BORN_EXPIRED: &str =
    "The vendor gives out tokens that have already expired. Check `auth.login`.";
/// When the reply to a rotation is lost, the vendor may have spent the refresh token. Many repeat their
/// reply for a few seconds, so the login is sent again at once, this many times.
const MAX_REPEATS: u32 = 2;
/// How often a renewal looks whether another replica's login has ended.
const POLL: Duration = Duration::from_millis(25);
/// Time for a reply to be saved, beyond the login's timeout.
const SAVE_MARGIN: Duration = Duration::from_secs(5);

/// One replacement of the token, from claiming the right to log in to saving the result.
pub struct Renewal {
    pub token_source: Arc<TokenSource>,
    pub context: Arc<RequestContext>,
}

impl Renewal {
    pub async fn run(&self) -> Result<(), Problem> {
        let must_log_in = self.await_lease().await?;
        if !must_log_in {
            return Ok(());
        }
        let outcome = tokio::select! {
            biased;
            outcome = self.log_in() => outcome,
            never = self.renew_lease() => match never {},
        };
        match outcome.and_then(|granted| self.accept(granted)) {
            Ok(token) => self.save_and_use(token).await,
            Err(LoginError::NotTried(problem)) => {
                let _ = self
                    .token_source
                    .record
                    .save(|saved, _| release(saved))
                    .await;
                Err(problem)
            }
            Err(LoginError::WrongSecret(detail) | LoginError::Refused(detail)) => {
                Err(self.save_failure(detail, true).await)
            }
            Err(LoginError::Failed(detail)) => Err(self.save_failure(detail, false).await),
        }
    }

    /// Waits until this process may log in. Returns `false` if a good token has turned up instead.
    async fn await_lease(&self) -> Result<bool, Problem> {
        let plan = &self.token_source.plan;
        let session = &self.token_source.record;
        // Only the store knows the newest refresh token, and it must be able to take the next.
        let may_go_alone = session.tokens.is_optional() && !plan.rotates();
        let mut has_waited = false;
        loop {
            let deciding = session.update(|saved, record| self.next_step(saved, record));
            let step = match deciding.await {
                Ok(step) => step,
                Err(error) if may_go_alone => {
                    tracing::debug!(
                        upstream = self.token_source.name(),
                        %error,
                        "the store is away, so the login goes without a lease"
                    );
                    RenewalStep::LogIn
                }
                Err(error) => return Err(error.into()),
            };
            let until = match step {
                RenewalStep::Done => return Ok(false),
                RenewalStep::LogIn => return Ok(true),
                RenewalStep::Fail(problem) => return Err(problem),
                RenewalStep::Wait(until) => until,
            };
            if self.context.unwanted.is_cancelled() {
                return Err(Problem::caller_gone());
            }
            if !has_waited {
                tracing::debug!(
                    upstream = self.token_source.name(),
                    "the login waits for another replica's, or for the old token to expire"
                );
                has_waited = true;
            }
            clock::sleep_until(until).await;
        }
    }

    /// Starts the pause after a failed login, for other replicas and later runs too.
    async fn save_failure(&self, detail: String, refused: bool) -> Problem {
        let failure = self.token_source.note_failure(detail, refused);
        let saving = self.token_source.record.save(|saved, record| {
            release(saved);
            saved.failure = Some(LoginFailure {
                until: record.clock.to_store(failure.until),
                ..failure.clone()
            });
        });
        let _ = saving.await;
        failure.problem(clock::now())
    }

    /// Makes the login, and notes the refresh token that it brings.
    async fn log_in(&self) -> Result<Granted, LoginError> {
        let TokenSource {
            plan, state, login, ..
        } = &*self.token_source;
        let first = self.token_source.preferred_secret();
        let rotation = state.lock().rotation.clone();
        let rotated = rotation.as_ref().map(|rotation| &*rotation.token);
        // A caller's hang-up must not come between a lost reply and the next try.
        let _interest = if plan.rotates() {
            self.context.join(Priority::High)
        } else {
            None
        };
        let mut outcome = login.log_in(&self.context, first, rotated).await;
        for _ in 0..MAX_REPEATS {
            if !(plan.rotates() && outcome.is_reply_lost) {
                break;
            }
            tracing::debug!(
                upstream = self.token_source.name(),
                "the reply to a refresh was lost, so the login is sent again"
            );
            outcome = login.log_in(&self.context, first, rotated).await;
        }
        if plan.rotates()
            && let Some(token) = outcome.refresh_token
        {
            let rotation = &mut state.lock().rotation;
            let count = rotation.as_ref().map_or(0, |old| old.count) + 1;
            *rotation = Some(Rotation { count, token });
        }
        outcome.result
    }

    /// Takes in what the store holds, and claims the lease if a login is still needed. This runs
    /// inside one atomic update.
    fn next_step(&self, saved: &mut SavedSession, record: &StoredValue) -> RenewalStep {
        self.token_source.record.learn(saved, record);
        let now = clock::now();
        let fingerprint = &self.token_source.plan.fingerprint;
        let step = self
            .token_source
            .state
            .lock()
            .lifecycle
            .step(fingerprint, now);
        if !matches!(step, RenewalStep::LogIn) {
            return step;
        }
        let is_refreshing = saved.refreshing_until.is_some_and(|at| record.now < at);
        // On one node no other login can be under way, so a mark there is left over.
        let another_is_refreshing = is_refreshing && self.token_source.record.tokens.is_shared();
        if another_is_refreshing {
            return RenewalStep::Wait(now + POLL);
        }
        let has_lease = self.claim(saved, record);
        if has_lease {
            RenewalStep::LogIn
        } else {
            RenewalStep::Wait(now + POLL)
        }
    }

    /// Takes or renews the lease. Returns `false` if another replica has it.
    fn claim(&self, saved: &mut SavedSession, record: &StoredValue) -> bool {
        let plan = &self.token_source.plan;
        let session = &self.token_source.record;
        let claimed = session.tokens.claim(&mut saved.lease, record.now);
        if claimed && plan.rotates() {
            saved.refreshing_until = Some(record.now + plan.login_timeout + SAVE_MARGIN);
        }
        claimed
    }

    /// Renews the lease for as long as the login takes.
    async fn renew_lease(&self) -> std::convert::Infallible {
        let session = &self.token_source.record;
        while let Some(interval) = session.tokens.claim_interval() {
            tokio::time::sleep(interval).await;
            let renewed = session.update(|saved, record| {
                // Another replica may have put its token back into an emptied Redis. A login that is
                // still queued is needless then.
                let has_new_token = session.learn(saved, record);
                if has_new_token {
                    self.context.unwanted.cancel();
                }
                self.claim(saved, record);
            });
            let _ = renewed.await;
        }
        std::future::pending().await
    }

    /// Checks that what the login brought can be sent, and notes that the login has worked.
    fn accept(&self, granted: Granted) -> Result<Token, LoginError> {
        let mut grant = granted.grant;
        let mut state = self.token_source.state.lock();
        let old = state.lifecycle.held();
        let is_repeated = old.is_some_and(|old| old.grant.value == grant.value);
        if is_repeated && grant.life.usable_until != Moment::NEVER {
            // This vendor repeats its token, so asking again before it expires would be a loop.
            let life = &mut grant.life;
            life.refresh_at = Moment::NEVER;
            life.renew_at = life.renew_at.max(life.usable_until + SECOND * 2);
        }
        let now = clock::now();
        if grant.life.usable_until <= now && grant.life.renew_at <= now {
            return Err(LoginError::Failed(BORN_EXPIRED.into()));
        }
        let token = Token::new(grant, &self.token_source.plan).ok_or_else(|| {
            LoginError::Failed("The login gave a token that no header can hold.".into())
        })?;
        state.lifecycle.failure = None;
        state.retry_asked = false;
        state.secret_expires = granted.secret_expires;
        state.preferred = Some((self.token_source.plan.fingerprint.clone(), granted.secret));
        Ok(token)
    }

    /// Saves the token, puts it to use, and logs the old token out. A failed save stops only a login
    /// with a refresh token.
    async fn save_and_use(&self, token: Token) -> Result<(), Problem> {
        let grant = token.grant.clone();
        let saving = self.token_source.record.save(|saved, record| {
            release(saved);
            self.token_source.record.put(&grant, saved, record);
        });
        let saved = saving.await;
        if self.token_source.plan.rotates() {
            // The new refresh token stays in memory, and `maintain` keeps trying to save it.
            saved.clone()?;
        }
        let mut state = self.token_source.state.lock();
        if saved.is_ok() {
            state.saved_serial = Some(grant.serial);
        }
        let old = state.replace_token(token);
        let with_next_secret = state.preferred_secret(&self.token_source.plan) > 0;
        drop(state);
        tracing::info!(
            upstream = self.token_source.name(),
            with_next_secret,
            "logged in"
        );
        // The old token may be alive after all, and would hold one of the vendor's sessions.
        if let Some(old) = old.filter(|old| old.grant.value != grant.value) {
            let token_source = self.token_source.clone();
            self.token_source
                .state
                .tasks
                .spawn(async move { token_source.log_out(&old.grant.value).await });
        }
        Ok(())
    }
}

/// Gives up the lease.
fn release(saved: &mut SavedSession) {
    saved.lease = None;
    saved.refreshing_until = None;
}

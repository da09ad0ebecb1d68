//! Carries out what the token's lifecycle decides about a 401: a probe, a login, or neither.
//!
//! Many calls can be refused at once. They share one login, because a renewal is joined. They share
//! one probe, because a call takes the `probing` lock first and then asks for the verdict again, by
//! which time an earlier call's probe may have settled it.

use super::attempt::{Authorizer, Sent, Tries};
use crate::budget::QueuePlace;
use crate::clock::{self, Moment};
use crate::message::{Call, Reply};
use crate::problem::{Code, Problem};
use crate::session::channel::signs;
use crate::session::plan::AuthPlan;
use crate::session::token::TokenSource;
use crate::session::token::evidence::{Probe, RefusalVerdict, TokenRefusal};
use crate::session::token::value::Token;
use std::sync::Arc;

/// A call is replayed once after a 401, and up to this often if the token was replaced during the
/// replay.
const MAX_REPLAYS: u32 = 3;
/// More than any 401 needs: two probes, a login, and the verdicts between them.
const MAX_VERDICTS: u32 = 12;

pub enum Remedy {
    Replay,
    PassOn,
}

/// Finds out what a refusal means, and notes the replies that are evidence for later ones.
pub struct Refusals<'a> {
    authorizer: &'a Authorizer,
    token_source: &'a Arc<TokenSource>,
    plan: &'a AuthPlan,
}

impl<'a> Refusals<'a> {
    pub fn of(authorizer: &'a Authorizer) -> Refusals<'a> {
        Refusals {
            authorizer,
            token_source: &authorizer.token_source,
            plan: &authorizer.plan,
        }
    }

    /// Decides whether a call that was refused with `token` is replayed. It may probe and log in on
    /// the way. Fails if nothing shows what the refusal means.
    pub async fn remedy(
        &self,
        mut refusal: TokenRefusal,
        token: &Token,
        place: &mut QueuePlace<'a>,
        tries: &mut Tries,
    ) -> Result<Remedy, Problem> {
        let serial = token.grant.serial;
        tries.refusals += 1;
        if !self.plan.logs_in() {
            return self.try_other_secret(serial as usize, place, tries).await;
        }
        if tries.refusals > MAX_REPLAYS {
            if refusal.is_fresh {
                return Ok(Remedy::PassOn);
            }
            return Err(undecided(clock::now()));
        }
        // Another replica may have replaced the token already.
        if self.token_source.record.tokens.is_shared() {
            self.token_source.record.sync().await;
        }
        refusal.probe = self.plan.probe_call(&self.authorizer.api.base);
        let mut login_problem = None;
        let mut probing = None;
        for _ in 0..MAX_VERDICTS {
            match self.judge(&mut refusal, serial) {
                None => return Ok(Remedy::Replay),
                Some(RefusalVerdict::PassOn) => return Ok(Remedy::PassOn),
                Some(RefusalVerdict::LogIn) => {
                    probing = None;
                    login_problem = self.token_source.await_renewal(place).await.err();
                    refusal.login_failed = login_problem.is_some();
                }
                // A probe that ends while this call waits for the lock may change the verdict.
                Some(RefusalVerdict::Probe(..)) if probing.is_none() => {
                    probing = Some(self.token_source.state.probing.lock().await);
                }
                Some(RefusalVerdict::Probe(probe, call)) => {
                    tracing::debug!(
                        id = place.context.id(),
                        ?probe,
                        "a probe finds out whether the token is alive"
                    );
                    refusal.note_probed(probe);
                    self.probe(probe, &call, place).await?;
                }
                Some(RefusalVerdict::Undecided(until)) => {
                    tracing::debug!(
                        id = place.context.id(),
                        "nothing explains the refusal, and no login is allowed"
                    );
                    let problem = login_problem.or_else(|| self.token_source.pause());
                    return Err(problem.unwrap_or_else(|| undecided(until)));
                }
            }
        }
        Err(undecided(clock::now()))
    }

    /// `None` if the token has been replaced or has expired since.
    fn judge(&self, refusal: &mut TokenRefusal, serial: u64) -> Option<RefusalVerdict> {
        let now = clock::now();
        let lifecycle = &mut self.token_source.state.lock().lifecycle;
        if lifecycle.usable(now)?.grant.serial != serial {
            return None;
        }
        Some(lifecycle.judge(refusal, &self.plan.fingerprint, now))
    }

    /// Makes a probe, and notes what it shows. A probe that fails without being refused shows
    /// nothing.
    async fn probe(
        &self,
        probe: Probe,
        call: &Call,
        place: &mut QueuePlace<'a>,
    ) -> Result<(), Problem> {
        let mut tries = Tries::default();
        let sent = match self
            .authorizer
            .attempt(call, place, &mut tries, &|_, _| 0)
            .await
        {
            Err(problem) if problem.code == Code::UpstreamUnreachable => return Ok(()),
            sent => sent?,
        };
        let Sent {
            outcome: Ok(reply),
            token: Some(token),
            at,
        } = sent
        else {
            return Ok(());
        };
        let serial = token.grant.serial;
        let state = &self.token_source.state;
        if signs::refuses_token(&self.plan.auth, &reply) {
            state.evidence().note_probe_refused(probe, serial);
            return Ok(());
        }
        if !signs::succeeded(&reply) {
            state.evidence().forget_fallback_probe(call);
            return Ok(());
        }
        let is_evidence = match probe {
            Probe::Configured => true,
            Probe::Fallback => self.authorizer.control().is_guarded(call, place).await?,
        };
        if is_evidence {
            state.evidence().note_probe_success(probe, serial, at);
        }
        Ok(())
    }

    /// Where there is no login, a 401 can be cured only by the other secret. `refused` is the index
    /// of the secret that was sent.
    async fn try_other_secret(
        &self,
        refused: usize,
        place: &mut QueuePlace<'a>,
        tries: &mut Tries,
    ) -> Result<Remedy, Problem> {
        let other = 1 - refused.min(1);
        let mut may_try_other = tries.refusals == 1;
        if let Some(password) = self.authorizer.password(refused) {
            password.settle(place).await?;
            let was_the_cause = password.gate.refusals() > 0;
            let is_other_open = self
                .authorizer
                .password(other)
                .is_some_and(|other| other.gate.pause().is_none());
            may_try_other &= was_the_cause && is_other_open;
        }
        match self.token_source.fixed.get(other) {
            Some(token) if may_try_other => {
                tries.own_token = Some(token.clone());
                Ok(Remedy::Replay)
            }
            _ => Ok(Remedy::PassOn),
        }
    }

    /// Notes a reply that did not refuse the token.
    pub fn note_accepted(
        &self,
        call: &Call,
        reply: &Reply,
        token: &Token,
        sent: Moment,
        tries: &Tries,
    ) {
        let serial = token.grant.serial;
        let mut state = self.token_source.state.lock();
        // Without a login, the serial is the index of the secret, and later calls start with it.
        if !self.plan.logs_in() && state.preferred_secret(self.plan) as u64 != serial {
            state.preferred = Some((self.plan.fingerprint.clone(), serial as usize));
        }
        let was_checked = reply.status.as_u16() < 500 && reply.status.as_u16() != 429;
        let first_refusal = tries.first_refusal.as_ref();
        let had_other_token_refused =
            first_refusal.is_some_and(|first| first.token.grant.serial != serial);
        if was_checked && had_other_token_refused {
            state.lifecycle.evidence.note_cured(call, sent);
        }
        if signs::succeeded(reply) {
            state.lifecycle.evidence.note_success(call, serial, sent);
        }
    }
}

fn undecided(until: Moment) -> Problem {
    let detail = "The vendor refused the token, and nothing shows whether it is dead or lacks a permission: \
         the last logins cured nothing, and no other read succeeds. Check the account's permissions, and \
         that `auth.probe_path` names a read that it may make.";
    Code::LoginFailed
        .because(detail)
        .retry_after(until.since(clock::now()))
}

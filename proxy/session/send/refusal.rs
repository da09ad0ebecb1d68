//! Carries out what the token's lifecycle decides about a 401: a probe, a login, or neither.

use super::attempt::{Authorizer, Sent, Tries};
use crate::budget::QueuePlace;
use crate::clock::{self, Moment};
use crate::config::AuthKind;
use crate::message::{Call, Reply};
use crate::problem::{Code, Problem};
use crate::session::channel::signs;
use crate::session::plan::AuthPlan;
use crate::session::token::TokenKeeper;
use crate::session::token::evidence::{Probe, Refusal, Verdict};
use crate::session::token::value::Token;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Replays after a 401: one, and more only if the token was replaced under the replay.
const MAX_REPLAYS: u32 = 3;
/// More than any 401 needs: two probes, a login, and the verdicts between them.
const MAX_VERDICTS: u32 = 12;
/// 401s in a row after which a password that goes with every call is taken as wrong.
const MAX_BASIC_STRIKES: u32 = 3;

pub enum Remedy {
    Replay,
    PassOn,
}

/// Finds out what a refusal means, and notes the replies that are evidence for later ones.
pub struct Refusals<'a> {
    authorizer: &'a Authorizer,
    keeper: &'a Arc<TokenKeeper>,
    plan: &'a AuthPlan,
}

impl<'a> Refusals<'a> {
    pub fn of(authorizer: &'a Authorizer) -> Refusals<'a> {
        Refusals {
            authorizer,
            keeper: &authorizer.keeper,
            plan: &authorizer.plan,
        }
    }

    /// `refusal` is of a call that was sent with `token`.
    pub async fn remedy(
        &self,
        mut refusal: Refusal,
        token: &Token,
        place: &mut QueuePlace<'a>,
        tries: &mut Tries,
    ) -> Result<Remedy, Problem> {
        let serial = token.grant.serial;
        tries.refusals += 1;
        if !self.plan.logs_in() {
            return Ok(self.try_other_secret(token, place, tries).await);
        }
        if tries.refusals > MAX_REPLAYS && refusal.is_fresh {
            return Ok(Remedy::PassOn);
        }
        if tries.refusals > MAX_REPLAYS {
            return Err(undecided(clock::now()));
        }
        if self.keeper.record.tokens.is_shared() {
            self.keeper.record.sync().await;
        }
        refusal.probe = self.plan.probe_call(&self.authorizer.api.base);
        let mut login_problem = None;
        let mut probing = None;
        for _ in 0..MAX_VERDICTS {
            match self.judge(&mut refusal, serial) {
                None => return Ok(Remedy::Replay),
                Some(Verdict::PassOn) => return Ok(Remedy::PassOn),
                Some(Verdict::LogIn) => {
                    probing = None;
                    login_problem = self.keeper.await_renewal(place).await.err();
                    refusal.login_failed = login_problem.is_some();
                }
                // One probe answers for all the 401s before it, so the verdict is asked for again.
                Some(Verdict::Probe(..)) if probing.is_none() => {
                    probing = Some(self.keeper.state.probing.lock().await);
                }
                Some(Verdict::Probe(probe, call)) => {
                    refusal.note_probed(probe);
                    self.probe(probe, &call, place).await?;
                }
                Some(Verdict::Undecided(until)) => {
                    let problem = login_problem.or_else(|| self.keeper.pause());
                    return Err(problem.unwrap_or_else(|| undecided(until)));
                }
            }
        }
        Err(undecided(clock::now()))
    }

    /// `None` if the token has been replaced or has expired since.
    fn judge(&self, refusal: &mut Refusal, serial: u64) -> Option<Verdict> {
        let now = clock::now();
        let lifecycle = &mut self.keeper.state.inner.lock().lifecycle;
        lifecycle
            .usable(now)
            .filter(|token| token.grant.serial == serial)?;
        Some(lifecycle.judge(refusal, &self.plan.fingerprint, now))
    }

    /// Whether the read succeeded. One that fails without being refused shows nothing.
    async fn probe(
        &self,
        probe: Probe,
        call: &Call,
        place: &mut QueuePlace<'a>,
    ) -> Result<bool, Problem> {
        let mut tries = Tries::default();
        let sent = match self
            .authorizer
            .attempt(call, place, &mut tries, &|_, _| 0)
            .await
        {
            Err(problem) if problem.code == Code::UpstreamUnreachable => return Ok(false),
            sent => sent?,
        };
        let Sent {
            outcome: Ok(reply),
            token: Some(token),
            at,
        } = sent
        else {
            return Ok(false);
        };
        let serial = token.grant.serial;
        let state = &self.keeper.state.inner;
        if signs::refuses_token(&self.plan.auth, &reply) {
            state
                .lock()
                .lifecycle
                .evidence
                .note_probe_refused(probe, serial);
            return Ok(false);
        }
        if !signs::succeeded(&reply) {
            state.lock().lifecycle.evidence.forget_witness(call);
            return Ok(false);
        }
        let is_evidence = match probe {
            Probe::Configured => true,
            Probe::Witness => self.authorizer.control().is_guarded(call, place).await?,
        };
        if is_evidence {
            state
                .lock()
                .lifecycle
                .evidence
                .note_probe_success(probe, serial, at);
        }
        Ok(is_evidence)
    }

    /// Where there is no login, a 401 can be cured only by the other secret.
    async fn try_other_secret(
        &self,
        token: &Token,
        place: &mut QueuePlace<'a>,
        tries: &mut Tries,
    ) -> Remedy {
        let other = self
            .keeper
            .fixed
            .iter()
            .find(|other| other.grant.serial != token.grant.serial);
        tries.other = other.filter(|_| tries.refusals == 1).cloned();
        if tries.other.is_some() {
            return Remedy::Replay;
        }
        if self.plan.kind == AuthKind::Basic {
            self.strike(place).await;
        }
        Remedy::PassOn
    }

    async fn strike(&self, place: &mut QueuePlace<'a>) {
        if self.keeper.state.strikes.fetch_add(1, Relaxed) + 1 < MAX_BASIC_STRIKES {
            return;
        }
        let witness = self.keeper.state.inner.lock().lifecycle.evidence.witness();
        let probe = witness.map(|call| (Probe::Witness, call)).or_else(|| {
            Some((
                Probe::Configured,
                self.plan.probe_call(&self.authorizer.api.base)?,
            ))
        });
        if let Some((probe, call)) = probe
            && self.probe(probe, &call, place).await.unwrap_or(false)
        {
            self.keeper.state.strikes.store(0, Relaxed);
        } else if self.keeper.pause().is_none() {
            self.keeper.meters.logged_in("refused");
            let name = &self.plan.secret_name;
            self.keeper.note_failure(
                format!("The vendor keeps refusing the credentials (401). Check `auth.{name}`."),
                true,
            );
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
        let mut inner = self.keeper.state.inner.lock();
        if !self.plan.logs_in() {
            self.keeper.state.strikes.store(0, Relaxed);
            inner.lifecycle.failure = None;
            if inner.secret(self.plan) as u64 != serial {
                inner.preferred = Some((self.plan.fingerprint.clone(), serial as usize));
            }
        }
        let was_checked = reply.status.as_u16() < 500 && reply.status.as_u16() != 429;
        let refused = tries.first_refusal.as_ref();
        if was_checked && refused.is_some_and(|first| first.token.grant.serial != serial) {
            inner.lifecycle.evidence.note_cured(call, sent);
        }
        if signs::succeeded(reply) {
            inner.lifecycle.evidence.note_success(call, serial, sent);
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

//! Sends calls that carry the password themselves, by Basic, without locking the account.
//!
//! Each such call is a login, but its reply says less than a login's does. A 401 may be about a
//! permission, and a success may come from a path that checks nothing. Where that matters, a probe
//! decides: `auth.probe_path` if there is one, and else a caller's read with its control call.
//! Without `auth.probe_path`, a write that succeeds is taken as proof too, and so are successes at
//! three different paths.
//!
//! Calls go side by side while the password is known to work. So if it is changed at the vendor,
//! the calls that are under way are all refused, and nothing here can prevent that.

use super::control::{ControlCalls, TRIES, is_conclusive};
use crate::budget::{QueuePlace, ReadyCall};
use crate::clock::{self, Moment};
use crate::message::{Call, Purpose, Reply, query};
use crate::problem::Problem;
use crate::session::channel::signs;
use crate::session::lockout::{GateVerdict, SecretGate, SecretOutcome, SecretTurn, SecretUse};
use crate::session::token::evidence::{Probe, TokenEvidence, as_probe};
use crate::session::token::value::Token;
use http::StatusCode;
use parking_lot::{MappedMutexGuard, Mutex};
use std::sync::Arc;
use std::time::Duration;

/// Successes at this many different paths count as proof, since the paths are unlikely all to be
/// public.
const ENOUGH_PATHS: usize = 3;
/// A path that succeeded within this time would not be refused now, whether or not it checks the
/// password.
const JUST_NOW: Duration = Duration::from_secs(60);
/// How long `auth.probe_path` is left alone after it has shown nothing.
const PROBE_REST: Duration = Duration::from_secs(60);

/// What recent calls with one password have shown, short of proof.
#[derive(Default)]
pub struct PasswordNotes {
    /// The paths that have succeeded since the last refusal: at most `ENOUGH_PATHS`.
    successes: Mutex<Vec<(String, Moment)>>,
    /// `auth.probe_path` has shown nothing, and is left alone until then.
    probe_rests_until: Mutex<Moment>,
}

/// One of an upstream's passwords.
pub struct Password<'a> {
    pub control: ControlCalls<'a>,
    pub token: &'a Arc<Token>,
    pub gate: &'a SecretGate,
    pub notes: &'a PasswordNotes,
}

impl PasswordNotes {
    fn has_succeeded(&self, call: &Call) -> bool {
        let now = clock::now();
        let wanted = query::path_of(&call.target);
        self.successes
            .lock()
            .iter()
            .any(|(path, at)| path == wanted && now < *at + JUST_NOW)
    }

    fn add_success(&self, call: &Call) {
        let path = query::path_of(&call.target);
        let mut paths = self.successes.lock();
        paths.retain(|(other, _)| other != path);
        paths.insert(0, (path.to_owned(), clock::now()));
        paths.truncate(ENOUGH_PATHS);
    }

    fn has_enough_paths(&self) -> bool {
        self.successes.lock().len() == ENOUGH_PATHS
    }
}

impl<'a> Password<'a> {
    fn evidence(&self) -> MappedMutexGuard<'_, TokenEvidence> {
        self.control.token_source.state.evidence()
    }

    fn configured_probe(&self) -> Option<Call> {
        let ControlCalls {
            token_source, api, ..
        } = self.control;
        if clock::now() < *self.notes.probe_rests_until.lock() {
            return None;
        }
        token_source.plan.probe_call(&api.base)
    }

    /// Waits until `call` may go, here and in the budget. `None` if the password is paused.
    pub async fn enter(
        &self,
        call: &Call,
        place: &mut QueuePlace<'a>,
        reuse: bool,
    ) -> Result<Option<(ReadyCall<'a>, SecretTurn)>, Problem> {
        let began = clock::now();
        // Each device has one try, which must not go to a call that may lack a permission.
        if self.gate.awaits_first_proof() {
            self.prove(None, place).await?;
        }
        // The count of refusals that this call has already had a probe look into.
        let mut refusals = 0;
        loop {
            if self.gate.refusals() != refusals {
                refusals = self.gate.refusals();
                self.settle(place).await?;
                continue;
            }
            match self.gate.verdict(SecretUse::Call) {
                GateVerdict::Paused(_) => return Ok(None),
                GateVerdict::Wait if !self.cannot_be_refused(call) => {
                    self.prove(None, place).await?;
                    self.gate.wait(began, place).await?;
                    continue;
                }
                GateVerdict::Wait | GateVerdict::Send | GateVerdict::SendAlone => {}
            }
            let ready = self
                .control
                .api
                .dispatcher
                .enter(call, place, reuse)
                .await?;
            let turn = if self.cannot_be_refused(call) && self.gate.pause().is_none() {
                Some(self.gate.free_turn())
            } else {
                self.gate.take_turn(SecretUse::Call).await
            };
            // If a new 401 came while this call queued, the next try belongs to the probe.
            if let Some(turn) = turn
                && self.gate.refusals() <= refusals
            {
                return Ok(Some((ready, turn)));
            }
            ready.leave();
        }
    }

    /// Whether the call's path has just succeeded, with no refusal since. Such a call needs no trial.
    fn cannot_be_refused(&self, call: &Call) -> bool {
        self.gate.refusals() == 0 && self.notes.has_succeeded(call)
    }

    /// Whether the password has not been refused here, but has not worked recently either.
    fn needs_proof(&self) -> bool {
        self.gate.refusals() == 0
            && matches!(
                self.gate.verdict(SecretUse::Call),
                GateVerdict::Wait | GateVerdict::SendAlone
            )
    }

    /// What the reply to a caller's call shows of the password.
    pub fn outcome_of(&self, call: &Call, reply: Option<&Reply>) -> SecretOutcome {
        let Some(reply) = reply else {
            return SecretOutcome::Unknown;
        };
        let auth = &self.control.token_source.plan.auth;
        if signs::denies_permission(auth, reply) {
            return SecretOutcome::Accepted;
        }
        if signs::refuses_token(auth, reply) {
            self.evidence().forget_fallback_probe(call);
            return SecretOutcome::Unauthorized;
        }
        if !signs::succeeded(reply) {
            return SecretOutcome::Unknown;
        }
        self.notes.add_success(call);
        if self.gate.is_settled() {
            return SecretOutcome::Accepted;
        }
        let is_guarded_read = !call.is_write() && self.evidence().is_guarded(call);
        let is_likely = call.is_write() || self.notes.has_enough_paths();
        if is_guarded_read || (is_likely && self.configured_probe().is_none()) {
            SecretOutcome::Accepted
        } else {
            SecretOutcome::Unknown
        }
    }

    /// Ends the turn with `outcome`, and tells ops if that begins a pause.
    pub async fn report(&self, turn: SecretTurn, outcome: SecretOutcome) {
        let is_refusal = matches!(
            outcome,
            SecretOutcome::Refused | SecretOutcome::Unauthorized
        );
        if !is_refusal {
            return turn.finish(outcome).await;
        }
        self.notes.successes.lock().clear();
        let was_paused = self.gate.pause().is_some();
        turn.finish(outcome).await;
        if !was_paused && let Some(pause) = self.gate.pause() {
            self.control.token_source.login.report_refusal(&pause);
        }
    }

    /// After a caller's call that ended in `status`, proves a password that is still unproven, if that is due.
    pub async fn follow_up(
        &self,
        call: &Call,
        status: StatusCode,
        place: &mut QueuePlace<'a>,
    ) -> Result<(), Problem> {
        // Some vendors say 403 to a wrong password.
        let is_due = status == StatusCode::FORBIDDEN || self.gate.awaits_first_proof();
        if is_due && !self.gate.has_worked_here() {
            self.prove(Some(call), place).await?;
        }
        Ok(())
    }

    /// Tries to show that the password works. It uses `auth.probe_path` if it can. Otherwise it
    /// takes `read`, or an earlier read, that has succeeded, and makes the control call for that.
    async fn prove(&self, read: Option<&Call>, place: &mut QueuePlace<'a>) -> Result<(), Problem> {
        let began = clock::now();
        let _probing = self.control.token_source.state.probing.lock().await;
        if let Some(probe) = self.configured_probe() {
            // The trial that is under way may make the probe needless.
            while self.needs_proof() && self.gate.verdict(SecretUse::Call) == GateVerdict::Wait {
                self.gate.wait(began, place).await?;
            }
            if self.needs_proof() {
                self.probe(&probe, Probe::Configured, place).await?;
            }
            return Ok(());
        }
        let read = match read {
            Some(read) => as_probe(read),
            None => self.evidence().fallback_probe(),
        };
        let Some(read) = read else {
            return Ok(());
        };
        if !self.needs_proof() || !self.notes.has_succeeded(&read) {
            return Ok(());
        }
        if self.control.is_guarded(&read, place).await? {
            self.gate.free_turn().finish(SecretOutcome::Accepted).await;
        } else {
            self.evidence().forget_fallback_probe(&read);
        }
        Ok(())
    }

    /// After a 401, finds out by a probe whether the password was the cause, if there is a probe to make.
    pub async fn settle(&self, place: &mut QueuePlace<'a>) -> Result<(), Problem> {
        let is_in_doubt = || self.gate.refusals() > 0 && self.gate.pause().is_none();
        if !is_in_doubt() {
            return Ok(());
        }
        let _probing = self.control.token_source.state.probing.lock().await;
        // Another call's probe may have ended while this call waited for the lock.
        if !is_in_doubt() {
            return Ok(());
        }
        let fallback_probe = self.evidence().fallback_probe();
        match (self.configured_probe(), fallback_probe) {
            (Some(call), _) => self.probe(&call, Probe::Configured, place).await,
            (None, Some(call)) => self.probe(&call, Probe::Fallback, place).await,
            (None, None) => Ok(()),
        }
    }

    /// Sends a probe until its reply is conclusive. Returns its turn, which is still to be finished,
    /// and its reply if one came. `None` if the password is paused.
    async fn send_probe(
        &self,
        call: &Call,
        place: &mut QueuePlace<'a>,
    ) -> Result<Option<(SecretTurn, Option<Reply>)>, Problem> {
        let ControlCalls { api, timeout, .. } = self.control;
        let mut tries = 0;
        loop {
            let entering = self
                .gate
                .enter(SecretUse::Call, &api.dispatcher, call, place);
            let (ready, turn) = match entering.await {
                Err(_) if self.gate.pause().is_some() => return Ok(None),
                entered => entered?,
            };
            let lines = api.lines_for(call, place.context, Some(&self.token.header));
            // A probe that got no answer may have been refused, so it is not repeated.
            let Ok(incoming) = ready.send(call, lines, Purpose::Probe, timeout).await else {
                return Ok(Some((turn, None)));
            };
            let reply = api.receiver.refusal(incoming, None).await;
            tries += 1;
            if is_conclusive(&reply) || tries == TRIES {
                return Ok(Some((turn, Some(reply))));
            }
            turn.finish(SecretOutcome::Unknown).await;
        }
    }

    /// Makes a probe, and reports what it shows of the password.
    async fn probe(
        &self,
        call: &Call,
        kind: Probe,
        place: &mut QueuePlace<'a>,
    ) -> Result<(), Problem> {
        tracing::debug!(id = place.context.id(), probe = ?kind, "a probe finds out whether the password works");
        let Some((turn, reply)) = self.send_probe(call, place).await? else {
            return Ok(());
        };
        let is_refused = reply.as_ref().is_some_and(|reply| {
            let is_forbidden = reply.status == StatusCode::FORBIDDEN && !self.gate.has_worked();
            signs::refuses_token(&self.control.token_source.plan.auth, reply) || is_forbidden
        });
        let has_succeeded = !is_refused && reply.as_ref().is_some_and(signs::succeeded);

        let outcome = match kind {
            Probe::Configured if is_refused => SecretOutcome::Refused,
            Probe::Configured if has_succeeded => SecretOutcome::Accepted,
            Probe::Configured => {
                *self.notes.probe_rests_until.lock() = clock::now() + PROBE_REST;
                SecretOutcome::Unknown
            }
            Probe::Fallback => {
                let is_proof = has_succeeded && self.control.is_guarded(call, place).await?;
                if is_proof {
                    SecretOutcome::Accepted
                } else {
                    self.evidence().forget_fallback_probe(call);
                    // A caller's read may have lost its permission since it worked.
                    if is_refused {
                        SecretOutcome::Unauthorized
                    } else {
                        SecretOutcome::Unknown
                    }
                }
            }
        };
        self.report(turn, outcome).await;
        Ok(())
    }
}

//! Sends calls that carry the password themselves, by Basic, without locking the account.
//!
//! Each such call is a login, but its reply says less than a login's does. A 401 may be about a
//! permission, and a success may come from a path that checks nothing. Where that matters, a probe
//! decides: `auth.probe_path` if there is one, and else a caller's read with its control call.

use super::control::{Control, TRIES, is_telling};
use crate::budget::{QueuePlace, ReadyCall};
use crate::clock::{self, Moment};
use crate::message::{Call, Purpose, Reply, query};
use crate::problem::Problem;
use crate::session::channel::signs;
use crate::session::lockout::{Gate, Outcome, Turn, Use, Verdict};
use crate::session::token::evidence::{Evidence, Probe, as_probe};
use crate::session::token::value::Token;
use http::StatusCode;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use std::sync::Arc;
use std::time::Duration;

/// So many different paths are not all public.
const ENOUGH_PATHS: usize = 3;
/// A path that has just succeeded would not be refused now, whether or not it checks the password.
const JUST_NOW: Duration = Duration::from_secs(60);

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
    pub control: Control<'a>,
    pub token: &'a Arc<Token>,
    pub gate: &'a Gate,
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
    fn evidence(&self) -> MappedMutexGuard<'_, Evidence> {
        MutexGuard::map(self.control.keeper.state.inner.lock(), |inner| {
            &mut inner.lifecycle.evidence
        })
    }

    fn configured_probe(&self) -> Option<Call> {
        let Control { keeper, api, .. } = self.control;
        if clock::now() < *self.notes.probe_rests_until.lock() {
            return None;
        }
        keeper.plan.probe_call(&api.base)
    }

    /// Waits until `call` may go, here and in the budget. `None` if the password is paused.
    pub async fn enter(
        &self,
        call: &Call,
        place: &mut QueuePlace<'a>,
        reuse: bool,
    ) -> Result<Option<(ReadyCall<'a>, Turn)>, Problem> {
        let began = clock::now();
        // Each device has one try, which must not go to a call that may lack a permission.
        if self.gate.awaits_first_proof() {
            self.prove(None, place).await?;
        }
        let mut refusals = 0;
        loop {
            if self.gate.refusals() != refusals {
                refusals = self.gate.refusals();
                self.settle(place).await?;
                continue;
            }
            let is_safe = || self.gate.refusals() == 0 && self.notes.has_succeeded(call);
            match self.gate.verdict(Use::Call) {
                Verdict::Paused(_) => return Ok(None),
                Verdict::Wait if !is_safe() => {
                    self.prove(None, place).await?;
                    self.gate.wait(began, place).await?;
                    continue;
                }
                _ => {}
            }
            let ready = self
                .control
                .api
                .dispatcher
                .enter(call, place, reuse)
                .await?;
            let turn = if is_safe() && self.gate.pause().is_none() {
                Some(self.gate.free_turn())
            } else {
                self.gate.take_turn(Use::Call).await
            };
            match turn {
                // After a new 401, the next try belongs to the probe.
                Some(turn) if self.gate.refusals() <= refusals => return Ok(Some((ready, turn))),
                _ => ready.leave(),
            }
        }
    }

    /// What the reply to a caller's call shows of the password.
    pub fn outcome_of(&self, call: &Call, reply: Option<&Reply>) -> Outcome {
        let Some(reply) = reply else {
            return Outcome::Unknown;
        };
        let auth = &self.control.keeper.plan.auth;
        if signs::denies_permission(auth, reply) {
            return Outcome::Accepted;
        }
        if signs::refuses_token(auth, reply) {
            self.evidence().forget_witness(call);
            return Outcome::Unauthorized;
        }
        if !signs::succeeded(reply) {
            return Outcome::Unknown;
        }
        self.notes.add_success(call);
        if self.gate.is_settled() {
            return Outcome::Accepted;
        }
        let is_guarded_read = !call.is_write() && self.evidence().is_guarded(call);
        let is_likely = call.is_write() || self.notes.has_enough_paths();
        if is_guarded_read || (is_likely && self.configured_probe().is_none()) {
            Outcome::Accepted
        } else {
            Outcome::Unknown
        }
    }

    pub async fn report(&self, turn: Turn, outcome: Outcome) {
        let is_refusal = matches!(outcome, Outcome::Refused | Outcome::Unauthorized);
        if is_refusal {
            self.notes.successes.lock().clear();
        }
        let was_paused = is_refusal && self.gate.pause().is_some();
        turn.finish(outcome).await;
        if is_refusal
            && !was_paused
            && let Some(pause) = self.gate.pause()
        {
            self.control.keeper.login.report_refusal(&pause);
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

    /// Tries to show that the password works: by `auth.probe_path`, or else by the control call for
    /// `read` or an earlier read, if that has succeeded.
    async fn prove(&self, read: Option<&Call>, place: &mut QueuePlace<'a>) -> Result<(), Problem> {
        let began = clock::now();
        let is_open = || {
            self.gate.refusals() == 0
                && matches!(
                    self.gate.verdict(Use::Call),
                    Verdict::Wait | Verdict::SendAlone
                )
        };
        let _probing = self.control.keeper.state.probing.lock().await;
        if let Some(probe) = self.configured_probe() {
            // The trial that is under way may make the probe needless.
            while is_open() && self.gate.verdict(Use::Call) == Verdict::Wait {
                self.gate.wait(began, place).await?;
            }
            if is_open() {
                self.probe(&probe, Probe::Configured, place).await?;
            }
            return Ok(());
        }
        let witness = read.map_or_else(|| self.evidence().witness(), as_probe);
        let Some(witness) =
            witness.filter(|witness| is_open() && self.notes.has_succeeded(witness))
        else {
            return Ok(());
        };
        if self.control.is_guarded(&witness, place).await? {
            self.gate.free_turn().finish(Outcome::Accepted).await;
        } else {
            self.evidence().forget_witness(&witness);
        }
        Ok(())
    }

    /// After a 401, finds out by a probe whether the password was the cause, if there is a probe to make.
    pub async fn settle(&self, place: &mut QueuePlace<'a>) -> Result<(), Problem> {
        let is_in_doubt = || self.gate.refusals() > 0 && self.gate.pause().is_none();
        if !is_in_doubt() {
            return Ok(());
        }
        let _probing = self.control.keeper.state.probing.lock().await;
        if !is_in_doubt() {
            return Ok(());
        }
        let witness = self.evidence().witness();
        match (self.configured_probe(), witness) {
            (Some(call), _) => self.probe(&call, Probe::Configured, place).await,
            (None, Some(call)) => self.probe(&call, Probe::Witness, place).await,
            (None, None) => Ok(()),
        }
    }

    async fn probe(
        &self,
        call: &Call,
        kind: Probe,
        place: &mut QueuePlace<'a>,
    ) -> Result<(), Problem> {
        let Control {
            keeper,
            api,
            timeout,
        } = self.control;
        let mut tries = 0;
        let (turn, reply) = loop {
            let entering = self.gate.enter(Use::Call, &api.dispatcher, call, place);
            let (ready, turn) = match entering.await {
                Err(_) if self.gate.pause().is_some() => return Ok(()),
                entered => entered?,
            };
            let lines = api.lines_for(call, place.context, Some(&self.token.header));
            // One that got no answer may have been refused, so it is not repeated.
            let Ok(incoming) = ready.send(call, lines, Purpose::Probe, timeout).await else {
                break (turn, None);
            };
            let reply = api.receiver.refusal(incoming, None).await;
            tries += 1;
            if is_telling(&reply) || tries == TRIES {
                break (turn, Some(reply));
            }
            turn.finish(Outcome::Unknown).await;
        };
        let is_refused = reply.as_ref().is_some_and(|reply| {
            let is_forbidden = reply.status == StatusCode::FORBIDDEN && !self.gate.has_worked();
            signs::refuses_token(&keeper.plan.auth, reply) || is_forbidden
        });
        let has_succeeded = !is_refused && reply.as_ref().is_some_and(signs::succeeded);

        let outcome = match kind {
            Probe::Configured if is_refused => Outcome::Refused,
            Probe::Configured if has_succeeded => Outcome::Accepted,
            Probe::Configured => {
                *self.notes.probe_rests_until.lock() = clock::now() + JUST_NOW;
                Outcome::Unknown
            }
            Probe::Witness if has_succeeded && self.control.is_guarded(call, place).await? => {
                Outcome::Accepted
            }
            Probe::Witness => {
                self.evidence().forget_witness(call);
                // A caller's read may have lost its permission since it worked.
                if is_refused {
                    Outcome::Unauthorized
                } else {
                    Outcome::Unknown
                }
            }
        };
        self.report(turn, outcome).await;
        Ok(())
    }
}

//! Sends calls that carry the password themselves, by Basic, without locking the account.
//!
//! Each such call is a login, but its reply says less than a login's does. A 401 may be about a
//! permission, so a probe settles it before another call goes. A success may come from a path that checks
//! nothing, so it proves the password only with further evidence.

use super::control::Control;
use crate::budget::{QueuePlace, ReadyCall};
use crate::clock::{self, Moment};
use crate::message::{Call, Purpose, Reply, query};
use crate::problem::Problem;
use crate::session::channel::signs;
use crate::session::lockout::{Gate, Outcome, Turn, Use, Verdict};
use crate::session::token::evidence::as_probe;
use crate::session::token::value::Token;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

/// So many different paths are not all public.
const ENOUGH_PATHS: usize = 3;
/// A path that has just succeeded would not be refused now, whether or not it checks the password.
const JUST_NOW: Duration = Duration::from_secs(60);

/// The paths that have succeeded with one password since it was last refused: at most `ENOUGH_PATHS`.
#[derive(Default)]
pub struct Successes(Mutex<Vec<(String, Moment)>>);

/// One of an upstream's passwords.
pub struct Password<'a> {
    pub control: Control<'a>,
    pub token: &'a Arc<Token>,
    pub gate: &'a Gate,
    pub successes: &'a Successes,
}

impl Successes {
    fn has(&self, call: &Call) -> bool {
        let now = clock::now();
        let wanted = query::path_of(&call.target);
        self.0
            .lock()
            .iter()
            .any(|(path, at)| path == wanted && now < *at + JUST_NOW)
    }

    /// Says whether there are enough.
    fn add(&self, call: &Call) -> bool {
        let path = query::path_of(&call.target);
        let mut paths = self.0.lock();
        paths.retain(|(other, _)| other != path);
        paths.insert(0, (path.to_owned(), clock::now()));
        paths.truncate(ENOUGH_PATHS);
        paths.len() == ENOUGH_PATHS
    }
}

impl<'a> Password<'a> {
    /// Waits until `call` may go, here and in the budget. `None` if the password is paused.
    pub async fn enter(
        &self,
        call: &Call,
        place: &mut QueuePlace<'a>,
        reuse: bool,
    ) -> Result<Option<(ReadyCall<'a>, Turn)>, Problem> {
        let began = clock::now();
        let mut refusals = 0;
        loop {
            if self.gate.refusals() != refusals {
                refusals = self.gate.refusals();
                self.settle(place).await?;
                continue;
            }
            let is_safe = || self.gate.refusals() == 0 && self.successes.has(call);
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
        let keeper = self.control.keeper;
        let auth = &keeper.plan.auth;
        if signs::denies_permission(auth, reply) {
            return Outcome::Accepted;
        }
        if signs::refuses_token(auth, reply) {
            keeper
                .state
                .inner
                .lock()
                .lifecycle
                .evidence
                .forget_witness(call);
            return Outcome::Unauthorized;
        }
        if !signs::succeeded(reply) {
            return Outcome::Unknown;
        }
        let is_enough = self.successes.add(call);
        let is_guarded = keeper
            .state
            .inner
            .lock()
            .lifecycle
            .evidence
            .is_guarded(call);
        if is_enough || is_guarded || self.gate.is_settled() {
            Outcome::Accepted
        } else {
            Outcome::Unknown
        }
    }

    pub async fn report(&self, turn: Turn, outcome: Outcome) {
        let is_refusal = matches!(outcome, Outcome::Refused | Outcome::Unauthorized);
        if is_refusal {
            self.successes.0.lock().clear();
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

    /// If `read`, or else an earlier read, has succeeded, a control call may show that the password works.
    pub async fn prove(
        &self,
        read: Option<&Call>,
        place: &mut QueuePlace<'a>,
    ) -> Result<(), Problem> {
        let state = &self.control.keeper.state;
        let witness = match read {
            Some(read) => as_probe(read),
            None => state.inner.lock().lifecycle.evidence.witness(),
        };
        let Some(witness) = witness.filter(|witness| self.successes.has(witness)) else {
            return Ok(());
        };
        let Ok(_probing) = state.probing.try_lock() else {
            return Ok(());
        };
        if self.control.is_guarded(&witness, place).await? {
            self.gate.free_turn().finish(Outcome::Accepted).await;
        } else {
            state
                .inner
                .lock()
                .lifecycle
                .evidence
                .forget_witness(&witness);
        }
        Ok(())
    }

    /// After a 401, finds out by a probe whether the password was the cause, if there is a probe to make.
    pub async fn settle(&self, place: &mut QueuePlace<'a>) -> Result<(), Problem> {
        let is_in_doubt = || self.gate.refusals() > 0 && self.gate.pause().is_none();
        if !is_in_doubt() {
            return Ok(());
        }
        let Control {
            keeper,
            api,
            timeout,
        } = self.control;
        let _probing = keeper.state.probing.lock().await;
        if !is_in_doubt() {
            return Ok(());
        }
        let configured = keeper.plan.probe_call(&api.base);
        let is_configured = configured.is_some();
        let witness = || keeper.state.inner.lock().lifecycle.evidence.witness();
        let Some(probe) = configured.or_else(witness) else {
            return Ok(());
        };
        let (ready, turn) = match self
            .gate
            .enter(Use::Call, &api.dispatcher, &probe, place)
            .await
        {
            Err(_) if self.gate.pause().is_some() => return Ok(()),
            entered => entered?,
        };
        let lines = api.lines_for(&probe, place.context, Some(&self.token.header));
        let Ok(incoming) = ready.send(&probe, lines, Purpose::Probe, timeout).await else {
            return Ok(());
        };
        let reply = api.receiver.refusal(incoming, None).await;
        let is_refused = signs::refuses_token(&keeper.plan.auth, &reply);
        let has_succeeded = !is_refused && signs::succeeded(&reply);
        if !has_succeeded {
            keeper
                .state
                .inner
                .lock()
                .lifecycle
                .evidence
                .forget_witness(&probe);
        }
        let outcome = if is_refused && is_configured {
            Outcome::Refused
        } else if is_refused {
            // A caller's read may have lost its permission since it worked.
            Outcome::Unauthorized
        } else if has_succeeded && (is_configured || self.control.is_guarded(&probe, place).await?)
        {
            Outcome::Accepted
        } else {
            Outcome::Unknown
        };
        self.report(turn, outcome).await;
        Ok(())
    }
}

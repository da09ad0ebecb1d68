//! Stops a wrong secret from locking its account.
//!
//! Forty firewalls may ask one AAA server, which locks the account at the third refusal. So
//! whatever carries a secret (a login, a call with Basic, a user's grant, a logout) takes a
//! [`SecretTurn`] at that secret's [`SecretGate`], and reports what the vendor made of the secret. All
//! upstreams and replicas with the same account and secret share one history. `auth.next_secret`
//! has a history of its own.
//!
//! # Terms
//!
//! - A *device* is one upstream's login.
//! - A *trial* is a use of a secret that is in doubt. Trials are sent one at a time.
//! - A *pause* is a time after refusals in which the secret is not sent at all. A failed login also
//!   starts a pause of its upstream's own, even after a timeout or a 5xx: see `token/lifecycle.rs`.
//!
//! # Invariants
//!
//! - No secret is sent without a turn, unless it is a fixed header (`type = "header"`).
//! - A call holds no place in the budget while it waits for a turn, and no turn while it waits in
//!   the budget.
//! - A pause survives a restart. A changed secret ends it, and so does a reload that ops ask for.
//!
//! # The race
//!
//! Two calls, perhaps at two replicas, can both see that no trial is open. So what a process knows
//! only tells a call when to try. [`SecretGate::take_turn`] judges again inside one atomic update of the
//! stored history, and records the trial in that same update. The loser goes back to waiting.
//!
//! ```text
//! history    the rules, without I/O
//! record     one history, in memory and in the store
//! registry   finds the upstreams that share a secret
//! ```

mod history;
mod record;
mod registry;
#[cfg(test)]
mod tests;

pub use history::{GateVerdict, SecretOutcome, SecretUse, pause_after_refusal};
pub use registry::Lockouts;

use crate::budget::{Dispatcher, QueuePlace, ReadyCall};
use crate::clock::{self, Moment, SECOND};
use crate::message::Call;
use crate::problem::{Code, Problem};
use history::{DeviceTerms, SecretHistory, Trial};
use record::HistoryRecord;
use std::sync::Arc;
use std::time::Duration;

/// An acceptance is saved again after this long. In between it is noted only in memory.
const SAVE_EVERY: Duration = Duration::from_secs(10);

/// One upstream's gates: for its secret, and for the next one if there is one.
#[derive(Clone)]
pub struct SecretGates(Vec<SecretGate>);

/// One upstream's view of one secret.
#[derive(Clone)]
pub struct SecretGate {
    record: Arc<HistoryRecord>,
    terms: DeviceTerms,
    /// The config key of the secret, for errors.
    config_key: String,
    /// How long a trial may take.
    timeout: Duration,
}

/// The right to send a secret once.
pub struct SecretTurn {
    gate: SecretGate,
    /// The id of the trial, if the secret is in doubt.
    trial: Option<u64>,
    /// When the login began to wait. For any other use, when the turn was taken.
    needed: Moment,
}

/// Why credentials are not sent, and until when.
pub struct LoginPause {
    pub detail: String,
    pub until: Moment,
}

impl LoginPause {
    pub fn problem(&self, now: Moment) -> Problem {
        let detail = &self.detail;
        if self.until == Moment::NEVER {
            return Code::LoginFailed.because(format!(
                "{detail} The next try is when the secret changes, or after SIGHUP or `POST /reload`: another refusal might lock the account."
            ));
        }
        let wait = self.until.since(now);
        let seconds = clock::ceil_secs(wait);
        Code::LoginFailed
            .because(format!(
                "{detail} The next try is in {seconds} s, or when the secret changes."
            ))
            .retry_after(wait)
    }
}

impl SecretGates {
    /// The secrets that are not paused, each with its index, starting with the secret `first`.
    pub fn open(&self, first: usize) -> impl Iterator<Item = (usize, &SecretGate)> {
        let all = self.0.iter().enumerate().cycle().skip(first);
        all.take(self.0.len())
            .filter(|(_, gate)| gate.pause().is_none())
    }

    pub fn get(&self, secret: usize) -> Option<&SecretGate> {
        self.0.get(secret)
    }

    /// The pause that ends first, if every secret is paused.
    pub fn pause(&self) -> Option<LoginPause> {
        let pauses: Option<Vec<LoginPause>> = self.0.iter().map(SecretGate::pause).collect();
        pauses?.into_iter().min_by_key(|pause| pause.until)
    }

    /// The error for a call that found every secret paused.
    pub fn problem(&self) -> Problem {
        match self.pause() {
            Some(pause) => pause.problem(clock::now()),
            None => Code::LoginFailed
                .because("The credentials were paused until just now.")
                .retry_after(SECOND),
        }
    }

    /// Whether every secret has been paused, and none has worked since.
    pub fn are_refused(&self) -> bool {
        let is_refused =
            |gate: &SecretGate| gate.record.known().paused_until(&gate.terms).is_some();
        !self.0.is_empty() && self.0.iter().all(is_refused)
    }

    /// Reads what an earlier run has saved.
    pub async fn load(&self) {
        for gate in &self.0 {
            gate.record.refresh().await;
        }
    }

    /// Notices when another replica has ended a pause.
    pub async fn maintain(&self) {
        for gate in &self.0 {
            let has_refusals = gate.record.known().has_refusals();
            if has_refusals {
                gate.record.refresh().await;
            }
        }
    }

    /// Ends every pause and starts the count of refusals again, because ops have asked for it.
    pub async fn retry_now(&self) {
        for gate in &self.0 {
            gate.record
                .update(|history, _| history.forget_refusals())
                .await;
        }
    }
}

impl SecretGate {
    /// Whether the secret may be sent, by what this process knows. Only [`SecretGate::take_turn`] is
    /// final.
    pub fn verdict(&self, purpose: SecretUse) -> GateVerdict {
        self.record
            .known()
            .judge(&self.terms, purpose, clock::now())
    }

    /// The pause that is in force, if any.
    pub fn pause(&self) -> Option<LoginPause> {
        let until = self.record.known().paused_until(&self.terms)?;
        if clock::now() >= until {
            return None;
        }
        Some(self.pause_until(until))
    }

    fn pause_until(&self, until: Moment) -> LoginPause {
        let cause = if self.refusals() > 0 {
            "The vendor keeps refusing the credentials."
        } else {
            "Other upstreams with this account refused the credentials, so they are not sent here."
        };
        LoginPause {
            detail: format!("{cause} Check `auth.{}`.", self.config_key),
            until,
        }
    }

    /// How often this device has refused the secret since it last accepted it.
    pub fn refusals(&self) -> u32 {
        self.record.known().refusals(&self.terms)
    }

    /// Whether a first 401 here would count against other devices, since none is known to have accepted the secret.
    pub fn awaits_first_proof(&self) -> bool {
        self.terms.is_shared && !self.has_worked()
    }

    /// Whether any device has ever accepted the secret.
    pub fn has_worked(&self) -> bool {
        self.record.known().accepted_at.is_some()
    }

    /// Whether this device has ever accepted the secret.
    pub fn has_worked_here(&self) -> bool {
        self.record.known().has_accepted(&self.terms)
    }

    /// Whether this device has accepted the secret, and nothing has put that in doubt since.
    pub fn is_settled(&self) -> bool {
        self.record.known().is_settled(&self.terms)
    }

    /// Waits until `call` has both a permit from the budget and a turn at this gate.
    ///
    /// It holds neither while it waits for the other. The turn is taken last, on an open
    /// connection, so that a device which cannot be reached holds up no other device.
    pub async fn enter<'a>(
        &self,
        purpose: SecretUse,
        dispatcher: &'a Dispatcher,
        call: &Call,
        place: &mut QueuePlace<'a>,
    ) -> Result<(ReadyCall<'a>, SecretTurn), Problem> {
        let began = clock::now();
        loop {
            if self.must_wait(purpose)? {
                tracing::debug!(
                    id = place.context.id(),
                    "the secret is in doubt, so the call waits for an earlier call's reply"
                );
            }
            while self.must_wait(purpose)? {
                self.wait(began, place).await?;
            }
            let ready = dispatcher.enter(call, place, true).await?;
            match self.take_turn(purpose).await {
                Some(turn) => return Ok((ready, turn)),
                None => ready.leave(),
            }
        }
    }

    /// Fails if the secret is paused.
    fn must_wait(&self, purpose: SecretUse) -> Result<bool, Problem> {
        match self.verdict(purpose) {
            GateVerdict::Paused(until) => Err(self.pause_until(until).problem(clock::now())),
            verdict => Ok(verdict == GateVerdict::Wait),
        }
    }

    /// Returns when the verdict may have changed, or fails if the call has waited too long since `began`.
    pub async fn wait(&self, began: Moment, place: &QueuePlace<'_>) -> Result<(), Problem> {
        if place.unwanted.is_cancelled() {
            return Err(Problem::caller_gone());
        }
        if clock::now().since(began) > place.patience() {
            let detail = "The credentials are sent once at a time until they are known to work, and earlier calls with them are still open.";
            return Err(Code::BudgetExhausted.because(detail).retry_after(SECOND));
        }
        self.record.wait().await;
        Ok(())
    }

    /// Takes a turn without waiting, and records it as a trial if the secret is in doubt. `None` if
    /// the secret may not be sent now after all.
    pub async fn take_turn(&self, purpose: SecretUse) -> Option<SecretTurn> {
        let mut turn = self.free_turn();
        if let SecretUse::Login { needed } = purpose {
            turn.needed = needed;
        }
        if self.verdict(purpose) == GateVerdict::Send {
            return Some(turn);
        }
        let id = fastrand::u64(..);
        let claiming = self.record.update(|history, store_clock| {
            let now = store_clock.to_store(clock::now());
            let purpose = purpose.map_time(|at| store_clock.to_store(at));
            let verdict = history.judge(&self.terms, purpose, now);
            if verdict == GateVerdict::SendAlone {
                history.trials.push(Trial {
                    id,
                    began: now,
                    until: now + self.timeout,
                });
            }
            verdict
        });
        match claiming.await {
            GateVerdict::Send => {}
            GateVerdict::SendAlone => turn.trial = Some(id),
            GateVerdict::Wait | GateVerdict::Paused(_) => return None,
        }
        Some(turn)
    }

    /// A turn that is not judged. It is for a use that is known to be safe, or to report evidence
    /// that came by another way.
    pub fn free_turn(&self) -> SecretTurn {
        SecretTurn {
            gate: self.clone(),
            trial: None,
            needed: clock::now(),
        }
    }

    /// Notes an acceptance in memory alone, if it changes nothing but the time of the last
    /// acceptance. Returns `false` if the acceptance has to be saved.
    fn renew_in_memory(&self) -> bool {
        let now = clock::now();
        let mut known = self.record.known();
        let same_period =
            |at: Moment| at.secs() / SAVE_EVERY.as_secs() == now.secs() / SAVE_EVERY.as_secs();
        let is_routine =
            known.is_settled(&self.terms) && known.accepted_at.is_some_and(same_period);
        if is_routine {
            known.accepted_at = Some(now);
        }
        is_routine
    }

    async fn note(&self, trial: Option<u64>, outcome: SecretOutcome, needed: Moment) {
        let noting = self
            .record
            .update(|history: &mut SecretHistory, store_clock| {
                let now = store_clock.to_store(clock::now());
                history.note(
                    &self.terms,
                    trial,
                    outcome,
                    store_clock.to_store(needed),
                    now,
                );
            });
        Box::pin(noting).await;
    }
}

impl SecretTurn {
    /// Whether the secret was in doubt when the turn was taken.
    pub fn is_trial(&self) -> bool {
        self.trial.is_some()
    }

    /// Reports what the vendor made of the secret, and lets the next trial go.
    pub async fn finish(mut self, outcome: SecretOutcome) {
        let is_news = match outcome {
            SecretOutcome::Unknown => false,
            SecretOutcome::Accepted => !self.gate.renew_in_memory(),
            SecretOutcome::Refused | SecretOutcome::Unauthorized => true,
        };
        if is_news || self.trial.is_some() {
            self.gate.note(self.trial, outcome, self.needed).await;
            self.trial = None;
        }
    }
}

/// A trial that is cut off must not keep the others waiting.
impl Drop for SecretTurn {
    fn drop(&mut self) {
        let Some(trial) = self.trial else { return };
        let gate = self.gate.clone();
        let needed = self.needed;
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime
                .spawn(async move { gate.note(Some(trial), SecretOutcome::Unknown, needed).await });
        }
    }
}

//! What devices have made of one secret, and whether it may be sent to one of them now. No I/O.
//!
//! A *device* is one upstream's login. A *suspect* is a device that has refused the secret since
//! any device last accepted it. Each suspect may have counted toward one central lock-out, so two
//! suspects stop the secret everywhere. When another device accepts the secret, the suspects become
//! *exceptions*: they have a password of their own, and hold up only themselves.
//!
//! The rules come to this:
//!
//! - A password that has never worked is refused at most twice. It is then sent nowhere until it
//!   changes, or until ops ask for another try.
//! - A password that has worked and is then refused twice is tried once an hour.
//! - When one of several devices refuses a password, the second try goes to another device. If that
//!   device accepts it, all the others go on, and the first is asked once more.
//! - Two devices with a password of their own cannot be told from a wrong password, if both are
//!   asked before any other.
//! - An application's secret locks no account. It is tried again after pauses that grow to an hour.

use crate::clock::{Moment, SECOND};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;

/// Hardening guides lock an account at three refusals.
const MAX_SUSPECTS: usize = 2;
/// A trial that has been open for this long does not keep the next one waiting.
const SLOW_TRIAL: Duration = Duration::from_secs(5);
/// A slow device may still be waiting for the AAA server. So until its trial has been open for this
/// long, the trial counts as a refusal to come.
const HUNG_TRIAL: Duration = Duration::from_secs(20);
const MAX_DEVICES: usize = 1024;
/// The steps of [`pause_after_refusal`] that a password skips ahead to. By default they are 16
/// minutes and an hour.
const LONG_PAUSE: u32 = 2;
const LONGEST_PAUSE: u32 = 8;

/// One device, as the config describes it.
#[derive(Clone)]
pub struct DeviceTerms {
    pub device: String,
    /// Whether refusals can lock the account. An application's secret is only paused.
    pub is_password: bool,
    /// Other devices have the same account and secret.
    pub is_shared: bool,
    /// The first pause.
    pub backoff: Duration,
}

/// Why the secret is to be sent.
#[derive(Clone, Copy)]
pub enum SecretUse {
    /// A login, of which a device makes one at a time. `needed` is when the login began to wait.
    Login { needed: Moment },
    /// One of many that may go side by side: a call with Basic, or a user's grant.
    Call,
    /// A logout, which is left out while the secret is in doubt.
    Logout,
}

/// Whether a secret may be sent now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GateVerdict {
    /// The secret is known to work.
    Send,
    /// The secret is in doubt, so this use must be recorded as a trial.
    SendAlone,
    /// Another trial is open, and its outcome will tell.
    Wait,
    /// The secret is not sent until this time. [`Moment::NEVER`] means until ops ask for another
    /// try.
    Paused(Moment),
}

/// What a reply shows of the secret that its call carried.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SecretOutcome {
    Accepted,
    /// Only the secret can be the cause.
    Refused,
    /// A 401 that may as well be about a permission or a token.
    Unauthorized,
    /// The secret was not judged, or the reply does not show how.
    Unknown,
}

/// What every device has made of one secret. This is stored.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SecretHistory {
    /// When any device last accepted the secret.
    pub accepted_at: Option<Moment>,
    devices: BTreeMap<String, Device>,
    /// Uses that were sent alone, and have no outcome yet.
    pub trials: Vec<Trial>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
struct Device {
    has_accepted: bool,
    /// The refusals since this device last accepted the secret.
    refusals: u32,
    refused_at: Moment,
    /// One of the refusals was an [`SecretOutcome::Refused`].
    is_certain: bool,
    /// The secret has worked at another device, so the refusals here hold up only this device.
    is_exception: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Trial {
    pub id: u64,
    pub began: Moment,
    /// When the trial is given up, in case its process has died.
    pub until: Moment,
}

/// The pause after a refusal: `backoff` at step 0, and four times as long with each step, up to an
/// hour. `token/lifecycle.rs` uses it too, so a change here moves both pauses.
pub fn pause_after_refusal(backoff: Duration, step: u32) -> Duration {
    let longest = backoff.max(SECOND * 3600);
    (backoff * 4_u32.pow(step.min(LONGEST_PAUSE))).min(longest)
}

impl SecretUse {
    /// The same use, with its time on another clock.
    pub fn map_time(self, convert: impl Fn(Moment) -> Moment) -> SecretUse {
        match self {
            SecretUse::Login { needed } => SecretUse::Login {
                needed: convert(needed),
            },
            SecretUse::Call | SecretUse::Logout => self,
        }
    }
}

impl SecretHistory {
    /// How long an acceptance of a password lets further calls go side by side.
    const RECENT: Duration = Duration::from_secs(60);

    pub fn judge(&self, terms: &DeviceTerms, purpose: SecretUse, now: Moment) -> GateVerdict {
        if let Some(until) = self.paused_until(terms)
            && now < until
        {
            return GateVerdict::Paused(until);
        }
        let suspects = self.suspects().count();
        let is_clean = suspects == 0 && self.refusals(terms) == 0;
        if is_clean && self.is_proven(terms, purpose, now) {
            return GateVerdict::Send;
        }
        if !is_clean && matches!(purpose, SecretUse::Logout) {
            return GateVerdict::Paused(Moment::NEVER);
        }
        let is_about_to_tell = self.trials_younger_than(SLOW_TRIAL, now) > 0;
        let slow = self.trials_younger_than(HUNG_TRIAL, now);
        let might_lock = terms.is_password && slow > 0 && slow + suspects >= MAX_SUSPECTS;
        if is_about_to_tell || might_lock {
            GateVerdict::Wait
        } else {
            GateVerdict::SendAlone
        }
    }

    /// Whether the secret has worked recently enough for this use to need no trial.
    fn is_proven(&self, terms: &DeviceTerms, purpose: SecretUse, now: Moment) -> bool {
        let was_accepted_since = |since: Moment| self.accepted_at.is_some_and(|at| at >= since);
        match purpose {
            SecretUse::Login { needed } => was_accepted_since(needed),
            SecretUse::Call if !terms.is_password => self.has_accepted(terms),
            SecretUse::Call | SecretUse::Logout => {
                self.has_accepted(terms) && was_accepted_since(now - SecretHistory::RECENT)
            }
        }
    }

    fn trials_younger_than(&self, age: Duration, now: Moment) -> usize {
        let is_open = |trial: &&Trial| now < trial.until.min(trial.began + age);
        self.trials.iter().filter(is_open).count()
    }

    /// When the last pause for this device ends or ended, unless the secret has worked since.
    pub fn paused_until(&self, terms: &DeviceTerms) -> Option<Moment> {
        self.own_pause(terms).max(self.shared_pause(terms))
    }

    /// The end of the pause that this device's own refusals call for.
    fn own_pause(&self, terms: &DeviceTerms) -> Option<Moment> {
        let device = self.device(terms);
        let earlier_refusals = device.refusals.checked_sub(1)?;
        let is_first_refusal = earlier_refusals == 0;
        let has_worked = self.accepted_at.is_some();
        let after = |step| Some(device.refused_at + pause_after_refusal(terms.backoff, step));
        // The second try belongs to another device, whose answer tells far more.
        let gives_way = terms.is_shared && !device.is_exception;

        if !device.is_certain {
            // One 401 may be about a permission, so the growing pauses start with the second.
            if is_first_refusal {
                return if gives_way && !has_worked {
                    after(LONG_PAUSE)
                } else {
                    None
                };
            }
            if terms.is_password && !has_worked {
                return Some(Moment::NEVER);
            }
            return after(earlier_refusals - 1);
        }
        if !terms.is_password {
            return after(earlier_refusals);
        }
        if is_first_refusal && !gives_way {
            after(0)
        } else if is_first_refusal && has_worked {
            after(LONG_PAUSE)
        } else if device.has_accepted {
            after(LONGEST_PAUSE)
        } else {
            Some(Moment::NEVER)
        }
    }

    /// The end of the pause that the refusals of all suspects together call for, at every device.
    fn shared_pause(&self, terms: &DeviceTerms) -> Option<Moment> {
        // One forbidden request to each device must not stop a password that works. Probes will tell.
        let is_confirmed = |device: &Device| device.is_certain || device.refusals > 1;
        let may_be_permission = self.accepted_at.is_some() && !self.suspects().any(is_confirmed);
        if self.suspects().count() < MAX_SUSPECTS || may_be_permission {
            return None;
        }
        let last = self.suspects().map(|device| device.refused_at).max()?;
        let refusals: u32 = self.suspects().map(|device| device.refusals).sum();
        if terms.is_password && self.accepted_at.is_none() {
            return Some(Moment::NEVER);
        }
        let is_certain = self.suspects().any(|device| device.is_certain);
        let step = if terms.is_password && is_certain {
            LONGEST_PAUSE
        } else {
            refusals - MAX_SUSPECTS as u32
        };
        Some(last + pause_after_refusal(terms.backoff, step))
    }

    pub fn has_accepted(&self, terms: &DeviceTerms) -> bool {
        self.device(terms).has_accepted
    }

    /// Whether there is nothing to save.
    pub fn is_empty(&self) -> bool {
        self.devices.is_empty() && self.trials.is_empty()
    }

    fn device(&self, terms: &DeviceTerms) -> Device {
        self.devices.get(&terms.device).copied().unwrap_or_default()
    }

    fn suspects(&self) -> impl Iterator<Item = &Device> {
        let devices = self.devices.values();
        devices.filter(|device| device.refusals > 0 && !device.is_exception)
    }

    pub fn refusals(&self, terms: &DeviceTerms) -> u32 {
        self.device(terms).refusals
    }

    /// Whether this device has accepted the secret, and nothing has put that in doubt since.
    pub fn is_settled(&self, terms: &DeviceTerms) -> bool {
        let device = self.device(terms);
        device.has_accepted && device.refusals == 0 && self.suspects().next().is_none()
    }

    pub fn has_refusals(&self) -> bool {
        self.devices.values().any(|device| device.refusals > 0)
    }

    /// Records the outcome of one use, which had waited since `needed`, and closes its trial.
    /// `trial` is `None` for a use that was not sent alone.
    pub fn note(
        &mut self,
        terms: &DeviceTerms,
        trial: Option<u64>,
        outcome: SecretOutcome,
        needed: Moment,
        now: Moment,
    ) {
        self.trials
            .retain(|open| Some(open.id) != trial && now < open.until);
        let mut device = self.device(terms);
        match outcome {
            SecretOutcome::Unknown => return,
            SecretOutcome::Accepted => {
                self.accepted_at = Some(now);
                for other in self.devices.values_mut() {
                    other.is_exception = other.refusals > 0;
                }
                device = Device {
                    has_accepted: true,
                    ..Device::default()
                };
            }
            SecretOutcome::Refused | SecretOutcome::Unauthorized => {
                // Calls that were sent side by side count as one refusal, however many they are.
                if trial.is_some() || device.refusals == 0 {
                    device.refusals = device.refusals.saturating_add(1);
                }
                device.refused_at = now;
                device.is_certain |= outcome == SecretOutcome::Refused;
                let worked_meanwhile = self.accepted_at.is_some_and(|at| at >= needed);
                device.is_exception |= worked_meanwhile && !device.has_accepted;
            }
        }
        if self.devices.len() >= MAX_DEVICES && !self.devices.contains_key(&terms.device) {
            // Only logins that have left the config can have filled it.
            self.devices.pop_first();
        }
        self.devices.insert(terms.device.clone(), device);
    }

    /// Starts the count again, because ops have asked for another try.
    pub fn forget_refusals(&mut self) {
        for device in self.devices.values_mut() {
            *device = Device {
                has_accepted: device.has_accepted,
                ..Device::default()
            };
        }
    }

    /// The same history, with its times on another clock.
    pub fn map_times(mut self, convert: impl Fn(Moment) -> Moment) -> SecretHistory {
        self.accepted_at = self.accepted_at.map(&convert);
        for device in self.devices.values_mut() {
            device.refused_at = convert(device.refused_at);
        }
        for trial in &mut self.trials {
            trial.began = convert(trial.began);
            trial.until = convert(trial.until);
        }
        self
    }
}

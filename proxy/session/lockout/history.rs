//! What devices have made of one secret, and whether it may be sent to one of them now. No I/O.
//!
//! A *device* is one upstream's login. A *suspect* is a device that has refused the secret since any
//! device last accepted it. Each suspect may have counted toward one central lock-out, so two suspects
//! stop the secret everywhere. When another device accepts it, the suspects become *exceptions*: they
//! have a password of their own, and hold up only themselves.

use crate::clock::{Moment, SECOND};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;

/// Hardening guides lock an account at three refusals.
const MAX_SUSPECTS: usize = 2;
/// A device that takes longer than this to answer no longer keeps the next one waiting.
const SLOW_TRIAL: Duration = Duration::from_secs(5);
/// It may still be waiting for the AAA server, so for this long it counts as a refusal to come.
const HUNG_TRIAL: Duration = Duration::from_secs(20);
const MAX_DEVICES: usize = 1024;
/// Each pause is four times the one before. These are the steps that a password skips ahead to.
const LONG_PAUSE: u32 = 2;
const LONGEST_PAUSE: u32 = 8;

/// One device, as the config describes it.
#[derive(Clone)]
pub struct Terms {
    pub device: String,
    /// Refusals can lock the account, as they can a person's. An application's secret is only paused.
    pub is_password: bool,
    /// Other devices have the same account and secret.
    pub is_shared: bool,
    /// The first pause.
    pub backoff: Duration,
}

/// Why the secret is to be sent.
#[derive(Clone, Copy)]
pub enum Use {
    /// It is the device's only one for now. `needed` is when it began to wait.
    Login { needed: Moment },
    /// One of many: a call with Basic, or a user's grant.
    Call,
    /// It can be left out.
    Logout,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// The secret is known to work.
    Send,
    /// The secret is in doubt, so this use must be recorded as a trial.
    SendAlone,
    /// Another trial is about to tell.
    Wait,
    /// Until this time. [`Moment::NEVER`] is until ops ask for another try.
    Paused(Moment),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Accepted,
    /// Only the secret can be the cause.
    Refused,
    /// A 401 that may as well be about a permission or a token.
    Unauthorized,
    /// The secret was not judged, or the reply does not show how.
    Unknown,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct History {
    pub accepted_at: Option<Moment>,
    devices: BTreeMap<String, Device>,
    /// Uses that were sent alone, and have no outcome yet.
    pub trials: Vec<Trial>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
struct Device {
    has_accepted: bool,
    /// Since this device last accepted the secret.
    refusals: u32,
    refused_at: Moment,
    /// One of the refusals was an [`Outcome::Refused`].
    is_certain: bool,
    is_exception: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Trial {
    pub id: u64,
    pub began: Moment,
    /// When it is given up, in case its process has died.
    pub until: Moment,
}

impl Terms {
    /// `backoff`, and four times as long with each step, up to an hour.
    pub fn pause(&self, step: u32) -> Duration {
        let longest = self.backoff.max(SECOND * 3600);
        (self.backoff * 4_u32.pow(step.min(LONGEST_PAUSE))).min(longest)
    }
}

impl History {
    /// How long an acceptance lets further calls go side by side.
    pub const RECENT: Duration = Duration::from_secs(60);

    pub fn judge(&self, terms: &Terms, purpose: Use, now: Moment) -> Verdict {
        if let Some(until) = self.paused_until(terms).filter(|until| now < *until) {
            return Verdict::Paused(until);
        }
        let device = self.device(terms);
        let suspects = self.suspects().count();
        let is_clean = suspects == 0 && device.refusals == 0;
        let was_accepted_since = |since: Moment| self.accepted_at.is_some_and(|at| at >= since);
        let is_proven = match purpose {
            Use::Login { needed } => was_accepted_since(needed),
            Use::Call if !terms.is_password => device.has_accepted,
            Use::Call | Use::Logout => {
                device.has_accepted && was_accepted_since(now - History::RECENT)
            }
        };
        if is_clean && is_proven {
            return Verdict::Send;
        }
        if !is_clean && matches!(purpose, Use::Logout) {
            return Verdict::Paused(Moment::NEVER);
        }
        let open_for_under = |span| {
            let is_open = |trial: &&Trial| now < trial.until.min(trial.began + span);
            self.trials.iter().filter(is_open).count()
        };
        let is_about_to_tell = open_for_under(SLOW_TRIAL) > 0;
        let slow = open_for_under(HUNG_TRIAL);
        let might_lock = terms.is_password && slow > 0 && slow + suspects >= MAX_SUSPECTS;
        if is_about_to_tell || might_lock {
            Verdict::Wait
        } else {
            Verdict::SendAlone
        }
    }

    /// When the last pause for this device ends or ended, unless the secret has worked since.
    pub fn paused_until(&self, terms: &Terms) -> Option<Moment> {
        self.own_pause(terms).max(self.shared_pause(terms))
    }

    fn own_pause(&self, terms: &Terms) -> Option<Moment> {
        let device = self.device(terms);
        let earlier = device.refusals.checked_sub(1)?;
        let has_worked = self.accepted_at.is_some();
        let after = |step| Some(device.refused_at + terms.pause(step));
        // The second try belongs to another device, whose answer tells far more.
        let gives_way = terms.is_shared && !device.is_exception;
        if !device.is_certain {
            return match earlier {
                0 if gives_way && !has_worked => after(LONG_PAUSE),
                0 => None,
                _ if terms.is_password && !has_worked => Some(Moment::NEVER),
                _ => after(earlier - 1),
            };
        }
        if !terms.is_password {
            return after(earlier);
        }
        match earlier {
            0 if !gives_way => after(0),
            0 if has_worked => after(LONG_PAUSE),
            _ if device.has_accepted => after(LONGEST_PAUSE),
            _ => Some(Moment::NEVER),
        }
    }

    fn shared_pause(&self, terms: &Terms) -> Option<Moment> {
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
        Some(last + terms.pause(step))
    }

    pub fn has_accepted(&self, terms: &Terms) -> bool {
        self.device(terms).has_accepted
    }

    /// Whether there is nothing to save.
    pub fn is_empty(&self) -> bool {
        self.devices.is_empty() && self.trials.is_empty()
    }

    fn device(&self, terms: &Terms) -> Device {
        self.devices.get(&terms.device).copied().unwrap_or_default()
    }

    fn suspects(&self) -> impl Iterator<Item = &Device> {
        let devices = self.devices.values();
        devices.filter(|device| device.refusals > 0 && !device.is_exception)
    }

    pub fn refusals(&self, terms: &Terms) -> u32 {
        self.device(terms).refusals
    }

    /// Whether this device has accepted the secret, and nothing has put that in doubt since.
    pub fn is_settled(&self, terms: &Terms) -> bool {
        let device = self.device(terms);
        device.has_accepted && device.refusals == 0 && self.suspects().next().is_none()
    }

    pub fn has_refusals(&self) -> bool {
        self.devices.values().any(|device| device.refusals > 0)
    }

    /// `trial` is `None` for a use that was not sent alone. It had waited since `needed`.
    pub fn note(
        &mut self,
        terms: &Terms,
        trial: Option<u64>,
        outcome: Outcome,
        needed: Moment,
        now: Moment,
    ) {
        self.trials
            .retain(|open| Some(open.id) != trial && now < open.until);
        let mut device = self.device(terms);
        match outcome {
            Outcome::Unknown => return,
            Outcome::Accepted => {
                self.accepted_at = Some(now);
                for other in self.devices.values_mut() {
                    other.is_exception = other.refusals > 0;
                }
                device = Device {
                    has_accepted: true,
                    ..Device::default()
                };
            }
            Outcome::Refused | Outcome::Unauthorized => {
                // Calls that were sent side by side say one thing, however many they are.
                if trial.is_some() || device.refusals == 0 {
                    device.refusals = device.refusals.saturating_add(1);
                }
                device.refused_at = now;
                device.is_certain |= outcome == Outcome::Refused;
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

    /// Ops have asked for another try.
    pub fn forget_refusals(&mut self) {
        for device in self.devices.values_mut() {
            *device = Device {
                has_accepted: device.has_accepted,
                ..Device::default()
            };
        }
    }

    /// The same on another clock.
    pub fn map(mut self, convert: impl Fn(Moment) -> Moment) -> History {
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

//! Tells a 401 that a login would cure from a 401 that is about a permission. No I/O.
//!
//! # When a 401 is passed on
//!
//! Only with one of three pieces of evidence that the token is not the cause:
//!
//! - A new token was refused for the same request, now or within the last minute. That is a
//!   *denial*. A token that waited over a minute for the request's first replay is not new.
//! - The reply matches `auth.denied`.
//! - A later call, which the vendor refuses without a valid token, succeeded with the same token.
//!
//! A request that needs a valid token is *guarded*. Writes and `auth.probe_path` are taken to be
//! guarded. Any other read has to be seen refused, as in a control call.
//!
//! To get evidence, the gateway makes a *probe*: first `auth.probe_path`, and then the *fallback
//! probe*, which is a caller's read that succeeded earlier. If there is still no evidence and no
//! login is allowed, the caller gets `login_failed` and not the 401.
//!
//! # When a 401 causes a login
//!
//! A caller who keeps asking for something forbidden must not cause a login each time. A login
//! *cures* a request if the request's replay is not refused.
//!
//! - The first 401 in a minute causes a login.
//! - A second login is allowed in that minute, for a request that has succeeded before or for a 401
//!   that no probe explains.
//! - When a login cures its request, the count starts again.
//! - A token that has worked and is then refused for a probe is always replaced.
//! - Sometimes a vendor's new tokens die at once. So for a minute after a cure, while no call has
//!   succeeded with the new token, requests that have succeeded before may cause two more logins.
//!
//! Each replica counts for itself. For a minute after another replica has replaced the token, this
//! replica probes before it logs in.

use super::requests::{RequestHash, TargetHash, TargetSet};
use crate::clock::Moment;
use crate::message::{Call, Purpose};
use http::Method;
use std::collections::{HashMap, VecDeque};
use std::time::Duration;

/// How long a denial, and a login that cured nothing, are remembered.
const MEMORY: Duration = Duration::from_secs(60);
/// How many logins 401s may cause within `MEMORY`, unless a login cures its request.
const MAX_LOGINS: usize = 2;
/// The same limit while no call has succeeded with the token, at a vendor that has lately let
/// tokens die.
const MAX_LOGINS_IN_OUTAGE: usize = 4;
const MAX_DENIED: usize = 1024;
/// A fallback probe of this age gives way to a more recent read.
const FALLBACK_PROBE_AGE: Duration = Duration::from_secs(10);

/// One 401, and what has been tried to explain it.
pub struct TokenRefusal {
    target: TargetHash,
    request: RequestHash,
    at: Moment,
    /// The reply matches `auth.denied`.
    pub is_permission: bool,
    /// The 401 came for a replay, with a token that was asked for after the request's first 401.
    pub is_fresh: bool,
    /// A login was tried for this 401, and failed.
    pub login_failed: bool,
    /// `auth.probe_path`, until it has been tried for this 401.
    pub probe: Option<Call>,
    fallback_tried: bool,
    was_probed: bool,
}

/// What to do about a 401.
pub enum RefusalVerdict {
    PassOn,
    LogIn,
    /// Make this read, note its outcome, and ask again.
    Probe(Probe, Box<Call>),
    /// Nothing shows what the 401 means, and no login is allowed before this time.
    Undecided(Moment),
}

#[derive(Clone, Copy, Debug)]
pub enum Probe {
    /// `auth.probe_path`.
    Configured,
    /// A caller's read that succeeded earlier.
    Fallback,
}

/// What calls have shown of the held token.
#[derive(Clone, Copy, Default, PartialEq)]
enum TokenHealth {
    #[default]
    Untried,
    /// A call succeeded, though it may not have been a guarded one.
    Used,
    /// A call succeeded, and then a probe was refused.
    Dead,
}

/// What is known of `auth.probe_path`.
#[derive(Clone, Copy, Default, PartialEq)]
enum ProbePath {
    #[default]
    Reliable,
    /// It was refused, and no login has explained that, so the account may not be allowed to read it.
    Unreliable,
}

/// A new token was refused for a request.
#[derive(Clone, Copy)]
struct Denial {
    at: Moment,
    serial: u64,
    /// An earlier new token was refused for the same request.
    is_repeated: bool,
}

/// What calls have shown of the held token, and of the requests that it is sent with.
#[derive(Default)]
pub struct TokenEvidence {
    /// The held token's serial.
    serial: u64,
    health: TokenHealth,
    /// When the last guarded call that succeeded with the held token was sent.
    alive_at: Option<Moment>,
    probe_path: ProbePath,
    /// `auth.probe_path` was refused with the held token, and no call has succeeded since.
    probe_refused: bool,
    /// The fallback probe, and when it was chosen.
    fallback_probe: Option<(Call, Moment)>,
    /// When 401s last caused logins, oldest first.
    caused_logins: VecDeque<Moment>,
    /// Another replica has just replaced a token before its time, so until then a probe goes before
    /// a login.
    probe_first_until: Moment,
    /// A login has cured a request, so until then this vendor is taken to let tokens die.
    tokens_die_until: Moment,
    denied: HashMap<RequestHash, Denial>,
    /// Targets that have succeeded, and have had no denial since.
    succeeded: TargetSet,
    /// Reads that the vendor refuses without a valid credential.
    guarded: TargetSet,
    /// Reads that succeed without a valid credential.
    public: TargetSet,
}

/// `None` unless the call is a read that can be made again at no risk.
pub fn as_probe(call: &Call) -> Option<Call> {
    let is_plain_read = call.method == Method::GET && !call.is_write() && call.body.is_empty();
    if !is_plain_read {
        return None;
    }
    Some(Call {
        purpose: Purpose::Probe,
        ..call.clone()
    })
}

impl TokenRefusal {
    pub fn of(call: &Call, at: Moment) -> TokenRefusal {
        TokenRefusal {
            target: TargetHash::of(call),
            request: RequestHash::of(call),
            at,
            is_permission: false,
            is_fresh: false,
            login_failed: false,
            probe: None,
            fallback_tried: false,
            was_probed: false,
        }
    }

    pub fn note_probed(&mut self, probe: Probe) {
        self.was_probed = true;
        match probe {
            Probe::Configured => self.probe = None,
            Probe::Fallback => self.fallback_tried = true,
        }
    }
}

impl TokenEvidence {
    /// Forgets what was known of the previous token.
    pub fn begin(&mut self, serial: u64) {
        self.serial = serial;
        self.health = TokenHealth::Untried;
        self.alive_at = None;
        self.probe_refused = false;
    }

    /// Decides what to do about a 401 that the held token drew. The first rule that applies wins.
    pub fn judge(
        &mut self,
        refusal: &TokenRefusal,
        may_log_in: bool,
        now: Moment,
    ) -> RefusalVerdict {
        if refusal.is_fresh {
            self.note_denied(refusal);
            return RefusalVerdict::PassOn;
        }
        // A new token can die before its replay, and that looks like a denial. So a denial is proof
        // only if the same token was seen alive afterwards.
        let denial = self.denial(refusal.request, now);
        let is_proof =
            |denial: Denial| denial.serial == self.serial && self.was_alive_after(denial.at);
        if denial.is_some_and(is_proof) {
            return RefusalVerdict::PassOn;
        }

        // Where a dead token is the likely cause, a login goes before any probe.
        self.caused_logins.retain(|at| now < *at + MEMORY);
        let has_login_left = may_log_in && self.caused_logins.len() < MAX_LOGINS;
        let is_first_refusal = self.caused_logins.is_empty() && now >= self.probe_first_until;
        let is_likely_dead = is_first_refusal || self.succeeded.contains(refusal.target);
        if has_login_left && is_likely_dead {
            return RefusalVerdict::LogIn;
        }

        // Use the evidence that there is, or else get some.
        if refusal.is_permission || self.was_alive_after(refusal.at) {
            return RefusalVerdict::PassOn;
        }
        if may_log_in && self.health == TokenHealth::Dead {
            return RefusalVerdict::LogIn;
        }
        if let Some((probe, call)) = self.next_probe(refusal) {
            return RefusalVerdict::Probe(probe, call.into());
        }

        // No probe has explained the 401.
        if has_login_left || (may_log_in && self.is_outage(refusal, now)) {
            return RefusalVerdict::LogIn;
        }
        // A probe that showed nothing suggests that the denial's token was dead too, so then it takes
        // the denials of two tokens.
        let has_probed = refusal.was_probed || self.probe_refused;
        if denial.is_some_and(|denial| denial.is_repeated || !has_probed) {
            return RefusalVerdict::PassOn;
        }
        RefusalVerdict::Undecided(self.next_login_at(now))
    }

    /// A probe that has not been tried for this 401.
    fn next_probe(&self, refusal: &TokenRefusal) -> Option<(Probe, Call)> {
        if let Some(call) = &refusal.probe
            && !self.probe_refused
        {
            return Some((Probe::Configured, call.clone()));
        }
        if refusal.fallback_tried {
            return None;
        }
        Some((Probe::Fallback, self.fallback_probe()?))
    }

    /// When a 401 may cause a login again.
    fn next_login_at(&self, now: Moment) -> Moment {
        let blocking = self.caused_logins.iter().nth_back(MAX_LOGINS - 1);
        blocking.map_or(now, |at| *at + MEMORY)
    }

    pub fn fallback_probe(&self) -> Option<Call> {
        self.fallback_probe.as_ref().map(|(call, _)| call.clone())
    }

    pub fn is_guarded(&self, call: &Call) -> bool {
        call.is_write() || self.guarded.contains(TargetHash::of(call))
    }

    /// `None` if nothing has shown it either way.
    pub fn known_to_be_guarded(&self, call: &Call) -> Option<bool> {
        if self.is_guarded(call) {
            Some(true)
        } else if self.public.contains(TargetHash::of(call)) {
            Some(false)
        } else {
            None
        }
    }

    pub fn note_guarded(&mut self, call: &Call) {
        self.public.remove(TargetHash::of(call));
        self.guarded.insert(TargetHash::of(call));
    }

    pub fn note_public(&mut self, read: &Call) {
        self.public.insert(TargetHash::of(read));
        self.forget_fallback_probe(read);
    }

    /// Drops `read` as the fallback probe, because it has shown nothing. The next read that
    /// succeeds takes its place.
    pub fn forget_fallback_probe(&mut self, read: &Call) {
        self.fallback_probe
            .take_if(|(probe, _)| TargetHash::of(probe) == TargetHash::of(read));
    }

    /// Whether new tokens seem to die before their first use. The usual limit would then stop every caller.
    fn is_outage(&self, refusal: &TokenRefusal, now: Moment) -> bool {
        let tokens_die = now < self.tokens_die_until && self.health == TokenHealth::Untried;
        tokens_die
            && self.succeeded.contains(refusal.target)
            && self.caused_logins.len() < MAX_LOGINS_IN_OUTAGE
    }

    /// Whether a guarded call that was sent at or after `moment` succeeded with the held token.
    fn was_alive_after(&self, moment: Moment) -> bool {
        self.alive_at.is_some_and(|sent| sent >= moment)
    }

    fn denial(&self, request: RequestHash, now: Moment) -> Option<Denial> {
        let denial = self.denied.get(&request).copied();
        denial.filter(|denial| now < denial.at + MEMORY)
    }

    fn note_denied(&mut self, refusal: &TokenRefusal) {
        self.succeeded.remove(refusal.target);
        if self.denied.len() >= MAX_DENIED {
            self.denied
                .retain(|_, denial| refusal.at < denial.at + MEMORY);
        }
        let earlier = self.denial(refusal.request, refusal.at);
        if earlier.is_some() || self.denied.len() < MAX_DENIED {
            let denial = Denial {
                at: refusal.at,
                serial: self.serial,
                is_repeated: earlier
                    .is_some_and(|old| old.is_repeated || old.serial != self.serial),
            };
            self.denied.insert(refusal.request, denial);
        }
    }

    pub fn note_login_caused(&mut self, now: Moment) {
        if self.caused_logins.len() == MAX_LOGINS_IN_OUTAGE {
            self.caused_logins.pop_front();
        }
        self.caused_logins.push_back(now);
    }

    /// Takes the last login out of the count, because it gave no token. The pause after a failure
    /// limits such logins.
    pub fn note_login_not_made(&mut self) {
        self.caused_logins.pop_back();
    }

    /// Another replica has replaced a token that was not yet due.
    pub fn note_replaced_elsewhere(&mut self, now: Moment) {
        self.probe_first_until = now + MEMORY;
    }

    /// A replay with a new token got past the vendor's check, so the old token was the cause.
    pub fn note_cured(&mut self, call: &Call, now: Moment) {
        self.note_guarded(call);
        self.tokens_die_until = now + MEMORY;
        self.caused_logins.clear();
        self.denied.clear();
        self.probe_path = ProbePath::Reliable;
    }

    /// A caller's call, sent at `sent` with the token `serial`, succeeded.
    pub fn note_success(&mut self, call: &Call, serial: u64, sent: Moment) {
        if !self.denied.is_empty() {
            self.denied.remove(&RequestHash::of(call));
        }
        let target = TargetHash::of(call);
        self.succeeded.insert(target);
        if self.public.contains(target) {
            return;
        }
        let is_guarded = self.is_guarded(call);
        if is_guarded {
            self.note_alive(serial, sent);
        } else if serial == self.serial && self.health == TokenHealth::Untried {
            self.health = TokenHealth::Used;
        }
        if self.wants_fallback_probe(is_guarded, sent)
            && let Some(fallback_probe) = as_probe(call)
        {
            self.fallback_probe = Some((fallback_probe, sent));
        }
    }

    /// Whether a read that has just succeeded should become the fallback probe. A read that is
    /// known to be guarded needs no control call, so it is preferred to a more recent read.
    fn wants_fallback_probe(&self, is_guarded: bool, now: Moment) -> bool {
        let Some((held, noted)) = &self.fallback_probe else {
            return true;
        };
        if self.is_guarded(held) == is_guarded {
            now > *noted + FALLBACK_PROBE_AGE
        } else {
            is_guarded
        }
    }

    fn note_alive(&mut self, serial: u64, sent: Moment) {
        if serial == self.serial && !self.was_alive_after(sent) {
            self.health = TokenHealth::Used;
            self.alive_at = Some(sent);
            self.probe_refused = false;
        }
    }

    /// A probe that is known to be guarded has succeeded.
    pub fn note_probe_success(&mut self, probe: Probe, serial: u64, sent: Moment) {
        self.note_alive(serial, sent);
        if let Probe::Configured = probe {
            self.probe_path = ProbePath::Reliable;
        }
    }

    /// A probe was refused. The probe may have lost its own permission, so it shows a dead token
    /// only once until it succeeds again.
    pub fn note_probe_refused(&mut self, probe: Probe, serial: u64) {
        if serial != self.serial {
            return;
        }
        let was_reliable = match probe {
            Probe::Configured => {
                self.probe_refused = true;
                let was_reliable = self.probe_path == ProbePath::Reliable;
                self.probe_path = ProbePath::Unreliable;
                was_reliable
            }
            Probe::Fallback => self.fallback_probe.take().is_some(),
        };
        if was_reliable && self.health != TokenHealth::Untried {
            self.health = TokenHealth::Dead;
            self.alive_at = None;
        }
    }
}

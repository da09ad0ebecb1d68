//! Tells a 401 that a login would cure from one that is about permission, with no I/O.
//!
//! A 401 is passed on only with evidence: a new token was refused for the same request, the error
//! says that it is about permission, or a later call shows the token alive. Logins that cure
//! nothing are limited by time. Where that leaves no evidence, the 401 is still not passed on.
//!
//! Only a *guarded* request, one that the vendor refuses without a valid credential, shows a token
//! alive. Writes and `auth.probe_path` are taken to be guarded. Any other read has to be seen refused.

use super::requests::{Place, Places, Request};
use crate::clock::Moment;
use crate::message::{Call, Purpose};
use http::Method;
use std::collections::{HashMap, VecDeque};

use std::time::Duration;

/// How long a denial, and a login that cured nothing, are remembered.
const MEMORY: Duration = Duration::from_secs(60);
/// Logins that 401s may earn within `MEMORY`, unless one of them cures its request.
const MAX_EARNED: usize = 2;
/// The same while no call has succeeded with the token, at a vendor that has lately let tokens die.
const MAX_EARNED_IN_OUTAGE: usize = 4;
const MAX_DENIED: usize = 1024;
const WITNESS_AGE: Duration = Duration::from_secs(10);

/// One 401, and what has been tried to explain it.
pub struct Refusal {
    place: Place,
    request: Request,
    at: Moment,
    /// The error's type means permission.
    pub is_permission: bool,
    /// It came for a replay, with a token that was asked for after the request's first 401.
    pub is_fresh: bool,
    pub login_failed: bool,
    /// `auth.probe_path`, until it has been tried for this 401.
    pub probe: Option<Call>,
    witness_tried: bool,
    was_probed: bool,
}

pub enum Verdict {
    PassOn,
    LogIn,
    /// Make this read, note its outcome, and ask again.
    Probe(Probe, Box<Call>),
    /// Nothing shows what the 401 means, and no login can be earned before this time.
    Undecided(Moment),
}

#[derive(Clone, Copy)]
pub enum Probe {
    /// `auth.probe_path`.
    Configured,
    /// A caller's read that worked.
    Witness,
}

/// What calls have shown of the held token.
#[derive(Clone, Copy, Default, PartialEq)]
enum Standing {
    #[default]
    Untried,
    /// A call succeeded, though it may not have been a guarded one.
    Used,
    /// It was used, and then a probe was refused.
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
    /// So was the new token before it.
    is_repeated: bool,
}

#[derive(Default)]
pub struct Evidence {
    serial: u64,
    standing: Standing,
    /// When the last guarded call that succeeded with the held token was sent.
    alive_at: Option<Moment>,
    probe_path: ProbePath,
    /// `auth.probe_path` was refused with the held token, and no call has succeeded since.
    probe_refused: bool,
    /// A read that worked, and when it was noted.
    witness: Option<(Call, Moment)>,
    /// When 401s last earned logins, oldest first.
    earned: VecDeque<Moment>,
    /// Another replica has just replaced a token before its time.
    probe_first_until: Moment,
    /// A login has cured a request within `MEMORY`.
    tokens_die_until: Moment,
    denied: HashMap<Request, Denial>,
    worked: Places,
    guarded: Places,
    /// Reads that succeed without a valid credential.
    public: Places,
}

/// `None` unless the call is a read that can be made again at no risk.
pub fn as_probe(call: &Call) -> Option<Call> {
    let is_plain_read = call.method == Method::GET && !call.is_write() && call.body.is_empty();
    is_plain_read.then(|| Call {
        purpose: Purpose::Probe,
        ..call.clone()
    })
}

impl Refusal {
    pub fn of(call: &Call, at: Moment) -> Refusal {
        Refusal {
            place: Place::of(call),
            request: Request::of(call),
            at,
            is_permission: false,
            is_fresh: false,
            login_failed: false,
            probe: None,
            witness_tried: false,
            was_probed: false,
        }
    }

    pub fn note_probed(&mut self, probe: Probe) {
        self.was_probed = true;
        match probe {
            Probe::Configured => self.probe = None,
            Probe::Witness => self.witness_tried = true,
        }
    }
}

impl Evidence {
    /// Starts on a new token.
    pub fn begin(&mut self, serial: u64) {
        self.serial = serial;
        self.standing = Standing::Untried;
        self.alive_at = None;
        self.probe_refused = false;
    }

    pub fn judge(&mut self, refusal: &Refusal, may_log_in: bool, now: Moment) -> Verdict {
        if refusal.is_fresh {
            self.note_denied(refusal);
            return Verdict::PassOn;
        }
        let denial = self.denial(refusal.request, now);
        // A new token can die before its replay, so a denial is relied on last unless the token outlived it.
        if denial
            .is_some_and(|denial| denial.serial == self.serial && self.was_alive_after(denial.at))
        {
            return Verdict::PassOn;
        }

        self.earned.retain(|at| now < *at + MEMORY);
        let may_earn = may_log_in && self.earned.len() < MAX_EARNED;
        let is_first = self.earned.is_empty() && now >= self.probe_first_until;
        if may_earn && (is_first || self.worked.contains(refusal.place)) {
            return Verdict::LogIn;
        }
        if refusal.is_permission || self.was_alive_after(refusal.at) {
            return Verdict::PassOn;
        }
        if may_log_in && self.standing == Standing::Dead {
            return Verdict::LogIn;
        }
        if let Some(call) = refusal.probe.clone().filter(|_| !self.probe_refused) {
            return Verdict::Probe(Probe::Configured, call.into());
        }
        if let Some(call) = self.witness().filter(|_| !refusal.witness_tried) {
            return Verdict::Probe(Probe::Witness, call.into());
        }
        if may_earn || (may_log_in && self.is_outage(refusal, now)) {
            return Verdict::LogIn;
        }
        let has_probe = refusal.was_probed || self.probe_refused;
        if denial.is_some_and(|denial| denial.is_repeated || !has_probe) {
            return Verdict::PassOn;
        }
        let blocking = self.earned.iter().nth_back(MAX_EARNED - 1);
        Verdict::Undecided(blocking.map_or(now, |at| *at + MEMORY))
    }

    pub fn witness(&self) -> Option<Call> {
        self.witness.as_ref().map(|(call, _)| call.clone())
    }

    pub fn is_guarded(&self, call: &Call) -> bool {
        call.is_write() || self.guarded.contains(Place::of(call))
    }

    /// `None` if nothing has shown it either way.
    pub fn known_to_be_guarded(&self, call: &Call) -> Option<bool> {
        let is_guarded = self.is_guarded(call);
        (is_guarded || self.public.contains(Place::of(call))).then_some(is_guarded)
    }

    pub fn note_guarded(&mut self, call: &Call) {
        self.public.remove(Place::of(call));
        self.guarded.insert(Place::of(call));
    }

    pub fn note_public(&mut self, read: &Call) {
        self.public.insert(Place::of(read));
        self.forget_witness(read);
    }

    /// `read` no longer shows anything, so the next read that works may take its place.
    pub fn forget_witness(&mut self, read: &Call) {
        self.witness
            .take_if(|(witness, _)| Place::of(witness) == Place::of(read));
    }

    /// Whether new tokens seem to die before their first use. The usual limit would then stop every caller.
    fn is_outage(&self, refusal: &Refusal, now: Moment) -> bool {
        let tokens_die = now < self.tokens_die_until && self.standing == Standing::Untried;
        tokens_die
            && self.worked.contains(refusal.place)
            && self.earned.len() < MAX_EARNED_IN_OUTAGE
    }

    fn was_alive_after(&self, moment: Moment) -> bool {
        self.alive_at.is_some_and(|sent| sent >= moment)
    }

    fn denial(&self, request: Request, now: Moment) -> Option<Denial> {
        let denial = self.denied.get(&request)?;
        (now < denial.at + MEMORY).then_some(*denial)
    }

    fn note_denied(&mut self, refusal: &Refusal) {
        self.worked.remove(refusal.place);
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

    pub fn note_login_earned(&mut self, now: Moment) {
        if self.earned.len() == MAX_EARNED_IN_OUTAGE {
            self.earned.pop_front();
        }
        self.earned.push_back(now);
    }

    /// The last login that was earned gave no token. The pause after a failure limits those.
    pub fn note_login_not_made(&mut self) {
        self.earned.pop_back();
    }

    pub fn note_replaced_elsewhere(&mut self, now: Moment) {
        self.probe_first_until = now + MEMORY;
    }

    /// A replay with a new token got past the vendor's check, so the old token was the cause.
    pub fn note_cured(&mut self, call: &Call, now: Moment) {
        self.note_guarded(call);
        self.tokens_die_until = now + MEMORY;
        self.earned.clear();
        self.denied.clear();
        self.probe_path = ProbePath::Reliable;
    }

    /// A caller's call, sent at `sent` with the token `serial`, succeeded.
    pub fn note_success(&mut self, call: &Call, serial: u64, sent: Moment) {
        if !self.denied.is_empty() {
            self.denied.remove(&Request::of(call));
        }
        let place = Place::of(call);
        self.worked.insert(place);
        if self.public.contains(place) {
            return;
        }
        let is_guarded = self.is_guarded(call);
        if is_guarded {
            self.note_alive(serial, sent);
        } else if serial == self.serial && self.standing == Standing::Untried {
            self.standing = Standing::Used;
        }
        if self.wants_witness(is_guarded, sent)
            && let Some(witness) = as_probe(call)
        {
            self.witness = Some((witness, sent));
        }
    }

    /// A read that is known to be guarded needs no control call, so it goes before a more recent one.
    fn wants_witness(&self, is_guarded: bool, now: Moment) -> bool {
        let Some((held, noted)) = &self.witness else {
            return true;
        };
        if self.is_guarded(held) == is_guarded {
            now > *noted + WITNESS_AGE
        } else {
            is_guarded
        }
    }

    fn note_alive(&mut self, serial: u64, sent: Moment) {
        if serial == self.serial && !self.was_alive_after(sent) {
            self.standing = Standing::Used;
            self.alive_at = Some(sent);
            self.probe_refused = false;
        }
    }

    /// The probe is known to be guarded.
    pub fn note_probe_success(&mut self, probe: Probe, serial: u64, sent: Moment) {
        self.note_alive(serial, sent);
        if let Probe::Configured = probe {
            self.probe_path = ProbePath::Reliable;
        }
    }

    /// A probe may lose its own permission, so each shows a dead token only once until it works again.
    pub fn note_probe_refused(&mut self, probe: Probe, serial: u64) {
        if serial != self.serial {
            return;
        }
        let was_reliable = match probe {
            Probe::Configured => {
                self.probe_refused = true;
                std::mem::replace(&mut self.probe_path, ProbePath::Unreliable)
                    == ProbePath::Reliable
            }
            Probe::Witness => self.witness.take().is_some(),
        };
        if was_reliable && self.standing != Standing::Untried {
            self.standing = Standing::Dead;
            self.alive_at = None;
        }
    }
}

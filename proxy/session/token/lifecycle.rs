//! The life of an upstream's token, as named states. It takes the time and an event, and does no
//! I/O.
//!
//! ```text
//! LoggedOut ── login ──▶ Trusted ── a 401 calls for a login ──▶ Doubted
//!                           ▲                                      │
//!                           └── the renewal ends, however it went ─┘
//! ```

use super::evidence::{RefusalVerdict, TokenEvidence, TokenRefusal};
use super::value::Token;
use crate::clock::{Moment, SECOND};
use crate::problem::Problem;
use crate::session::lockout::{LoginPause, pause_after_refusal};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

#[derive(Default)]
enum HeldToken {
    #[default]
    LoggedOut,
    /// The token is sent until it expires.
    Trusted(Arc<Token>),
    /// A 401 has called for a login. That 401 may have been about a permission, so other calls
    /// still send the token.
    Doubted(Arc<Token>),
}

#[derive(Default)]
pub struct Lifecycle {
    state: HeldToken,
    pub failure: Option<LoginFailure>,
    pub evidence: TokenEvidence,
}

/// A failed login, and until when no other is tried with the same secrets.
#[derive(Clone, Serialize, Deserialize)]
pub struct LoginFailure {
    /// The fingerprint of the secrets that were tried.
    pub fingerprint: String,
    /// The vendor turned the login down, and it did not merely break off.
    pub refused: bool,
    /// How many failures of the same kind came just before this one.
    pub strikes: u32,
    pub until: Moment,
    pub detail: String,
}

/// What has to happen before a call can be sent.
pub enum Need {
    Nothing,
    /// The call goes ahead, and starts a login in the background.
    Refresh,
    Login,
    Paused(Problem),
}

/// What a renewal does next.
pub enum RenewalStep {
    Done,
    Fail(Problem),
    Wait(Moment),
    LogIn,
}

impl LoginFailure {
    /// Whether this failure keeps the secrets with this fingerprint from being tried at `now`.
    pub fn pauses(&self, fingerprint: &str, now: Moment) -> bool {
        self.fingerprint == fingerprint && now < self.until
    }

    pub fn problem(&self, now: Moment) -> Problem {
        self.pause().problem(now)
    }

    pub fn pause(&self) -> LoginPause {
        LoginPause {
            detail: self.detail.clone(),
            until: self.until,
        }
    }
}

impl Lifecycle {
    /// The token, whether or not it has expired.
    pub fn held(&self) -> Option<&Arc<Token>> {
        match &self.state {
            HeldToken::LoggedOut => None,
            HeldToken::Trusted(token) | HeldToken::Doubted(token) => Some(token),
        }
    }

    pub fn usable(&self, now: Moment) -> Option<&Arc<Token>> {
        self.held().filter(|token| token.is_usable(now))
    }

    /// The failure that keeps the secrets with this fingerprint from being tried.
    pub fn pause(&self, fingerprint: &str, now: Moment) -> Option<&LoginFailure> {
        self.failure
            .as_ref()
            .filter(|failure| failure.pauses(fingerprint, now))
    }

    pub fn need(&self, fingerprint: &str, now: Moment) -> Need {
        match (self.usable(now), self.pause(fingerprint, now)) {
            (Some(token), None) if now >= token.grant.life.refresh_at => Need::Refresh,
            (Some(_), _) => Need::Nothing,
            (None, Some(failure)) => Need::Paused(failure.problem(now)),
            (None, None) => Need::Login,
        }
    }

    /// What a renewal should do next.
    pub fn step(&self, fingerprint: &str, now: Moment) -> RenewalStep {
        let trusted = match &self.state {
            HeldToken::Trusted(token) => Some(token),
            HeldToken::Doubted(_) | HeldToken::LoggedOut => None,
        };
        if trusted.is_some_and(|token| !token.is_due(now)) {
            return RenewalStep::Done;
        }
        if let Some(failure) = self.pause(fingerprint, now) {
            return RenewalStep::Fail(failure.problem(now));
        }
        if let Some(token) = trusted
            && now < token.grant.life.renew_at
            && !token.needs_keeping_alive(now)
        {
            return RenewalStep::Wait(token.grant.life.renew_at);
        }
        RenewalStep::LogIn
    }

    /// What to do about a 401 that the held token drew.
    pub fn judge(
        &mut self,
        refusal: &mut TokenRefusal,
        fingerprint: &str,
        now: Moment,
    ) -> RefusalVerdict {
        let may_log_in = !refusal.login_failed && self.pause(fingerprint, now).is_none();
        let token = match &self.state {
            // Another 401 has called for a login already, and this call joins it.
            HeldToken::Doubted(_) if may_log_in && !refusal.is_fresh => {
                return RefusalVerdict::LogIn;
            }
            HeldToken::Doubted(_) | HeldToken::LoggedOut => None,
            HeldToken::Trusted(token) => Some(token.clone()),
        };
        let verdict = self.evidence.judge(refusal, may_log_in, now);
        if let (RefusalVerdict::LogIn, Some(token)) = (&verdict, token) {
            self.state = HeldToken::Doubted(token);
            self.evidence.note_login_caused(now);
        }
        verdict
    }

    /// Takes a token from a login: this process's, another replica's, or an earlier run's.
    pub fn trust(&mut self, token: Arc<Token>) {
        self.evidence.begin(token.grant.serial);
        self.state = HeldToken::Trusted(token);
    }

    /// If the renewal did not replace a doubted token, trusts that token again. There is no other,
    /// and it may well be good.
    pub fn end_renewal(&mut self) {
        if let HeldToken::Doubted(token) = &self.state {
            self.state = HeldToken::Trusted(token.clone());
            self.evidence.note_login_not_made();
        }
    }

    pub fn log_out(&mut self) {
        self.state = HeldToken::LoggedOut;
    }

    /// Starts the pause after a failed login. After a refusal, the pause starts at `backoff` and
    /// grows to an hour. After any other failure it starts at a second, and doubles up to 30 s.
    pub fn fail(
        &mut self,
        detail: String,
        refused: bool,
        fingerprint: &str,
        backoff: Duration,
        now: Moment,
    ) -> LoginFailure {
        let before = self
            .failure
            .as_ref()
            .filter(|before| before.fingerprint == fingerprint && before.refused == refused);
        let strikes = before.map_or(0, |before| before.strikes.saturating_add(1));
        let pause = if refused {
            pause_after_refusal(backoff, strikes)
        } else {
            (SECOND * (1 << strikes.min(5))).min(SECOND * 30)
        };
        let failure = LoginFailure {
            fingerprint: fingerprint.to_owned(),
            refused,
            strikes,
            until: now + pause,
            detail,
        };
        self.failure.insert(failure).clone()
    }
}

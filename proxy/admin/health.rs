//! One verdict on an upstream, for its colour and its place on the status page.

use super::status::UpstreamStatus;
use crate::lists::KeptState;
use crate::session::LoginState;

/// The shares of recent calls that have failed, from which an upstream is shown in red and in yellow.
const FAILING: f64 = 0.5;
const TROUBLED: f64 = 0.1;

/// The worst is first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Failing,
    Troubled,
    Good,
    Idle,
}

impl Health {
    /// The verdict, and a few words that say why.
    pub fn of(upstream: &UpstreamStatus) -> (Health, &'static str) {
        let failed = upstream.recent_failures.share();
        if upstream.login.state == LoginState::Failing {
            return (Health::Failing, "login failing");
        }
        if failed >= FAILING {
            return (Health::Failing, "calls failing");
        }
        if failed >= TROUBLED {
            return (Health::Troubled, "some calls failing");
        }
        if upstream
            .kept
            .iter()
            .any(|list| list.state == KeptState::Failing)
        {
            return (Health::Troubled, "kept list failing");
        }
        match upstream.login.state {
            LoginState::LoggedIn => (Health::Good, "logged in"),
            LoginState::Idle => (Health::Idle, "not logged in"),
            LoginState::Fixed => (Health::Idle, "fixed credentials"),
            _ => (Health::Idle, "no login"),
        }
    }

    /// The verdict's class in `page.css`.
    pub fn tone(self) -> &'static str {
        match self {
            Health::Failing => "bad",
            Health::Troubled => "warn",
            Health::Good => "good",
            Health::Idle => "",
        }
    }
}

//! A budget as ops see it.

use super::ledger::Ledger;
use super::ledger::allowance::Allowance;
use super::ledger::window::RateWindow;
use super::state::BudgetState;
use crate::clock::{self, Moment};
use crate::config::{Rate, Span};
use serde::Serialize;

#[derive(Serialize)]
pub struct BudgetStatus {
    pub windows: Vec<WindowStatus>,
    pub open_calls: usize,
    pub queued: usize,
    /// Calls that are set aside for walks under way.
    pub reserved: u32,
    pub guard_seconds: f64,
    pub paused_seconds: f64,
    /// Requests that keep drawing 429, and so wait while others go.
    pub paused_requests: usize,
    pub allowances: Vec<AllowanceStatus>,
    pub unreadable_headers: Vec<String>,
}

/// What the vendor has said of one part of its API.
#[derive(Serialize)]
pub struct AllowanceStatus {
    pub paths: String,
    pub limit: Option<u32>,
    pub remaining: u32,
    pub reset_seconds: f64,
    /// Until it is forgotten, unless the vendor says it again.
    pub expires_seconds: f64,
}

#[derive(Serialize)]
pub struct WindowStatus {
    /// Such as `1s` or `1h utc`.
    pub window: String,
    /// The limit in force, written as in the config.
    pub rate: String,
    pub limit: u32,
    pub remaining: u64,
    /// Until all that is spent is free again.
    pub reset_seconds: f64,
    pub announced_limit: Option<u32>,
    /// Until that is forgotten, unless the vendor announces it again.
    pub announced_seconds: Option<f64>,
    pub configured_limit: u32,
    pub spent_by_others: u32,
    /// Whether the moment at which the vendor's window turns is known, so that the guard costs nothing.
    pub edge_learnt: bool,
}

impl BudgetStatus {
    pub(super) fn of(state: &mut BudgetState) -> BudgetStatus {
        let account = &mut state.account;
        let now = account.now();
        account.ledger.advance(now);
        let ledger = &account.ledger;
        let windows = ledger
            .enforced()
            .map(|window| WindowStatus::of(window, ledger, now));
        let allowances = ledger
            .allowances
            .iter()
            .map(|allowance| AllowanceStatus::of(allowance, now));
        BudgetStatus {
            windows: windows.collect(),
            open_calls: ledger.open.len(),
            queued: state.scheduler.len(),
            reserved: account.reservations.total().all,
            guard_seconds: ledger.guard(&account.terms, now).as_secs_f64(),
            paused_seconds: ledger.pause.until.since(now).as_secs_f64(),
            paused_requests: state.backoffs.paused(clock::now()),
            allowances: allowances.collect(),
            unreadable_headers: state.unreadable.names(clock::now()),
        }
    }
}

impl AllowanceStatus {
    fn of(allowance: &Allowance, now: Moment) -> AllowanceStatus {
        AllowanceStatus {
            paths: allowance.name.clone(),
            limit: allowance.limit,
            remaining: allowance.left,
            reset_seconds: allowance.resets.since(now).as_secs_f64(),
            expires_seconds: allowance.expires.since(now).as_secs_f64(),
        }
    }
}

impl WindowStatus {
    fn of(window: &RateWindow, ledger: &Ledger, now: Moment) -> WindowStatus {
        let rate = Rate {
            limit: window.limit(),
            period: window.period,
            utc: window.utc,
        };
        let suffix = if window.utc { " utc" } else { "" };
        WindowStatus {
            window: format!("{}{suffix}", Span(window.period)),
            rate: rate.to_string(),
            limit: rate.limit,
            remaining: ledger.remaining(window),
            reset_seconds: window.reset().since(now).as_secs_f64(),
            announced_limit: window.announced,
            announced_seconds: window
                .announced_until
                .map(|until| until.since(now).as_secs_f64()),
            configured_limit: window.configured.unwrap_or_default(),
            spent_by_others: window.spent_by_others(),
            edge_learnt: window.boundary.is_known(),
        }
    }
}

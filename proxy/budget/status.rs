//! A budget as ops see it.

use super::Budget;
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
    pub spent_by_others: u32,
    pub edge_learnt: bool,
}

impl Budget {
    pub fn status(&self) -> BudgetStatus {
        let state = &mut *self.state.lock();
        let account = &mut state.account;
        let now = account.now();
        account.ledger.advance(now);
        let ledger = &account.ledger;
        let windows = ledger.enforced().map(|window| WindowStatus {
            window: format!(
                "{}{}",
                Span(window.period),
                if window.utc { " utc" } else { "" }
            ),
            rate: Rate {
                limit: window.limit(),
                period: window.period,
                utc: window.utc,
            }
            .to_string(),
            limit: window.limit(),
            remaining: ledger.remaining(window),
            reset_seconds: window.reset().since(now).as_secs_f64(),
            announced_limit: window.announced,
            spent_by_others: window.foreign(),
            edge_learnt: window.edge.is_known(),
        });
        BudgetStatus {
            windows: windows.collect(),
            open_calls: ledger.open.len(),
            queued: state.scheduler.len(),
            reserved: account.reservations.total().all,
            guard_seconds: ledger.guard(&account.terms, now).as_secs_f64(),
            paused_seconds: ledger.paused_until.since(now).as_secs_f64(),
        }
    }
}

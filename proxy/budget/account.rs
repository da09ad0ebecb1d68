//! Which budget an account spends from. A reload can change that under calls that are on their way.

use super::Budget;
use super::status::BudgetStatus;
use crate::clock;
use arc_swap::ArcSwap;
use http::{HeaderName, HeaderValue};
use std::sync::Arc;
use tokio::sync::Notify;

pub struct AccountBudget {
    budget: ArcSwap<Budget>,
    /// Makes the calls that queue at the old budget queue again.
    pub(super) moved: Notify,
}

impl AccountBudget {
    pub fn new(budget: Arc<Budget>) -> Arc<AccountBudget> {
        Arc::new(AccountBudget {
            budget: budget.into(),
            moved: Notify::new(),
        })
    }

    pub fn current(&self) -> Arc<Budget> {
        self.budget.load_full()
    }

    /// `budget` takes on what was spent, so that a new name grants no fresh burst.
    pub fn move_to(&self, budget: Arc<Budget>) {
        let old = self.current();
        if !Arc::ptr_eq(&old, &budget) {
            budget.take_over(&old);
            self.budget.store(budget);
            self.moved.notify_waiters();
        }
    }

    pub fn status(&self) -> BudgetStatus {
        self.current().status()
    }

    /// Whether the vendor reports on a window in this header.
    pub fn is_rate_header(&self, name: &HeaderName) -> bool {
        let terms = self.current().lock().terms.clone();
        let mut names = terms
            .headers
            .iter()
            .flat_map(|names| [&names.limit, &names.remaining, &names.reset])
            .flatten();
        names.any(|known| name.as_str().eq_ignore_ascii_case(known))
    }

    /// Today's figure for each of the vendor's rate headers in `given`, in the form in which it gave
    /// it. One about a window that is not counted here is left out, unless it is the limit.
    pub fn rate_headers(&self, given: &[(String, String)]) -> Vec<(HeaderName, HeaderValue)> {
        let budget = self.current();
        let state = &mut *budget.lock();
        let now = clock::now().shifted(state.offset);
        state.ledger.advance(now);
        let figure = |name: &str, old: &str| {
            let is = |known: &Option<String>| {
                known
                    .as_ref()
                    .is_some_and(|known| name.eq_ignore_ascii_case(known))
            };
            let names = state
                .terms
                .headers
                .iter()
                .find(|names| is(&names.limit) || is(&names.remaining) || is(&names.reset))?;
            let window = state
                .ledger
                .enforced()
                .find(|window| window.period == names.window.0);
            if is(&names.limit) {
                return window
                    .and_then(|window| window.announced)
                    .map(u64::from)
                    .or(old.parse().ok());
            }
            let window = window?;
            if is(&names.remaining) {
                return Some(state.ledger.remaining(window));
            }
            let is_unix_time = old
                .parse::<f64>()
                .is_ok_and(|old| old >= super::signals::UNIX_TIMES);
            let scale = if old.len() >= 13 && !old.contains('.') {
                1000
            } else {
                1
            };
            let seconds = clock::ceil_secs(window.reset().since(now));
            Some(if is_unix_time {
                (clock::wall().secs() + seconds) * scale
            } else {
                seconds
            })
        };
        given
            .iter()
            .filter_map(|(name, old)| Some((name.parse().ok()?, figure(name, old)?.into())))
            .collect()
    }
}

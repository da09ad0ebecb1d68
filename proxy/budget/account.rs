//! Which budget an account spends from. A reload can change that under calls that are on their way.

use super::Budget;
use super::book::BookPlan;
use super::queue::RouteKey;
use super::status::BudgetStatus;
use crate::clock;
use arc_swap::ArcSwap;
use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;
use std::sync::Arc;
use tokio::sync::Notify;

pub struct AccountBudget {
    budget: ArcSwap<Budget>,
    /// Makes the calls that queue at the old budget queue again.
    pub(super) moved: Notify,
    routes: Mutex<Vec<(Arc<RouteBudget>, BookPlan)>>,
}

/// Keeps a route's book open in whichever budget its account spends from.
pub struct RouteBudget {
    pub(super) key: RouteKey,
}

impl AccountBudget {
    pub fn new(budget: Arc<Budget>) -> Arc<AccountBudget> {
        Arc::new(AccountBudget {
            budget: budget.into(),
            moved: Notify::new(),
            routes: Mutex::default(),
        })
    }

    pub fn current(&self) -> Arc<Budget> {
        self.budget.load_full()
    }

    /// `budget` takes on what was spent, and the account's routes, so that a new name grants no fresh burst.
    pub async fn move_to(&self, budget: Arc<Budget>) {
        let old = self.current();
        if Arc::ptr_eq(&old, &budget) {
            return;
        }
        let plans: Vec<BookPlan> = self
            .routes
            .lock()
            .iter()
            .map(|(_, plan)| plan.clone())
            .collect();
        for plan in &plans {
            let left = old.lock().routes.remove(&plan.key);
            budget.open_route(plan).await;
            if let (Some(left), Some(book)) = (left, budget.lock().book(&plan.key)) {
                book.take_over(left.ledger);
            }
        }
        let spent = old.lock().account.ledger.clone();
        budget.lock().account.take_over(spent);
        budget.wake();
        self.budget.store(budget);
        self.moved.notify_waiters();
    }

    /// Puts a route's limits in force.
    pub async fn route(&self, plan: BookPlan) -> Arc<RouteBudget> {
        self.current().open_route(&plan).await;
        let mut routes = self.routes.lock();
        let known = routes.iter().position(|(route, _)| route.key == plan.key);
        let route = match known {
            Some(at) => routes.remove(at).0,
            None => Arc::new(RouteBudget {
                key: plan.key.clone(),
            }),
        };
        routes.push((route.clone(), plan));
        route
    }

    /// Closes the books of routes that nothing uses any more.
    pub fn prune(&self) {
        let is_unused =
            |(route, _): &mut (Arc<RouteBudget>, BookPlan)| Arc::strong_count(route) == 1;
        for (route, _) in self.routes.lock().extract_if(.., is_unused) {
            self.current().close_route(&route.key);
        }
    }

    pub fn status(&self) -> BudgetStatus {
        self.current().status()
    }

    /// Whether the vendor reports on a window in this header.
    pub fn is_rate_header(&self, name: &HeaderName) -> bool {
        let terms = self.current().lock().account.terms.clone();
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
        let state = &mut budget.lock().account;
        let now = state.now();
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

//! Which budget an account spends from. A reload can change that under calls that are on their way.

use super::Budget;
use super::book::BookPlan;
use super::destination::BudgetedRoute;
use super::rate_headers::{self, CachedRateHeaders};
use super::status::BudgetStatus;
use arc_swap::ArcSwap;
use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;
use std::sync::Arc;
use tokio::sync::Notify;

pub struct AccountBudget {
    budget: ArcSwap<Budget>,
    /// Makes the calls that queue at the old budget queue again.
    pub(super) moved: Notify,
    routes: Mutex<Vec<(Arc<BudgetedRoute>, BookPlan)>>,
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
    pub async fn route(&self, name: String, plan: BookPlan) -> Arc<BudgetedRoute> {
        self.current().open_route(&plan).await;
        let mut routes = self.routes.lock();
        let known = routes.iter().position(|(route, _)| route.key == plan.key);
        let route = match known {
            Some(at) => routes.remove(at).0,
            None => Arc::new(BudgetedRoute {
                key: plan.key.clone(),
                name,
            }),
        };
        routes.push((route.clone(), plan));
        route
    }

    /// Closes the books of routes that nothing uses any more.
    pub fn prune(&self) {
        let is_unused =
            |(route, _): &mut (Arc<BudgetedRoute>, BookPlan)| Arc::strong_count(route) == 1;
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
        rate_headers::figures_in(&terms, name.as_str())
            .next()
            .is_some()
    }

    /// The vendor's rate headers in `given`, brought up to date.
    pub fn rate_headers(&self, given: &[(String, String)]) -> Vec<(HeaderName, HeaderValue)> {
        let budget = self.current();
        let account = &mut budget.lock().account;
        let now = account.now();
        account.ledger.advance(now);
        let stored = CachedRateHeaders {
            given,
            account,
            now,
        };
        let updated = |(name, old): &(String, String)| {
            Some((
                name.parse().ok()?,
                stored.updated(name, old)?.try_into().ok()?,
            ))
        };
        given.iter().filter_map(updated).collect()
    }
}

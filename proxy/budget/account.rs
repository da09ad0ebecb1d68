//! Which budget an account spends from.
//!
//! A reload can give the account another budget while calls are queueing at the old one. The new budget takes
//! on what was spent, and only then do those calls queue again at the new budget.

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
    /// The account's routes that have limits of their own, with the plans for opening their books in another
    /// budget.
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

    /// Has the account spend from `budget`. That budget takes on what was spent, and the account's routes, so
    /// that a new name grants no fresh burst.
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
            let old_book = old.lock().routes.remove(&plan.key);
            budget.open_route(plan).await;
            if let Some(old_book) = old_book
                && let Some(book) = budget.lock().book(&plan.key)
            {
                book.take_over(old_book.ledger);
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
        BudgetStatus::of(&mut self.current().lock())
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
        let cached = CachedRateHeaders {
            given,
            account,
            now,
        };
        let updated = |(name, old): &(String, String)| {
            let header: HeaderName = name.parse().ok()?;
            let value: HeaderValue = cached.updated(name, old)?.try_into().ok()?;
            Some((header, value))
        };
        given.iter().filter_map(updated).collect()
    }
}

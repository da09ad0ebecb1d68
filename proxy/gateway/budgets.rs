//! The budgets that are running.
//!
//! A budget is found by its account and not by its upstream, so it lasts through renames and reloads.
//! A reload puts new limits on the running budget, so they hold at once for calls that are queued already.

use super::backend::Backend;
use super::budget_plan::BudgetPlan;
use crate::budget::{AccountBudget, Budget, Budgets};
use crate::config;
use futures_util::future::join_all;
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Default)]
pub struct BudgetRegistry {
    /// By the key under which the ledger is stored.
    by_key: BTreeMap<Arc<str>, Arc<Budget>>,
    /// Each account's handle on its budget. A changed `budget.name` moves the account to another budget, with
    /// what it has spent.
    by_account: BTreeMap<String, Arc<AccountBudget>>,
}

impl BudgetRegistry {
    /// The budgets of an upstream's account and of its routes. Those that are not running yet are started.
    pub async fn provide(
        &mut self,
        plan: &BudgetPlan,
        config: &config::Upstream,
        backend: &Backend,
    ) -> Budgets {
        let account = self.account(plan, backend).await;
        // A route without limits is listed only because it may hide a later route that has some.
        let last_limited = config
            .routes
            .iter()
            .rposition(|route| !route.budget.limits.is_empty());
        let listed = last_limited.map_or(0, |last| last + 1);
        let mut routes = Vec::new();
        for route in &config.routes[..listed] {
            let path = route.path.to_string();
            let budget = match plan.for_route(&path, &route.budget.limits) {
                Some(plan) => Some(account.route(path, plan).await),
                None => None,
            };
            routes.push((route.path.pattern.clone(), budget));
        }
        Budgets { account, routes }
    }

    async fn account(&mut self, plan: &BudgetPlan, backend: &Backend) -> Arc<AccountBudget> {
        let book = &plan.book;
        let budget = match self.by_key.get(&book.key) {
            Some(budget) => budget.clone(),
            None => Budget::start(book, backend.ledger()).await,
        };
        budget.set_terms(&book.terms);
        self.by_key.insert(book.key.clone(), budget.clone());
        let account = self
            .by_account
            .entry(plan.account.clone())
            .or_insert_with(|| AccountBudget::new(budget.clone()));
        account.move_to(budget).await;
        account.clone()
    }

    /// Saves and stops the budgets that no upstream spends from any more.
    pub async fn prune(&mut self) {
        for account in self.by_account.values() {
            account.prune();
        }
        self.by_account
            .retain(|_, account| Arc::strong_count(account) > 1);
        let is_used = |budget: &Arc<Budget>| {
            self.by_account
                .values()
                .any(|account| Arc::ptr_eq(&account.current(), budget))
        };
        let unused: Vec<_> = self
            .by_key
            .extract_if(.., |_, budget| !is_used(budget))
            .collect();
        join_all(unused.iter().map(|(_, budget)| budget.close())).await;
    }

    pub async fn close(&self) {
        join_all(self.by_key.values().map(|budget| budget.close())).await;
    }
}

//! The budgets that are running. They go by the account, so they last through renames and reloads.

use super::backend::Backend;
use super::budget_plan::BudgetPlan;
use crate::budget::{AccountBudget, Budget, Budgets};
use crate::config;
use crate::digest::name_of;
use futures_util::future::join_all;
use std::collections::HashMap;
use std::sync::Arc;

#[derive(Default)]
pub struct BudgetRegistry {
    by_key: HashMap<String, Arc<Budget>>,
    by_account: HashMap<String, Arc<AccountBudget>>,
}

impl BudgetRegistry {
    pub async fn provide(
        &mut self,
        plan: &BudgetPlan,
        config: &config::Upstream,
        backend: &Backend,
    ) -> Budgets {
        let account = self.account(plan, backend).await;
        let limited = config
            .routes
            .iter()
            .rposition(|route| !route.budget.limits.is_empty());
        let mut routes = Vec::new();
        for route in &config.routes[..limited.map_or(0, |last| last + 1)] {
            let name = name_of(["route", &plan.account, &route.path.to_string()]);
            let config::Budget {
                max_wait,
                max_queue,
                reserve,
                guard,
                ..
            } = plan.terms;
            let terms = config::Budget {
                limits: route.budget.limits.clone(),
                max_wait,
                max_queue,
                reserve,
                guard,
                ..Default::default()
            };
            let plan = BudgetPlan {
                key: format!("budget-{name}"),
                account: name,
                former_keys: Vec::new(),
                terms,
            };
            let budget = if plan.terms.limits.is_empty() {
                None
            } else {
                Some(self.account(&plan, backend).await)
            };
            routes.push((route.path.pattern.clone(), budget));
        }
        Budgets { account, routes }
    }

    async fn account(&mut self, plan: &BudgetPlan, backend: &Backend) -> Arc<AccountBudget> {
        let budget = match self.by_key.get(&plan.key) {
            Some(budget) => budget.clone(),
            None => {
                Budget::start(
                    &plan.terms,
                    backend.ledger(plan.key.clone(), plan.former_keys.clone()),
                )
                .await
            }
        };
        budget.set_terms(&plan.terms);
        self.by_key.insert(plan.key.clone(), budget.clone());
        let account = self
            .by_account
            .entry(plan.account.clone())
            .or_insert_with(|| AccountBudget::new(budget.clone()));
        account.move_to(budget);
        account.clone()
    }

    /// Saves and stops the budgets that no upstream spends from any more.
    pub async fn prune(&mut self) {
        self.by_account
            .retain(|_, account| Arc::strong_count(account) > 1);
        let is_used = |budget: &Arc<Budget>| {
            self.by_account
                .values()
                .any(|account| Arc::ptr_eq(&account.current(), budget))
        };
        let unused: Vec<_> = self
            .by_key
            .extract_if(|_, budget| !is_used(budget))
            .collect();
        join_all(unused.iter().map(|(_, budget)| budget.close())).await;
    }

    pub async fn close(&self) {
        join_all(self.by_key.values().map(|budget| budget.close())).await;
    }
}

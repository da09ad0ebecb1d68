//! Builds a config's stacks, and holds what must last from one config to the next.
//!
//! A reload *retires* the stacks of the old config. Requests that began under that config go on using
//! them, and the new stacks take over their state. A retired stack is dropped when its last user has ended.
//! Only then is its session logged out, and only if no other stack has the same login.

use super::backend::Backend;
use super::budget_plan::BudgetPlan;
use super::budgets::BudgetRegistry;
use super::checked_upstream::CheckedUpstream;
use super::stack::{Resources, StackBuilder};
use crate::digest::name_of;
use crate::session::{Lockouts, LoginIdentity, SecretGates, SessionKeys};
use crate::snapshot::{Snapshot, Stack};
use futures_util::future::join_all;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

#[derive(Default)]
pub struct Assembly {
    budgets: BudgetRegistry,
    lockouts: Lockouts,
    /// Oldest first.
    retired: Vec<Arc<Stack>>,
}

impl Assembly {
    pub fn retire(&mut self, snapshot: &Snapshot) {
        self.retired.extend(snapshot.stacks().cloned());
    }

    /// One stack for each of `upstreams`, whose budgets are `plans` in the same order.
    pub async fn build(
        &mut self,
        upstreams: Vec<CheckedUpstream>,
        plans: &[BudgetPlan],
        resources: &Resources,
    ) -> Vec<Arc<Stack>> {
        let backend = &resources.backend;
        let logins = self.logins(&upstreams, backend);
        let mut built = Vec::new();
        let mut identities = HashSet::new();
        for ((checked, plan), (keys, gates)) in upstreams.into_iter().zip(plans).zip(logins) {
            let main = main_stack(&checked, &built);
            let is_first = identities.insert(checked.identity.clone());
            let builder = StackBuilder {
                account: account_name(&checked, main, is_first),
                budgets: self.budgets.provide(plan, &checked.config, backend).await,
                checked,
                main,
                built: &built,
                retired: &self.retired,
                resources,
            };
            let stack = builder.build(keys, gates).await;
            built.push(Arc::new(stack));
        }
        built
    }

    /// For each upstream: where its session is stored, and the gates of its secrets.
    fn logins(
        &mut self,
        upstreams: &[CheckedUpstream],
        backend: &Backend,
    ) -> Vec<(SessionKeys, SecretGates)> {
        let tenants: Vec<LoginIdentity> = upstreams
            .iter()
            .map(|upstream| LoginIdentity {
                name: &upstream.label,
                identity: &upstream.identity,
                plan: &upstream.auth,
            })
            .collect();
        let keys = SessionKeys::of_all(&tenants);
        let devices: Vec<_> = tenants
            .iter()
            .zip(&keys)
            .map(|(tenant, keys)| (tenant.plan, keys.login.as_str()))
            .collect();
        let gates = self
            .lockouts
            .gates(&devices, &backend.store(), backend.is_fleet());
        keys.into_iter().zip(gates).collect()
    }

    /// Logs out of the sessions, and saves the budgets, that no upstream has any more.
    pub async fn prune(&mut self, current: &Snapshot) {
        while let Some(at) = self.retired.iter().position(|old| !is_in_use(old)) {
            let old = self.retired.remove(at);
            let mut others = current.stacks().chain(&self.retired);
            let is_shared = others.any(|other| other.session.key() == old.session.key());
            tracing::debug!(
                upstream = old.label,
                session_goes_on = is_shared,
                "the last user of an earlier config's stack has ended"
            );
            if !is_shared {
                old.session.close().await;
            }
        }
        self.budgets.prune().await;
    }

    /// Ends the sessions that are this process's alone, and saves the exact budgets.
    pub async fn stop(&self, current: &Snapshot) {
        let all = self.retired.iter().chain(current.stacks());
        let latest: HashMap<_, _> = all
            .map(|upstream| (upstream.session.key(), &upstream.session))
            .collect();
        join_all(latest.values().map(|session| session.stop())).await;
        self.budgets.close().await;
    }
}

/// For a caller's own account: the stack of the upstream's account, which is built before it.
fn main_stack<'a>(checked: &CheckedUpstream, built: &'a [Arc<Stack>]) -> Option<&'a Arc<Stack>> {
    checked.owner.as_ref()?;
    built.iter().find(|stack| stack.label == checked.name)
}

/// See [`Stack::account`]. `is_first` says that no earlier upstream has the same URL and account.
fn account_name(checked: &CheckedUpstream, main: Option<&Arc<Stack>>, is_first: bool) -> String {
    if let Some(main) = main {
        // A caller's cached replies are judged by the main stack's record of writes, and by no other.
        name_of([&*checked.identity, &checked.label, &main.account])
    } else if is_first {
        checked.identity.clone()
    } else {
        name_of([&*checked.identity, &checked.name])
    }
}

/// Whether anything but the retired list still uses a stack: a request, a stream, a refresh or a login.
fn is_in_use(upstream: &Arc<Stack>) -> bool {
    Arc::strong_count(upstream) > 1 || upstream.lists.is_in_use() || upstream.session.is_busy()
}

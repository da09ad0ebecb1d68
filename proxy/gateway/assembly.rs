//! Stacks each upstream's stages, and carries their state from one config to the next.
//!
//! A caller's own account is one more stack. It shares three things with the upstream's *main* stack:
//! the record of what writes have outdated, the kept lists, and the spelling of header names.

use super::backend::Backend;
use super::budget_plan::BudgetPlan;
use super::budgets::BudgetRegistry;
use super::checked_upstream::CheckedUpstream;
use crate::budget::{Budgets, Dispatcher};
use crate::cache::{self, Cache, Entries};
use crate::callers::Users;
use crate::config::{AuthKind, Secret};
use crate::digest::name_of;
use crate::lists::{self, Lists, PassStore, Slots};
use crate::message::Memory;
use crate::session::{self, Gates, Lockouts, Session, SessionKeys, Speller, Tenant, legacy_key};
use crate::snapshot::{Snapshot, Upstream};
use crate::telemetry::Meters;
use futures_util::future::join_all;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

/// What all upstreams use together.
pub struct Resources {
    pub backend: Backend,
    pub memory: Arc<Memory>,
    pub entries: Entries,
    pub slots: Arc<Slots>,
    pub passes: Arc<dyn PassStore>,
}

/// What outlives a snapshot. All of it is pruned as soon as the last request that uses them ends.
#[derive(Default)]
pub struct Assembly {
    budgets: BudgetRegistry,
    lockouts: Lockouts,
    retired: Vec<Arc<Upstream>>,
}

impl Assembly {
    pub fn retire(&mut self, snapshot: &Snapshot) {
        self.retired.extend(snapshot.stacks().cloned());
    }

    pub async fn build(
        &mut self,
        checked: Vec<CheckedUpstream>,
        plans: &[BudgetPlan],
        resources: &Resources,
    ) -> Vec<Arc<Upstream>> {
        let mut upstreams = Vec::new();
        let mut accounts = HashSet::new();
        let logins = self.logins(&checked, &resources.backend);
        for ((checked, plan), login) in checked.into_iter().zip(plans).zip(logins) {
            let is_first = accounts.insert(checked.identity.clone());
            let account = if let Some(main) = main_of(&checked, &upstreams) {
                // Its cached replies are judged by the main stack's record of writes, and by no other.
                name_of([&*checked.identity, &checked.label, &main.account])
            } else if is_first {
                checked.identity.clone()
            } else {
                name_of([&*checked.identity, &checked.name])
            };
            let budgets = self
                .budgets
                .provide(plan, &checked.config, &resources.backend)
                .await;
            let upstream = self
                .stack(checked, account, login, budgets, &upstreams, resources)
                .await;
            upstreams.push(Arc::new(upstream));
        }
        upstreams
    }

    /// For each upstream: where its session is stored, and the gates of its secrets.
    fn logins(
        &mut self,
        upstreams: &[CheckedUpstream],
        backend: &Backend,
    ) -> Vec<(SessionKeys, Gates)> {
        let tenants: Vec<Tenant> = upstreams
            .iter()
            .map(|upstream| Tenant {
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
            .gates(&devices, &backend.store(), backend.tokens().is_shared());
        keys.into_iter().zip(gates).collect()
    }

    /// Takes over the session and cache of a retired upstream that they still fit.
    async fn stack(
        &self,
        checked: CheckedUpstream,
        account: String,
        (keys, gates): (SessionKeys, Gates),
        budgets: Budgets,
        built: &[Arc<Upstream>],
        resources: &Resources,
    ) -> Upstream {
        let main = main_of(&checked, built);
        let CheckedUpstream {
            name,
            owner,
            label,
            config,
            auth,
            transport,
            login_transport,
            headers,
            key_headers,
            lists: tables,
            has_transparent_caller,
            ..
        } = checked;
        let Resources {
            backend,
            memory,
            entries,
            slots,
            passes,
        } = resources;
        let same_name = self.retired.iter().find(|old| old.label == label);
        let meters = same_name.map_or_else(|| Meters::new(&label), |old| old.meters.clone());
        let same_login = built
            .iter()
            .chain(&self.retired)
            .find(|other| other.session.key() == keys.login);
        let account_key = legacy_key(&account, &auth);
        let same_account = self
            .retired
            .iter()
            .find(|old| legacy_key(&old.account, &old.auth) == account_key);
        let origin = transport.origin().clone();
        let client_certificate = transport.dialer.client_certificate().map(str::to_owned);
        let overridden_headers = headers.keys().chain([&auth.header]).cloned().collect();

        let speller = match main {
            Some(main) => main.session.speller().cloned(),
            None => has_transparent_caller.then(|| Speller::new(&origin, backend.store())),
        };
        let dispatcher = |transport| Dispatcher::new(budgets.clone(), transport, meters.clone());
        let session = Session::new(
            &config,
            session::Parts {
                plan: auth.clone(),
                headers: headers.clone(),
                base: origin.base.clone(),
                dispatcher: dispatcher(transport.clone()),
                login_dispatcher: dispatcher(login_transport),
                meters: meters.clone(),
                memory: memory.clone(),
                speller,
                tokens: backend.tokens(),
                keys,
                gates,
                state: same_login
                    .map(|old| old.session.state())
                    .unwrap_or_default(),
            },
        );
        // Cached replies belong to the login too. The account's key names it only if its record says so.
        let record_key = session.load().await;
        let is_named_by_account = !auth.logs_in() || record_key.as_ref() == Some(&account_key);
        let login = (!is_named_by_account).then(|| session.key());
        // Where a header is the whole credential, a new one may be somebody else's.
        let secrets = auth
            .secrets
            .iter()
            .map(Secret::expose)
            .filter(|_| auth.kind == AuthKind::Header);
        let set_headers = config
            .headers
            .iter()
            .flat_map(|(name, value)| [&**name, value]);
        let namespace = name_of(
            [&*account_key, &name]
                .into_iter()
                .chain(secrets)
                .chain(set_headers)
                .chain(client_certificate.as_deref())
                .chain(login),
        );
        // Two stores of one account's invalidations would not hear of each other's writes.
        let same_writes = main.or_else(|| self.retired.iter().find(|old| old.account == account));
        let new_state = || {
            let writes = same_writes.map(|old| old.cache.writes.clone());
            cache::State::new(
                writes.unwrap_or_else(|| backend.invalidations(format!("writes-{account}"))),
            )
        };
        let cache = Cache::new(
            &config,
            cache::Parts {
                session: session.clone(),
                namespace,
                key_headers,
                overridden_headers,
                authorized: auth.kind != AuthKind::None || client_certificate.is_some(),
                origin: origin.clone(),
                meters: meters.clone(),
                entries: entries.clone(),
                budget: budgets.account.clone(),
                shared: backend.shared_cache(),
                state: same_account.map_or_else(new_state, |old| old.cache.state()),
            },
        );
        let lists = Lists::new(
            &config,
            lists::Parts {
                cache: cache.clone(),
                tables,
                session: session.clone(),
                meters: meters.clone(),
                memory: memory.clone(),
                slots: slots.clone(),
                passes: passes.clone(),
                store: backend.store(),
                archive: config.cache.persist.then(|| backend.archive()),
                main: main.map(|main| main.lists.clone()),
            },
        );
        let mut users = None;
        if let Some(sign_in) = &auth.sign_in {
            let earlier = self
                .retired
                .iter()
                .rev()
                .filter_map(|old| old.users.as_ref());
            let is_fleet = backend.tokens().is_shared();
            users = Some(Users::load(&name, sign_in, backend.store(), is_fleet, earlier).await);
        }
        Upstream {
            name,
            owner,
            label,
            account,
            config,
            origin,
            headers,
            auth,
            users,
            meters,
            lists,
            cache,
            session,
            budget: budgets.account,
            transport,
        }
    }

    /// Logs out of the sessions, and saves the budgets, that no upstream has any more.
    pub async fn prune(&mut self, current: &Snapshot) {
        while let Some(at) = self.retired.iter().position(|old| !is_in_use(old)) {
            let old = self.retired.remove(at);
            let others = || current.stacks().chain(&self.retired);
            if !others().any(|other| other.session.key() == old.session.key()) {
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
fn main_of<'a>(checked: &CheckedUpstream, built: &'a [Arc<Upstream>]) -> Option<&'a Arc<Upstream>> {
    checked.owner.as_ref()?;
    built.iter().find(|stack| stack.label == checked.name)
}

/// Whether anything but the retired list still uses it: a request, a stream, a refresh or a login.
fn is_in_use(upstream: &Arc<Upstream>) -> bool {
    Arc::strong_count(upstream) > 1 || upstream.lists.is_in_use() || upstream.session.is_busy()
}

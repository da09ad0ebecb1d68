//! Builds one account's stack of stages, from the bottom up.
//!
//! Each stage takes over the state of a retired stack that it still fits, so that a reload costs no login
//! and no cached reply:
//!
//! | State | Comes from the stack with the same |
//! |---|---|
//! | Meters | Label |
//! | Token | Login |
//! | Fetches in flight | Account and scope |
//! | Record of writes | Account |
//! | Keys that seal users' tokens | Application at the vendor |
//!
//! A caller's own account is one more stack. It shares three things with the upstream's *main* stack:
//! the record of what writes have outdated, the kept lists, and the spelling of header names.

use super::backend::Backend;
use super::checked_upstream::CheckedUpstream;
use super::compat;
use crate::budget::{Budgets, Dispatcher};
use crate::cache::{self, Cache, Entries};
use crate::callers::Users;
use crate::config::{AuthKind, Secret};
use crate::digest::name_of;
use crate::lists::{self, Lists, PassStore, Slots};
use crate::message::Memory;
use crate::session::{self, SecretGates, Session, SessionKeys, Speller};
use crate::snapshot::Stack;
use crate::telemetry::Meters;
use std::sync::Arc;

/// What all stacks use together, for as long as the process runs.
pub struct Resources {
    pub backend: Backend,
    pub memory: Arc<Memory>,
    pub entries: Entries,
    pub slots: Arc<Slots>,
    pub passes: Arc<dyn PassStore>,
}

pub struct StackBuilder<'a> {
    pub checked: CheckedUpstream,
    /// Becomes [`Stack::account`].
    pub account: String,
    pub budgets: Budgets,
    /// For a caller's own account: the upstream's main stack.
    pub main: Option<&'a Arc<Stack>>,
    /// The stacks of the new config that have been built so far.
    pub built: &'a [Arc<Stack>],
    /// The stacks of earlier configs, oldest first.
    pub retired: &'a [Arc<Stack>],
    pub resources: &'a Resources,
}

impl StackBuilder<'_> {
    pub async fn build(mut self, keys: SessionKeys, gates: SecretGates) -> Stack {
        let meters = self.meters();
        let session = self.session(keys, gates, &meters);
        let stored_under = session.load().await;
        let namespace = self.cache_namespace(&session, stored_under.as_deref());
        let cache = self.cache(namespace, &session, &meters);
        let lists = self.lists(&cache, &session, &meters);
        let users = self.users().await;
        let checked = self.checked;
        Stack {
            name: checked.name,
            owner: checked.owner,
            label: checked.label,
            account: self.account,
            config: checked.config,
            origin: checked.transport.origin().clone(),
            headers: checked.headers,
            auth: checked.auth,
            users,
            meters,
            lists,
            cache,
            session,
            budget: self.budgets.account,
            transport: checked.transport,
        }
    }

    fn meters(&self) -> Arc<Meters> {
        let label = &self.checked.label;
        match self.retired.iter().find(|old| old.label == *label) {
            Some(old) => old.meters.clone(),
            None => Meters::new(label),
        }
    }

    fn session(&self, keys: SessionKeys, gates: SecretGates, meters: &Arc<Meters>) -> Arc<Session> {
        let checked = &self.checked;
        let mut others = self.built.iter().chain(self.retired);
        let same_login = others.find(|other| other.session.key() == keys.login);
        let state = same_login.map(|other| other.session.state());
        let speller = self.speller();
        let dispatcher =
            |transport| Dispatcher::new(self.budgets.clone(), transport, meters.clone());
        let parts = session::SessionParts {
            plan: checked.auth.clone(),
            headers: checked.headers.clone(),
            base: checked.transport.origin().base.clone(),
            dispatcher: dispatcher(checked.transport.clone()),
            login_dispatcher: dispatcher(checked.login_transport.clone()),
            meters: meters.clone(),
            memory: self.resources.memory.clone(),
            speller,
            tokens: self.resources.backend.tokens(),
            keys,
            gates,
            state: state.unwrap_or_default(),
        };
        Session::new(&checked.config, parts)
    }

    /// The spelling of header names is learnt only if a `transparent` caller has a rule for the upstream.
    fn speller(&self) -> Option<Arc<Speller>> {
        if let Some(main) = self.main {
            return main.session.speller().cloned();
        }
        if !self.checked.has_transparent_caller {
            return None;
        }
        let origin = self.checked.transport.origin();
        Some(Speller::new(origin, self.resources.backend.store()))
    }

    /// Stands for all that makes the vendor answer this stack differently from another. When any of it
    /// changes, the cache starts empty. When it is changed back, the replies that are still valid return.
    fn cache_namespace(&self, session: &Session, stored_under: Option<&str>) -> String {
        let checked = &self.checked;
        let plan = &checked.auth;
        let account_key = compat::account_key(&self.account, plan);
        let mut parts = vec![&*account_key, &checked.name];
        // Where a header is the whole credential, a new secret may be somebody else's.
        if plan.kind == AuthKind::Header {
            parts.extend(plan.secrets.iter().map(Secret::expose));
        }
        for (name, value) in &checked.config.headers {
            parts.extend([&**name, value]);
        }
        parts.extend(checked.transport.dialer.client_certificate());
        parts.extend(compat::login_key(&account_key, plan, session, stored_under));
        name_of(parts)
    }

    fn cache_state(&self) -> cache::CacheState {
        let account_key = compat::account_key(&self.account, &self.checked.auth);
        let has_same_key =
            |old: &&Arc<Stack>| compat::account_key(&old.account, &old.auth) == account_key;
        if let Some(old) = self.retired.iter().find(has_same_key) {
            return old.cache.state();
        }
        // Two records of one account's writes would not hear of each other's entries.
        let same_account = self.retired.iter().find(|old| old.account == self.account);
        let backend = &self.resources.backend;
        let writes = match self.main.or(same_account) {
            Some(other) => other.cache.writes.clone(),
            None => backend.invalidations(format!("writes-{}", self.account)),
        };
        cache::CacheState::new(writes)
    }

    fn cache(
        &mut self,
        namespace: String,
        session: &Arc<Session>,
        meters: &Arc<Meters>,
    ) -> Arc<Cache> {
        let key_headers = std::mem::take(&mut self.checked.key_headers);
        let checked = &self.checked;
        let overridden_headers = checked.headers.keys().chain([&checked.auth.header]);
        let has_certificate = checked.transport.dialer.client_certificate().is_some();
        let parts = cache::CacheParts {
            session: session.clone(),
            namespace,
            key_headers,
            overridden_headers: overridden_headers.cloned().collect(),
            authorized: checked.auth.kind != AuthKind::None || has_certificate,
            origin: checked.transport.origin().clone(),
            meters: meters.clone(),
            entries: self.resources.entries.clone(),
            budget: self.budgets.account.clone(),
            shared: self.resources.backend.shared_cache(),
            state: self.cache_state(),
        };
        Cache::new(&checked.config, parts)
    }

    fn lists(
        &self,
        cache: &Arc<Cache>,
        session: &Arc<Session>,
        meters: &Arc<Meters>,
    ) -> Arc<Lists> {
        let config = &self.checked.config;
        let resources = self.resources;
        let archive = if config.cache.persist {
            Some(resources.backend.archive())
        } else {
            None
        };
        let parts = lists::ListsParts {
            cache: cache.clone(),
            tables: self.checked.lists.clone(),
            session: session.clone(),
            meters: meters.clone(),
            memory: resources.memory.clone(),
            slots: resources.slots.clone(),
            passes: resources.passes.clone(),
            store: resources.backend.store(),
            archive,
            main: self.main.map(|main| main.lists.clone()),
        };
        Lists::new(config, parts)
    }

    /// `None` without `auth.sign_in`.
    async fn users(&self) -> Option<Users> {
        let sign_in = self.checked.auth.sign_in.as_ref()?;
        let backend = &self.resources.backend;
        let newest_first = self.retired.iter().rev();
        let earlier = newest_first.filter_map(|old| old.users.as_ref());
        let name = &self.checked.name;
        Some(Users::load(name, sign_in, backend.store(), backend.is_fleet(), earlier).await)
    }
}

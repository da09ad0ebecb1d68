//! One upstream's stages, stacked: cache, lists, session, budget, transport.

use super::checked::CheckedUpstream;
use crate::budget::{Budget, Dispatcher};
use crate::cache::{Cache, Entries, Writes};
use crate::config::{self, AuthKind, Secret};
use crate::digest::name_of;
use crate::lists::{Lists, Memos};
use crate::message::Memory;
use crate::session::{Parts, Session};
use crate::store::Store;
use crate::telemetry::Meters;
use std::sync::Arc;

pub struct Upstream {
    pub name: String,
    /// Stands for the URL and the account, and for the name too where several upstreams share those.
    pub account: String,
    pub config: config::Upstream,
    pub cache: Arc<Cache>,
    pub session: Arc<Session>,
    pub meters: Arc<Meters>,
}

/// What all upstreams use together.
pub struct Resources {
    pub store: Arc<dyn Store>,
    pub memory: Arc<Memory>,
    pub entries: Entries,
    pub memos: Memos,
}

impl Upstream {
    /// Takes over the session and cache of whichever of `earlier` they still fit.
    pub fn new(
        plan: CheckedUpstream,
        account: String,
        budget: Arc<Budget>,
        resources: &Resources,
        earlier: &[Arc<Upstream>],
    ) -> Upstream {
        let CheckedUpstream { name, config, plan, transport, login_transport, headers, key_headers, .. } = plan;
        let Resources { store, memory, entries, memos } = resources;
        let scope = plan.auth.scope.as_deref().unwrap_or_default();
        let key = format!("session-{}", name_of([&*account, scope, if plan.logs_in() { "login" } else { "" }]));
        // Where a header is the whole credential, a new one may be somebody else's.
        let secrets = plan.secrets.iter().map(Secret::expose).filter(|_| plan.kind == AuthKind::Header);
        let namespace = name_of(
            [&*key, &name]
                .into_iter()
                .chain(secrets)
                .chain(config.headers.iter().flat_map(|(name, value)| [&**name, value])),
        );
        let meters =
            earlier.iter().find(|old| old.name == name).map_or_else(|| Meters::new(&name), |old| old.meters.clone());
        let same = earlier.iter().find(|old| old.session.key == key);
        let writes_key = format!("writes-{account}");
        let writes = same.map_or_else(|| Writes::new(writes_key, store.clone()), |old| old.cache.writes.clone());
        let flights = same.map(|old| old.cache.flights.clone()).unwrap_or_default();
        let state = same.map(|old| old.session.state.clone()).unwrap_or_default();

        let dispatcher = Dispatcher { budget, transport, terms: Arc::new(config.budget.clone()), meters: meters.clone() };
        let login_dispatcher = Dispatcher { transport: login_transport, ..dispatcher.clone() };
        let authorized = plan.kind != AuthKind::None;
        let session =
            Session::new(Parts { plan, headers, dispatcher, login_dispatcher, key, state }, &config, store.clone(), memory.clone());
        let lists = Arc::new(Lists { config: config.lists.clone(), session: session.clone(), memos: memos.clone() });
        let (max_entry, entries, store) = (config.cache.max_entry.0, entries.clone(), store.clone());
        let cache =
            Arc::new(Cache { namespace, key_headers, max_entry, authorized, entries, flights, writes, store, lists });
        Upstream { name, account, config, cache, session, meters }
    }

    /// Whether anything but the retired list still uses it: a request, a stream, a refresh or a login.
    pub fn is_in_use(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > 1
            || Arc::strong_count(&self.cache) > 1
            || Arc::strong_count(&self.cache.lists) > 1
            || self.session.is_busy()
    }
}

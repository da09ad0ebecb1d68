//! Assembles the stages from a config, and carries their state through reloads and shutdown.

mod checked;
mod reload;
mod upstream;

pub use checked::{CheckedConfig, CheckedUpstream};
pub use reload::Reloads;
pub use upstream::Upstream;

use crate::budget::Budget;
use crate::cache::Entries;
use crate::callers::Callers;
use crate::clock::{self, Moment, SECOND};
use crate::config::{Config, Files};
use crate::digest::name_of;
use crate::lists::Memos;
use crate::message::Memory;
use crate::store::{Disk, Store, StoreError};
use arc_swap::ArcSwap;
use futures_util::future::join_all;
use indexmap::IndexMap;
use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use tokio_rustls::TlsAcceptor;
use upstream::Resources;

pub struct Gateway {
    pub snapshot: ArcSwap<Snapshot>,
    pub resources: Resources,
    pub started: Moment,
    pub reloads: Reloads,
    retained: tokio::sync::Mutex<Retained>,
}

/// One config in force. A request keeps the snapshot that it began with.
pub struct Snapshot {
    pub config: Config,
    pub upstreams: IndexMap<String, Arc<Upstream>, foldhash::fast::RandomState>,
    pub callers: Callers,
    pub acceptors: Vec<Option<TlsAcceptor>>,
}

/// What outlives a snapshot. Both are pruned as soon as the last request that uses them ends.
#[derive(Default)]
struct Retained {
    budgets: HashMap<String, Arc<Budget>>,
    retired: Vec<Arc<Upstream>>,
}

impl Gateway {
    pub async fn start(mut checked: CheckedConfig, path: PathBuf, files: Files) -> Result<Arc<Gateway>, StoreError> {
        let store: Arc<dyn Store> = match checked.redis.take().map(Arc::new) {
            Some(redis) => {
                redis.start().await;
                redis
            }
            None => Arc::new(Disk::open(&checked.state_dir)?),
        };
        let server = &checked.config.server;
        let (memory, entries) = (Memory::new(server.max_buffered.0), Entries::new(server.cache_size.0));
        let (resources, mut retained) =
            (Resources { store, memory, entries, memos: Memos::new(server.max_buffered.0) }, Retained::default());
        let snapshot = ArcSwap::from_pointee(retained.assemble(checked, &resources).await);
        Ok(Arc::new(Gateway {
            snapshot,
            resources,
            started: clock::now(),
            reloads: Reloads::new(path, files),
            retained: retained.into(),
        }))
    }

    async fn install(&self, checked: CheckedConfig) {
        let mut retained = self.retained.lock().await;
        retained.retired.extend(self.snapshot.load().upstreams.values().cloned());
        self.resources.memory.set_limit(checked.config.server.max_buffered.0);
        self.snapshot.store(Arc::new(retained.assemble(checked, &self.resources).await));
    }

    /// Housekeeping, for as long as the gateway runs.
    pub async fn maintain(&self) {
        loop {
            tokio::time::sleep(SECOND / 2).await;
            let snapshot = self.snapshot.load_full();
            self.resources.entries.tidy();
            self.resources.memos.tidy();
            self.resources.store.settle().await;
            for upstream in snapshot.upstreams.values() {
                upstream.session.dispatcher.transport.tidy();
                upstream.session.login_dispatcher.transport.tidy();
                if self.resources.store.fleet().is_some() {
                    upstream.session.sync().await;
                    upstream.cache.writes.settle().await;
                }
            }
            self.retained.lock().await.prune(&self.snapshot.load()).await;
        }
    }

    /// Logs out and saves the exact budgets. A replica leaves the session to the others.
    pub async fn stop(&self) {
        let (retained, snapshot) = (self.retained.lock().await, self.snapshot.load_full());
        if self.resources.store.fleet().is_none() {
            let latest = retained
                .retired
                .iter()
                .chain(snapshot.upstreams.values())
                .map(|upstream| (&upstream.session.key, &upstream.session));
            join_all(latest.collect::<HashMap<_, _>>().values().map(|session| session.close())).await;
        }
        join_all(retained.budgets.values().map(|budget| budget.close())).await;
        self.resources.store.settle().await;
    }
}

impl Retained {
    async fn assemble(&mut self, checked: CheckedConfig, resources: &Resources) -> Snapshot {
        for warning in &checked.warnings {
            tracing::warn!("{warning}");
        }
        let mut upstreams = IndexMap::default();
        let mut accounts = HashSet::new();
        for plan in checked.upstreams {
            // Budget and session go by the account and not by the upstream's name, so that renaming loses neither.
            let account = if accounts.insert(plan.identity.clone()) {
                plan.identity.clone()
            } else {
                name_of([&*plan.identity, &plan.name])
            };
            let key = plan.config.budget.name.as_ref().map_or(account.clone(), |name| name_of(["named", name]));
            let budget = self.budget(format!("budget-{key}"), &plan, resources).await;
            for old in self.retired.iter().filter(|old| old.account == account) {
                budget.take_over(&old.session.dispatcher.budget);
            }
            let upstream = Upstream::new(plan, account, budget, resources, &self.retired);
            upstream.session.sync().await;
            upstreams.insert(upstream.name.clone(), Arc::new(upstream));
        }
        Snapshot { config: checked.config, upstreams, callers: checked.callers, acceptors: checked.acceptors }
    }

    async fn budget(&mut self, key: String, plan: &CheckedUpstream, resources: &Resources) -> Arc<Budget> {
        if let Some(budget) = self.budgets.get(&key) {
            budget.set_terms(&plan.config.budget);
            return budget.clone();
        }
        let budget = Budget::open(key.clone(), &plan.config.budget, resources.store.clone());
        budget.start().await;
        self.budgets.entry(key).or_insert(budget).clone()
    }

    /// Logs out of the sessions, and saves the budgets, that no upstream has any more.
    async fn prune(&mut self, current: &Snapshot) {
        while let Some(at) = self.retired.iter().position(|old| !old.is_in_use()) {
            let old = self.retired.remove(at);
            let others = || current.upstreams.values().chain(&self.retired).map(|upstream| &upstream.session);
            if !others().any(|session| session.key == old.session.key) {
                old.session.close().await;
            }
            let budget = &old.session.dispatcher.budget;
            if !others().any(|session| Arc::ptr_eq(&session.dispatcher.budget, budget)) {
                budget.close().await;
                self.budgets.retain(|_, other| !Arc::ptr_eq(other, budget));
            }
        }
    }
}

//! Builds everything from a config, and sees it through reloads and shutdown.
//!
//! # Terms
//!
//! - A *checked* config has passed every test that can fail. Building from it fails only if the store cannot
//!   be opened, which happens once, at start-up.
//! - A *stack* is the stages for one account at one upstream, from `lists` down to `transport`.
//! - A *snapshot* is one config in force, with its stacks.
//! - The *backend* is where the stages keep what they share: the state folder, or Redis.
//!
//! # Invariants
//!
//! - A bad config changes nothing, and the old snapshot goes on serving.
//! - A request finishes under the snapshot that it began with. Only new rate limits apply to it at once.
//! - Spent budget, tokens and cached replies belong to an account, and last through any reload that leaves
//!   the account the same. A new name for the upstream empties only the cache.
//!
//! # Files
//!
//! | File | Job |
//! |---|---|
//! | `checked*.rs` | Check a config, and prepare all that its stages are built from |
//! | `budget_plan.rs`, `budgets.rs` | Decide which upstreams share a budget, and hold the running budgets |
//! | `backend.rs` | Chooses one node or a fleet |
//! | `assembly.rs`, `stack.rs` | Build all stacks and retire the old ones; build one stack |
//! | `reload.rs`, `revision.rs` | Read the config again, and say what has changed |
//! | `readiness.rs` | Says whether a replica may take traffic |
//! | `compat.rs` | Keeps the names under which release 0.1 cached replies |

mod assembly;
mod backend;
mod budget_plan;
mod budgets;
mod checked;
mod checked_accounts;
mod checked_upstream;
mod compat;
mod readiness;
mod reload;
mod revision;
mod stack;

pub use checked::CheckedConfig;
pub use readiness::try_reading;

use crate::admin::{Admin, GatewayControl, ProcessStatus, Reloaded};
use crate::cache::Entries;
use crate::clock::{self, Moment, SECOND};
use crate::config::Files;
use crate::handler::{Activity, Port, Role};
use crate::lists::Slots;
use crate::message::Memory;
use crate::pipeline::Pipeline;
use crate::server::{self, Server};
use crate::snapshot::{ByName, Snapshot};
use crate::store::StoreError;
use crate::telemetry::level;
use arc_swap::ArcSwap;
use assembly::Assembly;
use backend::Backend;
use readiness::Readiness;
use reload::Reloads;
use stack::Resources;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

pub struct Gateway {
    snapshot: Arc<ArcSwap<Snapshot>>,
    server_settings: Arc<ArcSwap<server::Settings>>,
    activity: Arc<Activity>,
    resources: Resources,
    assembly: tokio::sync::Mutex<Assembly>,
    reloads: Reloads,
    readiness: Readiness,
    started: Moment,
}

impl Gateway {
    /// Opens the store and builds the first snapshot. It binds no port and calls no vendor.
    pub async fn start(
        mut checked: CheckedConfig,
        path: PathBuf,
        files: Files,
    ) -> Result<Arc<Gateway>, StoreError> {
        let reloads = Reloads::new(path, files, &checked.config);
        let readiness = Readiness::new(&checked);
        let server = &checked.config.server;
        let backend = Backend::open(
            checked.redis.take(),
            &checked.state_dir,
            server.lists_on_disk.0,
        )
        .await?;
        readiness.try_store(&*backend.store()).await;
        let resources = Resources {
            passes: backend.passes(),
            backend,
            memory: Memory::new(server.max_buffered.0),
            entries: Entries::new(server.cache_size.0),
            slots: Slots::new(server.max_buffered.0),
        };
        let mut assembly = Assembly::default();
        let (snapshot, settings) = assemble(checked, &mut assembly, &resources).await;
        Ok(Arc::new(Gateway {
            snapshot: Arc::new(ArcSwap::from_pointee(snapshot)),
            server_settings: Arc::new(ArcSwap::from_pointee(settings)),
            activity: Arc::default(),
            resources,
            assembly: assembly.into(),
            reloads,
            readiness,
            started: clock::now(),
        }))
    }

    /// Binds every port before serving any.
    pub fn listen(self: &Arc<Self>) -> Result<(Server, Vec<Port>), String> {
        let listeners = server::bind(&self.snapshot.load().config)?;
        let ports = listeners.iter().map(|listener| listener.port).collect();
        let memory = &self.resources.memory;
        let server = Server::new(
            self.server_settings.clone(),
            memory.clone(),
            self.activity.clone(),
        )?;
        let pipeline = Arc::new(self.pipeline());
        for listener in listeners {
            match listener.port.role {
                Role::Admin => server.serve(listener, Arc::new(Admin(self.clone()))),
                Role::Main | Role::Only(_) => server.serve(listener, pipeline.clone()),
            }
        }
        Ok((server, ports))
    }

    pub fn pipeline(&self) -> Pipeline {
        Pipeline::new(self.snapshot.clone(), self.resources.memory.clone())
    }

    /// Puts the config's files in force as they are now, without dropping a request.
    ///
    /// A reload that ops `asked` for also retries refused logins. One that a changed file started does not.
    pub async fn reload_config(&self, asked: bool) -> Result<Reloaded, String> {
        let (reload, checked) = self.reloads.begin(&self.snapshot).await?;
        self.install(checked).await;
        if asked {
            for upstream in self.snapshot.load_full().stacks() {
                upstream.session.retry_now().await;
            }
        }
        Ok(reload.finish())
    }

    /// Reloads whenever a file of the config changes, for as long as the gateway runs.
    pub async fn watch(&self) {
        self.reloads.watch(|| self.reload_config(false)).await;
    }

    async fn install(&self, checked: CheckedConfig) {
        let mut assembly = self.assembly.lock().await;
        assembly.retire(&self.snapshot.load());
        level::configure(checked.config.server.log_level);
        self.resources
            .memory
            .set_limit(checked.config.server.max_buffered.0);
        let (snapshot, settings) = assemble(checked, &mut assembly, &self.resources).await;
        self.server_settings.store(Arc::new(settings));
        let old = self.snapshot.swap(Arc::new(snapshot));
        self.start_keeping();
        for upstream in old.upstreams.values() {
            upstream.lists.stop_keeping();
        }
    }

    /// Starts the timers of the kept lists. [`Gateway::start`] does not, since `check` and `explain` use it
    /// too, and must not read any list.
    pub fn start_keeping(&self) {
        for upstream in self.snapshot.load().upstreams.values() {
            upstream.lists.start_keeping();
        }
    }

    /// Housekeeping, for as long as the gateway runs.
    pub async fn maintain(&self) {
        self.start_keeping();
        loop {
            tokio::time::sleep(SECOND / 2).await;
            level::expire();
            self.readiness
                .try_store(&*self.resources.backend.store())
                .await;
            self.tidy().await;
        }
    }

    /// One round of housekeeping: frees what has expired, saves what is unsaved, and keeps sessions alive.
    pub async fn tidy(&self) {
        self.resources.entries.tidy();
        self.resources.slots.tidy();
        self.resources.backend.settle().await;
        for upstream in self.snapshot.load_full().stacks() {
            upstream.session.maintain().await;
            if let Some(users) = &upstream.users {
                users.maintain().await;
            }
            upstream.cache.writes.settle().await;
            upstream.lists.kept.warn_of_shortfall(&upstream.name);
        }
        let mut assembly = self.assembly.lock().await;
        assembly.prune(&self.snapshot.load_full()).await;
    }

    /// Logs out and saves the exact state. It is called after the server has drained.
    pub async fn stop(&self) {
        for upstream in self.snapshot.load_full().upstreams.values() {
            upstream.lists.stop_keeping();
            upstream.cache.writes.settle().await;
        }
        let assembly = self.assembly.lock().await;
        assembly.stop(&self.snapshot.load_full()).await;
        drop(assembly);
        self.resources.backend.settle().await;
    }
}

/// Builds all that changes with the config: the snapshot, and the settings of the server.
async fn assemble(
    checked: CheckedConfig,
    assembly: &mut Assembly,
    resources: &Resources,
) -> (Snapshot, server::Settings) {
    let CheckedConfig {
        config,
        upstreams,
        budgets,
        callers,
        acceptors,
        warnings,
        ..
    } = checked;
    for warning in &warnings {
        tracing::warn!("{warning}");
    }
    let built = assembly.build(upstreams, &budgets, resources).await;
    let mut upstreams = ByName::default();
    let mut accounts: ByName<ByName<_>> = ByName::default();
    for stack in built {
        let name = stack.name.clone();
        match stack.owner.clone() {
            Some(caller) => accounts.entry(name).or_default().insert(caller, stack),
            None => upstreams.insert(name, stack),
        };
    }
    let settings = server::Settings {
        limits: config.server.clone(),
        room: server::Room::make(config.server.max_connections),
        acceptors,
    };
    let snapshot = Snapshot {
        config,
        upstreams,
        accounts,
        callers,
        warnings,
    };
    (snapshot, settings)
}

#[async_trait::async_trait]
impl GatewayControl for Gateway {
    fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    fn process_status(&self) -> ProcessStatus {
        let (cache_entries, cache_bytes) = self.resources.entries.size();
        ProcessStatus {
            uptime_seconds: clock::now().since(self.started).as_secs(),
            connections: self.activity.caller_connections.load(SeqCst),
            buffered_bytes: self.resources.memory.used(),
            cache_entries,
            cache_bytes,
            cache_limit_bytes: self.snapshot.load().config.server.cache_size.0,
            config: self.reloads.revision(),
            reload_error: self.reloads.failure(),
            needs_restart: self.reloads.needs_restart(),
            fleet: self.resources.backend.fleet_status(),
            not_ready: self.readiness.obstacle(),
            draining: self.activity.draining.load(SeqCst),
        }
    }

    async fn reload(&self) -> Result<Reloaded, String> {
        self.reload_config(true).await
    }
}

//! Reads a changed config, and records what came of it for the log and for `/status`.
//!
//! A reload may be started by the watcher of the files, by SIGHUP and by `POST /reload` at the same time. If
//! two overlapped, the one that read the older files could install its config last. So a reload holds one
//! lock from before it reads the files until its config is in force.

use super::CheckedConfig;
use super::revision::InForce;
use crate::admin::{Reloaded, Revision};
use crate::clock::SECOND;
use crate::config::{Config, Files};
use crate::offload;
use crate::snapshot::Snapshot;
use crate::telemetry::LastError;
use crate::telemetry::metrics::METRICS;
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use std::path::{Path, PathBuf};

pub struct Reloads {
    path: PathBuf,
    /// The files that the last attempt read, whether or not it succeeded. Locked during a reload.
    files: tokio::sync::Mutex<Files>,
    in_force: Mutex<InForce>,
    /// Why the last attempt failed, if it did.
    failure: Mutex<Option<LastError>>,
    /// The keys that were changed, but keep their running value.
    needs_restart: Mutex<Vec<&'static str>>,
}

/// A reload whose config has passed all checks. No other reload begins while this one exists.
pub struct Reload<'a> {
    reloads: &'a Reloads,
    _files: tokio::sync::MutexGuard<'a, Files>,
    changed: bool,
    needs_restart: Vec<&'static str>,
}

impl Reloads {
    pub fn new(path: PathBuf, files: Files, config: &Config) -> Reloads {
        Reloads {
            path,
            in_force: InForce::first(config, files.clone()).into(),
            files: files.into(),
            failure: Mutex::default(),
            needs_restart: Mutex::default(),
        }
    }

    pub fn revision(&self) -> Revision {
        self.in_force.lock().revision.clone()
    }

    pub fn failure(&self) -> Option<LastError> {
        self.failure.lock().clone()
    }

    pub fn needs_restart(&self) -> Vec<&'static str> {
        self.needs_restart.lock().clone()
    }

    /// Reads and checks the config. The caller installs it, and then calls [`Reload::finish`].
    pub async fn begin(
        &self,
        running: &ArcSwap<Snapshot>,
    ) -> Result<(Reload<'_>, CheckedConfig), String> {
        let mut watched = self.files.lock().await;
        let path = self.path.clone();
        let running = running.load_full();
        let env_file = watched.env_file().map(PathBuf::from);
        let loading = offload::spawn(move || {
            let mut files = Files::beside(&path);
            let checked = load(&path, env_file.as_deref(), &mut files, &running);
            (checked, files)
        });
        let (checked, files) = loading.await.map_err(|error| error.to_string())?;
        *watched = files;
        self.record_attempt(checked.as_ref().err());
        let checked = checked?;
        let changed = self
            .in_force
            .lock()
            .replace(&checked.config, watched.clone());
        let reload = Reload {
            reloads: self,
            _files: watched,
            changed,
            needs_restart: checked.needs_restart.clone(),
        };
        Ok((reload, checked))
    }

    fn record_attempt(&self, failure: Option<&String>) {
        let result = if failure.is_some() { "failed" } else { "ok" };
        METRICS.reloads.with_label_values(&[result]).inc();
        if let Some(error) = failure {
            tracing::error!(
                error,
                "the reload failed, so the old config goes on serving"
            );
        }
        *self.failure.lock() = failure.map(|error| LastError::now(error));
    }

    /// Calls `reload` when a file has changed and then stayed the same for half a second, so that a
    /// half-written file is not read.
    pub async fn watch<F: Future>(&self, reload: impl Fn() -> F) {
        let mut at_last_look = Vec::new();
        loop {
            tokio::time::sleep(SECOND / 2).await;
            let files = self.files.lock().await.clone();
            let as_read = files.as_read();
            let Ok(now) = offload::spawn(move || files.as_now()).await else {
                return;
            };
            if now != as_read && now == at_last_look {
                tracing::debug!("a file of the config has changed, so it is reloaded");
                reload().await;
            }
            at_last_look = now;
        }
    }
}

fn load(
    path: &Path,
    env_file: Option<&Path>,
    files: &mut Files,
    running: &Snapshot,
) -> Result<CheckedConfig, String> {
    if let Some(env_file) = env_file {
        files.read_env_file(env_file)?;
    }
    CheckedConfig::load(path, files, Some(running))
}

impl Reload<'_> {
    /// Logs what has changed, and lets the next reload begin.
    pub fn finish(self) -> Reloaded {
        if !self.needs_restart.is_empty() {
            tracing::warn!(
                keys = self.needs_restart.join(", "),
                "these changes need a restart"
            );
        }
        let config = self.reloads.revision();
        if self.changed {
            tracing::info!(
                hash = config.hash,
                changed_keys = config.changed_keys.join(", "),
                changed_files = config.changed_files.join(", "),
                "reloaded"
            );
        } else {
            tracing::info!(hash = config.hash, "reloaded");
        }
        self.reloads
            .needs_restart
            .lock()
            .clone_from(&self.needs_restart);
        Reloaded {
            reloaded: true,
            needs_restart: self.needs_restart.into_iter().map(str::to_owned).collect(),
            changed: self.changed,
            config,
        }
    }
}

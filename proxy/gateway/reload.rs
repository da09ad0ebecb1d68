//! Puts a changed config in force without dropping a request.

use super::revision::InForce;
use super::{CheckedConfig, Gateway};
use crate::admin::{Reloaded, Revision};
use crate::clock::SECOND;
use crate::config::{Config, Files};
use crate::offload;
use crate::telemetry::LastError;
use crate::telemetry::metrics::METRICS;
use parking_lot::Mutex;
use std::path::PathBuf;

pub struct Reloads {
    path: PathBuf,
    /// What the last attempt read. Held during a reload.
    files: tokio::sync::Mutex<Files>,
    in_force: Mutex<InForce>,
    pub failure: Mutex<Option<LastError>>,
    pub needs_restart: Mutex<Vec<&'static str>>,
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
}

impl Gateway {
    /// A reload that ops `asked` for also retries refused logins.
    pub async fn reload_config(&self, asked: bool) -> Result<Reloaded, String> {
        let mut watched = self.reloads.files.lock().await;
        let path = self.reloads.path.clone();
        let running = self.snapshot.load_full();
        let env_file = watched.env_file().map(PathBuf::from);
        let loading = offload::spawn(move || {
            let mut files = Files::beside(&path);
            let read = env_file.map_or(Ok(()), |env_file| files.read_env_file(&env_file));
            let checked =
                read.and_then(|()| CheckedConfig::load(&path, &mut files, Some(&running)));
            (checked, files)
        });
        let (checked, files) = loading.await.map_err(|error| error.to_string())?;
        *watched = files;
        METRICS
            .reloads
            .with_label_values(&[if checked.is_ok() { "ok" } else { "failed" }])
            .inc();
        let failure = checked.as_ref().err();
        if let Some(error) = failure {
            tracing::error!(
                error,
                "the reload failed, so the old config goes on serving"
            );
        }
        *self.reloads.failure.lock() = failure.map(|error| LastError::now(error));
        let checked = checked?;
        let needs_restart = checked.needs_restart.clone();
        let changed = self
            .reloads
            .in_force
            .lock()
            .replace(&checked.config, watched.clone());
        self.install(checked).await;
        if asked {
            for upstream in self.snapshot.load_full().stacks() {
                upstream.session.retry_now().await;
            }
        }
        if !needs_restart.is_empty() {
            tracing::warn!(
                keys = needs_restart.join(", "),
                "these changes need a restart"
            );
        }
        let config = self.reloads.revision();
        tracing::info!(
            hash = config.hash,
            changed_keys = changed.then(|| config.changed_keys.join(", ")),
            changed_files = changed.then(|| config.changed_files.join(", ")),
            "reloaded"
        );
        self.reloads.needs_restart.lock().clone_from(&needs_restart);
        Ok(Reloaded {
            reloaded: true,
            needs_restart: needs_restart.into_iter().map(str::to_owned).collect(),
            changed,
            config,
        })
    }

    /// Reloads when a file has changed and then kept still, so that a half-written one is not read.
    pub async fn watch(&self) {
        let mut last = Vec::new();
        loop {
            tokio::time::sleep(SECOND / 2).await;
            let files = self.reloads.files.lock().await.clone();
            let read = files.as_read();
            let Ok(now) = offload::spawn(move || files.as_now()).await else {
                return;
            };
            if now != read && now == last {
                let _ = self.reload_config(false).await;
            }
            last = now;
        }
    }
}

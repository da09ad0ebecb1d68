//! `sluicegate run`.

use super::{ConfigFile, Outcome, block_on};
use crate::admin::GatewayControl;
use crate::config::{Config, Files};
use crate::gateway::{CheckedConfig, Gateway};
use crate::handler::{Port, Role};
use crate::telemetry::{level, log};
use sd_notify::NotifyState;
use std::path::Path;
use tokio::signal::unix::{SignalKind, signal};

pub fn run(file: &ConfigFile) -> Outcome {
    let path = &file.config;
    let mut files = file.files()?;
    let checked = CheckedConfig::load(path, &mut files, None)?;
    block_on(serve(checked, path, files, |_| ()))
}

/// Does nothing unless systemd has set `NOTIFY_SOCKET`.
fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

fn log_ports(ports: &[Port], config: &Config) {
    for port in ports {
        let serves = match port.role {
            Role::Main => "callers",
            Role::Admin => "admin",
            Role::Only(index) => config
                .listeners
                .get(index)
                .map_or("", |listener| &listener.upstream),
        };
        tracing::info!(serves, address = %port.address, "listening");
    }
}

/// Serves until SIGTERM or SIGINT. `listening` is told the ports once they are bound.
///
/// The first signal stops taking connections, finishes open requests and logs out. A second signal skips the
/// wait for open requests, and a third the wait for the logout.
pub async fn serve(
    checked: CheckedConfig,
    path: &Path,
    files: Files,
    listening: impl FnOnce(&[Port]),
) -> Outcome {
    level::configure(checked.config.server.log_level);
    log::start(checked.config.server.log_format);
    let listen = |kind| signal(kind).map_err(|error| format!("cannot handle signals: {error}"));
    let mut terminate = listen(SignalKind::terminate())?;
    let mut interrupt = listen(SignalKind::interrupt())?;
    let mut hangup = listen(SignalKind::hangup())?;
    let gateway = Gateway::start(checked, path.to_owned(), files)
        .await
        .map_err(|error| error.0)?;
    gateway.start_keeping();
    let (server, ports) = gateway.listen()?;
    log_ports(&ports, &gateway.snapshot().config);
    tracing::info!(version = env!("CARGO_PKG_VERSION"), "ready");
    notify(NotifyState::Ready);
    listening(&ports);
    tokio::spawn(crate::allocator::release_when_quiet());
    let background = gateway.clone();
    tokio::spawn(async move {
        let reloading = async {
            while hangup.recv().await.is_some() {
                let _ = background.reload().await;
            }
        };
        tokio::join!(background.maintain(), background.watch(), reloading)
    });
    let mut stop_signal = async || {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    stop_signal().await;
    notify(NotifyState::Stopping);
    tracing::info!("draining; signal again to stop without waiting");
    tokio::select! {
        () = server.drain() => {}
        () = stop_signal() => {}
    }
    tokio::select! {
        () = gateway.stop() => {}
        () = stop_signal() => {}
    }
    tracing::info!("stopped");
    Ok(())
}

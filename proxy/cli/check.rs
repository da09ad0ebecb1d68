//! `sluicegate check`.

use super::connect::try_upstream;
use super::get::Get;
use super::steps::Steps;
use super::{ConfigFile, Outcome, block_on, say};
use crate::admin::GatewayControl;
use crate::config::{self, Files};
use crate::fleet::Redis;
use crate::gateway::{CheckedConfig, Gateway, try_reading};
use crate::store::Store;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

/// With more upstreams than this, `--connect` prints one line for each.
const MAX_IN_FULL: usize = 8;

#[derive(clap::Args)]
pub struct CheckOptions {
    #[command(flatten)]
    file: ConfigFile,
    /// Also connect and log in to each upstream, step by step
    #[arg(long)]
    connect: bool,
    /// Also read the first three pages of a list, and say what the gateway makes of them
    #[arg(long, value_name = "UPSTREAM/PATH", requires = "connect")]
    get: Option<String>,
    /// Print the config in force: presets expanded, secrets hidden
    #[arg(long)]
    print: bool,
    /// Exit with 1 if there is any warning
    #[arg(long)]
    strict: bool,
}

pub fn check(options: &CheckOptions) -> Outcome {
    let path = &options.file.config;
    let mut files = options.file.files()?;
    let loaded = config::load_readable(path, &mut files)?;
    let effective = loaded.effective().map_err(|error| error.to_string());
    let checked = CheckedConfig::from_loaded(loaded, &mut files, None)?;
    let mut warnings = checked.warnings.clone();
    // Only a warning, since the gateway may run as another user.
    let nearest = checked
        .state_dir
        .ancestors()
        .find(|folder| folder.is_dir())
        .unwrap_or(Path::new("."));
    if checked.redis.is_none() && tempfile::tempfile_in(nearest).is_err() {
        warnings.push(format!(
            "this user cannot write in {}; the gateway's must, or set server.state_dir",
            nearest.display()
        ));
    }
    for warning in &warnings {
        eprintln!("warning: {warning}");
    }
    if options.print {
        say(effective?.trim_end());
    } else {
        let names: Vec<&str> = checked
            .config
            .upstreams
            .keys()
            .map(String::as_str)
            .collect();
        say(format!(
            "The config is valid. Upstreams: {}. Callers: {}.",
            names.join(", "),
            checked.config.callers.len()
        ));
    }
    let get = options
        .get
        .as_deref()
        .map(|wanted| Get::parse(wanted, &checked.config))
        .transpose()?;
    if options.connect {
        block_on(try_all(checked, path, files, get, &mut warnings))?;
    }
    if options.strict && !warnings.is_empty() {
        return Err(format!(
            "--strict allows no warning, and found {}",
            warnings.len()
        ));
    }
    Ok(())
}

/// Uses a state folder of its own, so that it can run beside the gateway and never ends its session.
async fn try_all(
    mut checked: CheckedConfig,
    path: &Path,
    files: Files,
    get: Option<Get>,
    warnings: &mut Vec<String>,
) -> Outcome {
    let scratch =
        tempfile::tempdir().map_err(|error| format!("cannot make a temporary folder: {error}"))?;
    checked.state_dir = scratch.path().to_owned();
    let mut failed = Vec::new();
    if let Some(redis) = checked.redis.take() {
        say("\nstore");
        if try_store(Arc::new(redis), &checked.budget_keys(), warnings)
            .await
            .is_none()
        {
            failed.push("store".to_owned());
        }
    }
    if let Some(fetched) = checked.callers.try_key_set().await {
        say("\njwt");
        if Steps::default()
            .step("jwks_url", fetched.map(|count| format!("keys: {count}")))
            .is_none()
        {
            failed.push("jwt.jwks_url".to_owned());
        }
    }
    let listeners = checked.config.listeners.iter();
    let mut own_ports: Vec<SocketAddr> = listeners.map(|listener| listener.listen.0).collect();
    own_ports.push(checked.config.server.listen.0);
    let gateway = Gateway::start(checked, path.to_owned(), files)
        .await
        .map_err(|error| error.0)?;
    let snapshot = gateway.snapshot();
    let is_brief = get.is_none() && snapshot.stacks().count() > MAX_IN_FULL;
    let width = snapshot
        .stacks()
        .map(|stack| stack.label.len())
        .max()
        .unwrap_or_default();
    if is_brief {
        say("");
    }
    for upstream in snapshot.stacks() {
        if get
            .as_ref()
            .is_some_and(|get| get.upstream != upstream.label)
        {
            continue;
        }
        let mut steps = Steps::default();
        if is_brief {
            steps = Steps::quiet();
        } else {
            say(format!("\n{} ({})", upstream.label, upstream.origin));
        }
        let outcome = try_upstream(&mut steps, upstream, &own_ports, get.as_ref()).await;
        if is_brief {
            say(format!("{:<width$}  {}", upstream.label, steps.summary()));
        }
        if outcome.is_none() {
            failed.push(upstream.label.clone());
        }
    }
    if failed.is_empty() {
        Ok(())
    } else {
        Err(format!("a step failed for {}", failed.join(", ")))
    }
}

async fn try_store(redis: Arc<Redis>, keys: &[String], warnings: &mut Vec<String>) -> Option<()> {
    let mut steps = Steps::default();
    redis.start().await;
    steps.step(
        "connection",
        redis
            .health()
            .map(|()| String::new())
            .map_err(|error| format!("{error}. Check `store.redis_url`.")),
    )?;
    let read = try_reading(&*redis, keys).await;
    steps.step(
        "secret",
        read.map(|()| String::new()).map_err(|error| error.0),
    )?;
    for warning in redis.evictable().memory_advice().await {
        say(format!("  {:<12} warning {warning}", "memory"));
        warnings.push(warning);
    }
    let written = async {
        redis
            .swap(
                "check",
                &redis.read("check").await?,
                b"",
                crate::clock::SECOND,
            )
            .await
    };
    steps.step(
        "scripts",
        written
            .await
            .map(|_| String::new())
            .map_err(|error| error.0),
    )?;
    let shared = redis.evictable().try_out().await;
    steps.step("cache", shared.map(|()| String::new()).map_err(|error| format!("{error}. Replicas could not share replies. Allow the Redis user the commands for strings, hashes and sorted sets.")))
}

//! `sluicegate check`.

use super::get::Get;
use super::{ConfigFile, Outcome, block_on, say};
use crate::admin::Control;
use crate::config::{self, Files};
use crate::fleet::Redis;
use crate::gateway::{CheckedConfig, Gateway, try_reading};
use crate::snapshot::Upstream;
use crate::store::Store;
use crate::transport::{Dialer, Failure, Origin};
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::Arc;

#[derive(clap::Args)]
pub struct Options {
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

pub fn check(options: &Options) -> Outcome {
    let path = &options.file.config;
    let mut files = options.file.files()?;
    let loaded = config::load(path, &mut files)?;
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
        if step("jwks_url", fetched.map(|count| format!("keys: {count}"))).is_none() {
            failed.push("jwt.jwks_url".to_owned());
        }
    }
    let listeners = checked.config.listeners.iter();
    let mut own_ports: Vec<SocketAddr> = listeners.map(|listener| listener.listen.0).collect();
    own_ports.push(checked.config.server.listen.0);
    let gateway = Gateway::start(checked, path.to_owned(), files)
        .await
        .map_err(|error| error.0)?;
    for upstream in gateway.snapshot().stacks() {
        if get
            .as_ref()
            .is_some_and(|get| get.upstream != upstream.label)
        {
            continue;
        }
        say(format!("\n{} ({})", upstream.label, upstream.origin));
        if try_upstream(upstream, &own_ports, get.as_ref())
            .await
            .is_none()
        {
            failed.push(upstream.label.clone());
        }
    }
    if failed.is_empty() {
        Ok(())
    } else {
        Err(format!("a step failed for {}", failed.join(", ")))
    }
}

/// Prints one step, and ends the attempt if it failed.
fn step(name: &str, outcome: Result<String, String>) -> Option<()> {
    let (verdict, text) = outcome
        .as_ref()
        .map_or_else(|error| ("FAILED", error), |note| ("ok", note));
    say(format!("  {name:<12} {verdict:<7} {text}").trim_end());
    outcome.ok().map(drop)
}

async fn try_store(redis: Arc<Redis>, keys: &[String], warnings: &mut Vec<String>) -> Option<()> {
    redis.start().await;
    step(
        "connection",
        redis
            .health()
            .map(|()| String::new())
            .map_err(|error| format!("{error}. Check `store.redis_url`.")),
    )?;
    let read = try_reading(&*redis, keys).await;
    step(
        "secret",
        read.map(|()| String::new()).map_err(|error| error.0),
    )?;
    for warning in redis.shelf().memory_advice().await {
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
    step(
        "scripts",
        written
            .await
            .map(|_| String::new())
            .map_err(|error| error.0),
    )?;
    let shared = redis.shelf().try_out().await;
    step("cache", shared.map(|()| String::new()).map_err(|error| format!("{error}. Replicas could not share replies. Allow the Redis user the commands for strings, hashes and sorted sets.")))
}

/// `own_ports` are the addresses at which the gateway serves callers.
async fn try_upstream(
    upstream: &Upstream,
    own_ports: &[SocketAddr],
    get: Option<&Get>,
) -> Option<()> {
    let dialer = &upstream.transport.dialer;
    let addresses = try_name(dialer, own_ports).await?;
    try_connection(dialer, &addresses, &upstream.origin, &upstream.config.tls).await?;
    try_login(upstream).await?;
    if get.is_some() && upstream.auth.rotates() {
        let cause = "This needs a login. Make the request through the running gateway.";
        return step("get", Err(cause.into()));
    }
    let is_sound = match get {
        Some(get) => get.run(upstream).await,
        None => true,
    };
    if upstream.auth.logs_in() && upstream.config.auth.logout.is_some() {
        let remedy =
            "The session may stay open at the vendor until it times out. Check `auth.logout`.";
        step(
            "logout",
            upstream
                .session
                .close()
                .await
                .then(String::new)
                .ok_or(remedy.into()),
        )?;
    }
    is_sound.then_some(())
}

/// Whether a connection to `address` would reach a listener that is bound to `own`.
fn reaches(address: SocketAddr, own: SocketAddr) -> bool {
    // Only an address of this machine can be bound.
    let is_local = || UdpSocket::bind((address.ip(), 0)).is_ok();
    let is_same_host = address.ip() == own.ip() || (own.ip().is_unspecified() && is_local());
    address.port() == own.port() && is_same_host
}

/// A running gateway would not know this process's calls for its own, so here a loop is told by its address.
async fn try_name(dialer: &Dialer, own_ports: &[SocketAddr]) -> Option<Vec<SocketAddr>> {
    let mut addresses = dialer.resolve().await;
    let is_own = |address: &SocketAddr| own_ports.iter().any(|own| reaches(*address, *own));
    if addresses.iter().flatten().any(is_own) {
        addresses = Err(Failure::Loop);
    }
    let listed = |addresses: &Vec<SocketAddr>| {
        let listed: Vec<_> = addresses
            .iter()
            .map(|address| address.ip().to_string())
            .collect();
        let whose = if dialer.proxy().is_some() {
            " (the proxy)"
        } else {
            ""
        };
        listed.join(", ") + whose
    };
    step(
        "name",
        addresses.as_ref().map(listed).map_err(Failure::to_string),
    )?;
    addresses.ok()
}

async fn try_connection(
    dialer: &Dialer,
    addresses: &[SocketAddr],
    origin: &Origin,
    tls: &config::Tls,
) -> Option<()> {
    let (way, reached) = match dialer.proxy() {
        Some(proxy) => (
            "proxy",
            format!(
                "a tunnel through {} to {}",
                proxy.address(),
                origin.address()
            ),
        ),
        None => ("connection", format!("port {}", origin.port)),
    };
    let opened = match dialer.dial(addresses).await {
        Err(failure @ (Failure::Connect { .. } | Failure::Proxy { .. })) => {
            return step(way, Err(failure.to_string()));
        }
        outcome => step(way, Ok(reached)).map(|()| outcome)?,
    };
    let opened = match opened {
        Ok(opened) => opened,
        Err(failure) if failure.refuses_our_certificate() => {
            return step("client cert", Err(failure.to_string()));
        }
        Err(failure) => return step("certificate", Err(failure.to_string())),
    };
    let Some(secured) = opened.tls else {
        return step("certificate", Ok("none: plain HTTP".into()));
    };
    let unchecked = if tls.verify == Some(false) {
        "not checked; "
    } else {
        ""
    };
    step(
        "certificate",
        Ok(format!(
            "{unchecked}to pin it, tls.pin_sha256 = \"{}\"",
            secured.fingerprint
        )),
    )?;
    let note = match (secured.asked_for_certificate, tls.cert.is_some()) {
        (false, false) => return Some(()),
        (false, true) => {
            return step(
                "client cert",
                Ok("not shown: the vendor did not ask for one".into()),
            );
        }
        (true, false) => "none: the vendor asked for one, but its TLS went on without",
        (true, true) => "shown, and not refused",
    };
    let verdict = dialer.await_verdict(opened.socket).await;
    step(
        "client cert",
        verdict
            .map(|()| note.into())
            .map_err(|failure| failure.to_string()),
    )
}

async fn try_login(Upstream { session, auth, .. }: &Upstream) -> Option<()> {
    if !auth.logs_in() {
        let untried = if auth.secrets.is_empty() {
            ""
        } else {
            ", so the credentials were not tried"
        };
        say(format!(
            "  {:<12} skipped there is no login{untried}",
            "login"
        ));
        return Some(());
    }
    if auth.rotates() {
        say(format!(
            "  {:<12} skipped it could use up auth.refresh_token, whose successor only the gateway can keep",
            "login"
        ));
        return Some(());
    }
    let noted = |()| {
        if session.status().using_next_secret {
            "with auth.next_secret, as the secret was refused".into()
        } else {
            String::new()
        }
    };
    let cause = |problem: crate::problem::Problem| {
        problem
            .detail
            .split(" The next try")
            .next()
            .unwrap_or_default()
            .to_owned()
    };
    step("login", session.try_login().await.map(noted).map_err(cause))
}

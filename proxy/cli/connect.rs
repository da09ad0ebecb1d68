//! The steps of `check --connect` for one upstream.

use super::get::Get;
use super::steps::Steps;
use crate::config;
use crate::snapshot::Upstream;
use crate::transport::{Dialer, Failure, Origin};
use std::net::{SocketAddr, UdpSocket};

/// `own_ports` are the addresses at which the gateway serves callers.
pub async fn try_upstream(
    steps: &mut Steps,
    upstream: &Upstream,
    own_ports: &[SocketAddr],
    get: Option<&Get>,
) -> Option<()> {
    let dialer = &upstream.transport.dialer;
    let addresses = try_name(steps, dialer, own_ports).await?;
    try_connection(
        steps,
        dialer,
        &addresses,
        &upstream.origin,
        &upstream.config.tls,
    )
    .await?;
    try_login(steps, upstream).await?;
    if get.is_some() && upstream.auth.rotates() {
        let cause = "This needs a login. Make the request through the running gateway.";
        return steps.step("get", Err(cause.into()));
    }
    let is_sound = match get {
        Some(get) => get.run(upstream).await,
        None => true,
    };
    if upstream.auth.logs_in() && upstream.config.auth.logout.is_some() {
        let remedy =
            "The session may stay open at the vendor until it times out. Check `auth.logout`.";
        steps.step(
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
async fn try_name(
    steps: &mut Steps,
    dialer: &Dialer,
    own_ports: &[SocketAddr],
) -> Option<Vec<SocketAddr>> {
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
    steps.step(
        "name",
        addresses.as_ref().map(listed).map_err(Failure::to_string),
    )?;
    addresses.ok()
}

async fn try_connection(
    steps: &mut Steps,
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
            return steps.step(way, Err(failure.to_string()));
        }
        outcome => steps.step(way, Ok(reached)).map(|()| outcome)?,
    };
    let opened = match opened {
        Ok(opened) => opened,
        Err(failure) if failure.refuses_our_certificate() => {
            return steps.step("client cert", Err(failure.to_string()));
        }
        Err(Failure::Certificate(cause)) => {
            steps.offer_pin(fingerprint_in(&cause));
            return steps.step("certificate", Err(Failure::Certificate(cause).to_string()));
        }
        Err(failure) => return steps.step("certificate", Err(failure.to_string())),
    };
    let Some(secured) = opened.tls else {
        return steps.step("certificate", Ok("none: plain HTTP".into()));
    };
    if tls.pin_sha256.is_none() {
        steps.offer_pin(Some(&secured.fingerprint));
    }
    let unchecked = if tls.verify == Some(false) {
        "not checked; "
    } else {
        ""
    };
    steps.step(
        "certificate",
        Ok(format!(
            "{unchecked}to pin it, tls.pin_sha256 = \"{}\"",
            secured.fingerprint
        )),
    )?;
    let note = match (secured.asked_for_certificate, tls.cert.is_some()) {
        (false, false) => return Some(()),
        (false, true) => {
            return steps.step(
                "client cert",
                Ok("not shown: the vendor did not ask for one".into()),
            );
        }
        (true, false) => "none: the vendor asked for one, but its TLS went on without",
        (true, true) => "shown, and not refused",
    };
    let verdict = dialer.await_verdict(opened.socket).await;
    steps.step(
        "client cert",
        verdict
            .map(|()| note.into())
            .map_err(|failure| failure.to_string()),
    )
}

async fn try_login(steps: &mut Steps, Upstream { session, auth, .. }: &Upstream) -> Option<()> {
    if !auth.logs_in() {
        let untried = if auth.secrets.is_empty() {
            ""
        } else {
            ", so the credentials were not tried"
        };
        steps.skip("login", &format!("there is no login{untried}"));
        return Some(());
    }
    if auth.rotates() {
        steps.skip(
            "login",
            "it could use up auth.refresh_token, whose successor only the gateway can keep",
        );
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
    steps.step("login", session.try_login().await.map(noted).map_err(cause))
}

/// The SHA-256 that the refusal of a certificate names.
fn fingerprint_in(cause: &str) -> Option<&str> {
    let mut words = cause.split(|letter: char| !letter.is_ascii_hexdigit() && letter != ':');
    words.find(|word| word.len() == 32 * 3 - 1)
}

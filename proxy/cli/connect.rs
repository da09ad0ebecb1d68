//! The steps of `check --connect` for one upstream: name, connection, certificates, login and logout.
//!
//! Each function reports its step to [`Steps`], and returns `None` if the step failed, which ends the attempt.

use super::get::Get;
use super::steps::Steps;
use crate::config;
use crate::snapshot::Stack;
use crate::transport::{Dialer, Failure, Origin};
use std::net::{SocketAddr, UdpSocket};

/// `own_ports` are the addresses at which the gateway serves callers.
pub async fn try_upstream(
    steps: &mut Steps,
    upstream: &Stack,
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
    try_logout(steps, upstream).await?;
    if is_sound { Some(()) } else { None }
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
    let dialed = dialer.dial(addresses).await;
    if let Err(failure @ (Failure::Connect { .. } | Failure::Proxy { .. })) = &dialed {
        return steps.step(way, Err(failure.to_string()));
    }
    steps.step(way, Ok(reached))?;
    let opened = match dialed {
        Ok(opened) => opened,
        Err(failure) => return report_handshake(steps, &failure),
    };
    let Some(secured) = opened.tls else {
        return steps.step("certificate", Ok("none: plain HTTP".into()));
    };
    report_certificate(steps, &secured.fingerprint, tls)?;
    let has_certificate = tls.cert.is_some();
    if !secured.asked_for_certificate {
        if has_certificate {
            steps.step(
                "client cert",
                Ok("not shown: the vendor did not ask for one".into()),
            )?;
        }
        return Some(());
    }
    let note = if has_certificate {
        "shown, and not refused"
    } else {
        "none: the vendor asked for one, but its TLS went on without"
    };
    // In TLS 1.3, a refusal of the client's certificate comes only after the handshake has ended.
    let verdict = match dialer.await_verdict(opened.socket).await {
        Ok(()) => Ok(note.into()),
        Err(failure) => Err(failure.to_string()),
    };
    steps.step("client cert", verdict)
}

/// For a TLS handshake that failed.
fn report_handshake(steps: &mut Steps, failure: &Failure) -> Option<()> {
    if failure.refuses_our_certificate() {
        return steps.step("client cert", Err(failure.to_string()));
    }
    if let Failure::Certificate { fingerprint, .. } = failure {
        return steps.untrusted(failure.to_string(), fingerprint);
    }
    steps.step("certificate", Err(failure.to_string()))
}

/// For a certificate that was accepted.
fn report_certificate(steps: &mut Steps, fingerprint: &str, tls: &config::Tls) -> Option<()> {
    if tls.pin_sha256.is_none() {
        steps.offer_pin(fingerprint);
    }
    let unchecked = if tls.verify == Some(false) {
        "not checked; "
    } else {
        ""
    };
    let note = format!("{unchecked}to pin it, tls.pin_sha256 = \"{fingerprint}\"");
    steps.step("certificate", Ok(note))
}

async fn try_login(steps: &mut Steps, upstream: &Stack) -> Option<()> {
    let Stack { session, auth, .. } = upstream;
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
    if let Err(problem) = session.try_login().await {
        return steps.step("login", Err(without_next_try(&problem.detail).to_owned()));
    }
    let note = if session.status().using_next_secret {
        "with auth.next_secret, as the secret was refused"
    } else {
        ""
    };
    steps.step("login", Ok(note.into()))
}

/// A failed login's message ends by saying when the gateway tries again, which `check` never does.
fn without_next_try(detail: &str) -> &str {
    detail.split(" The next try").next().unwrap_or_default()
}

async fn try_logout(steps: &mut Steps, upstream: &Stack) -> Option<()> {
    if !upstream.auth.logs_in() || upstream.config.auth.logout.is_none() {
        return Some(());
    }
    if upstream.session.close().await {
        return steps.step("logout", Ok(String::new()));
    }
    let remedy = "The session may stay open at the vendor until it times out. Check `auth.logout`.";
    steps.step("logout", Err(remedy.into()))
}

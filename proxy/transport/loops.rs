//! Notices a vendor's name that leads back to the gateway.
//!
//! Ops point the vendor's name at the gateway for an application's sake, and the gateway may then
//! resolve it in the same way. Such a call would wait for its own fetch, or go round until it times out.
//!
//! So every call carries this gateway's mark in `CDN-Loop` (RFC 8586), after any that the caller
//! sent, and a request that comes in with the mark is refused. Addresses would not do: a mapped port
//! or a load balancer hides them. Another gateway has another mark, and so may be an upstream.

use super::failure::LOOP_REMEDY;
use super::identity::read_identity;
use super::trust::fingerprint;
use crate::config::{Config, Files, Store};
use crate::digest::name_of;
use crate::message::{fields, names};
use crate::problem::{Code, Problem};
use http::HeaderMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::OnceLock;

static MARK: OnceLock<String> = OnceLock::new();

/// Gives this process the mark of all replicas of its fleet, since a replica that is called by
/// another would wait for the calling replica's fetch. This must run before the first call.
pub fn mark_as_replica(store: &Store) {
    let name = name_of(["loop mark", &store.prefix, store.secret.expose()]);
    // Short, so that the mark cannot single out the secret among guesses.
    MARK.get_or_init(|| format!("sluicegate-{}", &name[..8]));
}

/// This gateway's mark. A single node draws one when it is first needed.
pub(super) fn mark() -> &'static str {
    MARK.get_or_init(|| {
        // A draw from `fastrand` would change the course of whichever seeded simulation calls first.
        let random = RandomState::new().hash_one(std::process::id());
        format!("sluicegate-{:08x}", random as u32)
    })
}

/// Refuses a request that this gateway has sent itself.
pub fn check_request(headers: &HeaderMap) -> Result<(), Problem> {
    if !headers.contains_key(names::CDN_LOOP) {
        return Ok(());
    }
    if fields::members(headers, names::CDN_LOOP).any(|member| member == mark()) {
        return Err(Code::LoopDetected.because(format!(
            "This request comes from the gateway itself, so a vendor's name leads back to the gateway. {LOOP_REMEDY}"
        )));
    }
    Ok(())
}

/// Whether a line of a 508's head says that a gateway or proxy has refused the call as above (RFC 9209).
pub(super) fn is_refusal(line: &httparse::Header) -> bool {
    let error = Code::LoopDetected.proxy_status().as_bytes();
    line.name.eq_ignore_ascii_case("proxy-status")
        && memchr::memmem::find(line.value, error).is_some()
}

/// The fingerprints of the certificates that callers are shown.
///
/// A certificate for a vendor's name is from ops' own authority, which the gateway seldom trusts. A
/// loop then ends in the handshake, before any mark is sent, and only the certificate gives it away.
/// A certificate that cannot be read is left out here, and reported when its listener is set up.
pub fn own_certificates(config: &Config, files: &mut Files) -> Vec<String> {
    let listeners = config.listeners.iter().map(|listener| &listener.tls);
    let mut fingerprints = Vec::new();
    for tls in listeners.chain([&config.server.tls]).flatten() {
        if let Ok(identity) = read_identity(&tls.cert, &tls.key, files) {
            fingerprints.extend(identity.cert.first().map(|leaf| fingerprint(leaf)));
        }
    }
    fingerprints
}

//! Who may use the admin listener, beyond its open paths.

use crate::callers::{KeyDigest, browser};
use crate::config;
use crate::handler::Port;
use crate::message::{Reply, fields, value};
use crate::problem::{Code, Problem};
use http::header;
use http::request::Parts;

/// With `server.admin_key`, a request needs that key. Without one, only loopback is served.
pub fn check(server: &config::Server, port: &Port, request: &Parts) -> Result<(), Problem> {
    if let Some(key) = &server.admin_key {
        check_key(key.expose().trim(), request)?;
    } else if port.is_loopback() {
        browser::check_host(request, &server.hosts)?;
    } else {
        return Err(Code::NotAllowed
            .because("Off loopback this needs an admin key. Set `server.admin_key`."));
    }
    // The key is no defence here, since a browser that remembers it would send it for any page.
    if !request.method.is_safe() {
        browser::check_origin(request)?;
    }
    Ok(())
}

fn check_key(key: &str, request: &Parts) -> Result<(), Problem> {
    let password = fields::basic_credentials(&request.headers).map(|(_, password)| password);
    let given = fields::authorization(&request.headers, "bearer").or(password.as_deref());
    if key.is_empty() || given.map(KeyDigest::of) != Some(KeyDigest::of(key)) {
        return Err(Code::Unauthenticated
            .because("Send `server.admin_key` as `Authorization: Bearer`, or as the password."));
    }
    Ok(())
}

/// Any challenge is for Basic, so that a browser asks for the key.
pub fn refusal(problem: &Problem) -> Reply {
    let mut reply = Reply::from(problem);
    if let Some(challenge) = reply.headers.get_mut(header::WWW_AUTHENTICATE) {
        *challenge = value("Basic realm=\"sluicegate\"");
    }
    reply
}

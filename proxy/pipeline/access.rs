//! The steps that decide who is calling, and whether they may.

use super::route::Route;
use super::state::RequestState;
use crate::callers::{Caller, browser};
use crate::message::path::NormalizedPath;
use crate::problem::{Code, Problem};
use crate::snapshot::{Snapshot, Upstream};
use http::request::Parts;
use std::sync::Arc;

/// Where no credentials are asked for, any web page could otherwise use the gateway.
pub fn keep_browsers_out(state: &RequestState, head: &Parts) -> Result<(), Problem> {
    if !state.snapshot.callers.are_anonymous() {
        return Ok(());
    }
    let server = &state.snapshot.config.server;
    if state.peer.port.is_loopback() && !server.allow_anonymous {
        browser::check_host(head, &server.hosts)?;
    }
    browser::check_origin(head)
}

pub async fn identify(
    snapshot: &Snapshot,
    route: &Route<'_, '_>,
    head: &Parts,
) -> Result<Arc<Caller>, Problem> {
    let auth = route.upstream.map(|upstream| &*upstream.auth);
    snapshot
        .callers
        .identify(&head.headers, &route.target, auth, route.name)
        .await
}

pub fn authorize(
    caller: &Caller,
    upstream: &Upstream,
    route: &Route,
    path: &NormalizedPath,
    head: &Parts,
) -> Result<(), Problem> {
    caller.check_allowed(&head.method, route.name, route.raw_path())?;
    if upstream
        .config
        .deny
        .iter()
        .any(|rule| rule.pattern.covers(path))
    {
        return Err(Code::NotAllowed
            .because("The upstream's `deny` keeps this path from being forwarded for anybody."));
    }
    caller.check_limit()
}

//! The steps that decide who is calling, and whether they may.

use super::account;
use super::route::Route;
use super::state::RequestState;
use crate::callers::users::presented;
use crate::callers::{Action, Caller, Identity, bad_token, browser};
use crate::message::path::NormalizedPath;
use crate::problem::{Code, Problem};
use crate::snapshot::{Snapshot, Upstream};

use http::request::Parts;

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
    path: &NormalizedPath<'_>,
    head: &Parts,
) -> Result<Identity, Problem> {
    let callers = &snapshot.callers;
    let plan = route.upstream.map(|upstream| &*upstream.auth);
    if let Some(upstream) = route.upstream {
        let plan = &upstream.auth;
        if let Some(sealed) = presented::sealed(&head.headers, &route.target, plan) {
            let stack = Box::pin(account::of_sealed_token(snapshot, upstream, &sealed)).await?;
            let users = stack.users.as_ref().ok_or_else(|| {
                bad_token("This is a user's token, and the upstream does not have `auth.sign_in`.")
            })?;
            return Box::pin(users.identify(callers, &sealed)).await;
        }
        let mut owner_paths = plan.auth.owner_paths.iter();
        if callers.are_anonymous() && owner_paths.any(|rule| rule.pattern.covers(path)) {
            presented::tokens(&head.headers, &route.target, plan)
                .try_for_each(|token| callers.check_token_is_known(&token, route.name))?;
        }
    }
    let caller = callers
        .identify(&head.headers, &route.target, plan, route.name)
        .await?;
    Ok(Identity { caller, user: None })
}

pub fn authorize(
    caller: &Caller,
    upstream: &Upstream,
    action: &Action,
    raw_path: &str,
    path: &NormalizedPath,
) -> Result<(), Problem> {
    caller.check_allowed(action, &upstream.name, raw_path)?;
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

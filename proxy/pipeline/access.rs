//! The steps that decide who is calling, and whether they may.

use super::account;
use super::route::RequestRoute;
use super::state::RequestState;
use crate::callers::users::presented;
use crate::callers::{Action, Caller, Identity, bad_token, browser};
use crate::message::path::NormalizedPath;
use crate::problem::{Code, Problem};
use crate::session::AuthPlan;
use crate::snapshot::{Snapshot, Stack};
use http::request::Parts;

/// Where no credentials are asked for, any web page could otherwise use the gateway.
pub fn refuse_web_pages(state: &RequestState, head: &Parts) -> Result<(), Problem> {
    if !state.snapshot.callers.are_anonymous() {
        return Ok(());
    }
    let server = &state.snapshot.config.server;
    if state.peer.port.is_loopback() && !server.allow_anonymous {
        browser::check_host(head, &server.hosts)?;
    }
    browser::check_origin(head)
}

/// A user's token is looked for first. It names its caller, and must never be taken for the caller's own
/// credential.
pub async fn identify(
    snapshot: &Snapshot,
    route: &RequestRoute<'_, '_>,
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
        if callers.are_anonymous() && is_owner_path(plan, path) {
            for token in presented::tokens(&head.headers, &route.target, plan) {
                callers.check_token_is_known(&token, route.name)?;
            }
        }
    }
    let caller = callers
        .identify(&head.headers, &route.target, plan, route.name)
        .await?;
    Ok(Identity { caller, user: None })
}

/// Whether the vendor's reply at `path` says whose the token is.
fn is_owner_path(plan: &AuthPlan, path: &NormalizedPath) -> bool {
    let mut owner_paths = plan.auth.owner_paths.iter();
    owner_paths.any(|rule| rule.pattern.covers(path))
}

/// Applies the caller's `allow` to the path as it was written, and the upstream's `deny` to the path in any
/// spelling. Only a request that passes both counts against the caller's `limit`.
pub fn authorize(
    caller: &Caller,
    upstream: &Stack,
    action: &Action,
    raw_path: &str,
    path: &NormalizedPath,
) -> Result<(), Problem> {
    caller.check_allowed(action, &upstream.name, raw_path)?;
    let mut denials = upstream.config.deny.iter();
    if denials.any(|rule| rule.pattern.covers(path)) {
        return Err(Code::NotAllowed
            .because("The upstream's `deny` keeps this path from being forwarded for anybody."));
    }
    caller.check_limit()
}

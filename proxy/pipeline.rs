//! A request's way down, as named steps. Start reading here.
//!
//! ```text
//! server → pipeline → callers → lists → cache → session → budget → transport → vendor
//! ```
//!
//! [`answer`] has the steps in their order. Each step returns a [`Problem`] to refuse the request, and
//! [`Pipeline::handle`] turns that into a response. A cache hit is answered from borrowed data. The steps that
//! a hit does not take are behind `Box::pin`, so that their state does not enlarge every request's future.
//!
//! | File of `pipeline/` | Steps |
//! |---|---|
//! | `route.rs`, `account.rs` | Which upstream, and which of its accounts |
//! | `login.rs`, `sign_in.rs` | The vendor's login paths, for a caller and for its users |
//! | `access.rs` | Who is calling, and whether they may |
//! | `forward.rs`, `hang_up.rs` | The request for the stages below, and the wait for its answer |
//! | `rewrite.rs`, `body_links.rs`, `error_fields.rs`, `transparent.rs` | Changes to the response |
//! | `state.rs` | What the steps have learnt, for the headers, the metrics and the log |
//! | `explain.rs` | The deciding steps alone, for `sluicegate explain` |

mod access;
mod account;
mod body_links;
mod error_fields;
pub mod explain;
mod forward;
mod hang_up;
mod login;
mod rewrite;
mod route;
mod sign_in;
mod state;
mod transparent;

use crate::cache::CacheResponse;
use crate::callers::Action;
use crate::handler::{Exchange, Handler, Peer};
use crate::message::{Memory, Response};
use crate::problem::Problem;
use crate::snapshot::Snapshot;
use arc_swap::ArcSwap;
use body_links::BodyLinks;
use route::RequestRoute;
use state::RequestState;
use std::sync::Arc;

/// The handler of every port that callers use.
pub struct Pipeline {
    snapshot: Arc<ArcSwap<Snapshot>>,
    memory: Arc<Memory>,
}

impl Pipeline {
    pub fn new(snapshot: Arc<ArcSwap<Snapshot>>, memory: Arc<Memory>) -> Pipeline {
        Pipeline { snapshot, memory }
    }
}

impl Handler for Pipeline {
    async fn handle(&self, peer: &Peer, exchange: &mut impl Exchange) {
        let snapshot = self.snapshot.load_full();
        let mut state = RequestState::begin(peer, &snapshot, exchange.head());
        let result = answer(&mut state, exchange).await;
        let is_own_error = result.is_err();
        let mut response = state.conclude(result, &self.memory);
        if is_own_error && let Some(upstream) = state.upstream {
            error_fields::add(&mut response, upstream);
        }
        if let (Some(caller), Some(upstream)) = (&state.caller, state.upstream)
            && caller.is_transparent
        {
            response = Box::pin(transparent::use_vendor_case(upstream, response, exchange)).await;
        }
        state.record.deliver(exchange, response).await;
        state.finish(exchange.head());
    }
}

async fn answer(
    state: &mut RequestState<'_>,
    exchange: &mut impl Exchange,
) -> Result<Response, Problem> {
    exchange.check_head()?;
    let head = exchange.head();

    // Where to?
    let route = RequestRoute::of(state, head)?;
    let path = route.normalized_path()?;
    state.upstream = route.upstream;

    // A browser that comes to sign a user in is sent on to the vendor.
    if sign_in::is_for_page(&route, &path) {
        let redirect = Box::pin(sign_in::redirect(state.snapshot, &route, head)).await?;
        state.record.outcome = "authorize";
        return Ok(redirect.into());
    }

    // A vendor's login and logout are answered here, for its SDKs.
    if let Some(attempt) = login::recognize(&route, &path, head) {
        return Box::pin(login::answer(state, exchange, attempt)).await;
    }

    // Who is it, and may they?
    access::refuse_web_pages(state, head)?;
    let identity = access::identify(state.snapshot, &route, &path, head).await?;
    let body_links = route
        .upstream
        .and_then(|upstream| BodyLinks::of(state, upstream, head));
    let caller = state.caller.insert(identity.caller);
    let upstream = state
        .snapshot
        .stack_for(route.known_upstream()?, &caller.name);
    state.upstream = Some(upstream);
    let rules = upstream.config.rules_for(&path);
    let action = Action::of(&head.method, &route.target, &rules);
    state.effect = Some(action.effect());
    tracing::debug!(
        id = state.record.id.to_str().ok(),
        caller = &*caller.name,
        upstream = upstream.label,
        ?rules,
        "the caller, its account and the path's settings are known"
    );
    access::authorize(caller, upstream, &action, route.raw_path(), &path)?;

    // From the cache at once, or else down through the stages.
    let mut lookup =
        forward::describe(upstream, &route, &path, head, rules, &action, identity.user)?;
    if caller.is_transparent {
        transparent::flatten_only_if_asked(&mut lookup, head);
    }
    let hit = if body_links.is_some() {
        None
    } else {
        let now = state.record.began;
        upstream.lists.hit(head, &lookup, &caller.name, now)
    };
    let CacheResponse {
        mut response,
        outcome,
    } = match hit {
        Some(hit) => hit,
        None => {
            let caller = caller.clone();
            let mut request = forward::request(upstream, lookup, head, action.effect());
            if body_links.is_some() {
                BodyLinks::ask_for_plain_body(&mut request);
            }
            Box::pin(forward::send(
                state, exchange, upstream, &caller, action, request,
            ))
            .await?
        }
    };
    state.record.outcome = outcome.name();
    rewrite::links(&mut response, state, upstream, exchange.head());
    match body_links {
        Some(links) => Box::pin(links.rewrite(response)).await,
        None => Ok(response),
    }
}

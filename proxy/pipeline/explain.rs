//! The steps of `answer` that decide, with nothing read or sent. `sluicegate explain` prints the result.

use super::route::RequestRoute;
use super::state::RequestState;
use super::{access, forward, login, sign_in, transparent};
use crate::callers::Action;
use crate::handler::{Peer, Port, Role};
use crate::lists::AllowedRequest;
use crate::problem::{Code, Problem};
use crate::snapshot::{Snapshot, Stack};
use bytes::Bytes;
use http::request::Parts;

pub enum Explanation<'a> {
    /// The gateway answers by itself, as the text says.
    Own(&'static str),
    Forwarded(Box<Forwarded<'a>>),
}

pub struct Forwarded<'a> {
    /// The stack of the account that would pay.
    pub upstream: &'a Stack,
    pub request: AllowedRequest,
    /// The indexes in the caller's `allow` of the rules that grant it, or why it is refused.
    pub access: Result<Vec<usize>, Problem>,
}

/// For a request to the main listener. The error is a refusal that comes before any rule is looked at.
pub fn explain<'a>(
    snapshot: &'a Snapshot,
    head: &Parts,
    body: Bytes,
    caller: Option<&str>,
) -> Result<Explanation<'a>, Problem> {
    let peer = Peer {
        port: Port {
            role: Role::Main,
            address: snapshot.config.server.listen.0,
        },
        address: String::new(),
        tls: false,
    };
    let state = RequestState::begin(&peer, snapshot, head);
    let route = RequestRoute::of(&state, head)?;
    let path = route.normalized_path()?;
    if sign_in::is_for_page(&route, &path) {
        return Ok(Explanation::Own(
            "this is the page at which users sign in; a browser's GET is redirected to the vendor",
        ));
    }
    if login::recognize(&route, &path, head).is_some() {
        return Ok(Explanation::Own(
            "this is a login or a logout, which the gateway judges by the credentials and the grant that it holds",
        ));
    }

    let caller = snapshot.callers.named(caller);
    let name = caller.map_or("", |caller| &caller.name);
    let main = &snapshot.upstreams[&route.known_upstream()?.name];
    let upstream = snapshot.stack_for(main, name);
    let rules = upstream.config.rules_for(&path);
    let mut action = Action::of(&head.method, &route.target, &rules);
    let mut lookup = forward::describe(upstream, &route, &path, head, rules, &action, None)?;
    if caller.is_some_and(|caller| caller.is_transparent) {
        transparent::flatten_only_if_asked(&mut lookup, head);
    }
    let mut request = forward::request(upstream, lookup, head, action.effect());
    request.call.body = body;
    let call = &request.call;
    action.read_body(call, &upstream.headers);
    action.decide_post(call, &upstream.headers, &route.target, &upstream.config);
    request.call.effect = action.effect();

    let access = match caller {
        Some(caller) => access::authorize(caller, upstream, &action, route.raw_path(), &path)
            .map(|()| caller.granting_rules(&action, &upstream.name, route.raw_path())),
        None => Err(Code::Unauthenticated
            .because("This config serves only its callers. Name one with --caller.")),
    };
    Ok(Explanation::Forwarded(Box::new(Forwarded {
        upstream,
        request,
        access,
    })))
}

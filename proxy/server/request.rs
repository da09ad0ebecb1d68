//! A request's way down, as named steps. Start reading here.
//!
//! ```text
//! server → callers → cache → lists → session → budget → transport → vendor
//! ```

use super::exchange::Exchange;
use super::{Role, body, rewrite};
use crate::cache::{Request, CacheResponse};
use crate::callers::dropin::{self, Endpoint};
use crate::callers::{Caller, browser};
use crate::context::RequestContext;
use crate::gateway::Upstream;
use crate::lists::Shape;
use crate::message::path::NormalizedPath;
use crate::message::{Response, Call, Purpose, Reply, fields, names, query};
use crate::problem::{Code, Problem};
use http::{HeaderMap, Method, StatusCode, Version};
use pingora_core::protocols::http::ServerSession;
use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

const MAX_LOGIN_BODY: usize = 64 << 10;

pub async fn answer(exchange: &mut Exchange<'_>, session: &mut ServerSession) -> Result<Response, Problem> {
    let (snapshot, head) = (exchange.snapshot, session.req_header());
    let callers = &snapshot.callers;

    // Where to?
    let (name, target) = route(exchange, head)?;
    let path = NormalizedPath::read(query::path_of(&target)).map_err(ambiguous)?;
    exchange.upstream = snapshot.upstreams.get(name).map(|upstream| &**upstream);
    let plan = exchange.upstream.map(|upstream| &upstream.session.plan);

    // Who?
    if callers.anonymous.is_some() {
        exchange.port.keep_browsers_out(head, snapshot)?;
    }
    if let Some((upstream, endpoint)) = exchange.upstream.zip(plan.and_then(|plan| dropin::endpoint(plan, &path))) {
        let call = Call { headers: head.headers.clone(), ..Call::new(head.method.clone(), target, Purpose::Login) };
        return Box::pin(stand_in_for_vendor(exchange, session, upstream, endpoint, call)).await;
    }
    let caller = exchange.caller.insert(callers.identify(&head.headers, &target, plan, name).await?);
    let upstream = exchange.upstream.ok_or_else(|| {
        Code::UnknownUpstream.because(
            "The path must start with the name of an upstream: /NAME/path. Health and metrics are on the admin port.",
        )
    })?;

    // May they?
    caller.check_allowed(&head.method, name, query::path_of(&target))?;
    if upstream.config.deny.iter().any(|rule| rule.pattern.covers(&path)) {
        return Err(Code::NotAllowed.because("The upstream's `deny` keeps this path from being forwarded for anybody."));
    }
    caller.check_limit()?;

    // What, exactly?
    let rules = upstream.config.rules_for(&path);
    let sent = vendor_target(upstream, &target);
    let reads = matches!(head.method, Method::GET | Method::HEAD);
    let shape = if reads { upstream.cache.lists.shape(&sent, &head.headers, &rules)? } else { Shape::default() };
    if shape.lines && head.version == Version::HTTP_10 {
        return Err(Code::BadRequest.because(
            "NDJSON needs HTTP/1.1 or HTTP/2, where a stream that is cut short can be told from a whole one.",
        ));
    }

    // From the cache at once, or else down through the stages.
    let hit =
        body::is_absent(head).then(|| upstream.cache.hit(head, &sent, &path, &rules, shape, exchange.began)).flatten();
    let CacheResponse { response: mut answer, outcome } = match hit {
        Some(served) => served,
        None => {
            let token_header = upstream.session.plan.header.as_str();
            let headers = fields::passing(&head.headers, |name| fields::stays_behind(name) || name == token_header);
            let call = Call { headers, ..Call::new(head.method.clone(), sent, Purpose::Request) };
            let gzip = rules.cache && fields::accepts(&head.headers, http::header::ACCEPT_ENCODING, "gzip");
            let request = Request { call, path: path.into_owned(), rules, shape, gzip, unshared: false };
            let caller = caller.clone();
            Box::pin(forward(exchange, session, upstream, &caller, request)).await?
        }
    };
    exchange.outcome = outcome.name();
    rewrite::links(&mut answer, exchange, upstream, browser::host(session.req_header()));
    Ok(answer)
}

/// The upstream's name, and the path and query within it, byte for byte.
fn route<'a, 'b: 'a>(
    exchange: &Exchange<'b>,
    head: &'a pingora_http::RequestHeader,
) -> Result<(&'a str, Cow<'a, str>), Problem> {
    if matches!(head.method, Method::TRACE | Method::CONNECT)
        || head.method.as_str().bytes().any(|byte| byte.is_ascii_lowercase())
    {
        return Err(Code::BadRequest.because("TRACE, CONNECT and methods in lower case are not forwarded."));
    }
    let target = head.uri.path_and_query().map_or("", |target| target.as_str());
    let Some(rest) = target.strip_prefix('/').filter(|_| head.raw_path_is_utf8()) else {
        return Err(Code::BadRequest.because("The request target must be a path in UTF-8 that starts with `/`."));
    };
    if let Role::Only(index) = exchange.port.role {
        let listener = exchange.snapshot.config.listeners.get(index);
        return Ok((listener.map_or("", |listener| &listener.upstream), target.into()));
    }
    let (name, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    Ok((name, if target.starts_with('/') { target.into() } else { format!("/{target}").into() }))
}

fn ambiguous(what: &str) -> Problem {
    Code::BadRequest
        .because(format!("The path holds {what}, which a vendor could read as another path. Send the plain path."))
}

/// A token in the query is the caller's own credential, and stays behind.
fn vendor_target<'a>(upstream: &Upstream, target: &'a str) -> Cow<'a, str> {
    let target = match &upstream.session.plan.auth.query_param {
        Some(param) => query::without(target, |name| name == param),
        None => target.into(),
    };
    let base = &upstream.session.dispatcher.transport.origin.base;
    if base.is_empty() { target } else { [base, &*target].concat().into() }
}

async fn forward(
    exchange: &mut Exchange<'_>,
    session: &mut ServerSession,
    upstream: &Upstream,
    caller: &Caller,
    mut request: Request,
) -> Result<CacheResponse, Problem> {
    let call = &mut request.call;
    call.body = body::read(session, exchange, usize::MAX).await?;
    for method in body::disguised_methods(call) {
        caller.check_allowed(
            &method,
            &upstream.name,
            query::path_of(&call.target[upstream.session.dispatcher.transport.origin.base.len()..]),
        )?;
    }
    let patience = take_patience(&mut call.headers);
    let (context, interest) = RequestContext::begin(caller.name.clone(), caller.priority, patience, Some(exchange.id.clone()));
    exchange.context = Some(Arc::clone(&context));
    let mut work = std::pin::pin!(upstream.cache.handle(&mut request, &context));
    tokio::select! {
        biased;
        served = &mut work => {
            exchange.interest = Some(interest);
            served
        }
        _ = session.read_body_or_idle(true) => {
            drop(interest);
            work.await
        }
    }
}

/// Takes `wait` out of `Prefer`, and leaves the other preferences for the vendor.
fn take_patience(headers: &mut HeaderMap) -> Option<Duration> {
    let wait = |member: &str| match fields::parameter(member.split(';').next()?) {
        (name, Some(seconds)) if name.eq_ignore_ascii_case("wait") => {
            Duration::try_from_secs_f64(seconds.parse().ok()?).ok()
        }
        _ => None,
    };
    let patience = fields::members(headers, names::PREFER).find_map(wait)?;
    let others =
        fields::members(headers, names::PREFER).filter(|member| wait(member).is_none()).collect::<Vec<_>>().join(", ");
    headers.remove(names::PREFER);
    headers.extend((!others.is_empty()).then(|| (names::PREFER, fields::value(others))));
    Some(patience)
}

async fn stand_in_for_vendor(
    exchange: &mut Exchange<'_>,
    session: &mut ServerSession,
    upstream: &Upstream,
    endpoint: Endpoint,
    mut call: Call,
) -> Result<Response, Problem> {
    let (callers, plan) = (&exchange.snapshot.callers, &upstream.session.plan);
    call.body = body::read(session, exchange, MAX_LOGIN_BODY).await?;
    let reply;
    if endpoint == Endpoint::Login {
        (reply, exchange.caller) = callers.log_in(plan, &upstream.name, &call);
        exchange.outcome = if exchange.caller.is_some() { "login" } else { Code::Unauthenticated.name() };
    } else {
        exchange.hide_path = true;
        exchange.caller = Some(callers.log_out(plan, &upstream.name, &call).await?);
        (reply, exchange.outcome) = (Reply::empty(StatusCode::NO_CONTENT), "logout");
    }
    exchange.caller.as_ref().map_or(Ok(()), |caller| caller.check_limit())?;
    Ok(reply.into())
}

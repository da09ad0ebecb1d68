//! The steps that turn a caller's request into one for the stages below, and see it through.

use super::hang_up::see_through;
use super::route::RequestRoute;
use super::state::RequestState;
use crate::cache::CacheResponse;
use crate::callers::users::presented;
use crate::callers::{Action, Caller, bad_token};
use crate::config::{Reading, Rules};
use crate::handler::Exchange;
use crate::lists::{AllowedRequest, Lookup, Shape};
use crate::message::path::NormalizedPath;
use crate::message::{Call, Effect, Purpose, UserToken, fields, names, query};
use crate::problem::{Code, Problem};
use crate::snapshot::Stack;
use http::request::Parts;
use http::{HeaderMap, Method, Version, header};
use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

/// What exactly is asked for. It borrows from the request, so that a hit copies nothing.
pub fn describe<'a>(
    upstream: &Stack,
    route: &'a RequestRoute,
    path: &'a NormalizedPath,
    head: &Parts,
    mut rules: Rules,
    action: &Action,
    user: Option<Arc<UserToken>>,
) -> Result<Lookup<'a>, Problem> {
    let is_read = action.effect() == Effect::Read;
    rules.cache &= is_read;
    let target = vendor_target(upstream, &route.target);
    let shape = if is_read && matches!(head.method, Method::GET | Method::HEAD) {
        upstream.lists.shape(&target, &head.headers, &rules)?
    } else {
        Shape::default()
    };
    if shape.lines && head.version == Version::HTTP_10 {
        return Err(Code::BadRequest.because(
            "NDJSON needs HTTP/1.1 or HTTP/2, where a stream that is cut short can be told from a whole one.",
        ));
    }
    Ok(Lookup {
        target,
        path,
        rules,
        shape,
        user,
    })
}

/// A token in the query is the caller's own credential, and stays behind.
fn vendor_target<'a>(upstream: &Stack, target: &'a str) -> Cow<'a, str> {
    let target = match upstream.auth.query_param() {
        Some(param) => query::without(target, |name| name == param),
        None => target.into(),
    };
    let base = &upstream.origin.base;
    if base.is_empty() {
        target
    } else {
        [base, &*target].concat().into()
    }
}

/// The owned request for the stages below, still without its body. The caller's credentials stay behind.
pub fn request(upstream: &Stack, lookup: Lookup, head: &Parts, effect: Effect) -> AllowedRequest {
    let Lookup {
        target,
        path,
        rules,
        shape,
        user,
    } = lookup;
    let token_header = upstream.auth.header.as_str();
    let headers = fields::passing(&head.headers, |name| {
        fields::is_stopped_request_header(name) || name == token_header
    });
    let call = Call {
        headers,
        user,
        effect,
        ..Call::new(head.method.clone(), target, Purpose::Request)
    };
    let gzip = rules.cache && fields::accepts(&head.headers, header::ACCEPT_ENCODING, "gzip");
    AllowedRequest {
        call,
        path: path.clone().into_owned(),
        rules,
        shape,
        gzip,
    }
}

/// Reads the body, applies the caller's rules to what it shows, and waits for the stages below.
pub async fn send(
    state: &mut RequestState<'_>,
    exchange: &mut impl Exchange,
    upstream: &Stack,
    caller: &Caller,
    mut action: Action,
    mut request: AllowedRequest,
) -> Result<CacheResponse, Problem> {
    let call = &mut request.call;
    call.body = exchange.read_body(usize::MAX).await?;
    let target = &call.target[upstream.origin.base.len()..];
    action.read_body(call, &upstream.headers);
    action.decide_post(call, &upstream.headers, target, &upstream.config);
    caller.check_allowed(&action, &upstream.name, query::path_of(target))?;
    call.effect = action.effect();
    // A POST that shows a secret is still logged as writes are, even without an access log.
    if action.reading() == Some(Reading::Plain) {
        state.effect = Some(call.effect);
    }
    if call.user.is_none() && presented::has_stray_token(call, &upstream.auth) {
        return Err(bad_token(
            "The request holds a user's token, but would be made as the application. Send the token as `Authorization: Bearer`.",
        ));
    }
    let patience = take_patience(&mut call.headers);
    let (context, interest) = state.begin_context(caller, patience);
    tracing::debug!(id = context.id(), effect = ?request.call.effect, "the request is allowed, and is no plain hit");
    let work = std::pin::pin!(upstream.lists.handle(request, &context));
    let (response, interest) = see_through(work, exchange, &context, interest).await;
    state.interest = interest;
    response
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
    fields::remove_members(headers, names::PREFER, |member| wait(member).is_some());
    Some(patience)
}

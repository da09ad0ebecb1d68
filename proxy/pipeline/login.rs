//! The step that answers a vendor's login, logout and revocation paths.

use super::access;
use super::route::Route;
use super::sign_in::UserRequest;
use super::state::RequestState;
use crate::callers::dropin::{self, Endpoint};
use crate::callers::{Client, Form, GrantType};
use crate::config::AuthKind;
use crate::handler::Exchange;
use crate::message::path::NormalizedPath;
use crate::message::{Call, Purpose, Reply, Response, query};
use crate::problem::{Code, Problem};
use crate::snapshot::Upstream;
use http::request::Parts;
use http::{Method, StatusCode};

const MAX_BODY: usize = 64 << 10;

pub struct Attempt<'a> {
    upstream: &'a Upstream,
    endpoint: Endpoint,
    path: NormalizedPath<'static>,
    /// With the caller's own headers.
    call: Call,
}

pub fn recognize<'a>(
    route: &Route<'a, '_>,
    path: &NormalizedPath,
    head: &Parts,
) -> Option<Attempt<'a>> {
    let upstream = route.upstream?;
    let endpoint = dropin::endpoint(&upstream.auth, path)?;
    let call = Call {
        headers: head.headers.clone(),
        ..Call::new(head.method.clone(), &*route.target, Purpose::Login)
    };
    Some(Attempt {
        upstream,
        endpoint,
        path: path.clone().into_owned(),
        call,
    })
}

pub async fn answer<'a>(
    state: &mut RequestState<'a>,
    exchange: &mut impl Exchange,
    mut attempt: Attempt<'a>,
) -> Result<Response, Problem> {
    let is_oauth = attempt.upstream.auth.kind == AuthKind::OAuth2;
    match reply_to(state, exchange, &mut attempt).await {
        Ok(reply) => Ok(reply.into()),
        Err(problem) if is_oauth && attempt.endpoint != Endpoint::Logout => {
            Err(problem.at_token_endpoint())
        }
        Err(problem) => Err(problem),
    }
}

async fn reply_to<'a>(
    state: &mut RequestState<'a>,
    exchange: &mut impl Exchange,
    attempt: &mut Attempt<'a>,
) -> Result<Reply, Problem> {
    access::keep_browsers_out(state, exchange.head())?;
    attempt.call.body = exchange.read_body(MAX_BODY).await?;
    if attempt.endpoint == Endpoint::Logout {
        return log_out(state, attempt).await;
    }
    let plan = &attempt.upstream.auth;
    let form = Form::of(&attempt.call);
    let Some(client) =
        state
            .snapshot
            .callers
            .client(plan, &attempt.upstream.name, &attempt.call.headers, &form)
    else {
        state.record.outcome = Code::Unauthenticated.name();
        return Ok(dropin::refuse_client(plan));
    };
    state.caller = Some(client.caller.clone());
    attempt.upstream = state
        .snapshot
        .stack_for(attempt.upstream, &client.caller.name);
    state.upstream = Some(attempt.upstream);
    match (attempt.endpoint, &attempt.upstream.users) {
        (Endpoint::Revocation, Some(users)) => {
            authorize_revocation(attempt, &client)?;
            let request = UserRequest {
                upstream: attempt.upstream,
                users,
                client: &client,
                form: &form,
            };
            request.revoke(state, exchange).await
        }
        _ => log_in(state, exchange, attempt, &client, &form).await,
    }
}

/// Whoever may sign users in may sign them out. The gateway answers this path, so `deny` has no say.
fn authorize_revocation(attempt: &Attempt, client: &Client) -> Result<(), Problem> {
    let Attempt { upstream, call, .. } = attempt;
    if call.method != Method::POST {
        return Err(Code::BadRequest.because("Revoke a token with a POST."));
    }
    let caller = &client.caller;
    let sign_in = upstream.auth.sign_in.as_ref();
    if !sign_in.is_some_and(|sign_in| caller.may_sign_users_in(&upstream.name, sign_in)) {
        caller.check_allowed(
            &Method::POST.into(),
            &upstream.name,
            query::path_of(&call.target),
        )?;
    }
    caller.check_limit()
}

/// The gateway vouches only for the client itself. Whether a user's grant is good, only the vendor knows.
async fn log_in(
    state: &mut RequestState<'_>,
    exchange: &mut impl Exchange,
    attempt: &Attempt<'_>,
    client: &Client,
    form: &Form,
) -> Result<Reply, Problem> {
    let Attempt {
        upstream,
        call,
        path,
        ..
    } = attempt;
    let callers = &state.snapshot.callers;
    let plan = &upstream.auth;
    let caller = &client.caller;
    let detail = match (GrantType::of(form, plan), &upstream.users) {
        (GrantType::ClientCredentials, _) => {
            caller.check_limit()?;
            state.record.outcome = "login";
            return callers.log_in(client, plan, &upstream.name);
        }
        (GrantType::AuthorizationCode | GrantType::RefreshToken, Some(users)) => {
            let raw_path = query::path_of(&call.target);
            access::authorize(caller, upstream, &Method::POST.into(), raw_path, path)?;
            let request = UserRequest {
                upstream,
                users,
                client,
                form,
            };
            return request.grant(state, exchange).await;
        }
        (GrantType::AuthorizationCode | GrantType::RefreshToken, None) => {
            "The gateway passes this grant on only for an OAuth2 upstream with `auth.sign_in = true`."
        }
        (GrantType::Other, _) => {
            "Give one `grant_type`: client_credentials or, with `auth.sign_in`, authorization_code or refresh_token."
        }
    };
    caller.check_limit()?;
    state.record.outcome = Code::BadRequest.name();
    Ok(dropin::refuse_grant(plan, "unsupported_grant_type", detail))
}

async fn log_out(state: &mut RequestState<'_>, attempt: &Attempt<'_>) -> Result<Reply, Problem> {
    let Attempt { upstream, call, .. } = attempt;
    state.record.hide_path = true;
    let callers = &state.snapshot.callers;
    let caller = callers
        .log_out(&upstream.auth, &upstream.name, call)
        .await?;
    state.record.outcome = "logout";
    state.caller.insert(caller).check_limit()?;
    Ok(Reply::empty(StatusCode::NO_CONTENT))
}

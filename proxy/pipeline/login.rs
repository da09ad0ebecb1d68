//! The step that answers a vendor's login, logout and revocation paths.

use super::access;
use super::route::RequestRoute;
use super::sign_in::UserRequest;
use super::state::RequestState;
use crate::callers::dropin::{self, AuthEndpoint};
use crate::callers::{Client, GrantType, LoginForm};
use crate::config::AuthKind;
use crate::handler::Exchange;
use crate::message::path::NormalizedPath;
use crate::message::{Call, Purpose, Reply, Response, query};
use crate::problem::{Code, Problem};
use crate::snapshot::Stack;
use http::request::Parts;
use http::{Method, StatusCode};

const MAX_BODY: usize = 64 << 10;

/// A request to one of those paths.
pub struct LoginAttempt<'a> {
    upstream: &'a Stack,
    endpoint: AuthEndpoint,
    path: NormalizedPath<'static>,
    /// With the caller's own headers.
    call: Call,
}

/// `None` for a request to any other path.
pub fn recognize<'a>(
    route: &RequestRoute<'a, '_>,
    path: &NormalizedPath,
    head: &Parts,
) -> Option<LoginAttempt<'a>> {
    let upstream = route.upstream?;
    let endpoint = dropin::endpoint(&upstream.auth, path)?;
    let call = Call {
        headers: head.headers.clone(),
        ..Call::new(head.method.clone(), &*route.target, Purpose::Login)
    };
    Some(LoginAttempt {
        upstream,
        endpoint,
        path: path.clone().into_owned(),
        call,
    })
}

/// OAuth clients expect the `error` field of RFC 6749 in every error at the token and revocation paths.
pub async fn answer<'a>(
    state: &mut RequestState<'a>,
    exchange: &mut impl Exchange,
    mut attempt: LoginAttempt<'a>,
) -> Result<Response, Problem> {
    let is_oauth = attempt.upstream.auth.kind == AuthKind::OAuth2;
    let needs_oauth_error = is_oauth && attempt.endpoint != AuthEndpoint::Logout;
    match reply_to(state, exchange, &mut attempt).await {
        Ok(reply) => Ok(reply.into()),
        Err(problem) if needs_oauth_error => Err(problem.at_token_endpoint()),
        Err(problem) => Err(problem),
    }
}

async fn reply_to<'a>(
    state: &mut RequestState<'a>,
    exchange: &mut impl Exchange,
    attempt: &mut LoginAttempt<'a>,
) -> Result<Reply, Problem> {
    access::refuse_web_pages(state, exchange.head())?;
    attempt.call.body = exchange.read_body(MAX_BODY).await?;
    if attempt.endpoint == AuthEndpoint::Logout {
        return log_out(state, attempt).await;
    }
    let plan = &attempt.upstream.auth;
    let form = LoginForm::of(&attempt.call);
    let callers = &state.snapshot.callers;
    let headers = &attempt.call.headers;
    let Some(client) = Client::identify(callers, plan, &attempt.upstream.name, headers, &form)
    else {
        state.record.outcome = Code::Unauthenticated.name();
        return Ok(dropin::refuse_client(plan));
    };
    state.caller = Some(client.caller.clone());
    attempt.upstream = state
        .snapshot
        .stack_for(attempt.upstream, &client.caller.name);
    state.upstream = Some(attempt.upstream);
    if attempt.endpoint == AuthEndpoint::Revocation
        && let Some(users) = &attempt.upstream.users
    {
        authorize_revocation(attempt, &client)?;
        let request = UserRequest {
            upstream: attempt.upstream,
            users,
            client: &client,
            form: &form,
        };
        return request.revoke(state, exchange).await;
    }
    log_in(state, exchange, attempt, &client, &form).await
}

/// Whoever may sign users in may sign them out. The gateway answers this path, so `deny` has no say.
fn authorize_revocation(attempt: &LoginAttempt, client: &Client) -> Result<(), Problem> {
    let LoginAttempt { upstream, call, .. } = attempt;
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
    attempt: &LoginAttempt<'_>,
    client: &Client,
    form: &LoginForm,
) -> Result<Reply, Problem> {
    let LoginAttempt {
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
            return dropin::log_in(callers, client, plan, &upstream.name);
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

async fn log_out(
    state: &mut RequestState<'_>,
    attempt: &LoginAttempt<'_>,
) -> Result<Reply, Problem> {
    let LoginAttempt { upstream, call, .. } = attempt;
    // Some vendors take the token as a part of the path.
    state.record.hide_path = true;
    let callers = &state.snapshot.callers;
    let caller = dropin::log_out(callers, &upstream.auth, &upstream.name, call).await?;
    state.record.outcome = "logout";
    state.caller = Some(caller.clone());
    caller.check_limit()?;
    Ok(Reply::empty(StatusCode::NO_CONTENT))
}

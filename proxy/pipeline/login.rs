//! The step that answers a vendor's login and logout paths.

use super::route::Route;
use super::state::RequestState;
use super::{access, sign_in};
use crate::callers::dropin::{self, Endpoint};
use crate::callers::{Form, GrantType};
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

pub async fn answer(
    state: &mut RequestState<'_>,
    exchange: &mut impl Exchange,
    mut attempt: Attempt<'_>,
) -> Result<Response, Problem> {
    attempt.call.body = exchange.read_body(MAX_BODY).await?;
    let reply = match attempt.endpoint {
        Endpoint::Login => log_in(state, exchange, &attempt).await?,
        Endpoint::Logout => log_out(state, &attempt).await?,
    };
    Ok(reply.into())
}

/// The gateway vouches only for the client itself. Whether a user's grant is good, only the vendor knows.
async fn log_in(
    state: &mut RequestState<'_>,
    exchange: &mut impl Exchange,
    attempt: &Attempt<'_>,
) -> Result<Reply, Problem> {
    let Attempt {
        upstream,
        call,
        path,
        ..
    } = attempt;
    let callers = &state.snapshot.callers;
    let plan = &upstream.auth;
    let form = Form::of(call);
    let Some(client) = callers.client(plan, &call.headers, &form) else {
        state.record.outcome = Code::Unauthenticated.name();
        return Ok(dropin::refuse_client(plan));
    };
    let caller = &client.caller;
    state.caller = Some(caller.clone());
    let detail = match (GrantType::of(&form, plan), &plan.sign_in) {
        (GrantType::ClientCredentials, _) => {
            caller.check_limit()?;
            state.record.outcome = "login";
            return callers.log_in(&client, plan, &upstream.name);
        }
        (GrantType::AuthorizationCode | GrantType::RefreshToken, Some(settings)) => {
            let raw_path = query::path_of(&call.target);
            access::authorize(caller, upstream, &Method::POST.into(), raw_path, path)?;
            return sign_in::grant(state, exchange, upstream, settings, &client, &form).await;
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

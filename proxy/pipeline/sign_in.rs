//! The steps that sign a user in: the browser's redirect, and the grants that go to the vendor.

use super::route::Route;
use super::state::RequestState;
use crate::callers::{Client, Form, dropin};
use crate::clock;
use crate::context::RequestContext;
use crate::handler::Exchange;
use crate::message::path::NormalizedPath;
use crate::message::{Reply, query, value};
use crate::problem::{Code, Problem};
use crate::session::{GrantReply, SignIn, lifetime_of};
use crate::snapshot::Upstream;
use http::request::Parts;
use http::{Method, StatusCode, header};
use serde_json::Value;

/// All that is passed on of a grant. A vendor might read any other field as a second `grant_type`.
const GRANT_FIELDS: [&str; 8] = [
    "grant_type",
    "code",
    "redirect_uri",
    "code_verifier",
    "state",
    "scope",
    "resource",
    "audience",
];

/// `None` unless the request is for the page at which users sign in.
pub fn redirect(
    route: &Route,
    path: &NormalizedPath,
    head: &Parts,
) -> Result<Option<Reply>, Problem> {
    let Some(plan) = route.upstream.map(|upstream| &upstream.auth) else {
        return Ok(None);
    };
    let is_its_page =
        |sign_in: &&SignIn| sign_in.authorize_paths.iter().any(|page| page.covers(path));
    let Some(sign_in) = plan.sign_in.as_ref().filter(is_its_page) else {
        return Ok(None);
    };
    if !matches!(head.method, Method::GET | Method::HEAD) {
        return Err(Code::BadRequest.because("Send the user's browser here with a GET."));
    }
    let mut location = sign_in.authorize_url.clone();
    let client_id = plan.credential(&plan.id_name, 0).unwrap_or_default();
    query::push(&mut location, "client_id", client_id);
    for (name, pair) in query::pairs(&route.target) {
        match &*name {
            "client_id" | "client_secret" => {}
            "response_type" if pair != "response_type=code" => {
                return Err(Code::BadRequest.because(
                    "Only `response_type=code` is offered: any other would give the browser the vendor's token.",
                ));
            }
            _ => query::push_raw(&mut location, pair),
        }
    }
    let mut reply = Reply::empty(StatusCode::FOUND);
    reply.headers.insert(header::LOCATION, value(location));
    Ok(Some(reply))
}

/// Trades a code or a sealed refresh token for sealed tokens. `client` is allowed to.
pub async fn grant(
    state: &mut RequestState<'_>,
    exchange: &mut impl Exchange,
    upstream: &Upstream,
    sign_in: &SignIn,
    client: &Client,
    form: &Form,
) -> Result<Reply, Problem> {
    let given = |name: &str| {
        Some((
            name.to_owned(),
            form.all(name).find(|text| !text.is_empty())?.to_owned(),
        ))
    };
    let mut fields: Vec<_> = GRANT_FIELDS.into_iter().filter_map(given).collect();
    if form.all("grant_type").any(|name| name == "refresh_token") {
        let sealed = form.get("refresh_token").unwrap_or_default();
        let Some(token) = client.open_refresh(sign_in, sealed) else {
            state.record.outcome = Code::BadRequest.name();
            let detail = "The gateway did not give this refresh token to this caller, or the secret that sealed it is gone. Sign in again.";
            return Ok(dropin::refuse_grant(
                &upstream.auth,
                "invalid_grant",
                detail,
            ));
        };
        fields.push(("refresh_token".to_owned(), token));
    }

    let caller = &client.caller;
    let id = Some(state.record.id.clone());
    let (context, interest) = RequestContext::begin(caller.name.clone(), caller.priority, None, id);
    state.context = Some(context.clone());
    let mut work = std::pin::pin!(upstream.session.send_grant(&fields, &context));
    let reply = tokio::select! {
        biased;
        reply = &mut work => reply?,
        () = exchange.hung_up() => {
            drop(interest);
            work.await?
        }
    };
    state.record.outcome = "sign_in";
    match reply {
        GrantReply::Refusal(reply) => Ok(reply),
        GrantReply::Tokens(tokens) => sealed(tokens.body, sign_in, client),
    }
}

fn sealed(mut body: Value, sign_in: &SignIn, client: &Client) -> Result<Reply, Problem> {
    let expires = lifetime_of(&body).map(|lifetime| clock::wall() + lifetime);
    if let Some(Value::String(token)) = body.get_mut("access_token") {
        *token = client.seal_access(sign_in, token, expires)?;
    }
    if let Some(Value::String(token)) = body.get_mut("refresh_token") {
        *token = client.seal_refresh(sign_in, token)?;
    }
    Ok(Reply::json(StatusCode::OK, &body))
}

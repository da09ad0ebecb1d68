//! The steps that sign a user in and out: the browser's redirect, and the grants and revocations that go
//! to the vendor.

use super::account;
use super::hang_up::see_through;
use super::route::RequestRoute;
use super::state::RequestState;
use crate::callers::{Client, LoginForm, Users, dropin};
use crate::clock;
use crate::context::RequestContext;
use crate::handler::Exchange;
use crate::message::path::NormalizedPath;
use crate::message::{Reply, query, value};
use crate::problem::{Code, Problem};
use crate::session::{AuthPlan, UserTokens};
use crate::snapshot::{Snapshot, Stack};
use http::request::Parts;
use http::{Method, StatusCode, header};
use serde_json::json;
use std::sync::Arc;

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

/// Whether the request is for the page at which users sign in.
pub fn is_for_page(route: &RequestRoute, path: &NormalizedPath) -> bool {
    let sign_in = route
        .upstream
        .and_then(|upstream| upstream.auth.sign_in.as_ref());
    sign_in.is_some_and(|sign_in| sign_in.authorize_paths.iter().any(|page| page.covers(path)))
}

/// Sends the browser on to the vendor's page. That needs no key and spends no budget.
pub async fn redirect(
    snapshot: &Snapshot,
    route: &RequestRoute<'_, '_>,
    head: &Parts,
) -> Result<Reply, Problem> {
    if !matches!(head.method, Method::GET | Method::HEAD) {
        return Err(Code::BadRequest.because("Send the user's browser here with a GET."));
    }
    let given = |name| query::get(&route.target, name).unwrap_or_default();
    let given_id = given("client_id");
    let upstream = account::of_client_id(snapshot, route.known_upstream()?, &given_id);
    let location = vendor_page(&upstream.auth, &route.target)?;
    let caller = upstream.owner.as_ref().unwrap_or(&given_id);
    if let Some(users) = &upstream.users
        && snapshot.config.callers.contains_key(caller)
    {
        users
            .authorizations
            .begin(caller, &given("redirect_uri"))
            .await;
    }
    let mut reply = Reply::empty(StatusCode::FOUND);
    reply.headers.insert(header::LOCATION, value(location));
    Ok(reply)
}

/// The URL of the vendor's page, with the query of `target` and the real client id.
fn vendor_page(plan: &AuthPlan, target: &str) -> Result<String, Problem> {
    let mut location = match &plan.sign_in {
        Some(sign_in) => sign_in.authorize_url.clone(),
        None => String::new(),
    };
    let client_id = plan.credential(&plan.id_name, 0).unwrap_or_default();
    query::push(&mut location, "client_id", client_id);
    for (name, pair) in query::pairs(target) {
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
    Ok(location)
}

/// A request about a user's tokens, from a client that is allowed to make it.
pub struct UserRequest<'a> {
    pub upstream: &'a Stack,
    pub users: &'a Users,
    pub client: &'a Client,
    pub form: &'a LoginForm,
}

impl UserRequest<'_> {
    /// The first value of the field `name` that is not empty.
    fn given(&self, name: &str) -> Option<&str> {
        self.form.all(name).find(|text| !text.is_empty())
    }

    fn refuse(&self, state: &mut RequestState, error: &str, detail: &str) -> Reply {
        state.record.outcome = Code::BadRequest.name();
        dropin::refuse_grant(&self.upstream.auth, error, detail)
    }

    /// Trades a code or a sealed refresh token for sealed tokens.
    pub async fn grant(
        &self,
        state: &mut RequestState<'_>,
        exchange: &mut impl Exchange,
    ) -> Result<Reply, Problem> {
        let field = |name: &str| Some((name.to_owned(), self.given(name)?.to_owned()));
        let mut fields: Vec<_> = GRANT_FIELDS.into_iter().filter_map(field).collect();
        let caller = &*self.client.caller.name;
        let redirect_uri = self.given("redirect_uri").unwrap_or_default();
        let authorizations = &self.users.authorizations;
        let is_refresh = self.given("grant_type") == Some("refresh_token");
        if is_refresh {
            let sealed = self.given("refresh_token").unwrap_or_default();
            let Some(token) = self.users.open_refresh(self.client, sealed).await? else {
                let detail = "The gateway did not give this refresh token to this caller, or the key that sealed it is gone. Sign in again.";
                return Ok(self.refuse(state, "invalid_grant", detail));
            };
            fields.push(("refresh_token".to_owned(), token));
        } else if authorizations.is_anothers(caller, redirect_uri).await {
            let detail = "Another caller asked for the codes that come to this `redirect_uri`.";
            return Ok(self.refuse(state, "invalid_grant", detail));
        }

        let session = &self.upstream.session;
        let sending =
            async |context: &Arc<RequestContext>| session.send_grant(&fields, context).await;
        let tokens = match self.call_vendor(state, exchange, sending).await? {
            Ok(tokens) => tokens,
            Err(refusal) => return Ok(refusal),
        };
        if !is_refresh {
            authorizations.finish(caller, redirect_uri).await;
        }
        self.reply_with_sealed(tokens)
    }

    fn reply_with_sealed(&self, mut tokens: UserTokens) -> Result<Reply, Problem> {
        let UserRequest { users, client, .. } = self;
        let expires = tokens.lifetime.map(|lifetime| clock::wall() + lifetime);
        if let Some(refresh) = &mut tokens.refresh {
            refresh.value = users.seal_refresh(client, &refresh.value, &tokens.access.value)?;
        }
        tokens.access.value = users.seal_access(client, &tokens.access.value, expires)?;
        Ok(Reply::json(StatusCode::OK, &tokens.into_body()))
    }

    /// Has the vendor revoke the token behind a sealed one (RFC 7009).
    pub async fn revoke(
        &self,
        state: &mut RequestState<'_>,
        exchange: &mut impl Exchange,
    ) -> Result<Reply, Problem> {
        let callers = &state.snapshot.callers;
        let Some(sealed) = self.given("token") else {
            return Ok(self.refuse(state, "invalid_request", "Give the `token` to revoke."));
        };
        let done = Reply::json(StatusCode::OK, &json!({}));
        let Some(revocable) = self.users.open_to_revoke(sealed).await? else {
            // It may be a gateway token. RFC 7009 has a token that is of no use anyway answered with 200 too.
            callers.end_token(sealed);
            state.record.outcome = "logout";
            return Ok(done);
        };
        if revocable.caller != *self.client.caller.name {
            return Ok(self.refuse(
                state,
                "invalid_grant",
                "This token was given to another caller.",
            ));
        }
        let fields = [
            ("token", &*revocable.token),
            ("token_type_hint", revocable.kind),
        ];
        let fields = fields.map(|(name, text)| (name.to_owned(), text.to_owned()));
        let session = &self.upstream.session;
        let sending =
            async |context: &Arc<RequestContext>| session.send_revocation(&fields, context).await;
        if let Err(refusal) = self.call_vendor(state, exchange, sending).await? {
            return Ok(refusal);
        }
        revocable.note_revoked(callers);
        Ok(done)
    }

    /// Runs `send` with a context of its own, and to its end even if the caller hangs up.
    async fn call_vendor<T>(
        &self,
        state: &mut RequestState<'_>,
        exchange: &mut impl Exchange,
        send: impl AsyncFnOnce(&Arc<RequestContext>) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        let (context, interest) = state.begin_context(&self.client.caller, None);
        state.record.outcome = "sign_in";
        let work = std::pin::pin!(send(&context));
        let (outcome, _) = see_through(work, exchange, &context, interest).await;
        outcome
    }
}

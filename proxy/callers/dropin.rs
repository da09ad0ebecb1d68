//! Answers a vendor's login and logout in the vendor's own shape, so that its SDKs work unchanged.
//! A client's own login is never forwarded: no caller can obtain, or end, the vendor's session.

use super::credential::without_scheme;
use super::{Caller, Callers, Client};
use crate::clock;
use crate::config::AuthKind;
use crate::message::path::NormalizedPath;
use crate::message::{Call, Reply, fields, names, query, value};
use crate::problem::{Code, Problem};
use crate::session::{AuthPlan, fill_json};
use http::{HeaderName, StatusCode, header};
use serde_json::{Value, json};
use std::sync::Arc;

/// A path of the vendor's that the gateway answers itself.
#[derive(Clone, Copy, PartialEq)]
pub enum AuthEndpoint {
    Login,
    Logout,
    /// Of a user's token, with `auth.sign_in`.
    Revocation,
}

/// The paths are matched in any spelling, so that none reaches the vendor's own login.
pub fn endpoint(plan: &AuthPlan, path: &NormalizedPath) -> Option<AuthEndpoint> {
    if plan.login_paths.iter().any(|pattern| pattern.covers(path)) {
        return Some(AuthEndpoint::Login);
    }
    let mut revoke_paths = plan
        .sign_in
        .iter()
        .flat_map(|sign_in| &sign_in.revoke_paths);
    if revoke_paths.any(|pattern| pattern.covers(path)) {
        return Some(AuthEndpoint::Revocation);
    }
    if let Some(pattern) = &plan.logout_path
        && pattern.covers(path)
    {
        return Some(AuthEndpoint::Logout);
    }
    None
}

/// A refusal of the gateway's own, with `body` in the vendor's shape if there is one.
fn refusal(problem: &Problem, body: Option<&Value>) -> Reply {
    let own = Reply::from(problem);
    let Some(body) = body else {
        return own;
    };
    let mut reply = Reply::json(own.status, body);
    for name in [names::PROXY_STATUS, header::WWW_AUTHENTICATE] {
        if let Some(text) = own.headers.get(&name) {
            reply.headers.insert(name, text.clone());
        }
    }
    reply
}

/// For a login whose id and secret are those of no caller.
pub fn refuse_client(plan: &AuthPlan) -> Reply {
    let detail = "Give a gateway caller's name and key in place of the vendor's id and secret, or those of an account in its `accounts`.";
    refusal(
        &Code::Unauthenticated.because(detail).at_token_endpoint(),
        plan.auth.login.refusal.as_ref(),
    )
}

/// `error` is a code of RFC 6749, section 5.2.
pub fn refuse_grant(plan: &AuthPlan, error: &str, detail: &str) -> Reply {
    let oauth = json!({ "error": error, "error_description": detail });
    let body = match plan.kind {
        AuthKind::OAuth2 => Some(&oauth),
        _ => plan.auth.login.refusal.as_ref(),
    };
    refusal(&Code::BadRequest.because(detail), body)
}

/// Answers a client's login as itself, with a gateway token.
pub fn log_in(
    callers: &Callers,
    client: &Client,
    plan: &AuthPlan,
    upstream: &str,
) -> Result<Reply, Problem> {
    let lifetime = callers.token_lifetime;
    let now = clock::wall();
    let expiry = now + lifetime;
    let token = client
        .signer
        .sign(&client.caller.name, upstream, expiry.secs())
        .ok_or_else(|| Code::LoginFailed.because("A gateway token cannot be signed."))?;
    let placeholder = |name: &str| match name {
        "token" => Some(json!(token)),
        "expires_in" => Some(json!(lifetime.as_secs())),
        "expires_at" => Some(json!(expiry.rfc3339(chrono::SecondsFormat::Secs))),
        "now" => Some(json!(now.secs())),
        credential => credential_for_reply(credential, client, plan).map(Value::from),
    };
    let login = &plan.auth.login;
    let is_bare_token = login.reply.is_none() && login.token_field.as_deref() == Some("");
    let mut reply = if is_bare_token {
        Reply::new(StatusCode::OK, "text/plain", token.clone())
    } else if let Some(template) = login.reply.clone().or_else(|| default_reply(plan)) {
        Reply::json(StatusCode::OK, &fill_json(&template, &placeholder))
    } else {
        Reply::empty(StatusCode::NO_CONTENT)
    };
    if let Some(name) = &login.token_header
        && let Ok(name) = name.parse::<HeaderName>()
    {
        reply.headers.insert(name, value(token.clone()));
    }
    Ok(reply)
}

/// What a login's reply may say for the credential `name`.
///
/// The id is the client's own, and the secret is never told. Any other credential is told only if it is part
/// of the login's path, as a team's name is, since the client then has it in every URL anyway.
fn credential_for_reply<'a>(name: &str, client: &'a Client, plan: &'a AuthPlan) -> Option<&'a str> {
    if name == plan.id_name {
        return Some(&client.id);
    }
    let login_path = query::path_of(plan.auth.token_url.as_ref()?);
    if name == plan.secret_name || !login_path.contains(&format!("{{{name}}}")) {
        return None;
    }
    plan.credential(name, 0)
}

/// Ends the gateway tokens in the request's path and headers, and returns their caller. Whoever holds a token
/// may end it. A logout without any needs a caller's credential, as other requests do.
pub async fn log_out(
    callers: &Callers,
    plan: &AuthPlan,
    upstream: &str,
    call: &Call,
) -> Result<Arc<Caller>, Problem> {
    let in_path = query::path_of(&call.target).split('/');
    let in_header = fields::text(&call.headers, &plan.header).map(without_scheme);
    let mut owner = None;
    for token in in_path.chain(in_header) {
        if let Some(caller) = callers.end_token(token) {
            owner = Some(caller);
        }
    }
    if let Some(caller) = owner {
        return Ok(caller);
    }
    callers
        .identify(&call.headers, &call.target, Some(plan), upstream)
        .await
}

/// The template for a login without a `reply`. It has the fields that the gateway reads from the vendor's own
/// reply, since the vendor's clients read the same fields.
fn default_reply(plan: &AuthPlan) -> Option<Value> {
    let login = &plan.auth.login;
    login.token_field.as_ref()?;
    let mut body = json!({});
    for (path, placeholder) in [
        (&login.token_field, "{token}"),
        (&login.expires_in_field, "{expires_in}"),
        (&login.expires_at_field, "{expires_at}"),
    ] {
        let Some(path) = path else { continue };
        let slot = path.split('.').try_fold(&mut body, |value, name| {
            Some(value.as_object_mut()?.entry(name).or_insert(json!({})))
        });
        *slot? = placeholder.into();
    }
    Some(body)
}

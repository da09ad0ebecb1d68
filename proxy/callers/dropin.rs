//! Answers a vendor's login and logout in the vendor's own shape, so that its SDKs work unchanged.
//! A client's own login is never forwarded: no caller can obtain, or end, the vendor's session.

use super::form::Form;
use super::login_request::field_name;
use super::{Caller, Callers, Client, KeyDigest, Signer};
use crate::clock;
use crate::config::AuthKind;
use crate::message::path::NormalizedPath;
use crate::message::{Call, Reply, fields, names, query, value};
use crate::problem::{Code, Problem};
use crate::session::{AuthPlan, fill_json};
use http::{HeaderMap, HeaderName, StatusCode, header};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq)]
pub enum Endpoint {
    Login,
    Logout,
    /// Of a user's token, with `auth.sign_in`.
    Revocation,
}

pub fn endpoint(plan: &AuthPlan, path: &NormalizedPath) -> Option<Endpoint> {
    if plan.login_paths.iter().any(|pattern| pattern.covers(path)) {
        return Some(Endpoint::Login);
    }
    let mut revoke_paths = plan
        .sign_in
        .iter()
        .flat_map(|sign_in| &sign_in.revoke_paths);
    if revoke_paths.any(|pattern| pattern.covers(path)) {
        return Some(Endpoint::Revocation);
    }
    plan.logout_path
        .as_ref()
        .filter(|pattern| pattern.covers(path))
        .map(|_| Endpoint::Logout)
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

impl Callers {
    /// The caller that a login is from: by its name and key, or by the id and secret of its own account.
    pub fn client(
        &self,
        plan: &AuthPlan,
        upstream: &str,
        headers: &HeaderMap,
        form: &Form,
    ) -> Option<Client> {
        if let Some(anonymous) = &self.anonymous {
            return Some(Client::with_key(anonymous.clone(), ""));
        }
        let field = |credential| form.get(field_name(plan, credential)).map(str::to_owned);
        let id = field(&plan.id_name).unwrap_or_default();
        let in_fields = field(&plan.secret_name).map(|secret| (id, secret));
        let basic = fields::basic_credentials(headers);
        // RFC 6749 has a client percent-encode its id and secret before Basic; most do not.
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let decoded = basic
            .as_ref()
            .map(|(name, key)| (decode(name), decode(key)));
        [in_fields, basic, decoded]
            .into_iter()
            .flatten()
            .find_map(|(id, secret)| {
                let by_key = self.client_by_key(plan, upstream, &id, &secret);
                by_key.or_else(|| self.client_by_account(upstream, &id, &secret))
            })
    }

    /// Where users sign in, the real id will do for the name, so that a library can send browsers
    /// straight to the vendor.
    fn client_by_key(
        &self,
        plan: &AuthPlan,
        upstream: &str,
        name: &str,
        key: &str,
    ) -> Option<Client> {
        let caller = self.by_key.get(&KeyDigest::of(key))?;
        let plan = caller.account_at(upstream).map_or(plan, |own| &own.plan);
        let real_id = plan.sign_in.as_ref().and(plan.credential(&plan.id_name, 0));
        let is_named = *caller.name == *name || real_id == Some(name);
        is_named.then(|| Client::with_key(caller.clone(), key))
    }

    fn client_by_account(&self, upstream: &str, id: &str, secret: &str) -> Option<Client> {
        Some(Client {
            caller: self.by_id_and_secret(upstream, id, secret)?,
            id: id.to_owned(),
            signer: Signer::of_account(upstream, secret),
        })
    }

    /// Answers a client's login as itself, with a gateway token.
    pub fn log_in(
        &self,
        client: &Client,
        plan: &AuthPlan,
        upstream: &str,
    ) -> Result<Reply, Problem> {
        let login = &plan.auth.login;
        let caller = &client.caller;
        let now = clock::wall();
        let expiry = now + self.token_lifetime;
        let token = client
            .signer
            .sign(&caller.name, upstream, expiry.secs())
            .ok_or_else(|| Code::LoginFailed.because("A gateway token cannot be signed."))?;
        let lookup = |name: &str| match name {
            "token" => Some(json!(token)),
            "expires_in" => Some(json!(self.token_lifetime.as_secs())),
            "expires_at" => Some(json!(expiry.rfc3339(chrono::SecondsFormat::Secs))),
            "now" => Some(json!(now.secs())),
            _ if name == plan.id_name => Some(json!(client.id)),
            _ if name == plan.secret_name => None,
            // Only what is part of the login's path, and so of every URL, is fit to be told.
            _ => plan
                .credential(name, 0)
                .filter(|_| {
                    plan.auth
                        .token_url
                        .as_ref()
                        .is_some_and(|url| query::path_of(url).contains(&format!("{{{name}}}")))
                })
                .map(Value::from),
        };
        let is_bare = login.reply.is_none() && login.token_field.as_deref() == Some("");
        let mut reply = match login.reply.clone().or_else(|| default_reply(plan)) {
            _ if is_bare => Reply::new(StatusCode::OK, "text/plain", token.clone()),
            Some(template) => Reply::json(StatusCode::OK, &fill_json(&template, &lookup)),
            None => Reply::empty(StatusCode::NO_CONTENT),
        };
        if let Some(name) = login
            .token_header
            .as_ref()
            .and_then(|name| name.parse::<HeaderName>().ok())
        {
            reply.headers.insert(name, value(token.clone()));
        }
        Ok(reply)
    }

    /// Ends the gateway tokens in the request's path and headers. Whoever holds a token may end it.
    pub async fn log_out(
        &self,
        plan: &AuthPlan,
        upstream: &str,
        call: &Call,
    ) -> Result<Arc<Caller>, Problem> {
        let in_header =
            fields::text(&call.headers, &plan.header).and_then(|text| text.rsplit(' ').next());
        let mut owner = None;
        for token in query::path_of(&call.target).split('/').chain(in_header) {
            owner = self.end_token(token).or(owner);
        }
        match owner {
            Some(caller) => Ok(caller),
            None => {
                self.identify(&call.headers, &call.target, Some(plan), upstream)
                    .await
            }
        }
    }
}

/// The fields that the gateway reads from the vendor's reply are the ones that its clients do.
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

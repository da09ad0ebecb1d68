//! Recognizes a caller at a vendor's login path, by what it gives in place of the vendor's id and secret.

use super::Callers;
use super::caller::Caller;
use super::directory::Directory;
use super::form::LoginForm;
use super::key::KeyDigest;
use super::login_request::field_name;
use super::tokens::Signer;
use crate::message::fields;
use crate::session::AuthPlan;
use http::HeaderMap;
use percent_encoding::percent_decode_str;
use std::sync::Arc;

/// A caller that has shown its key, or its own account's secret, at the login path.
pub struct Client {
    pub caller: Arc<Caller>,
    /// What the client knows itself by: the caller's name, or its account's id.
    pub(super) id: String,
    /// Made from the secret that was shown, so that the client's tokens end when that secret is removed.
    pub(super) signer: Signer,
}

impl Client {
    /// `None` if no caller has the login's id and secret.
    pub fn identify(
        callers: &Callers,
        plan: &AuthPlan,
        upstream: &str,
        headers: &HeaderMap,
        form: &LoginForm,
    ) -> Option<Client> {
        let directory = &callers.directory;
        if let Some(anonymous) = directory.anonymous() {
            return Some(Client::with_key(anonymous.clone(), ""));
        }
        ids_and_secrets(plan, headers, form)
            .iter()
            .find_map(|(id, secret)| {
                let by_key = Client::by_key(directory, plan, upstream, id, secret);
                by_key.or_else(|| Client::by_account(directory, upstream, id, secret))
            })
    }

    fn with_key(caller: Arc<Caller>, key: &str) -> Client {
        Client {
            id: caller.name.to_string(),
            caller,
            signer: Signer::of(key),
        }
    }

    /// Where users sign in, the real id will do for the name, so that a library can send browsers
    /// straight to the vendor.
    fn by_key(
        directory: &Directory,
        plan: &AuthPlan,
        upstream: &str,
        name: &str,
        key: &str,
    ) -> Option<Client> {
        let caller = directory.by_key(&KeyDigest::of(key))?;
        let plan = caller.account_at(upstream).map_or(plan, |own| &own.plan);
        let is_real_id = plan.sign_in.is_some() && plan.credential(&plan.id_name, 0) == Some(name);
        if *caller.name != *name && !is_real_id {
            return None;
        }
        Some(Client::with_key(caller.clone(), key))
    }

    fn by_account(directory: &Directory, upstream: &str, id: &str, secret: &str) -> Option<Client> {
        Some(Client {
            caller: directory.by_account(upstream, id, secret)?.clone(),
            id: id.to_owned(),
            signer: Signer::of_account(upstream, secret),
        })
    }
}

/// Each pair that a login may mean, in the order in which they are tried.
fn ids_and_secrets(
    plan: &AuthPlan,
    headers: &HeaderMap,
    form: &LoginForm,
) -> Vec<(String, String)> {
    let mut pairs = Vec::new();
    let field = |credential| form.get(field_name(plan, credential));
    if let Some(secret) = field(&plan.secret_name) {
        let id = field(&plan.id_name).unwrap_or_default();
        pairs.push((id.to_owned(), secret.to_owned()));
    }
    if let Some((id, secret)) = fields::basic_credentials(headers) {
        // RFC 6749 has a client percent-encode its id and secret before Basic; most do not.
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let decoded = (decode(&id), decode(&secret));
        pairs.extend([(id, secret), decoded]);
    }
    pairs
}

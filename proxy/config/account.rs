//! `callers.NAME.accounts.UPSTREAM`: a caller's own account at a vendor.

use super::fault::{Fault, Faults, ensure};
use super::secret::Secret;
use super::upstream::{Scope, Upstream};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const OWN_KEYS: [&str; 3] = ["next_secret", "refresh_token", "scope"];

/// Any other key is one of the credentials that the upstream's `auth` has, such as `client_id`. All of them must be given.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct Account {
    /// Tried when the secret is refused. The caller may log in at the gateway with either.
    pub next_secret: Option<Secret>,
    /// Log in with OAuth2's refresh grant, starting from this token.
    pub refresh_token: Option<Secret>,
    /// OAuth2 scopes, separated by spaces. Default: the upstream's.
    pub scope: Option<String>,
    #[serde(flatten)]
    pub credentials: IndexMap<String, Secret>,
}

impl Account {
    /// The table that `upstream` would be if this were its account. No credential of `auth` is left in it.
    pub fn applied_to(&self, upstream: &Upstream, caller: &str) -> Result<Upstream, Faults> {
        let mut table = upstream.clone();
        let auth = &mut table.auth;
        auth.credentials = self.credentials.clone();
        auth.next_secret = self.next_secret.clone();
        auth.refresh_token = self.refresh_token.clone();
        if self.scope.is_some() {
            auth.scope = self.scope.clone();
        }
        // A login's template may use `refresh_token` as a plain credential.
        if upstream.auth.credentials.contains_key("refresh_token")
            && let Some(token) = auth.refresh_token.take()
        {
            auth.credentials.insert("refresh_token".into(), token);
        }
        check_names(&auth.credentials, &upstream.auth.credentials)?;
        // Upstreams that share a budget by name share one for each caller, and never the gateway's own.
        if let Some(name) = &mut table.budget.name {
            *name = format!("{name}@{caller}");
        }
        // Lists are kept with the upstream's account alone. Keeping any widens what a write outdates, whoever makes it.
        if upstream.has_ttl() {
            table.cache.invalidate.get_or_insert(Scope::Upstream);
        }
        table.keep.clear();
        Ok(table)
    }
}

fn check_names(
    given: &IndexMap<String, Secret>,
    wanted: &IndexMap<String, Secret>,
) -> Result<(), Faults> {
    ensure(
        !wanted.is_empty(),
        "",
        "this upstream's `auth` has no credentials, so there is nothing for an account to replace",
    )?;
    let mut faults = Faults::default();
    let given: Vec<&str> = given.keys().map(String::as_str).collect();
    let wanted: Vec<&str> = wanted.keys().map(String::as_str).collect();
    for name in faults.check_keys(&given, &wanted, &OWN_KEYS) {
        let message =
            "this is missing; an account gives each credential that the upstream's `auth` has";
        faults.add(Fault::at("", message).under(&[name]));
    }
    faults.into_result()
}

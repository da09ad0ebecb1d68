//! Finds the session that release 0.1 stored for an upstream. No I/O.
//!
//! Release 0.1 named a record after the account and scope alone. The first upstream of an account
//! had the *first* key, and each later one a *named* key, which also holds the upstream's name.
//! During a rolling upgrade old and new replicas must share one record, so those keys stay in use
//! wherever it is clear whose they are, even for a new session.
//!
//! A record of release 0.1 names no owner. If two upstreams with different settings could both have
//! written it, neither takes it, and each logs in again. Nor does it record `token_url` or the
//! login's body, so a change to those that is made together with the upgrade goes unnoticed.

use super::tenant::LoginIdentity;
use crate::digest::name_of;
use crate::session::plan::AuthPlan;

/// The keys under which release 0.1 may have stored one upstream's session.
pub struct LegacyKeys {
    first: String,
    named: String,
    /// Whether no earlier upstream in the config has the same URL and account.
    is_first: bool,
    /// The `named` keys of the upstreams that have other settings, and could have written `first`.
    rivals: Vec<String>,
}

/// What the store holds under one key.
pub struct KeyContents<'a> {
    pub key: &'a str,
    pub owner: Option<String>,
    pub has_token: bool,
}

/// What release 0.1 calls the session of `account`.
pub fn legacy_key(account: &str, plan: &AuthPlan) -> String {
    let login = if plan.logs_in() { "login" } else { "" };
    format!("session-{}", name_of([account, plan.scope(), login]))
}

fn first_key(tenant: &LoginIdentity) -> String {
    legacy_key(tenant.identity, tenant.plan)
}

fn named_key(tenant: &LoginIdentity) -> String {
    legacy_key(&name_of([tenant.identity, tenant.name]), tenant.plan)
}

impl LegacyKeys {
    /// `all` are the config's upstreams, and `before` those that precede `tenant`. Returns `None`
    /// for a login with a refresh token, which release 0.1 could not make.
    pub fn of(
        tenant: &LoginIdentity,
        before: &[LoginIdentity],
        all: &[LoginIdentity],
    ) -> Option<LegacyKeys> {
        if tenant.plan.rotates() {
            return None;
        }
        let login = tenant.login();
        let first = first_key(tenant);
        let is_rival = |other: &&LoginIdentity| first_key(other) == first && other.login() != login;
        Some(LegacyKeys {
            rivals: all.iter().filter(is_rival).map(named_key).collect(),
            first,
            named: named_key(tenant),
            is_first: before.iter().all(|other| other.identity != tenant.identity),
        })
    }

    /// The keys whose contents [`LegacyKeys::choose`] needs.
    pub fn all(&self) -> impl Iterator<Item = &str> {
        let own = [&self.first, &self.named];
        own.into_iter().chain(&self.rivals).map(String::as_str)
    }

    /// The key for a login that owns no record yet. `None` if that key may be another login's.
    pub fn choose(&self, found: &[KeyContents]) -> Option<&str> {
        let contents = |key: &str| found.iter().find(|found| found.key == key);
        let has_token = |key: &str| contents(key).is_some_and(|found| found.has_token);
        // A token under a rival's named key shows that the rival was not the first upstream.
        let rivals_were_later = self.rivals.iter().all(|key| has_token(key));
        let key = if !self.is_first || has_token(&self.named) {
            &self.named
        } else if !has_token(&self.first) || rivals_were_later {
            &self.first
        } else {
            return None;
        };
        let has_owner = contents(key).is_some_and(|found| found.owner.is_some());
        if has_owner { None } else { Some(key) }
    }

    /// Whether release 0.1, given this config, would store another upstream's session under `key`.
    pub fn belongs_to_another(&self, key: &str) -> bool {
        key == self.first && !self.is_first
    }
}

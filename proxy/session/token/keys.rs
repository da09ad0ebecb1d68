//! Under which key a login's session is stored. No I/O.
//!
//! A token is tied to the settings that it was fetched with, and a stored record names the login
//! that owns it. So adding, removing or reordering upstreams never gives one login's token to
//! another. Each login has a key of its own, but prefers the key that `compat` finds for it.

use super::compat::{KeyContents, LegacyKeys};
use super::tenant::LoginIdentity;
use crate::digest::name_of;

pub struct SessionKeys {
    /// A hash of the login's settings. It names a record's owner, and finds the session to carry
    /// over in a reload.
    pub login: String,
    /// The key that no other login can have.
    pub own: String,
    legacy: Option<LegacyKeys>,
}

impl SessionKeys {
    /// The keys of each of a config's upstreams, in their order.
    pub fn of_all(tenants: &[LoginIdentity]) -> Vec<SessionKeys> {
        let each = tenants.iter().enumerate();
        each.map(|(at, tenant)| SessionKeys::of(tenant, &tenants[..at], tenants))
            .collect()
    }

    fn of(tenant: &LoginIdentity, before: &[LoginIdentity], all: &[LoginIdentity]) -> SessionKeys {
        let mut login = tenant.login();
        // Upstreams with identical settings each have a session of their own. With a refresh token
        // they share a session, because the token can be spent only once.
        let is_duplicate = before.iter().any(|other| other.login() == login);
        if is_duplicate && !tenant.plan.rotates() {
            login = name_of([&login, tenant.name]);
        }
        SessionKeys {
            own: format!("session-{login}"),
            login,
            legacy: LegacyKeys::of(tenant, before, all),
        }
    }

    /// The keys whose contents [`SessionKeys::choose`] needs.
    pub fn all(&self) -> Vec<&str> {
        let mut keys = vec![self.own.as_str()];
        if let Some(legacy) = &self.legacy {
            keys.extend(legacy.all());
        }
        keys
    }

    /// The key of the record that this login owns, or else the key at which to start its record.
    pub fn choose<'a>(&'a self, found: &[KeyContents<'a>]) -> &'a str {
        let is_ours = |found: &&KeyContents| found.owner.as_ref() == Some(&self.login);
        if let Some(ours) = found.iter().find(is_ours) {
            return ours.key;
        }
        let legacy = self.legacy.as_ref().and_then(|legacy| legacy.choose(found));
        legacy.unwrap_or(&self.own)
    }

    /// Whether this login may read and change the record under `key`. A record with no owner is
    /// empty, or was written by release 0.1.
    pub fn may_use(&self, key: &str, owner: Option<&str>) -> bool {
        match (owner, &self.legacy) {
            (Some(owner), _) => owner == self.login,
            (None, Some(legacy)) => !legacy.belongs_to_another(key),
            (None, None) => true,
        }
    }
}

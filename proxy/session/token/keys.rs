//! Under which key a login's session is stored, decided without I/O.
//!
//! Release 0.1 named a record after the account and scope alone: the plain name for the first
//! upstream of an account, and one with its own name in it for each other. A replica of that
//! release must find the same record, so those names stay in use where it is clear whose they are.
//! A record says which login owns it, and any other login goes to a key made of all that it asks for.

use crate::digest::name_of;
use crate::session::plan::AuthPlan;

pub struct SessionKeys {
    /// Stands for everything that the login asks for. Reloads carry a session over by it.
    pub login: String,
    /// The key that no other login can have.
    pub own: String,
    /// `None` for a login that release 0.1 could not make.
    legacy: Option<Legacy>,
}

struct Legacy {
    first: String,
    named: String,
    is_first: bool,
    /// The `named` keys of the upstreams that ask for something else, and could have written `first`.
    rivals: Vec<String>,
}

/// One upstream of a config.
pub struct Tenant<'a> {
    pub name: &'a str,
    /// Stands for the URL and the account.
    pub identity: &'a str,
    pub plan: &'a AuthPlan,
}

/// What a key holds.
pub struct Found<'a> {
    pub key: &'a str,
    pub owner: Option<String>,
    pub has_token: bool,
}

/// What release 0.1 calls the session of `account`.
pub fn legacy_key(account: &str, plan: &AuthPlan) -> String {
    let login = if plan.logs_in() { "login" } else { "" };
    format!("session-{}", name_of([account, plan.scope(), login]))
}

impl Tenant<'_> {
    fn login(&self) -> String {
        name_of(["login 1", self.identity, &self.plan.asked])
    }

    fn first_key(&self) -> String {
        legacy_key(self.identity, self.plan)
    }

    fn named_key(&self) -> String {
        legacy_key(&name_of([self.identity, self.name]), self.plan)
    }
}

impl SessionKeys {
    /// For each of a config's upstreams, in their order.
    pub fn of_all(tenants: &[Tenant]) -> Vec<SessionKeys> {
        let each = tenants.iter().enumerate();
        each.map(|(at, tenant)| SessionKeys::of(tenant, &tenants[..at], tenants))
            .collect()
    }

    fn of(tenant: &Tenant, before: &[Tenant], all: &[Tenant]) -> SessionKeys {
        let asked = tenant.login();
        let rotates = tenant.plan.auth.refresh_token.is_some();
        // Twins each keep their session, but a refresh token can be in only one.
        let is_twin = !rotates && before.iter().any(|other| other.login() == asked);
        let first = tenant.first_key();
        let rivals = all
            .iter()
            .filter(|other| other.first_key() == first && other.login() != asked);
        let legacy = Legacy {
            rivals: rivals.map(Tenant::named_key).collect(),
            first,
            named: tenant.named_key(),
            is_first: before.iter().all(|other| other.identity != tenant.identity),
        };
        let login = if is_twin {
            name_of([&asked, tenant.name])
        } else {
            asked
        };
        SessionKeys {
            own: format!("session-{login}"),
            login,
            legacy: (!rotates).then_some(legacy),
        }
    }

    /// The keys that [`SessionKeys::choose`] needs to know about.
    pub fn all(&self) -> Vec<&str> {
        let mut keys = vec![self.own.as_str()];
        if let Some(legacy) = &self.legacy {
            keys.extend([legacy.first.as_str(), &legacy.named]);
            keys.extend(legacy.rivals.iter().map(String::as_str));
        }
        keys
    }

    pub fn choose<'a>(&'a self, found: &[Found<'a>]) -> &'a str {
        let is_ours = |found: &&Found| found.owner.as_ref() == Some(&self.login);
        if let Some(ours) = found.iter().find(is_ours) {
            return ours.key;
        }
        let Some(legacy) = &self.legacy else {
            return &self.own;
        };
        let at = |key: &str| found.iter().find(|found| found.key == key);
        let has_token = |key: &str| at(key).is_some_and(|found| found.has_token);
        // A token under its own name shows that an upstream was not the first when that was written.
        let rivals_were_later = legacy.rivals.iter().all(|key| has_token(key));
        let key = if !legacy.is_first || has_token(&legacy.named) {
            &legacy.named
        } else if !has_token(&legacy.first) || rivals_were_later {
            &legacy.first
        } else {
            &self.own
        };
        if at(key).is_some_and(|found| found.owner.is_some()) {
            return &self.own;
        }
        key
    }

    /// A record with no owner is empty or was written by release 0.1, for whichever upstream it maps there.
    pub fn may_use(&self, key: &str, owner: Option<&str>) -> bool {
        let is_anothers = |legacy: &Legacy| key == legacy.first && !legacy.is_first;
        match owner {
            Some(owner) => owner == self.login,
            None => !self.legacy.as_ref().is_some_and(is_anothers),
        }
    }
}

//! Which of an account's narrower limits a call is under.

use super::ledger::allowance::PathScope;
use super::queue::RouteKey;
use super::signals::ApiPart;
use crate::config::Rate;

/// Keeps a route's book open in whichever budget its account spends from.
pub struct BudgetedRoute {
    pub(super) key: RouteKey,
    /// Its pattern in the config.
    pub(super) name: String,
}

#[derive(Clone, Copy)]
pub(super) enum Destination<'a> {
    /// A route that has limits of its own.
    Route(&'a BudgetedRoute),
    /// Any other path, by its start. It is empty for a login, which belongs to the account whatever its path.
    Other(&'a str),
}

impl<'a> Destination<'a> {
    pub const ACCOUNT: Destination<'static> = Destination::Other("");

    pub fn route(self) -> Option<&'a RouteKey> {
        match self {
            Destination::Route(route) => Some(&route.key),
            Destination::Other(_) => None,
        }
    }

    pub fn scope(self) -> PathScope {
        match self {
            Destination::Route(route) => PathScope::named(&route.key),
            Destination::Other(start) => PathScope::named(start),
        }
    }

    /// The part of the API that this is. `limits` are the route's in the config.
    pub fn source(self, limits: Vec<Rate>) -> ApiPart {
        let name = match self {
            Destination::Route(route) => route.name.clone(),
            Destination::Other("") => "logins".to_owned(),
            Destination::Other(start) => format!("{start}/**"),
        };
        ApiPart { name, limits }
    }
}

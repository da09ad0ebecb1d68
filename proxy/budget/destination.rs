//! Which of an account's narrower limits a call is under.

use super::ledger::allowance::Scope;
use super::queue::RouteKey;
use super::signals::Source;
use crate::config::Rate;

/// Keeps a route's book open in whichever budget its account spends from.
pub struct RouteBudget {
    pub(super) key: RouteKey,
    /// Its pattern in the config.
    pub(super) name: String,
}

#[derive(Clone, Copy)]
pub(super) enum Destination<'a> {
    /// A route that has limits of its own.
    Route(&'a RouteBudget),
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

    pub fn scope(self) -> Scope {
        match self {
            Destination::Route(route) => Scope::named(&route.key),
            Destination::Other(start) => Scope::named(start),
        }
    }

    /// `limits` are its route's.
    pub fn source(self, limits: Vec<Rate>) -> Source {
        let name = match self {
            Destination::Route(route) => route.name.clone(),
            Destination::Other("") => "logins".to_owned(),
            Destination::Other(start) => format!("{start}/**"),
        };
        Source { name, limits }
    }
}

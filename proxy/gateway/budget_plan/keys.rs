//! The keys under which ledgers are stored.

use crate::digest::name_of;

pub fn account_key(account: &str) -> String {
    format!("budget-{account}")
}

/// For a budget with a `budget.name`.
pub fn named_key(name: &str) -> String {
    account_key(&name_of(["named", name]))
}

/// For a route with limits of its own.
pub fn route_key(account: &str, path: &str) -> String {
    account_key(&name_of(["route", account, path]))
}

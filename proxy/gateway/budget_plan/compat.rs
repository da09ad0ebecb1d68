//! Where earlier releases counted an account's calls apart. Each such ledger is added to today's, once.
//!
//! They could take a second upstream with the same URL and login for another account, and then named
//! that account after the upstream.

use crate::digest::name_of;
use crate::gateway::checked_upstream::CheckedUpstream;

pub fn former_account(upstream: &CheckedUpstream, all: &[CheckedUpstream]) -> Option<String> {
    let first = all
        .iter()
        .find(|other| other.identity == upstream.identity)?;
    let is_later = first.name != upstream.name && upstream.owner.is_none();
    is_later.then(|| name_of([&*upstream.identity, &upstream.name]))
}

/// `accounts` has today's account for each of `all`.
pub fn former_accounts(account: &str, all: &[CheckedUpstream], accounts: &[String]) -> Vec<String> {
    let on_account = all
        .iter()
        .zip(accounts)
        .filter(|(_, other)| *other == account);
    on_account
        .filter_map(|(upstream, _)| former_account(upstream, all))
        .filter(|former| former != account)
        .collect()
}

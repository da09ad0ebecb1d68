//! Where earlier releases counted an account's calls apart. Each such ledger is added to today's, once.
//!
//! They could take a second upstream with the same URL and login for another account, and then named
//! that account after the upstream.

use super::keys::{account_key, route_key};
use crate::digest::name_of;
use crate::gateway::checked_upstream::CheckedUpstream;

/// The accounts under which some upstreams' calls were counted apart.
pub struct FormerAccounts(Vec<String>);

impl FormerAccounts {
    pub fn of(members: &[&CheckedUpstream], all: &[CheckedUpstream]) -> FormerAccounts {
        let former = members
            .iter()
            .filter_map(|member| former_account(member, all));
        FormerAccounts(former.collect())
    }

    /// The keys of their ledgers, without today's.
    pub fn keys(&self, today: &str) -> Vec<String> {
        let keys = self.0.iter().map(|account| account_key(account));
        keys.filter(|key| key != today).collect()
    }

    /// The same for the ledgers of the route `path`.
    pub fn route_keys(&self, path: &str, today: &str) -> Vec<String> {
        let keys = self.0.iter().map(|account| route_key(account, path));
        keys.filter(|key| key != today).collect()
    }
}

fn former_account(upstream: &CheckedUpstream, all: &[CheckedUpstream]) -> Option<String> {
    let first = all
        .iter()
        .find(|other| other.identity == upstream.identity)?;
    if first.name == upstream.name || upstream.owner.is_some() {
        return None;
    }
    Some(name_of([&*upstream.identity, &upstream.name]))
}

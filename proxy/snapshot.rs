//! One config in force, with its stages built. A request keeps the snapshot that it began with.

use crate::budget::AccountBudget;
use crate::cache::Cache;
use crate::callers::{Callers, Users};
use crate::config::{self, Config};
use crate::lists::Lists;
use crate::session::{AuthPlan, Session};
use crate::telemetry::Meters;
use crate::transport::{Origin, Transport};
use indexmap::IndexMap;
use std::sync::Arc;

pub type ByName<T> = IndexMap<String, T, foldhash::fast::RandomState>;

pub struct Snapshot {
    pub config: Config,
    pub upstreams: ByName<Arc<Stack>>,
    /// Callers' own accounts, by upstream and then by caller.
    pub accounts: ByName<ByName<Arc<Stack>>>,
    pub callers: Callers,
    /// What `check` warns of in this config.
    pub warnings: Vec<String>,
}

/// The *stack* of stages for one account at an upstream: the one in its `auth`, or a caller's own.
///
/// Requests enter at `lists`. The stages below it are here for status, reloads and `check`.
pub struct Stack {
    pub name: String,
    /// The caller whose own account this is.
    pub owner: Option<String>,
    /// What ops know the stack by, in metrics, the log and `/status`: the upstream's name, or for a caller's
    /// own account `UPSTREAM@CALLER`.
    pub label: String,
    /// Stands for the URL and the account, and for the name too where several upstreams share those.
    pub account: String,
    pub config: config::Upstream,
    pub origin: Origin,
    /// The config's `headers`.
    pub headers: http::HeaderMap,
    pub auth: Arc<AuthPlan>,
    /// `None` without `auth.sign_in`.
    pub users: Option<Users>,
    pub meters: Arc<Meters>,
    pub lists: Arc<Lists>,
    pub cache: Arc<Cache>,
    pub session: Arc<Session>,
    pub budget: Arc<AccountBudget>,
    pub transport: Arc<Transport>,
}

impl Snapshot {
    /// Each upstream, followed by callers' own accounts there.
    pub fn stacks(&self) -> impl Iterator<Item = &Arc<Stack>> {
        self.upstreams
            .values()
            .flat_map(|upstream| std::iter::once(upstream).chain(self.accounts_at(upstream)))
    }

    /// The stacks of callers' own accounts at `upstream`.
    pub fn accounts_at<'a>(
        &'a self,
        upstream: &Stack,
    ) -> impl Iterator<Item = &'a Arc<Stack>> + use<'a> {
        let accounts = self.accounts.get(&upstream.name);
        accounts.into_iter().flat_map(ByName::values)
    }

    /// The only stack that `caller` may use at `upstream`: that of its own account, if it has one.
    pub fn stack_for<'a>(&'a self, upstream: &'a Stack, caller: &str) -> &'a Stack {
        let accounts = self.accounts.get(&upstream.name);
        match accounts.and_then(|accounts| accounts.get(caller)) {
            Some(own) => own,
            None => upstream,
        }
    }
}

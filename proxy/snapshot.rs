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

pub struct Snapshot {
    pub config: Config,
    pub upstreams: IndexMap<String, Arc<Upstream>, foldhash::fast::RandomState>,
    pub callers: Callers,
    /// What `check` warns of in this config.
    pub warnings: Vec<String>,
}

/// Requests enter at `lists`. The stages below it are here for status, reloads and `check`.
pub struct Upstream {
    pub name: String,
    /// Stands for the URL and the account, and for the name too where several upstreams share those.
    pub account: String,
    pub config: config::Upstream,
    pub origin: Origin,
    /// The config's `headers`.
    pub headers: http::HeaderMap,
    pub auth: Arc<AuthPlan>,
    /// With `auth.sign_in`.
    pub users: Option<Users>,
    pub meters: Arc<Meters>,
    pub lists: Arc<Lists>,
    pub cache: Arc<Cache>,
    pub session: Arc<Session>,
    pub budget: Arc<AccountBudget>,
    pub transport: Arc<Transport>,
}

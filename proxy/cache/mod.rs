//! RFC 9111 for one reply: saves vendor calls without ever giving an answer that a write has outdated.
//!
//! An [`Entry`] is a stored reply. A *fill* gets one from the vendor, or from another replica. Identical
//! reads share one fill: in this process through a *flight*, and in a fleet through a *lease*.
//!
//! Every entry carries the *generation* at which its fill began, and every write starts a new one. An
//! entry is served only while no write since its generation has outdated its path.
//!
//! The stage above may assemble a reply from several calls. It has that reply validated, stored and
//! served here like any other, through [`Fetcher`] and [`Filler`], and adds an [`Attachment`] of its own.

pub mod conditions;
pub mod directives;
mod entries;
mod entry;
mod fill;
mod freshness;
mod invalidation_store;
mod invalidations;
pub mod key;
mod lease;
mod local_invalidations;
mod miss;
mod outcome;
mod read;
mod respond;
mod shared;
mod single_flight;
#[cfg(test)]
mod tests;

mod write;

pub use directives::Directives;
pub use entries::Entries;
pub use entry::{Attachment, Entry, Facts, narrowed};
pub use fill::{Assembly, Fetched, Fetcher, Fill, FillOutcome};
pub use freshness::{Life, Verdict};
pub use invalidation_store::{InvalidationStore, Outage};
pub use invalidations::{Invalidations, Outdated};
pub use key::KeyHeader;
pub use lease::Filler;
pub use local_invalidations::LocalInvalidations;
pub use outcome::Outcome;
pub use shared::{Claim, Ending, Fetch, FetchLease, NoSharedCache, SharedCache, Waiting};
pub use single_flight::{MAX_JOINS, Share, impatience};
pub use write::Write;

use crate::budget::{AccountBudget, QueuePlace};
use crate::clock::Moment;
use crate::config::{self, Rules};
use crate::context::RequestContext;
use crate::message::path::NormalizedPath;
use crate::message::{Call, Response, UserToken, fields, names};
use crate::problem::{Code, Problem};
use crate::session::Session;
use crate::telemetry::Meters;
use crate::transport::Origin;
use entries::Found;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use single_flight::SingleFlight;
use std::sync::Arc;

pub struct Cache {
    session: Arc<Session>,
    namespace: String,
    key_headers: Vec<KeyHeader>,
    overridden_headers: Vec<HeaderName>,
    authorized: bool,
    /// Whether any write outdates more for its own caller than for the others.
    outdates_by_caller: bool,
    origin: Origin,
    meters: Arc<Meters>,
    entries: Entries,
    shared: Arc<dyn SharedCache>,
    flights: Arc<SingleFlight>,
    pub writes: Arc<dyn InvalidationStore>,
    budget: Arc<AccountBudget>,
    pub config: config::Upstream,
}

/// A cache's parts, apart from its config.
pub struct Parts {
    pub session: Arc<Session>,
    /// Stands for the upstream and its credential in every key.
    pub namespace: String,
    pub key_headers: Vec<KeyHeader>,
    /// Headers that the gateway sets, whatever the caller sent.
    pub overridden_headers: Vec<HeaderName>,
    /// Whether calls carry credentials.
    pub authorized: bool,
    pub origin: Origin,
    pub meters: Arc<Meters>,
    pub entries: Entries,
    /// For today's figures in the vendor's rate headers.
    pub budget: Arc<AccountBudget>,
    pub shared: Arc<dyn SharedCache>,
    pub state: State,
}

/// What a reload carries over.
pub struct State {
    flights: Arc<SingleFlight>,
    writes: Arc<dyn InvalidationStore>,
}

impl State {
    pub fn new(writes: Arc<dyn InvalidationStore>) -> State {
        State {
            flights: Arc::default(),
            writes,
        }
    }
}

/// A request that the cache may answer.
#[derive(Clone)]
pub struct Read {
    pub call: Call,
    pub path: NormalizedPath<'static>,
    pub rules: Rules,
    /// Whether the caller takes gzip.
    pub gzip: bool,
    pub key: String,
    /// The key that an earlier release may have stored the reply under.
    pub earlier_key: Option<String>,
    pub asked: Directives,
    pub context: Arc<RequestContext>,
}

/// All that decides which writes concern a read.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub path: &'a NormalizedPath<'a>,
    pub caller: &'a str,
}

pub struct CacheResponse {
    pub response: Response,
    pub outcome: Outcome,
}

impl CacheResponse {
    pub fn new(mut response: Response, outcome: Outcome) -> CacheResponse {
        response.add(
            names::CACHE_STATUS,
            HeaderValue::from_static(outcome.cache_status()),
        );
        CacheResponse { response, outcome }
    }
}

/// The statuses that `stale-if-error` covers.
pub fn is_outage(status: StatusCode) -> bool {
    matches!(status.as_u16(), 429 | 500 | 502 | 503 | 504)
}

pub fn not_cached() -> Problem {
    Code::NotCached.because("The request says `only-if-cached`, and nothing suitable is cached.")
}

/// Only the vendor can judge `If-Match` and `If-Unmodified-Since` (RFC 9111 section 4.3.2).
pub fn is_cacheable(method: &Method, headers: &HeaderMap, rules: &Rules) -> bool {
    rules.cache
        && matches!(*method, Method::GET | Method::HEAD)
        && !headers.contains_key(header::IF_MATCH)
        && !headers.contains_key(header::IF_UNMODIFIED_SINCE)
}

impl Cache {
    pub fn new(config: &config::Upstream, parts: Parts) -> Arc<Cache> {
        Arc::new(Cache {
            session: parts.session,
            namespace: parts.namespace,
            key_headers: parts.key_headers,
            overridden_headers: parts.overridden_headers,
            authorized: parts.authorized,
            outdates_by_caller: config.outdates_by_caller(),
            origin: parts.origin,
            meters: parts.meters,
            entries: parts.entries,
            shared: parts.shared,
            flights: parts.state.flights,
            writes: parts.state.writes,
            budget: parts.budget,
            config: config.clone(),
        })
    }

    /// For the cache that takes this one's place in a reload.
    pub fn state(&self) -> State {
        State {
            flights: self.flights.clone(),
            writes: self.writes.clone(),
        }
    }

    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    /// What ops know its upstream by.
    pub fn upstream(&self) -> &str {
        &self.meters.upstream
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    /// Requests that wait on another's fetch.
    pub fn joined_requests(&self) -> usize {
        self.flights.joined()
    }

    /// `form` tells apart the different replies that the stage above makes of one target.
    pub fn key(
        &self,
        form: char,
        target: &str,
        headers: &HeaderMap,
        user: Option<&UserToken>,
    ) -> String {
        let mut key = key::key(&self.namespace, form, target, &self.key_headers, headers);
        if let Some(user) = user {
            key.extend(["\nuser:", user.id()]);
        }
        key
    }

    /// Whether one of `cache.key_headers` makes this another request than a bare one.
    pub fn has_key_header(&self, headers: &HeaderMap) -> bool {
        self.key_headers.iter().any(|key| key.selects(headers))
    }

    /// The vendor never sees this header as the caller sent it, so it selects nothing.
    pub fn is_unseen(&self, name: &str) -> bool {
        fields::stays_behind(name) || self.overridden_headers.iter().any(|own| own == name)
    }

    /// Whether no write has outdated, for `read`, what was fetched at `generation`.
    pub fn is_valid(&self, generation: u64, read: &Read) -> bool {
        self.is_valid_for(
            generation,
            Reader {
                path: &read.path,
                caller: &read.context.caller,
            },
        )
    }

    fn is_valid_for(&self, generation: u64, Reader { path, caller }: Reader) -> bool {
        self.writes.is_valid(generation, path.as_str())
            && (!self.outdates_by_caller
                || self.writes.is_valid(generation, &write::mark_of(caller)))
    }

    /// The entry for `key`, if it is fresh. Whether a write has outdated it is not looked at.
    pub fn fresh(
        &self,
        key: &str,
        headers: &HeaderMap,
        rules: &Rules,
        now: Moment,
    ) -> Option<Arc<Entry>> {
        let Found::Entry(entry) = self.entries.find(key, headers) else {
            return None;
        };
        let asked = Directives::of_request(headers);
        (entry.facts.life.judge(rules, &asked, now) == Verdict::Fresh).then_some(entry)
    }

    /// Sends a read on, and neither looks in the cache nor fills it.
    pub async fn pass(
        &self,
        call: &Call,
        rules: &Rules,
        context: &Arc<RequestContext>,
    ) -> Result<CacheResponse, Problem> {
        tracing::debug!(
            id = context.id(),
            cache_enabled = rules.cache,
            "the read goes past the cache"
        );
        let place = QueuePlace::new(context, rules.max_wait);
        let reply = self.session.send(call, place, &|_, _| 0).await?;
        Ok(CacheResponse::new(reply.into(), Outcome::Bypass))
    }
}

//! Saves vendor calls without ever giving an answer that a write has outdated.

mod archived;
pub(crate) mod conditions;
pub(crate) mod directives;
mod entries;
mod entry;
mod fill;
mod freshness;
mod invalidation_store;
mod invalidations;
pub(crate) mod kept;
pub(crate) mod key;
mod local_invalidations;
mod outcome;
mod pages;
mod pass;
mod polled;
mod read;
mod respond;
mod shared;
mod single_flight;
#[cfg(test)]
mod tests;
mod turns;
mod write;

pub use entries::Entries;

pub use entry::{Entry, Facts};
pub use invalidation_store::{InvalidationStore, Outage};
pub use invalidations::{Invalidations, Outdated};
pub use kept::KeptStatus;
pub use key::KeyHeader;
pub use local_invalidations::LocalInvalidations;
pub use outcome::Outcome;
pub use shared::{Claim, Ending, Fetch, FetchLease, NoSharedCache, SharedCache, Waiting};

use crate::clock::{self, Moment};
use crate::config::{self, Rules};
use crate::context::RequestContext;
use crate::lists::{Lists, Shape};
use crate::message::path::NormalizedPath;
use crate::message::{Call, Response, UserToken, fields, names, value};
use crate::problem::{Code, Problem};

use crate::budget::AccountBudget;
use directives::Directives;
use entries::Found;
use polled::PolledReads;

use crate::store::{Archive, Store};
use crate::telemetry::Meters;
use crate::transport::Origin;
use freshness::Verdict;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use kept::KeptList;
use single_flight::SingleFlight;
use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use tokio_util::sync::CancellationToken;

pub struct Cache {
    lists: Arc<Lists>,
    namespace: String,
    key_headers: Vec<KeyHeader>,
    overridden_headers: Vec<HeaderName>,
    authorized: bool,
    origin: Origin,
    meters: Arc<Meters>,
    entries: Entries,
    shared: Arc<dyn SharedCache>,
    flights: Arc<SingleFlight>,
    writes: Arc<dyn InvalidationStore>,
    max_entry: usize,
    polled: Arc<PolledReads>,
    budget: Arc<AccountBudget>,
    config: config::Upstream,
    store: Arc<dyn Store>,
    archive: Option<Arc<dyn Archive>>,
    kept: Vec<KeptList>,
    stop_keeping: CancellationToken,
    /// That the kept lists do not fit the budget.
    has_warned: AtomicBool,
}

/// A cache's parts, apart from its config.
pub struct Parts {
    pub lists: Arc<Lists>,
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
    pub store: Arc<dyn Store>,
    /// `None` under `cache.persist = false`.
    pub archive: Option<Arc<dyn Archive>>,
    pub state: State,
}

/// What a reload carries over.
pub struct State {
    kept: Vec<KeptList>,
    polled: Arc<PolledReads>,
    flights: Arc<SingleFlight>,
    writes: Arc<dyn InvalidationStore>,
}

impl State {
    pub fn new(writes: Arc<dyn InvalidationStore>) -> State {
        State {
            kept: Vec::new(),
            polled: Arc::default(),
            flights: Arc::default(),
            writes,
        }
    }
}

/// What a request asks for, still borrowed from it.
pub struct Lookup<'a> {
    /// Path and query as the vendor will see them.
    pub target: Cow<'a, str>,
    pub path: &'a NormalizedPath<'a>,
    pub rules: Rules,
    pub shape: Shape,
    pub user: Option<Arc<UserToken>>,
}

/// A request that its caller is allowed to make.
#[derive(Clone)]
pub struct Request {
    pub call: Call,
    pub path: NormalizedPath<'static>,
    pub rules: Rules,
    pub shape: Shape,
    pub gzip: bool,
    /// The last reply to it could not be shared.
    pub unshared: bool,
}

/// A request that the cache may answer.
#[derive(Clone, Copy)]
struct Read<'a> {
    request: &'a Request,
    key: &'a str,
    asked: &'a Directives,
    context: &'a Arc<RequestContext>,
}

pub struct CacheResponse {
    pub response: Response,
    pub outcome: Outcome,
}

impl CacheResponse {
    fn new(mut response: Response, outcome: Outcome) -> CacheResponse {
        response.add(
            names::CACHE_STATUS,
            HeaderValue::from_static(outcome.cache_status()),
        );
        CacheResponse { response, outcome }
    }
}

/// The statuses that `stale-if-error` covers.
fn is_outage(status: StatusCode) -> bool {
    matches!(status.as_u16(), 429 | 500 | 502 | 503 | 504)
}

fn not_cached() -> Problem {
    Code::NotCached.because("The request says `only-if-cached`, and nothing suitable is cached.")
}

/// Only the vendor can judge `If-Match` and `If-Unmodified-Since` (RFC 9111 section 4.3.2).
fn is_cacheable(method: &Method, headers: &HeaderMap, rules: &Rules, shape: Shape) -> bool {
    rules.cache
        && !shape.lines
        && matches!(*method, Method::GET | Method::HEAD)
        && !headers.contains_key(header::IF_MATCH)
        && !headers.contains_key(header::IF_UNMODIFIED_SINCE)
}

fn has_body(headers: &HeaderMap) -> bool {
    headers.contains_key(header::TRANSFER_ENCODING)
        || headers
            .get(header::CONTENT_LENGTH)
            .is_some_and(|length| length != "0")
}

impl Cache {
    pub fn new(config: &config::Upstream, parts: Parts) -> Arc<Cache> {
        Arc::new(Cache {
            kept: KeptList::all_of(
                config,
                &parts.origin.base,
                &parts.namespace,
                &parts.state.kept,
            ),
            stop_keeping: CancellationToken::new(),
            has_warned: false.into(),
            store: parts.store,
            archive: parts.archive,
            lists: parts.lists,
            namespace: parts.namespace,
            key_headers: parts.key_headers,
            overridden_headers: parts.overridden_headers,
            authorized: parts.authorized,
            origin: parts.origin,
            meters: parts.meters,
            entries: parts.entries,
            shared: parts.shared,
            flights: parts.state.flights,
            writes: parts.state.writes,
            max_entry: config.cache.max_entry.0,
            polled: parts.state.polled,
            budget: parts.budget,
            config: config.clone(),
        })
    }

    /// For the cache that takes this one's place in a reload.
    pub fn state(&self) -> State {
        State {
            kept: self.kept.clone(),
            polled: self.polled.clone(),
            flights: self.flights.clone(),
            writes: self.writes.clone(),
        }
    }

    pub fn invalidations(&self) -> Arc<dyn InvalidationStore> {
        self.writes.clone()
    }

    /// Whether a refresh or a stream goes on that no request holds.
    pub fn is_in_use(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > 1 || Arc::strong_count(&self.lists) > 1
    }

    /// Requests that wait on another's fetch.
    pub fn joined_requests(&self) -> usize {
        self.flights.joined()
    }

    pub async fn purge(&self, what: &Outdated) -> Result<(), Problem> {
        self.note_purge(what).await;
        Ok(self.writes.outdate(what).await?)
    }

    pub async fn maintain(&self) {
        self.polled.tidy();
        self.writes.settle().await;
    }

    /// Reads the start of a list past the cache, for `check`.
    pub async fn inspect(&self, target: &str, rules: &Rules) -> crate::lists::Inspection {
        self.lists.inspect(target, rules).await
    }

    /// What a caller wants made of a GET, which is part of its key.
    pub fn shape(
        &self,
        target: &str,
        headers: &HeaderMap,
        rules: &Rules,
    ) -> Result<Shape, Problem> {
        self.lists.shape(target, headers, rules)
    }

    fn key(
        &self,
        target: &str,
        shape: Shape,
        headers: &HeaderMap,
        user: Option<&UserToken>,
    ) -> String {
        let mut key = key::key(&self.namespace, target, shape, &self.key_headers, headers);
        if let Some(user) = user {
            key.extend(["\nuser:", user.id()]);
        }
        key
    }

    fn key_of(&self, call: &Call, shape: Shape) -> String {
        self.key(&call.target, shape, &call.headers, call.user.as_deref())
    }

    /// The vendor never sees this header as the caller sent it, so it selects nothing.
    fn is_unseen(&self, name: &str) -> bool {
        fields::stays_behind(name) || self.overridden_headers.iter().any(|own| own == name)
    }

    fn rate_headers_in(&self, headers: &HeaderMap) -> Vec<(String, String)> {
        let named = headers
            .iter()
            .filter(|(name, _)| self.budget.is_rate_header(name));
        named
            .filter_map(|(name, value)| Some((name.to_string(), value.to_str().ok()?.to_owned())))
            .collect()
    }

    /// A fresh entry, if one can be served without waiting for anything.
    pub fn hit(
        &self,
        request: &http::request::Parts,
        lookup: &Lookup,
        now: Moment,
    ) -> Option<CacheResponse> {
        let Lookup {
            target,
            path,
            rules,
            shape,
            user,
        } = lookup;
        if let Some(list) = self.kept_list_for(request, lookup) {
            return self.kept_hit(list, &request.headers, now);
        }
        let headers = &request.headers;
        let may_hit = is_cacheable(&request.method, headers, rules, *shape) && !has_body(headers);
        if !may_hit
            || (shape.whole && polled::is_preferred(headers))
            || !self.writes.is_current(now)
        {
            return None;
        }
        let Found::Entry(entry) = self
            .entries
            .find(&self.key(target, *shape, headers, user.as_deref()), headers)
        else {
            return None;
        };
        let gzip =
            entry.gzip.is_some() && fields::accepts(headers, header::ACCEPT_ENCODING, "gzip");
        let ready = entry
            .facts
            .life
            .judge(rules, &Directives::of_request(headers), now)
            == Verdict::Fresh
            && self.writes.is_valid(entry.facts.generation, path.as_str())
            && !(gzip && entry.needs_compressing());
        ready.then(|| self.served(&entry, headers, gzip, rules, Outcome::Hit, now))
    }

    fn served(
        &self,
        entry: &Entry,
        request: &HeaderMap,
        gzip: bool,
        rules: &Rules,
        outcome: Outcome,
        now: Moment,
    ) -> CacheResponse {
        if outcome.saves() {
            self.meters.saved.inc_by(entry.facts.pages);
        }
        self.describe(entry.response(request, gzip), entry, rules, outcome, now)
    }

    /// Adds the headers that change while an entry is stored.
    fn describe(
        &self,
        mut response: Response,
        entry: &Entry,
        rules: &Rules,
        outcome: Outcome,
        now: Moment,
    ) -> CacheResponse {
        let life = &entry.facts.life;
        let age = life.age(rules, now);
        if outcome.saves() || outcome.is_stale() || age.as_secs() > 0 {
            response.add(header::AGE, age.as_secs().into());
        }
        let given = &entry.facts.rate_headers;
        if matches!(outcome, Outcome::Miss | Outcome::Expired) && !entry.facts.is_list {
            response.fields.extend(
                given
                    .iter()
                    .filter_map(|(name, text)| Some((name.parse().ok()?, value(text.clone())))),
            );
        } else if !given.is_empty() {
            response.fields.extend(self.budget.rate_headers(given));
        }
        if !outcome.is_stale() {
            return CacheResponse::new(response, outcome);
        }
        let staleness = clock::ceil_secs(
            life.elapsed(rules, now)
                .saturating_sub(life.lifetime(rules)),
        )
        .max(1);
        response.add(
            names::CACHE_STATUS,
            value(format!("{}; ttl=-{staleness}", outcome.cache_status())),
        );
        CacheResponse { response, outcome }
    }

    pub async fn handle(
        self: &Arc<Self>,
        request: &mut Request,
        context: &Arc<RequestContext>,
    ) -> Result<CacheResponse, Problem> {
        conditions::restore_tags(&mut request.call.headers);
        let is_whole = request.shape == pages::WHOLE;
        if request.call.is_write() {
            Box::pin(self.write(request, context)).await
        } else if is_whole && polled::take_preference(&mut request.call.headers) {
            Box::pin(self.poll(request, context)).await
        } else {
            self.read_or_pass(request, context).await
        }
    }

    async fn read_or_pass(
        self: &Arc<Self>,
        request: &mut Request,
        context: &Arc<RequestContext>,
    ) -> Result<CacheResponse, Problem> {
        if !self.kept.is_empty()
            && let Some(response) = Box::pin(self.read_kept(request, context)).await?
        {
            return Ok(response);
        }
        let Request {
            call, rules, shape, ..
        } = &*request;
        if shape.whole
            && shape.lines
            && let Some(response) = Box::pin(self.lines_of_whole_list(request, context)).await
        {
            return Ok(response);
        }
        if call.body.is_empty() && is_cacheable(&call.method, &call.headers, rules, *shape) {
            Box::pin(self.read(request, context)).await
        } else if Directives::of(&call.headers).only_if_cached {
            Err(not_cached())
        } else {
            self.pass(request, context).await
        }
    }
}

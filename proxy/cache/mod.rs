//! Saves vendor calls without ever giving an answer that a write has outdated.

pub(crate) mod conditions;
pub(crate) mod directives;
mod entries;
mod entry;
mod fill;
mod freshness;
mod invalidation_store;
mod invalidations;
mod outcome;
mod pass;
mod read;
mod shared;
mod single_flight;
#[cfg(test)]
mod tests;
mod write;

pub use entries::Entries;

pub use entry::{Entry, Facts};
pub use invalidation_store::{InvalidationStore, LocalInvalidations, Outage};
pub use invalidations::{Invalidations, Outdated};
pub use outcome::Outcome;
pub use shared::{FetchLease, NoSharedCache, SharedCache};

use crate::clock::{self, Moment};
use crate::config::{self, Rules};
use crate::context::RequestContext;
use crate::lists::{Lists, Shape};
use crate::message::path::NormalizedPath;
use crate::message::{Call, Response, UserToken, fields, names, value};
use crate::problem::{Code, Problem};

use directives::Directives;
use entries::Found;

use crate::telemetry::Meters;
use crate::transport::Origin;
use freshness::Verdict;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use single_flight::SingleFlight;
use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

pub struct Cache {
    lists: Arc<Lists>,
    namespace: String,
    key_headers: Vec<HeaderName>,
    overridden_headers: Vec<HeaderName>,
    authorized: bool,
    origin: Origin,
    meters: Arc<Meters>,
    entries: Entries,
    shared: Arc<dyn SharedCache>,
    flights: Arc<SingleFlight>,
    writes: Arc<dyn InvalidationStore>,
    max_entry: usize,
    /// The longest that a write's call can take.
    write_timeout: Duration,
}

/// A cache's parts, apart from its config.
pub struct Parts {
    pub lists: Arc<Lists>,
    /// Stands for the upstream and its credential in every key.
    pub namespace: String,
    pub key_headers: Vec<HeaderName>,
    /// Headers that the gateway sets, whatever the caller sent.
    pub overridden_headers: Vec<HeaderName>,
    /// Whether calls carry credentials.
    pub authorized: bool,
    pub origin: Origin,
    pub meters: Arc<Meters>,
    pub entries: Entries,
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

pub fn key(
    namespace: &str,
    target: &str,
    shape: Shape,
    key_headers: &[HeaderName],
    headers: &HeaderMap,
) -> String {
    let mut key = String::with_capacity(namespace.len() + target.len() + 2);
    key.push_str(namespace);
    key.push(char::from(
        b'0' + u8::from(shape.whole) + 2 * u8::from(shape.lines),
    ));
    key.push_str(target);
    // Neither a target nor a header can hold a line break, so no two requests share a key by accident.
    for (index, name) in key_headers
        .iter()
        .enumerate()
        .filter(|(_, name)| headers.contains_key(*name))
    {
        key.push_str(&format!(
            "\n{index}:{}",
            entry::selecting(headers, name.as_str()).unwrap_or_default()
        ));
    }
    key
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
            write_timeout: config.timeout.0,
        })
    }

    /// For the cache that takes this one's place in a reload.
    pub fn state(&self) -> State {
        State {
            flights: self.flights.clone(),
            writes: self.writes.clone(),
        }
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
        Ok(self.writes.outdate(what).await?)
    }

    pub async fn maintain(&self) {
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
        let mut key = key(&self.namespace, target, shape, &self.key_headers, headers);
        if let Some(user) = user {
            key.extend(["\nuser:", user.id()]);
        }
        key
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
        let headers = &request.headers;
        let may_hit = !has_body(headers) && is_cacheable(&request.method, headers, rules, *shape);
        if !may_hit || !self.writes.is_current(now) {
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
        let mut response = entry.response(request, gzip);
        let life = &entry.facts.life;
        let age = life.age(rules, now);
        if outcome.saves() || outcome.is_stale() || age.as_secs() > 0 {
            response.add(header::AGE, age.as_secs().into());
        }
        if outcome.saves() {
            self.meters.saved.inc_by(entry.facts.pages);
        }
        if !outcome.is_stale() {
            return CacheResponse::new(response, outcome);
        }
        let staleness = clock::ceil_secs(age.saturating_sub(life.lifetime(rules))).max(1);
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
        let Request {
            call, rules, shape, ..
        } = &*request;
        if call.is_write() {
            Box::pin(self.write(request, context)).await
        } else if call.body.is_empty() && is_cacheable(&call.method, &call.headers, rules, *shape) {
            Box::pin(self.read(request, context)).await
        } else if Directives::of(&call.headers).only_if_cached {
            Err(not_cached())
        } else {
            self.pass(request, context).await
        }
    }
}

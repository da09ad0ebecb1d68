//! A request that the cache may answer.

use super::conditions;
use super::directives::Directives;
use super::entry::Entry;
use super::freshness::Freshness;
use crate::clock;
use crate::config::{Priority, Rules};
use crate::context::{Interest, RequestContext};
use crate::message::Call;
use crate::message::path::NormalizedPath;
use http::{HeaderMap, Method, header};
use std::sync::Arc;

/// A request that the cache may answer, with all that is needed to fetch its reply.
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
    /// The request's own `Cache-Control`.
    pub asked: Directives,
    pub context: Arc<RequestContext>,
}

/// All that decides which writes concern a read.
#[derive(Clone, Copy)]
pub struct ReadScope<'a> {
    pub path: &'a NormalizedPath<'a>,
    pub caller: &'a str,
}

/// Only the vendor can judge `If-Match` and `If-Unmodified-Since` (RFC 9111 section 4.3.2).
pub fn is_cacheable(method: &Method, headers: &HeaderMap, rules: &Rules) -> bool {
    rules.cache
        && matches!(*method, Method::GET | Method::HEAD)
        && !headers.contains_key(header::IF_MATCH)
        && !headers.contains_key(header::IF_UNMODIFIED_SINCE)
}

impl Read {
    /// The same read for `stale-while-revalidate`: at low priority, and counted as the caller's.
    pub fn in_background(&self) -> (Arc<Read>, Interest) {
        let (context, interest) =
            RequestContext::begin(self.context.caller.clone(), Priority::Low, None, None);
        let read = Read {
            context,
            asked: Directives::default(),
            ..self.clone()
        };
        (Arc::new(read), interest)
    }

    /// The keys under which a store may have this read's reply.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        [&self.key]
            .into_iter()
            .chain(&self.earlier_key)
            .map(String::as_str)
    }

    /// A GET for the whole reply, from which the gateway answers the caller's conditions and ranges.
    pub fn unconditional(&self) -> Call {
        let mut call = self.call.clone();
        call.method = Method::GET;
        conditions::remove(&mut call.headers);
        call
    }

    /// Whether `entry` is fresh enough for this read, at this moment.
    pub fn judge(&self, entry: &Entry) -> Freshness {
        let life = &entry.facts.life;
        life.judge(&self.rules, &self.asked, clock::now())
    }

    /// A reply that must be validated for each use cannot be shared with the reads that waited for it either.
    pub fn may_share(&self, entry: &Entry) -> bool {
        self.rules.ttl.is_some() || !entry.facts.life.lifetime(&self.rules).is_zero()
    }
}

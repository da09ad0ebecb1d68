//! Goes to the vendor for a read, revalidating what is stored, and stores the result if it may.

use super::directives::Directives;
use super::entry::{Attachment, Entry, Facts, selecting};
use super::freshness::{self, Life, Verdict};
use super::{Cache, Read, conditions, is_outage, miss};
use crate::budget::QueuePlace;
use crate::clock::{self, Moment};
use crate::message::{Call, Purpose, Reply, fields, value};
use crate::offload;
use crate::problem::Problem;
use crate::session::ReadAhead;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

/// How long a key whose reply could not be shared is fetched without joining.
const UNSHARED: Duration = Duration::from_secs(10);

pub struct Fill<'a> {
    pub read: &'a Read,
    pub stored: Option<Arc<Entry>>,
    pub generation: u64,
    /// Set once another replica has taken over. A fill of many calls should then give up.
    pub lost_lease: Arc<AtomicBool>,
}

pub enum FillOutcome {
    /// With the headers that are only for the caller who fetched it.
    New(Arc<Entry>, Vec<(HeaderName, HeaderValue)>),
    Revalidated(Arc<Entry>),
    /// Another caller or replica had fetched it.
    Found(Arc<Entry>),
    /// Those who waited share it, but it is not stored. An error is like that.
    Unstored(Arc<Entry>),
    Unshared(Reply),
}

/// Makes the calls of a fill.
#[async_trait::async_trait]
pub trait Fetcher: Sync {
    async fn fetch(
        &self,
        call: &Call,
        fill: &Fill<'_>,
        ahead: ReadAhead<'_>,
    ) -> Result<Fetched, Problem>;

    /// Whether a 304 with the headers `news` is about `stored`. One for another tag is not (section 4.3.4).
    fn confirms(&self, stored: &Entry, news: &HeaderMap) -> bool {
        conditions::same_tag(&stored.head.headers, news) != Some(false)
    }
}

pub struct Fetched {
    pub reply: Reply,
    /// When its oldest part was asked for.
    pub began: Moment,
    pub calls: u64,
    /// The cache's generation then, if that may be before the fill's.
    pub generation: Option<u64>,
    /// `None` for a reply as the vendor gave it.
    pub assembly: Option<Assembly>,
}

/// What is known of a reply that the stage above has put together. Its size is that stage's to bound.
pub struct Assembly {
    /// It may be wrong, so it is not stored.
    pub is_doubtful: bool,
    /// The vendor's `ETag`, if a 304 for it can prove the whole reply unchanged.
    pub validator: Option<String>,
    pub attachment: Arc<dyn Attachment>,
}

impl Fetched {
    pub fn plain(reply: Reply, began: Moment) -> Fetched {
        Fetched {
            reply,
            began,
            calls: 1,
            generation: None,
            assembly: None,
        }
    }
}

#[async_trait::async_trait]
impl Fetcher for Cache {
    async fn fetch(
        &self,
        call: &Call,
        Fill { read, .. }: &Fill<'_>,
        ahead: ReadAhead<'_>,
    ) -> Result<Fetched, Problem> {
        let began = clock::now();
        let place = QueuePlace::new(&read.context, read.rules.max_wait);
        let reply = self.session.send(call, place, ahead).await?;
        Ok(Fetched::plain(reply, began))
    }
}

impl Read {
    /// A GET for the whole reply, from which the gateway answers the caller's conditions and ranges.
    pub fn unconditional(&self) -> Call {
        let mut call = self.call.clone();
        call.method = Method::GET;
        conditions::remove(&mut call.headers);
        call
    }
}

impl Cache {
    pub async fn load_shared(&self, fill: &mut Fill<'_>) -> Option<Arc<Entry>> {
        for key in fill.read.keys() {
            if let Some(entry) = self.shared.get(key).await {
                return self.adopt(fill, entry);
            }
        }
        None
    }

    /// Takes in what another process stored, and returns it if it is fresh. A stale entry is taken in
    /// too, to be revalidated or to stand in for an error.
    pub fn adopt(&self, fill: &mut Fill, mut entry: Entry) -> Option<Arc<Entry>> {
        let read = fill.read;
        if !entry.selected_by(&read.call.headers) || !self.is_valid(entry.facts.generation, read) {
            return None;
        }
        // An earlier release stored the rate headers with the rest.
        let rate_headers = self.rate_headers_in(&entry.head.headers);
        if !rate_headers.is_empty() {
            let facts = Facts {
                rate_headers,
                ..entry.facts.clone()
            };
            entry = entry.relabelled(entry.head.headers.clone(), facts);
        }
        let entry = Arc::new(entry);
        let is_fresh = read.judge(&entry) == Verdict::Fresh;
        if is_fresh || fill.stored.is_none() {
            self.entries.store(&read.key, &read.call.headers, &entry);
            fill.stored = Some(entry.clone());
        }
        is_fresh.then_some(entry)
    }

    pub async fn fill(
        &self,
        fill: &Fill<'_>,
        fetcher: &dyn Fetcher,
    ) -> Result<FillOutcome, Problem> {
        let call = fill.read.unconditional();
        let ahead = |status, headers: &HeaderMap| {
            if self
                .reason_not_to_store(status, headers, fill.read)
                .is_none()
            {
                self.config.cache.max_entry.0
            } else {
                0
            }
        };
        if let Some(stored) = &fill.stored
            && let Some(conditional) = revalidation(&call, &stored.facts)
        {
            let answer = fetcher.fetch(&conditional, fill, &ahead).await?;
            if answer.reply.status != StatusCode::NOT_MODIFIED {
                return Ok(self.take_in(answer, fill).await);
            }
            if fetcher.confirms(stored, &answer.reply.headers) {
                let entry = stored.freshened(&answer.reply.headers, answer.began, fill.generation);
                let entry = Arc::new(entry);
                let rules = &fill.read.rules;
                let headers = &entry.head.headers;
                match freshness::bar_to_storing(entry.status, headers, rules, self.authorized) {
                    None => self.keep(fill.read, &entry).await,
                    Some(bar) => {
                        miss::note_unstored(fill.read, bar);
                        (self.entries).mark_unshared(&fill.read.key, clock::now() + UNSHARED);
                    }
                }
                return Ok(FillOutcome::Revalidated(entry));
            }
        }
        let fetched = fetcher.fetch(&call, fill, &ahead).await?;
        Ok(self.take_in(fetched, fill).await)
    }

    /// Why a reply may not be stored, or would be of no use if it were.
    fn reason_not_to_store(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        read: &Read,
    ) -> Option<&'static str> {
        let rules = &read.rules;
        if let Some(bar) = freshness::bar_to_storing(status, headers, rules, self.authorized) {
            return Some(bar);
        }
        let has_validator =
            headers.contains_key(header::ETAG) || headers.contains_key(header::LAST_MODIFIED);
        if rules.ttl.is_some() || has_validator {
            return None;
        }
        let now = clock::now();
        let life = Life::of(status, headers, now, now, clock::wall());
        life.useful_for(rules).is_zero().then_some("no-lifetime")
    }

    fn rate_headers_in(&self, headers: &HeaderMap) -> Vec<(String, String)> {
        let named = headers
            .iter()
            .filter(|(name, _)| self.budget.is_rate_header(name));
        named
            .filter_map(|(name, value)| Some((name.to_string(), value.to_str().ok()?.to_owned())))
            .collect()
    }

    pub fn facts_of(&self, fetched: &Fetched, fill: &Fill) -> Facts {
        let Reply {
            status, headers, ..
        } = &fetched.reply;
        let vary = fields::members(headers, header::VARY)
            .map(str::to_ascii_lowercase)
            .filter(|name| !self.is_unseen(name))
            .map(|name| (name.clone(), selecting(&fill.read.call.headers, &name)));
        let text = |name| fields::text(headers, name).map(str::to_owned);
        let (etag, last_modified) = match &fetched.assembly {
            Some(assembly) => (assembly.validator.clone(), None),
            None => (text(header::ETAG), text(header::LAST_MODIFIED)),
        };
        let mut life = Life::of(*status, headers, fetched.began, clock::now(), clock::wall());
        life.oldest_part = (fetched.calls > 1).then_some(fetched.began);
        Facts {
            life,
            generation: fetched.generation.unwrap_or(fill.generation),
            calls: fetched.calls,
            vary: vary.collect(),
            etag,
            last_modified,
            rate_headers: self.rate_headers_in(headers),
            attachment: (fetched.assembly.as_ref()).map(|assembly| assembly.attachment.clone()),
        }
    }

    async fn take_in(&self, fetched: Fetched, fill: &Fill<'_>) -> FillOutcome {
        let read = fill.read;
        let reply = &fetched.reply;
        let is_doubtful = (fetched.assembly.as_ref()).is_some_and(|assembly| assembly.is_doubtful);
        let reason = if is_doubtful {
            Some("doubtful")
        } else {
            self.reason_not_to_store(reply.status, &reply.headers, read)
        };
        let is_storable = reason.is_none();
        let is_shared = is_storable || is_doubtful || may_pass_on(&fetched, read);
        let fits = |body: &&bytes::Bytes| {
            fetched.assembly.is_some() || body.len() <= self.config.cache.max_entry.0
        };
        let (true, Some(body)) = (is_shared, reply.body.bytes().filter(fits)) else {
            miss::note_unstored(read, reason.unwrap_or("too-large"));
            if !is_outage(reply.status) && self.is_worth_joining(read) {
                (self.entries).mark_unshared(&read.key, clock::now() + UNSHARED);
            } else if !is_outage(reply.status) && fill.stored.is_some() {
                self.entries.mark_unshared(&read.key, clock::now());
            }
            return FillOutcome::Unshared(self.unstored(fetched));
        };
        let facts = self.facts_of(&fetched, fill);
        let (status, headers, body) = (reply.status, reply.headers.clone(), body.clone());
        let copying = offload::if_large(body.len(), move || {
            Entry::new(status, headers, &body, facts)
        });
        let Ok(entry) = copying.await.map(Arc::new) else {
            return FillOutcome::Unshared(self.unstored(fetched));
        };
        if let Some(reason) = reason {
            miss::note_unstored(read, reason);
            self.note_passing(&entry, fill);
            return FillOutcome::Unstored(entry);
        }
        self.keep(fill.read, &entry).await;
        let headers = &fetched.reply.headers;
        let withheld = Directives::of(headers).withheld;
        let own = headers.iter().filter(|(name, _)| {
            withheld.iter().any(|withheld| *name == withheld.as_str())
                && *name != header::CONTENT_LENGTH
        });
        let own = own.map(|(name, value)| (name.clone(), value.clone()));
        FillOutcome::New(entry, own.collect())
    }

    /// For a reply that goes to its caller without being stored. One that took several calls says how
    /// old its oldest part is, and what is left of the budget now.
    pub fn unstored(
        &self,
        Fetched {
            mut reply,
            began,
            calls,
            ..
        }: Fetched,
    ) -> Reply {
        if calls > 1 {
            fields::add_age(&mut reply.headers, clock::now().since(began));
            let given = self.rate_headers_in(&reply.headers);
            let figures = HeaderMap::from_iter(self.budget.rate_headers(&given));
            reply.headers.extend(figures);
        }
        reply
    }

    /// With an error that is no outage, the vendor has said that the stored reply is no longer its answer.
    pub(super) fn note_passing(&self, entry: &Entry, fill: &Fill) {
        let is_refusal = entry.status.as_u16() >= 400 && !is_outage(entry.status);
        if is_refusal && fill.stored.is_some() {
            self.entries.mark_unshared(&fill.read.key, clock::now());
        }
    }

    /// Stores `entry` here and for other replicas, unless a write has outdated it.
    pub async fn keep(&self, read: &Read, entry: &Arc<Entry>) {
        // A write that outdates it only for this read's caller leaves it the latest reply for the others.
        if self
            .writes
            .is_valid(entry.facts.generation, read.path.as_str())
        {
            self.entries.store(&read.key, &read.call.headers, entry);
            let keep = entry.facts.life.useful_for(&read.rules);
            self.shared.put(&read.key, entry, keep).await;
            miss::note_stored(read);
        } else {
            miss::note_unstored(read, "outdated");
        }
    }
}

/// `call` with the validators of a stored reply, if that has any.
fn revalidation(call: &Call, stored: &Facts) -> Option<Call> {
    stored.etag.as_ref().or(stored.last_modified.as_ref())?;
    let mut call = call.clone();
    call.purpose = Purpose::Revalidation;
    for (name, validator) in [
        (header::IF_NONE_MATCH, &stored.etag),
        (header::IF_MODIFIED_SINCE, &stored.last_modified),
    ] {
        if let Some(validator) = validator {
            call.headers.insert(name, value(validator.clone()));
        }
    }
    Some(call)
}

/// Whether a reply that is not stored still goes to those who waited for it: an error, which each of
/// them would only draw again, or what took several calls.
fn may_pass_on(Fetched { reply, calls, .. }: &Fetched, read: &Read) -> bool {
    let said = Directives::of(&reply.headers);
    let is_private = said.no_store || said.private;
    let is_allowed = if reply.status.as_u16() >= 400 {
        !is_private || read.rules.ttl.is_some() || reply.status.is_server_error()
    } else {
        !is_private && *calls > 1
    };
    is_allowed && !fields::members(&reply.headers, header::VARY).any(|name| name == "*")
}

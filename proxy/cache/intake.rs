//! Gets a reply into the cache: from the vendor, revalidating what is stored, or from another process.

use super::directives::Directives;
use super::entry::{Entry, Facts};
use super::fill::{Fetched, Fetcher, Fill, FillOutcome};
use super::freshness::{self, Freshness, ReplyLife, is_outage};
use super::request::Read;
use super::storage::Storage;
use super::{compat, miss, vary};
use crate::budget::AccountBudget;
use crate::clock;
use crate::message::{Call, Purpose, Reply, fields, value};
use crate::offload;
use crate::problem::Problem;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use std::sync::Arc;

/// Makes entries of replies, and stores those that may be stored.
pub struct Intake {
    pub storage: Arc<Storage>,
    /// Knows which headers are the vendor's rate headers.
    pub budget: Arc<AccountBudget>,
    /// Headers that the gateway sets, whatever the caller sent.
    pub overridden_headers: Vec<HeaderName>,
    /// Whether calls carry credentials.
    pub authorized: bool,
    /// `cache.max_entry`, in bytes.
    pub max_entry: usize,
}

impl Intake {
    /// Takes in what another replica has stored for this fill, and returns it if it is fresh.
    pub async fn load_shared(&self, fill: &mut Fill<'_>) -> Option<Arc<Entry>> {
        for key in fill.read.keys() {
            if let Some(entry) = self.storage.shared.get(key).await {
                return self.adopt(fill, entry);
            }
        }
        None
    }

    /// Takes in what another process stored, and returns it if it is fresh. A stale entry is taken in
    /// too, to be revalidated or to stand in for an error.
    pub fn adopt(&self, fill: &mut Fill, entry: Entry) -> Option<Arc<Entry>> {
        let read = fill.read;
        let request = &read.call.headers;
        if !entry.selected_by(request) || !self.storage.is_valid(entry.facts.generation, read) {
            return None;
        }
        let rate_headers = self.rate_headers_in(&entry.head.headers);
        let entry = Arc::new(compat::with_rate_headers_apart(entry, rate_headers));
        let is_fresh = read.judge(&entry) == Freshness::Fresh;
        if is_fresh || fill.stored.is_none() {
            self.storage.entries.store(&read.key, request, &entry);
            fill.stored = Some(entry.clone());
        }
        if is_fresh { Some(entry) } else { None }
    }

    /// Fetches the reply, and stores it if it may be stored. If the stored reply has a validator, the
    /// vendor is first asked whether that reply has changed.
    pub async fn fill(
        &self,
        fill: &Fill<'_>,
        fetcher: &dyn Fetcher,
    ) -> Result<FillOutcome, Problem> {
        let read = fill.read;
        let call = read.unconditional();
        // A reply that will not be stored need not be held in memory.
        let ahead =
            |status, headers: &HeaderMap| match self.reason_not_to_store(status, headers, read) {
                None => self.max_entry,
                Some(_) => 0,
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
                return Ok(self.take_in_confirmed(Arc::new(entry), read).await);
            }
            tracing::debug!(
                id = read.context.id(),
                "the 304 does not confirm the stored reply, so the reply is fetched whole"
            );
        }
        let fetched = fetcher.fetch(&call, fill, &ahead).await?;
        Ok(self.take_in(fetched, fill).await)
    }

    /// Stores an entry that a 304 has confirmed, unless the 304's headers forbid that.
    async fn take_in_confirmed(&self, entry: Arc<Entry>, read: &Read) -> FillOutcome {
        let headers = &entry.head.headers;
        match freshness::bar_to_storing(entry.status, headers, &read.rules, self.authorized) {
            None => self.storage.store(read, &entry).await,
            Some(reason) => {
                miss::note_unstored(read, reason);
                self.storage.stop_sharing(read);
            }
        }
        FillOutcome::Revalidated(entry)
    }

    /// Decides who gets a new reply: later reads, only the reads that waited for it, or only the read that fetched it.
    async fn take_in(&self, fetched: Fetched, fill: &Fill<'_>) -> FillOutcome {
        let read = fill.read;
        let reply = &fetched.reply;
        let reason = if fetched.is_doubtful() {
            Some("doubtful")
        } else {
            self.reason_not_to_store(reply.status, &reply.headers, read)
        };
        let is_shared =
            reason.is_none() || fetched.is_doubtful() || is_for_followers(&fetched, read);
        let body = match self.body_that_fits(&fetched) {
            Some(body) if is_shared => body.clone(),
            _ => {
                miss::note_unstored(read, reason.unwrap_or("too-large"));
                self.note_unshared(reply.status, fill);
                return FillOutcome::Unshared(self.unstored(fetched));
            }
        };
        let facts = self.facts_of(&fetched, fill);
        let status = reply.status;
        let headers = reply.headers.clone();
        let copying = offload::if_large(body.len(), move || {
            Entry::new(status, headers, &body, facts)
        });
        let Ok(entry) = copying.await.map(Arc::new) else {
            return FillOutcome::Unshared(self.unstored(fetched));
        };
        if let Some(reason) = reason {
            miss::note_unstored(read, reason);
            self.storage.forget_if_refused(&entry, fill);
            return FillOutcome::Unstored(entry);
        }
        self.storage.store(read, &entry).await;
        FillOutcome::New(entry, withheld_headers(&fetched.reply.headers))
    }

    /// `None` for a body that streams or is over `cache.max_entry`. The stage above bounds what it assembles.
    fn body_that_fits<'a>(&self, fetched: &'a Fetched) -> Option<&'a Bytes> {
        let body = fetched.reply.body.bytes()?;
        let fits = fetched.assembly.is_some() || body.len() <= self.max_entry;
        if fits { Some(body) } else { None }
    }

    /// After a reply that only its own read gets, what is stored has ceased to be the vendor's answer, and
    /// the next reply probably cannot be shared either. An outage shows neither.
    fn note_unshared(&self, status: StatusCode, fill: &Fill) {
        if is_outage(status) {
            return;
        }
        if self.storage.is_worth_joining(fill.read) {
            self.storage.stop_sharing(fill.read);
        } else if fill.stored.is_some() {
            self.storage.forget(fill.read);
        }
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
        let life = ReplyLife::of(status, headers, now, now, clock::wall());
        if life.useful_for(rules).is_zero() {
            return Some("no-lifetime");
        }
        None
    }

    /// Whether the vendor never sees this header as the caller sent it, so that it selects no variant.
    pub fn is_unseen(&self, name: &str) -> bool {
        fields::is_stopped_request_header(name)
            || self.overridden_headers.iter().any(|own| own == name)
    }

    fn rate_headers_in(&self, headers: &HeaderMap) -> Vec<(String, String)> {
        headers
            .iter()
            .filter(|(name, _)| self.budget.is_rate_header(name))
            .filter_map(|(name, value)| Some((name.to_string(), value.to_str().ok()?.to_owned())))
            .collect()
    }

    /// What an entry for `fetched` has to remember, besides its headers and body.
    pub fn facts_of(&self, fetched: &Fetched, fill: &Fill) -> Facts {
        let Reply {
            status, headers, ..
        } = &fetched.reply;
        let vary = fields::members(headers, header::VARY)
            .map(str::to_ascii_lowercase)
            .filter(|name| !self.is_unseen(name))
            .map(|name| (name.clone(), vary::value_of(&fill.read.call.headers, &name)));
        let text = |name| fields::text(headers, name).map(str::to_owned);
        let assembly = fetched.assembly.as_ref();
        let (etag, last_modified) = match assembly {
            Some(assembly) => (assembly.validator.clone(), None),
            None => (text(header::ETAG), text(header::LAST_MODIFIED)),
        };
        let mut life = ReplyLife::of(*status, headers, fetched.began, clock::now(), clock::wall());
        if fetched.calls > 1 {
            life.oldest_part = Some(fetched.began);
        }
        Facts {
            life,
            generation: fetched.generation.unwrap_or(fill.generation),
            calls: fetched.calls,
            vary: vary.collect(),
            etag,
            last_modified,
            rate_headers: self.rate_headers_in(headers),
            attachment: assembly.map(|assembly| assembly.attachment.clone()),
        }
    }

    /// Readies a reply that goes to its caller without being stored. A reply that took several calls
    /// says how old its oldest part is, and what is left of the budget at its end.
    pub fn unstored(&self, fetched: Fetched) -> Reply {
        let mut reply = fetched.reply;
        if fetched.calls > 1 {
            fields::add_age(&mut reply.headers, clock::now().since(fetched.began));
            let given = self.rate_headers_in(&reply.headers);
            let figures = HeaderMap::from_iter(self.budget.rate_headers(&given));
            reply.headers.extend(figures);
        }
        reply
    }
}

/// `call` with the validators of a stored reply, if that has any.
fn revalidation(call: &Call, stored: &Facts) -> Option<Call> {
    if stored.etag.is_none() && stored.last_modified.is_none() {
        return None;
    }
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

/// Whether a reply that is not stored still goes to the reads that waited for it. That is so for an
/// error, which each of them would only draw again, and for a reply that took several calls.
fn is_for_followers(Fetched { reply, calls, .. }: &Fetched, read: &Read) -> bool {
    let said = Directives::of(&reply.headers);
    let is_private = said.no_store || said.private;
    let is_allowed = if reply.status.as_u16() >= 400 {
        !is_private || read.rules.ttl.is_some() || reply.status.is_server_error()
    } else {
        !is_private && *calls > 1
    };
    is_allowed && !vary::is_star(&reply.headers)
}

/// The headers that `private="…"` or `no-cache="…"` reserves for the caller who fetched the reply.
fn withheld_headers(headers: &HeaderMap) -> Vec<(HeaderName, HeaderValue)> {
    let withheld = Directives::of(headers).withheld;
    headers
        .iter()
        .filter(|(name, _)| withheld.iter().any(|withheld| *name == withheld.as_str()))
        .filter(|(name, _)| *name != header::CONTENT_LENGTH)
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

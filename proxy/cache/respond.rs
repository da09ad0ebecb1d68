//! Makes the response to a read out of what was stored or fetched.

use super::conditions::{self, narrowed};
use super::entry::Entry;
use super::fill::FillOutcome;
use super::freshness::is_outage;
use super::miss;
use super::outcome::CacheOutcome;
use super::request::{Read, ReadScope};
use super::storage::Storage;
use crate::budget::AccountBudget;
use crate::clock::{self, Moment};
use crate::config::Rules;
use crate::message::{Response, fields, names, value};
use crate::problem::{Code, Problem};
use crate::telemetry::Meters;
use http::{HeaderMap, HeaderValue, header};
use std::sync::Arc;

/// A response, and what the cache did to get it.
pub struct CacheResponse {
    pub response: Response,
    pub outcome: CacheOutcome,
}

impl CacheResponse {
    /// Adds the `Cache-Status` for `outcome`.
    pub fn new(mut response: Response, outcome: CacheOutcome) -> CacheResponse {
        response.add(
            names::CACHE_STATUS,
            HeaderValue::from_static(outcome.cache_status()),
        );
        CacheResponse { response, outcome }
    }
}

pub struct Responder {
    pub storage: Arc<Storage>,
    /// Gives the current figures for the vendor's rate headers.
    pub budget: Arc<AccountBudget>,
    pub meters: Arc<Meters>,
}

impl Responder {
    /// Answers the read that made a fill. `outcome` says why the read had to make it.
    pub async fn finish(
        &self,
        read: &Read,
        filled: FillOutcome,
        outcome: CacheOutcome,
    ) -> CacheResponse {
        let mut served = match filled {
            FillOutcome::New(entry, withheld) => {
                let mut served = self.serve(read, &entry, outcome).await;
                served.response.fields.extend(withheld);
                served
            }
            FillOutcome::Unstored(entry) => self.serve(read, &entry, outcome).await,
            FillOutcome::Revalidated(entry) if outcome == CacheOutcome::Declined => {
                self.serve(read, &entry, outcome).await
            }
            FillOutcome::Revalidated(entry) => {
                self.serve(read, &entry, CacheOutcome::Revalidated).await
            }
            FillOutcome::Found(entry) => self.serve(read, &entry, CacheOutcome::Hit).await,
            FillOutcome::Unshared(reply) => {
                let len = reply.body.bytes().map(|body| body.len());
                let wanted =
                    conditions::wanted(&read.call.headers, reply.status, &reply.headers, len);
                CacheResponse::new(narrowed(reply, wanted).into(), outcome)
            }
        };
        miss::add_to_status(&mut served.response, served.outcome, read);
        served
    }

    /// Answers `read` from `entry`, which is compressed first if this is the first caller to take gzip.
    pub async fn serve(&self, read: &Read, entry: &Entry, outcome: CacheOutcome) -> CacheResponse {
        if read.gzip && entry.needs_compressing() {
            Box::pin(entry.compress()).await;
            self.storage.entries.reweigh(&read.key);
        }
        let response = entry.response(&read.call.headers, read.gzip);
        let calls = entry.facts.calls;
        self.describe(response, entry, calls, &read.rules, outcome, clock::now())
    }

    /// The path of a plain hit, which waits for nothing. `None` if a write has outdated `entry`, or if
    /// something has to be waited for first: news of other replicas' writes, or compression.
    pub fn serve_at_once(
        &self,
        entry: &Entry,
        request: &HeaderMap,
        reader: ReadScope,
        rules: &Rules,
        outcome: CacheOutcome,
        now: Moment,
    ) -> Option<CacheResponse> {
        let storage = &self.storage;
        if !storage.writes.is_current(now) || !storage.is_valid_for(entry.facts.generation, reader)
        {
            return None;
        }
        let gzip =
            entry.gzip.is_some() && fields::accepts(request, header::ACCEPT_ENCODING, "gzip");
        if gzip && entry.needs_compressing() {
            return None;
        }
        let response = entry.response(request, gzip);
        Some(self.describe(response, entry, entry.facts.calls, rules, outcome, now))
    }

    /// Adds the headers that change while an entry is stored: `Age`, the rate headers and `Cache-Status`.
    /// `calls` is the number of vendor calls that `response` is worth.
    pub fn describe(
        &self,
        mut response: Response,
        entry: &Entry,
        calls: u64,
        rules: &Rules,
        outcome: CacheOutcome,
        now: Moment,
    ) -> CacheResponse {
        if outcome.saves() {
            self.meters.saved.inc_by(calls);
        }
        let life = &entry.facts.life;
        let age = life.age(rules, now).as_secs();
        let is_from_storage = outcome.saves() || outcome.is_stale();
        if is_from_storage || age > 0 {
            response.add(header::AGE, age.into());
        }
        self.add_rate_headers(&mut response, entry, outcome);
        if !outcome.is_stale() {
            return CacheResponse::new(response, outcome);
        }
        let staleness = life
            .elapsed(rules, now)
            .saturating_sub(life.lifetime(rules));
        let seconds = clock::ceil_secs(staleness).max(1);
        let status = format!("{}; ttl=-{seconds}", outcome.cache_status());
        response.add(names::CACHE_STATUS, value(status));
        CacheResponse { response, outcome }
    }

    /// A reply that has just come from the vendor shows the vendor's own figures. Any other shows the
    /// budget's current ones, so that a cached reply does not show an old budget.
    fn add_rate_headers(&self, response: &mut Response, entry: &Entry, outcome: CacheOutcome) {
        let given = &entry.facts.rate_headers;
        if given.is_empty() {
            return;
        }
        let is_just_fetched = matches!(outcome, CacheOutcome::Miss | CacheOutcome::Expired);
        if is_just_fetched && !entry.is_assembled() {
            for (name, text) in given {
                if let Ok(name) = name.parse() {
                    response.add(name, value(text.clone()));
                }
            }
        } else {
            response.fields.extend(self.budget.rate_headers(given));
        }
    }

    /// `stale-if-error`: answers with a stale entry in place of an outage, if the rules allow that.
    /// The entry is looked up anew, since a write may have outdated it during the failed fetch.
    pub async fn or_stale(
        &self,
        read: &Read,
        result: Result<CacheResponse, Problem>,
    ) -> Result<CacheResponse, Problem> {
        if has_met_outage(&result)
            && let Some(entry) = self.storage.stored(read)
            && entry
                .facts
                .life
                .covers_error(&read.rules, &read.asked, clock::now())
        {
            tracing::debug!(
                id = read.context.id(),
                "a stale reply stands in for the failure"
            );
            return Ok(self.serve(read, &entry, CacheOutcome::StaleIfError).await);
        }
        result
    }
}

/// A stored error that is served again is no outage, and neither is the 504 of `only-if-cached`.
fn has_met_outage(result: &Result<CacheResponse, Problem>) -> bool {
    match result {
        Ok(served) => {
            let is_from_storage = served.outcome.is_stale() || served.outcome == CacheOutcome::Hit;
            is_outage(served.response.status) && !is_from_storage
        }
        Err(problem) => is_outage(problem.code.status()) && problem.code != Code::NotCached,
    }
}

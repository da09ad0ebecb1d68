//! Makes the response to a read of what was stored or fetched.

use super::entry::{Entry, narrowed};
use super::fill::FillOutcome;
use super::{Cache, CacheResponse, Outcome, Read, Reader, conditions, is_outage, miss};
use crate::clock::{self, Moment};
use crate::config::Rules;

use crate::message::{Response, fields, names, value};
use crate::problem::{Code, Problem};
use http::{HeaderMap, header};

impl Cache {
    /// For the read that made the fill. `outcome` is why it had to.
    pub async fn finish(
        &self,
        read: &Read,
        filled: FillOutcome,
        outcome: Outcome,
    ) -> CacheResponse {
        let mut served = match filled {
            FillOutcome::New(entry, own) => {
                let mut served = self.serve(read, &entry, outcome).await;
                served.response.fields.extend(own);
                served
            }
            FillOutcome::Unstored(entry) => self.serve(read, &entry, outcome).await,
            FillOutcome::Revalidated(entry) if outcome == Outcome::Declined => {
                self.serve(read, &entry, outcome).await
            }
            FillOutcome::Revalidated(entry) => self.serve(read, &entry, Outcome::Revalidated).await,
            FillOutcome::Found(entry) => self.serve(read, &entry, Outcome::Hit).await,
            FillOutcome::Unshared(reply) => {
                let len = reply.body.bytes().map(|body| body.len());
                let wanted =
                    conditions::wanted(&read.call.headers, reply.status, &reply.headers, len);
                CacheResponse::new(narrowed(reply, wanted).into(), outcome)
            }
        };
        miss::add_to_status(&mut served, read);
        served
    }

    pub async fn serve(&self, read: &Read, entry: &Entry, outcome: Outcome) -> CacheResponse {
        if read.gzip && entry.needs_compressing() {
            Box::pin(entry.compress()).await;
            self.reweigh(read);
        }
        let response = entry.response(&read.call.headers, read.gzip);
        let saved = entry.facts.calls;
        self.describe(response, entry, saved, &read.rules, outcome, clock::now())
    }

    /// `None` if a write has outdated `entry`, or if something has to be waited for first.
    pub fn serve_at_once(
        &self,
        entry: &Entry,
        request: &HeaderMap,
        reader: Reader,
        rules: &Rules,
        outcome: Outcome,
        now: Moment,
    ) -> Option<CacheResponse> {
        let gzip =
            entry.gzip.is_some() && fields::accepts(request, header::ACCEPT_ENCODING, "gzip");
        let is_ready = self.writes.is_current(now)
            && self.is_valid_for(entry.facts.generation, reader)
            && !(gzip && entry.needs_compressing());
        is_ready.then(|| {
            let response = entry.response(request, gzip);
            self.describe(response, entry, entry.facts.calls, rules, outcome, now)
        })
    }

    /// Weighs the entry for `read` again, after something was made from it that it now holds.
    pub fn reweigh(&self, read: &Read) {
        self.entries.reweigh(&read.key);
    }

    /// Adds the headers that change while an entry is stored. `response` is worth so many `calls`.
    pub fn describe(
        &self,
        mut response: Response,
        entry: &Entry,
        calls: u64,
        rules: &Rules,
        outcome: Outcome,
        now: Moment,
    ) -> CacheResponse {
        if outcome.saves() {
            self.meters.saved.inc_by(calls);
        }
        let life = &entry.facts.life;
        let age = life.age(rules, now);
        if outcome.saves() || outcome.is_stale() || age.as_secs() > 0 {
            response.add(header::AGE, age.as_secs().into());
        }
        let given = &entry.facts.rate_headers;
        if matches!(outcome, Outcome::Miss | Outcome::Expired) && !entry.is_assembled() {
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

    /// The entry is looked up anew, since a write may have outdated it during the failed fetch.
    pub async fn or_stale(
        &self,
        read: &Read,
        outcome: Result<CacheResponse, Problem>,
    ) -> Result<CacheResponse, Problem> {
        let failed = match &outcome {
            Ok(served) => {
                is_outage(served.response.status)
                    && !served.outcome.is_stale()
                    && served.outcome != Outcome::Hit
            }
            Err(problem) => is_outage(problem.code.status()) && problem.code != Code::NotCached,
        };
        if failed
            && let Some(entry) = self.stored(read)
            && (entry.facts.life).covers_error(&read.rules, &read.asked, clock::now())
        {
            tracing::debug!(
                id = read.context.id(),
                "a stale reply stands in for the failure"
            );
            return Ok(self.serve(read, &entry, Outcome::StaleIfError).await);
        }
        outcome
    }
}

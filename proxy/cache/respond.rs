//! Makes the response to a read of what was stored or fetched.

use super::entry::{Entry, narrowed};
use super::fill::FillOutcome;
use super::{Cache, CacheResponse, Outcome, Read, Request, conditions, is_outage};
use crate::clock;
use crate::problem::{Code, Problem};
use http::{Method, header};
use std::sync::Arc;

impl Cache {
    pub(super) async fn finish(
        &self,
        read: &Read<'_>,
        filled: Result<FillOutcome, Problem>,
        outcome: Outcome,
    ) -> Result<CacheResponse, Problem> {
        Ok(match filled? {
            FillOutcome::New(entry, own) => {
                let mut served = self.serve(read, &entry, outcome).await;
                served.response.fields.extend(own);
                served
            }
            FillOutcome::Passing(entry) => self.serve(read, &entry, outcome).await,
            FillOutcome::Revalidated(entry) if outcome == Outcome::Declined => {
                self.serve(read, &entry, outcome).await
            }
            FillOutcome::Revalidated(entry) => self.serve(read, &entry, Outcome::Revalidated).await,
            FillOutcome::Found(entry) => self.serve(read, &entry, Outcome::Hit).await,
            FillOutcome::Unshared(reply) => {
                let len = reply.body.bytes().map(|body| body.len());
                let wanted = conditions::wanted(
                    &read.request.call.headers,
                    reply.status,
                    &reply.headers,
                    len,
                );
                CacheResponse::new(narrowed(reply, wanted).into(), outcome)
            }
        })
    }

    pub(super) async fn serve(
        &self,
        read: &Read<'_>,
        entry: &Entry,
        outcome: Outcome,
    ) -> CacheResponse {
        let Request {
            call, rules, gzip, ..
        } = read.request;
        if *gzip && entry.needs_compressing() {
            Box::pin(entry.compress()).await;
            self.entries.reweigh(read.key);
        }
        self.served(entry, &call.headers, *gzip, rules, outcome, clock::now())
    }

    /// The entry is looked up anew, since a write may have outdated it during the failed fetch.
    pub(super) async fn or_stale(
        &self,
        read: &Read<'_>,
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
        let covers = |entry: &Arc<Entry>| {
            entry
                .facts
                .life
                .covers_error(&read.request.rules, read.asked, clock::now())
        };
        match failed.then(|| self.stored(read)).flatten().filter(covers) {
            Some(entry) => Ok(self.serve(read, &entry, Outcome::StaleIfError).await),
            None => outcome,
        }
    }

    /// Passes the request on. A HEAD that shows the stored reply to have changed drops it (section 4.3.5).
    pub(super) async fn pass_beside(
        &self,
        read: &Read<'_>,
        stored: Option<Arc<Entry>>,
    ) -> Result<CacheResponse, Problem> {
        let served = self.pass(read.request, read.context).await?;
        if let Some(entry) = stored.filter(|_| {
            read.request.call.method == Method::HEAD
                && served.response.status == http::StatusCode::OK
        }) {
            let differs = |(name, value): &(http::HeaderName, http::HeaderValue)| {
                matches!(*name, header::ETAG | header::LAST_MODIFIED)
                    && entry.head.headers.get(name) != Some(value)
            };
            if served.response.fields.iter().any(differs)
                || served
                    .response
                    .length
                    .is_some_and(|len| len != entry.body.len() as u64)
            {
                self.entries.mark_unshared(read.key, clock::now());
            }
        }
        Ok(served)
    }
}

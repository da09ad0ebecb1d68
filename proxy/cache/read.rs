//! A read that is not a plain hit: join a fetch or lead one, and fall back on a stale entry.

use super::directives::Directives;
use super::entries::Found;
use super::entry::{Entry, narrowed, selecting};
use super::fill::{Fill, FillOutcome};
use super::freshness::Verdict;
use super::single_flight::{Flight, FlightResult, FlightRole};

use super::{Cache, CacheResponse, Outcome, Request, conditions, is_outage};
use crate::clock;
use crate::config::Priority;
use crate::context::RequestContext;
use crate::problem::{Code, Problem};
use http::{Method, header};
use std::sync::Arc;

/// Flights that a read may join in vain before it goes alone.
const MAX_JOINS: usize = 4;

struct Read<'a> {
    request: &'a Request,
    key: &'a str,
    asked: &'a Directives,
    context: &'a Arc<RequestContext>,
}

impl Cache {
    pub(super) async fn read(
        self: &Arc<Self>,
        request: &mut Request,
        context: &Arc<RequestContext>,
    ) -> Result<CacheResponse, Problem> {
        let key = self.key(
            &request.call.target,
            request.shape,
            &request.call.headers,
            request.call.user.as_deref(),
        );
        let asked = Directives::of_request(&request.call.headers);
        request.unshared = matches!(self.entries.find(&key, &request.call.headers), Found::Unshared(until) if clock::now() < until);
        let read = Read {
            request,
            key: &key,
            asked: &asked,
            context,
        };
        let generation = match self.writes.current().await {
            Ok(generation) => generation,
            Err(outage) if outage.may_bypass_cache && !asked.only_if_cached => {
                return Box::pin(self.pass(request, context)).await;
            }
            Err(outage) if outage.may_serve_stale => {
                return self.or_stale(&read, Err(outage.error.into())).await;
            }
            Err(outage) => return Err(outage.error.into()),
        };
        let outcome = self.obtain(&read, generation).await;
        self.or_stale(&read, outcome).await
    }

    fn stored(&self, read: &Read) -> Option<Arc<Entry>> {
        match self.entries.find(read.key, &read.request.call.headers) {
            Found::Entry(entry)
                if self
                    .writes
                    .is_valid(entry.facts.generation, read.request.path.as_str()) =>
            {
                Some(entry)
            }
            _ => None,
        }
    }

    async fn obtain(
        self: &Arc<Self>,
        read: &Read<'_>,
        generation: u64,
    ) -> Result<CacheResponse, Problem> {
        let Read {
            request,
            key,
            asked,
            context,
        } = *read;
        let Request {
            call,
            rules,
            path,
            shape,
            ..
        } = request;
        let mut alone = request.unshared;
        for joins in 0.. {
            let stored = if request.unshared {
                None
            } else {
                self.stored(read)
            };
            let verdict = stored
                .as_ref()
                .map(|entry| entry.facts.life.judge(rules, asked, clock::now()));
            let outcome = match (&stored, verdict) {
                (Some(entry), Some(Verdict::Fresh)) => {
                    return Ok(self.serve(read, entry, Outcome::Hit).await);
                }
                (Some(entry), Some(Verdict::Tolerated)) => {
                    return Ok(self.serve(read, entry, Outcome::Stale).await);
                }
                (Some(entry), Some(Verdict::Refresh)) => {
                    self.refresh(read, entry, generation);
                    return Ok(self.serve(read, entry, Outcome::Stale).await);
                }
                (_, Some(Verdict::Declined)) => Outcome::Declined,
                (_, Some(_)) => Outcome::Expired,
                (_, None) => Outcome::Miss,
            };
            if asked.only_if_cached {
                return Box::pin(self.only_if_cached(read, generation)).await;
            }
            // Fetching a whole reply for the sake of its headers or a part of it could cost far more.
            let partial = !shape.whole
                && (call.method == Method::HEAD || call.headers.contains_key(header::RANGE));
            if asked.no_store || partial {
                return Box::pin(self.pass_beside(read, stored)).await;
            }
            // A reply that must be validated for each use cannot be shared with those who waited either.
            alone |= joins >= MAX_JOINS
                || stored
                    .as_ref()
                    .is_some_and(|entry| !is_shareable(entry, read));
            let fill = Fill {
                request,
                key,
                asked,
                stored,
                generation,
                context,
            };
            if alone {
                return self.finish(read, self.fill(&fill).await, outcome).await;
            }
            let suits = |flight: &Flight| {
                let wants_newer =
                    asked.no_cache || asked.max_age.is_some_and(|most| most.is_zero());
                self.writes.is_valid(flight.generation, path.as_str())
                    && !(wants_newer && flight.context.cost().calls > 0)
            };
            let (flight, _interest) =
                match self
                    .flights
                    .join_or_lead(self.flight_key(read), context, generation, suits)
                {
                    FlightRole::Follower(flight, interest) => (flight, interest),
                    FlightRole::Leader(leading) => {
                        // An earlier flight may have finished between the look-up and now.
                        let finished = self.stored(read).filter(|entry| {
                            entry.facts.life.judge(rules, asked, clock::now()) == Verdict::Fresh
                        });
                        let filled = match finished {
                            Some(entry) => Ok(FillOutcome::Found(entry)),
                            None => Box::pin(self.fill_once(fill)).await,
                        };
                        leading.finish(result(&filled, read));
                        return self.finish(read, filled, outcome).await;
                    }
                };
            let leader = flight.context.clone();
            match flight.wait(context).await? {
                Ok(Some(entry)) if entry.selected_by(&call.headers) => {
                    return Ok(self.serve(read, &entry, Outcome::Collapsed).await);
                }
                Ok(Some(_)) => {}
                Ok(None) => alone = true,
                // That was the leader's own impatience or standing, and says nothing about this read.
                Err(problem) if problem.code == Code::CallerGone => {}
                Err(problem)
                    if problem.code == Code::BudgetExhausted && leader.patience.is_some() => {}
                Err(problem) => return Err(problem),
            }
        }
        Err(Problem::caller_gone())
    }

    /// Once it is known what a key varies by, each variant has a flight of its own.
    fn flight_key(&self, read: &Read) -> String {
        let headers = &read.request.call.headers;
        let (Found::Entry(known) | Found::Others(known)) = self.entries.find(read.key, headers)
        else {
            return read.key.to_owned();
        };
        known
            .facts
            .vary
            .iter()
            .fold(read.key.to_owned(), |key, (name, _)| {
                format!("{key}\n{:?}", selecting(headers, name))
            })
    }

    async fn finish(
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

    async fn serve(&self, read: &Read<'_>, entry: &Entry, outcome: Outcome) -> CacheResponse {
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
    async fn or_stale(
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

    /// `stale-while-revalidate`: one fetch in the background, at low priority, on the caller's account.
    fn refresh(self: &Arc<Self>, read: &Read, stored: &Arc<Entry>, generation: u64) {
        let (context, interest) =
            RequestContext::begin(read.context.caller.clone(), Priority::Low, None, None);
        let path = read.request.path.as_str();
        let suits = |flight: &Flight| self.writes.is_valid(flight.generation, path);
        let FlightRole::Leader(leading) =
            self.flights
                .join_or_lead(self.flight_key(read), &context, generation, suits)
        else {
            return;
        };
        let cache = self.clone();
        let request = read.request.clone();
        let key = read.key.to_owned();
        let stored = Some(stored.clone());
        tokio::spawn(async move {
            let request = &request;
            let key = &*key;
            let asked = &Directives::default();
            let context = &context;
            let filled = cache
                .fill_once(Fill {
                    request,
                    key,
                    asked,
                    stored,
                    generation,
                    context,
                })
                .await;
            leading.finish(result(
                &filled,
                &Read {
                    request,
                    key,
                    asked,
                    context,
                },
            ));
            drop(interest);
        });
    }

    async fn only_if_cached(
        &self,
        read: &Read<'_>,
        generation: u64,
    ) -> Result<CacheResponse, Problem> {
        let Read {
            request,
            key,
            asked,
            context,
        } = *read;
        let entry = self
            .load_shared(&mut Fill {
                request,
                key,
                asked,
                stored: None,
                generation,
                context,
            })
            .await;
        Ok(self
            .serve(read, &*entry.ok_or_else(super::not_cached)?, Outcome::Hit)
            .await)
    }

    /// Passes the request on. A HEAD that shows the stored reply to have changed drops it (section 4.3.5).
    async fn pass_beside(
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

fn is_shareable(entry: &Entry, read: &Read) -> bool {
    let rules = &read.request.rules;
    rules.ttl.is_some() || !entry.facts.life.lifetime(rules).is_zero()
}

fn result(filled: &Result<FillOutcome, Problem>, read: &Read) -> FlightResult {
    match filled {
        Ok(FillOutcome::Passing(entry)) => Ok(Some(entry.clone())),
        Ok(
            FillOutcome::New(entry, _)
            | FillOutcome::Revalidated(entry)
            | FillOutcome::Found(entry),
        ) => Ok(is_shareable(entry, read).then(|| entry.clone())),
        Ok(FillOutcome::Unshared(_)) => Ok(None),
        Err(problem) => Err(problem.clone()),
    }
}

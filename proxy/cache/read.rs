//! A read that is not a plain hit: it joins a fetch or leads one, and falls back on a stale entry.

use super::directives::Directives;
use super::entries::Found;
use super::entry::{Entry, selecting};
use super::fill::{Fill, FillOutcome};
use super::freshness::Verdict;
use super::key::likeness;
use super::single_flight::{Flight, FlightResult, FlightRole, Leader};
use super::{Cache, CacheResponse, Outcome, Read, Request, not_cached};
use crate::clock;
use crate::config::Priority;
use crate::context::{Interest, RequestContext};
use crate::problem::{Code, Problem};
use http::{Method, header};
use std::sync::Arc;
use std::time::Duration;

/// Flights that a read may join in vain before it goes alone.
const MAX_JOINS: usize = 4;
/// How long to wait for an outdated fetch to show whether it is a walk.
const FIRST_PAGE: Duration = Duration::from_secs(2);

enum State {
    /// `may_join` is false once joining has proved useless.
    LookingUp {
        may_join: bool,
    },
    Following(Flight, Interest),
    /// With what the response will say that the cache did.
    Leading(Leader, Outcome),
    FetchingAlone(Outcome),
    Answered(CacheResponse),
}

impl Cache {
    pub(super) async fn read(
        self: &Arc<Self>,
        request: &mut Request,
        context: &Arc<RequestContext>,
    ) -> Result<CacheResponse, Problem> {
        let key = self.key_of(&request.call, request.shape);
        let asked = Directives::of_request(&request.call.headers);
        let found = self.entries.find(&key, &request.call.headers);
        request.unshared = matches!(found, Found::Unshared(until) if clock::now() < until);
        let read = Read {
            request,
            key: &key,
            asked: &asked,
            context,
        };
        let result = match self.writes.current().await {
            Ok(generation) => self.obtain(&read, generation).await,
            Err(outage) if outage.may_bypass_cache && !asked.only_if_cached => {
                return Box::pin(self.pass(request, context)).await;
            }
            Err(outage) if outage.may_serve_stale => Err(outage.error.into()),
            Err(outage) => return Err(outage.error.into()),
        };
        self.or_stale(&read, result).await
    }

    async fn obtain(
        self: &Arc<Self>,
        read: &Read<'_>,
        generation: u64,
    ) -> Result<CacheResponse, Problem> {
        let mut state = State::LookingUp {
            may_join: !read.request.unshared,
        };
        let mut joins = 0;
        loop {
            state = match state {
                State::LookingUp { may_join } => {
                    self.look_up(read, generation, may_join && joins < MAX_JOINS)
                        .await?
                }
                State::Following(flight, _interest) => {
                    joins += 1;
                    self.follow(read, flight).await?
                }
                State::Leading(leader, outcome) => {
                    let filled = Box::pin(self.lead(read, leader, generation)).await;
                    return self.finish(read, filled, outcome).await;
                }
                State::FetchingAlone(outcome) => {
                    let filled = self.fill(&self.fill_for(read, generation)).await;
                    return self.finish(read, filled, outcome).await;
                }
                State::Answered(response) => return Ok(response),
            };
        }
    }

    /// What is stored and not outdated.
    pub(super) fn stored(&self, read: &Read) -> Option<Arc<Entry>> {
        let Found::Entry(entry) = self.entries.find(read.key, &read.request.call.headers) else {
            return None;
        };
        self.writes
            .is_valid(entry.facts.generation, read.request.path.as_str())
            .then_some(entry)
    }

    pub(super) fn fill_for<'a>(&self, read: &Read<'a>, generation: u64) -> Fill<'a> {
        let Read {
            request,
            key,
            asked,
            context,
        } = *read;
        Fill {
            request,
            key,
            asked,
            stored: self.stored(read),
            generation,
            context,
        }
    }

    async fn look_up(
        self: &Arc<Self>,
        read: &Read<'_>,
        generation: u64,
        may_join: bool,
    ) -> Result<State, Problem> {
        let Read {
            request,
            asked,
            context,
            ..
        } = *read;
        let stored = self.stored(read);
        let verdict = stored
            .as_ref()
            .map(|entry| entry.facts.life.judge(&request.rules, asked, clock::now()));
        let outcome = match verdict {
            Some(Verdict::Fresh) => Outcome::Hit,
            Some(Verdict::Tolerated | Verdict::Refresh) => Outcome::Stale,
            Some(Verdict::Declined) => Outcome::Declined,
            Some(Verdict::Expired) => Outcome::Expired,
            None => Outcome::Miss,
        };
        if let Some(entry) = stored.as_ref().filter(|_| outcome.saves()) {
            if verdict == Some(Verdict::Refresh) {
                self.refresh(read, generation);
            }
            return Ok(State::Answered(self.serve(read, entry, outcome).await));
        }
        if let Some(page) = Box::pin(self.page_of_whole_list(read, generation)).await? {
            return Ok(State::Answered(page));
        }
        if asked.only_if_cached {
            let entry = self
                .load_shared(&mut self.fill_for(read, generation))
                .await
                .ok_or_else(not_cached)?;
            return Ok(State::Answered(
                self.serve(read, &entry, Outcome::Hit).await,
            ));
        }
        // Fetching a whole reply for the sake of its headers or a part of it could cost far more.
        let wants_part =
            request.call.method == Method::HEAD || request.call.headers.contains_key(header::RANGE);
        if asked.no_store || (wants_part && !request.shape.whole) {
            return Ok(State::Answered(
                Box::pin(self.pass_beside(read, stored)).await?,
            ));
        }
        // A reply that must be validated for each use cannot be shared with those who waited either.
        if !may_join || stored.is_some_and(|entry| !is_shareable(&entry, read)) {
            return Ok(State::FetchingAlone(outcome));
        }
        Ok(match self.join_or_lead(read, context) {
            FlightRole::Follower(flight, interest) => State::Following(flight, interest),
            FlightRole::Leader(leader) => State::Leading(leader, outcome),
        })
    }

    fn is_usable(&self, flight: &Flight, read: &Read) -> bool {
        let is_valid = |generation| self.writes.is_valid(generation, read.request.path.as_str());
        let oldest = flight
            .context
            .progress()
            .map(|progress| clock::now().since(progress.began));
        let is_too_old = flight.context.cost().calls > 0
            && oldest.unwrap_or_default() >= read.asked.oldest_page();
        flight.generation().is_none_or(is_valid) && !is_too_old
    }

    /// Once it is known what a key varies by, each variant has a flight of its own.
    fn join_or_lead(&self, read: &Read, context: &Arc<RequestContext>) -> FlightRole {
        let headers = &read.request.call.headers;
        let mut key = read.key.to_owned();
        if let Found::Entry(known) | Found::Others(known) = self.entries.find(read.key, headers) {
            for (name, _) in &known.facts.vary {
                key += &format!("\n{:?}", selecting(headers, name));
            }
        }
        self.flights
            .join_or_lead(key, context, likeness(headers), |flight| {
                self.is_usable(flight, read)
            })
    }

    async fn follow(&self, read: &Read<'_>, flight: Flight) -> Result<State, Problem> {
        let headers = &read.request.call.headers;
        let asked_alike = flight.likeness == likeness(headers);
        let was_impatient = flight.context.patience.is_some();
        let again = State::LookingUp { may_join: true };
        Ok(match flight.wait(read.context).await? {
            Ok(Some(entry))
                if entry.selected_by(headers) && (asked_alike || entry.status.as_u16() < 400) =>
            {
                State::Answered(self.serve(read, &entry, Outcome::Collapsed).await)
            }
            Ok(Some(_)) => again,
            Ok(None) => State::LookingUp { may_join: false },
            // That was the leader's own impatience, and says nothing about this read.
            Err(problem) if problem.code == Code::CallerGone => again,
            Err(problem) if problem.code == Code::BudgetExhausted && was_impatient => again,
            Err(problem) if problem.code == Code::ListIncomplete && !asked_alike => again,
            Err(problem) => return Err(problem),
        })
    }

    async fn lead(
        &self,
        read: &Read<'_>,
        mut leader: Leader,
        mut generation: u64,
    ) -> Result<FillOutcome, Problem> {
        let fetching = async {
            if let Some(previous) = leader.previous.clone() {
                self.wait_behind(previous, read).await?;
                generation = self.writes.current().await.map_err(|outage| outage.error)?;
            }
            leader.begin(generation);
            // An earlier flight may have finished between the look-up and now.
            let fill = self.fill_for(read, generation);
            let is_fresh = |entry: &&Arc<Entry>| {
                entry
                    .facts
                    .life
                    .judge(&read.request.rules, read.asked, clock::now())
                    == Verdict::Fresh
            };
            match fill.stored.as_ref().filter(is_fresh) {
                Some(entry) => Ok(FillOutcome::Found(entry.clone())),
                None => self.fill_once(fill).await,
            }
        };
        let filled = fetching.await;
        leader.finish(result_of(&filled, read));
        filled
    }

    /// A flight that everybody has left is about to store its reply or pause its walk, which saves
    /// calls. A walk that cannot be used is waited for too, so that a list has one at a time.
    async fn wait_behind(&self, previous: Flight, read: &Read<'_>) -> Result<(), Problem> {
        let is_usable = self.is_usable(&previous, read);
        if !is_usable && !read.request.shape.whole {
            return Ok(());
        }
        let context = previous.context.clone();
        let mut finished = std::pin::pin!(previous.wait(read.context));
        match tokio::time::timeout(FIRST_PAGE, &mut finished).await {
            Ok(result) => result.map(drop),
            Err(_) if is_usable || context.progress().is_some() => finished.await.map(drop),
            Err(_) => Ok(()),
        }
    }

    /// `stale-while-revalidate`: one fetch in the background, at low priority, on the caller's account.
    fn refresh(self: &Arc<Self>, read: &Read, generation: u64) {
        let (context, interest) =
            RequestContext::begin(read.context.caller.clone(), Priority::Low, None, None);
        let FlightRole::Leader(leader) = self.join_or_lead(read, &context) else {
            return;
        };
        let cache = self.clone();
        let request = read.request.clone();
        let key = read.key.to_owned();
        tokio::spawn(async move {
            let read = Read {
                request: &request,
                key: &key,
                asked: &Directives::default(),
                context: &context,
            };
            let _ = cache.lead(&read, leader, generation).await;
            drop(interest);
        });
    }
}

fn is_shareable(entry: &Entry, read: &Read) -> bool {
    let rules = &read.request.rules;
    rules.ttl.is_some() || !entry.facts.life.lifetime(rules).is_zero()
}

fn result_of(filled: &Result<FillOutcome, Problem>, read: &Read) -> FlightResult {
    match filled {
        Ok(FillOutcome::Passing(entry)) => Ok(Some(entry.clone())),
        Ok(
            FillOutcome::New(entry, _)
            | FillOutcome::Revalidated(entry)
            | FillOutcome::Found(entry),
        ) => {
            // A list's pages may have been read while others waited, so it is shared whatever its lifetime.
            Ok((is_shareable(entry, read) || entry.facts.pages > 1).then(|| entry.clone()))
        }
        Ok(FillOutcome::Unshared(_)) => Ok(None),
        Err(problem) => Err(problem.clone()),
    }
}

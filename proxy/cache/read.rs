//! The steps of a read that is not a plain hit: it is served a stale entry, joins a fetch, or leads one.

use super::entry::Entry;
use super::fill::{Fill, FillOutcome, Filler};
use super::freshness::Freshness;
use super::outcome::CacheOutcome;
use super::request::Read;
use super::respond::CacheResponse;
use super::single_flight::{Flight, FlightResult, FlightRole, Leader, MAX_JOINS};
use super::{Cache, not_cached};
use crate::message::Response;
use crate::problem::Problem;
use http::{Method, StatusCode, header};
use std::sync::Arc;

/// A read on its way through the cache.
pub struct PendingRead<'a> {
    pub cache: &'a Arc<Cache>,
    pub read: &'a Arc<Read>,
    /// The cache's generation when the read arrived.
    pub generation: u64,
}

impl PendingRead<'_> {
    /// A read that has joined a fetch in vain starts again from the look-up, up to [`MAX_JOINS`] times.
    pub async fn answer(&self) -> Result<CacheResponse, Problem> {
        let PendingRead { cache, read, .. } = *self;
        let mut joins_left = MAX_JOINS;
        loop {
            let stored = cache.look_up(read);
            let verdict = stored.as_ref().map(|entry| read.judge(entry));
            let outcome = CacheOutcome::of(verdict);
            if verdict == Some(Freshness::Refresh) {
                self.refresh_in_background();
            }
            if let Some(entry) = &stored
                && outcome.saves()
            {
                return Ok(cache.serve(read, entry, outcome).await);
            }
            if read.asked.only_if_cached {
                let shared = cache.load_shared(&mut self.new_fill()).await;
                let entry = shared.ok_or_else(not_cached)?;
                return Ok(cache.serve(read, &entry, CacheOutcome::Hit).await);
            }
            // Fetching a whole reply for the sake of its headers or a part of it could cost far more.
            let wants_part =
                read.call.method == Method::HEAD || read.call.headers.contains_key(header::RANGE);
            if read.asked.no_store || wants_part {
                return Box::pin(self.pass_on(stored)).await;
            }
            if joins_left == 0 || !cache.is_worth_joining(read) {
                tracing::debug!(
                    id = read.context.id(),
                    joins_left,
                    "the read fetches alone, since an earlier reply could not be shared"
                );
                let filled = cache.fill(&self.new_fill(), &**cache).await?;
                return Ok(cache.finish(read, filled, outcome).await);
            }
            match self.join_or_lead() {
                FlightRole::Leader(leader) => {
                    let filled = Box::pin(self.lead(leader)).await?;
                    return Ok(cache.finish(read, filled, outcome).await);
                }
                FlightRole::Follower(flight, _interest) => match self.follow(&flight).await {
                    FlightResult::Entry(entry) => {
                        return Ok(cache.serve(read, &entry, CacheOutcome::Collapsed).await);
                    }
                    FlightResult::Failure(problem) => return Err(problem),
                    FlightResult::Again => joins_left -= 1,
                    FlightResult::Nothing => joins_left = 0,
                },
            }
            tracing::debug!(
                id = read.context.id(),
                "the joined fetch has no reply for this read"
            );
        }
    }

    fn new_fill(&self) -> Fill<'_> {
        self.cache.fill_for(self.read, self.generation)
    }

    /// A read does not join a flight that a write has outdated. Nor does it, if it asks for a new
    /// reply, join a flight whose call has been sent already.
    fn can_join(&self, flight: &Flight) -> bool {
        let has_called = flight.read.context.cost().calls > 0;
        let is_too_old = has_called && self.read.asked.oldest_part().is_zero();
        self.cache.is_valid(flight.generation, self.read) && !is_too_old
    }

    fn join_or_lead(&self) -> FlightRole {
        let PendingRead {
            cache,
            read,
            generation,
        } = *self;
        let key = cache.variant_key(read);
        let can_join = |flight: &Flight| self.can_join(flight);
        let role = cache.flights.join_or_lead(key, read, generation, can_join);
        if let FlightRole::Follower(flight, _) = &role {
            tracing::debug!(
                id = read.context.id(),
                leader = flight.read.context.id(),
                "the read joins another's fetch"
            );
        }
        role
    }

    async fn follow(&self, flight: &Flight) -> FlightResult {
        let share = flight.follow(self.read).await;
        // The leader may have taken a stored reply that is older than the flight. That reply does for
        // the leader, but this read's caller may have made a write that outdates it.
        if let FlightResult::Entry(entry) = &share
            && entry.facts.generation < flight.generation
            && !self.cache.is_valid(entry.facts.generation, self.read)
        {
            return FlightResult::Again;
        }
        share
    }

    async fn lead(&self, mut leader: Leader) -> Result<FillOutcome, Problem> {
        // A flight that everybody has left is about to store its reply, which saves the call.
        if let Some(previous) = leader.previous.take() {
            previous.follow(self.read).await;
        }
        let filled = self.cache.fill_once(self.new_fill(), self).await;
        leader.finish(&filled);
        filled
    }

    /// `stale-while-revalidate`: starts one fetch in the background, unless one is under way.
    fn refresh_in_background(&self) {
        tracing::debug!(
            id = self.read.context.id(),
            "a stale reply is refreshed in the background"
        );
        let (read, interest) = self.read.in_background();
        let refresh = PendingRead {
            read: &read,
            ..*self
        };
        let FlightRole::Leader(leader) = refresh.join_or_lead() else {
            return;
        };
        let cache = self.cache.clone();
        let generation = self.generation;
        tokio::spawn(async move {
            let refresh = PendingRead {
                cache: &cache,
                read: &read,
                generation,
            };
            let _ = refresh.lead(leader).await;
            drop(interest);
        });
    }

    /// Passes the request on as it is. A HEAD that shows the stored reply to have changed drops that
    /// reply (RFC 9111 section 4.3.5).
    async fn pass_on(&self, stored: Option<Arc<Entry>>) -> Result<CacheResponse, Problem> {
        let PendingRead { cache, read, .. } = *self;
        let served = cache.pass(&read.call, &read.rules, &read.context).await?;
        let response = &served.response;
        let describes_reply = read.call.method == Method::HEAD && response.status == StatusCode::OK;
        if describes_reply && stored.is_some_and(|entry| has_changed(&entry, response)) {
            cache.storage.forget(read);
        }
        Ok(served)
    }
}

/// A reply that takes one call is filled by the cache itself.
#[async_trait::async_trait]
impl Filler for PendingRead<'_> {
    async fn load(&self, fill: &mut Fill<'_>) -> Option<Arc<Entry>> {
        self.cache.load_shared(fill).await
    }

    async fn fill(&self, fill: &Fill<'_>) -> Result<FillOutcome, Problem> {
        self.cache.fill(fill, &**self.cache).await
    }
}

/// Whether the response to a HEAD has another length or validator than `stored`.
fn has_changed(stored: &Entry, head: &Response) -> bool {
    let is_resized = head
        .length
        .is_some_and(|len| len != stored.body.len() as u64);
    let has_other_validator = head.fields.iter().any(|(name, value)| {
        matches!(*name, header::ETAG | header::LAST_MODIFIED)
            && stored.head.headers.get(name) != Some(value)
    });
    is_resized || has_other_validator
}

//! A read that is not a plain hit: it joins a fetch or leads one, and falls back on a stale entry.

use super::entries::Found;
use super::entry::{Entry, selecting};
use super::fill::{Fill, FillOutcome};
use super::freshness::Verdict;
use super::single_flight::{Flight, FlightRole, Leader, MAX_JOINS, Share};
use super::{Cache, CacheResponse, Directives, Outcome, Read, not_cached};
use crate::clock;
use crate::config::Priority;
use crate::context::{Interest, RequestContext};
use crate::problem::Problem;
use http::{HeaderName, HeaderValue, Method, StatusCode, header};
use std::sync::Arc;

impl Read {
    /// The same read for `stale-while-revalidate`: at low priority, on the caller's account.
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

    /// The keys that a store may have its reply under.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        [&self.key]
            .into_iter()
            .chain(&self.earlier_key)
            .map(String::as_str)
    }

    pub fn judge(&self, entry: &Entry) -> Verdict {
        (entry.facts.life).judge(&self.rules, &self.asked, clock::now())
    }

    /// A reply that must be validated for each use cannot be shared with those who waited either.
    pub fn may_share(&self, entry: &Entry) -> bool {
        self.rules.ttl.is_some() || !entry.facts.life.lifetime(&self.rules).is_zero()
    }
}

impl Cache {
    pub async fn read(self: &Arc<Self>, read: Arc<Read>) -> Result<CacheResponse, Problem> {
        let result = match self.writes.current().await {
            Ok(generation) => self.obtain(&read, generation).await,
            Err(outage) if outage.may_bypass_cache && !read.asked.only_if_cached => {
                return self.pass(&read.call, &read.rules, &read.context).await;
            }
            Err(outage) if outage.may_serve_stale => Err(outage.error.into()),
            Err(outage) => return Err(outage.error.into()),
        };
        self.or_stale(&read, result).await
    }

    async fn obtain(
        self: &Arc<Self>,
        read: &Arc<Read>,
        generation: u64,
    ) -> Result<CacheResponse, Problem> {
        let mut joins_left = MAX_JOINS;
        loop {
            let stored = self.look_up(read);
            let verdict = stored.as_ref().map(|entry| read.judge(entry));
            let outcome = Outcome::of(verdict);
            if verdict == Some(Verdict::Refresh) {
                self.refresh(read, generation);
            }
            if let Some(entry) = &stored
                && outcome.saves()
            {
                return Ok(self.serve(read, entry, outcome).await);
            }
            if read.asked.only_if_cached {
                let shared = self.load_shared(&mut self.fill_for(read, generation)).await;
                let entry = shared.ok_or_else(not_cached)?;
                return Ok(self.serve(read, &entry, Outcome::Hit).await);
            }
            // Fetching a whole reply for the sake of its headers or a part of it could cost far more.
            let wants_part =
                read.call.method == Method::HEAD || read.call.headers.contains_key(header::RANGE);
            if read.asked.no_store || wants_part {
                return Box::pin(self.pass_beside(read, stored)).await;
            }
            if joins_left == 0 || !self.is_worth_joining(read) {
                let filled = self.fill(&self.fill_for(read, generation), &**self).await?;
                return Ok(self.finish(read, filled, outcome).await);
            }
            match self.join_or_lead(read, generation) {
                FlightRole::Leader(leader) => {
                    let filled = Box::pin(self.lead(read, leader, generation)).await?;
                    return Ok(self.finish(read, filled, outcome).await);
                }
                FlightRole::Follower(flight, _interest) => match flight.follow(read).await {
                    // The leader took a stored reply that does for it, and its writes may be others.
                    Share::Entry(entry)
                        if entry.facts.generation < flight.generation
                            && !self.is_valid(entry.facts.generation, read) =>
                    {
                        joins_left -= 1
                    }
                    Share::Entry(entry) => {
                        return Ok(self.serve(read, &entry, Outcome::Collapsed).await);
                    }
                    Share::Failure(problem) => return Err(problem),
                    Share::Again => joins_left -= 1,
                    Share::Nothing => joins_left = 0,
                },
            }
        }
    }

    /// What is stored and not outdated.
    pub fn stored(&self, read: &Read) -> Option<Arc<Entry>> {
        let Found::Entry(entry) = self.entries.find(&read.key, &read.call.headers) else {
            return None;
        };
        self.is_valid(entry.facts.generation, read).then_some(entry)
    }

    /// False where the last reply for this key could not be shared, so the next probably cannot either.
    pub fn is_worth_joining(&self, read: &Read) -> bool {
        match self.entries.find(&read.key, &read.call.headers) {
            Found::Unshared(until) => until <= clock::now(),
            Found::Entry(entry) => {
                read.may_share(&entry) || !self.is_valid(entry.facts.generation, read)
            }
            Found::Others(_) | Found::Nothing => true,
        }
    }

    /// The headers that replies for this key are known to vary by, with the values that `read` has.
    pub fn variant(&self, read: &Read) -> Vec<(String, Option<String>)> {
        let headers = &read.call.headers;
        let (Found::Entry(known) | Found::Others(known)) = self.entries.find(&read.key, headers)
        else {
            return Vec::new();
        };
        let names = known.facts.vary.iter().map(|(name, _)| name);
        names
            .map(|name| (name.clone(), selecting(headers, name)))
            .collect()
    }

    /// Equal for reads that can share a fetch. Once it is known what a key varies by, each variant has its own.
    pub fn variant_key(&self, read: &Read) -> String {
        let mut key = read.key.clone();
        for (_, value) in self.variant(read) {
            key += &format!("\n{value:?}");
        }
        key
    }

    pub fn fill_for<'a>(&self, read: &'a Read, generation: u64) -> Fill<'a> {
        Fill {
            read,
            stored: self.stored(read),
            generation,
            lost_lease: Arc::default(),
        }
    }

    fn is_usable(&self, flight: &Flight, read: &Read) -> bool {
        let is_too_old = flight.read.context.cost().calls > 0 && read.asked.oldest_part().is_zero();
        self.is_valid(flight.generation, read) && !is_too_old
    }

    fn join_or_lead(&self, read: &Arc<Read>, generation: u64) -> FlightRole {
        let key = self.variant_key(read);
        let suits = |flight: &Flight| self.is_usable(flight, read);
        let role = self.flights.join_or_lead(key, read, generation, suits);
        if let FlightRole::Follower(flight, _) = &role {
            tracing::debug!(
                id = read.context.id(),
                leader = flight.read.context.id(),
                "the read joins another's fetch"
            );
        }
        role
    }

    async fn lead(
        &self,
        read: &Read,
        mut leader: Leader,
        generation: u64,
    ) -> Result<FillOutcome, Problem> {
        // A flight that everybody has left is about to store its reply, which saves the call.
        if let Some(previous) = leader.previous.take() {
            previous.follow(read).await;
        }
        let filled = self.fill_once(self.fill_for(read, generation), self).await;
        leader.finish(&filled);
        filled
    }

    /// `stale-while-revalidate`: one fetch in the background.
    fn refresh(self: &Arc<Self>, read: &Read, generation: u64) {
        tracing::debug!(
            id = read.context.id(),
            "a stale reply is refreshed in the background"
        );
        let (read, interest) = read.in_background();
        let FlightRole::Leader(leader) = self.join_or_lead(&read, generation) else {
            return;
        };
        let cache = self.clone();
        tokio::spawn(async move {
            let _ = cache.lead(&read, leader, generation).await;
            drop(interest);
        });
    }

    /// Passes the request on. A HEAD that shows the stored reply to have changed drops it (section 4.3.5).
    async fn pass_beside(
        &self,
        read: &Read,
        stored: Option<Arc<Entry>>,
    ) -> Result<CacheResponse, Problem> {
        let served = self.pass(&read.call, &read.rules, &read.context).await?;
        let response = &served.response;
        let describes_it = read.call.method == Method::HEAD && response.status == StatusCode::OK;
        if describes_it && let Some(entry) = stored {
            let differs = |(name, value): &(HeaderName, HeaderValue)| {
                matches!(*name, header::ETAG | header::LAST_MODIFIED)
                    && entry.head.headers.get(name) != Some(value)
            };
            let is_resized = (response.length).is_some_and(|len| len != entry.body.len() as u64);
            if is_resized || response.fields.iter().any(differs) {
                self.entries.mark_unshared(&read.key, clock::now());
            }
        }
        Ok(served)
    }
}

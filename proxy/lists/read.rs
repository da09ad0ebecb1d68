//! A read of a whole list that is not a plain hit: it is answered from a version, or waits on a slot for one.

use super::kept::answers::{self, AskedFor};
use super::render::ListForm;
use super::slot::{Answer, ListRequest, Storing};
use super::version::Version;
use super::{Lists, stored};
use crate::cache::{
    self, CacheOutcome, CacheResponse, Entry, FillOutcome, FlightResult, Freshness, MAX_JOINS, Read,
};
use crate::problem::Problem;
use std::sync::Arc;

pub fn is_cacheable(Read { call, rules, .. }: &Read) -> bool {
    call.body.is_empty() && cache::is_cacheable(&call.method, &call.headers, rules)
}

/// Answers a read for a whole list, in `form`.
pub async fn whole(
    lists: &Arc<Lists>,
    read: &Arc<Read>,
    form: ListForm,
) -> Result<CacheResponse, Problem> {
    ListRead { lists, read, form }.answer().await
}

struct ListRead<'a> {
    lists: &'a Arc<Lists>,
    read: &'a Arc<Read>,
    form: ListForm,
}

/// What one look at the cache or one wait on a slot has come to.
enum ListLookup {
    /// The entry has yet to be rendered in the form that was asked for.
    Entry(Arc<Entry>, CacheOutcome),
    Response(CacheResponse),
    /// The run said nothing about this read, which may join another.
    LookAgain,
    /// The run's reply may not be shared, so this read has to make a run of its own.
    FetchAlone,
}

impl ListRead<'_> {
    async fn answer(&self) -> Result<CacheResponse, Problem> {
        let (cache, read) = (&self.lists.cache, self.read);
        if !is_cacheable(read) {
            return self.read_uncached("not-cacheable").await;
        }
        if let Some(response) = self.answer_from_kept().await? {
            return Ok(response);
        }
        let result = match cache.writes.current().await {
            Ok(generation) => self.read_cached(generation).await,
            // Without the store, nothing says whether a write has outdated what is cached.
            Err(outage) => {
                let may_go_past_cache = outage.may_bypass_cache || self.is_stream();
                if may_go_past_cache && !read.asked.only_if_cached {
                    return self.read_uncached("store-outage").await;
                }
                if !outage.may_serve_stale {
                    return Err(outage.error.into());
                }
                Err(outage.error.into())
            }
        };
        if self.is_stream() {
            return result;
        }
        cache.or_stale(read, result).await
    }

    async fn answer_from_kept(&self) -> Result<Option<CacheResponse>, Problem> {
        let Some(offer) = answers::offer(self.lists, self.read, AskedFor::WholeList).await? else {
            return Ok(None);
        };
        let read = Read {
            rules: offer.rules,
            ..Read::clone(self.read)
        };
        let rendering = self
            .lists
            .render(&read, &offer.version, &self.form, offer.outcome);
        let response = rendering.await;
        match response {
            Some(_) => self.log("a kept list answers"),
            None => self.log("the kept list cannot be given as lines"),
        }
        Ok(response)
    }

    /// Reads on a slot of its own, which shares and stores nothing. `reason` is for the log.
    async fn read_uncached(&self, reason: &str) -> Result<CacheResponse, Problem> {
        tracing::debug!(
            id = self.read.context.id(),
            reason,
            "the list is read past the cache"
        );
        let Lists { cache, slots, .. } = &**self.lists;
        match slots.private().wait(self.request(Storing::Never), 0).await {
            Answer::Own(filled) => Ok(cache.finish(self.read, filled?, CacheOutcome::Bypass).await),
            Answer::Stream(reply) => Ok(CacheResponse::new(reply.into(), CacheOutcome::Bypass)),
            Answer::Shared(FlightResult::Failure(problem)) => Err(problem),
            Answer::Shared(_) | Answer::Kept(_) => Err(Problem::caller_gone()),
        }
    }

    /// `generation` is the cache's generation when the request came.
    async fn read_cached(&self, generation: u64) -> Result<CacheResponse, Problem> {
        let (cache, read) = (&self.lists.cache, self.read);
        let mut joins_left = MAX_JOINS;
        loop {
            let stored = cache.look_up(read);
            let verdict = stored.as_ref().map(|entry| read.judge(entry));
            let outcome = CacheOutcome::of(verdict);
            if verdict == Some(Freshness::Refresh) {
                self.refresh_in_background(generation);
            }
            let found = if let Some(entry) = stored
                && outcome.saves()
            {
                ListLookup::Entry(entry, outcome)
            } else if read.asked.only_if_cached {
                let mut fill = cache.fill_for(read, generation);
                let loaded = stored::load_cached(self.lists, &mut fill).await;
                ListLookup::Entry(loaded.ok_or_else(cache::not_cached)?, CacheOutcome::Hit)
            } else if read.asked.no_store {
                return self.read_uncached("no-store").await;
            } else {
                self.wait_on_slot(generation, joins_left > 0, outcome)
                    .await?
            };
            match found {
                ListLookup::Entry(entry, outcome) => return self.serve(&entry, outcome).await,
                ListLookup::Response(response) => return Ok(response),
                ListLookup::LookAgain => joins_left = joins_left.saturating_sub(1),
                ListLookup::FetchAlone => joins_left = 0,
            }
        }
    }

    /// `miss` is the outcome that the response shows if this read's own run fetches the list.
    async fn wait_on_slot(
        &self,
        generation: u64,
        may_join: bool,
        miss: CacheOutcome,
    ) -> Result<ListLookup, Problem> {
        let Lists { cache, slots, .. } = &**self.lists;
        let (slot, storing) = if may_join && cache.is_worth_joining(self.read) {
            (slots.get(cache.variant_key(self.read)), Storing::Shared)
        } else {
            self.log("earlier runs for this list could not be shared, so the read makes its own");
            (slots.private(), Storing::Alone)
        };
        Ok(match slot.wait(self.request(storing), generation).await {
            Answer::Own(Ok(FillOutcome::Found(entry))) => {
                ListLookup::Entry(entry, CacheOutcome::Hit)
            }
            // There was no walk for the stream to follow, so its lines are rendered from the entry.
            Answer::Own(Ok(FillOutcome::Revalidated(entry))) if self.is_stream() => {
                ListLookup::Entry(entry, CacheOutcome::Revalidated)
            }
            Answer::Own(filled) => {
                ListLookup::Response(cache.finish(self.read, filled?, miss).await)
            }
            Answer::Stream(reply) => {
                ListLookup::Response(CacheResponse::new(reply.into(), CacheOutcome::Bypass))
            }
            Answer::Shared(FlightResult::Entry(entry)) => {
                ListLookup::Entry(entry, CacheOutcome::Collapsed)
            }
            Answer::Shared(FlightResult::Failure(problem)) => return Err(problem),
            Answer::Shared(FlightResult::Again) => ListLookup::LookAgain,
            Answer::Shared(FlightResult::Nothing) | Answer::Kept(_) => ListLookup::FetchAlone,
        })
    }

    async fn serve(
        &self,
        entry: &Arc<Entry>,
        outcome: CacheOutcome,
    ) -> Result<CacheResponse, Problem> {
        let (lists, read) = (self.lists, self.read);
        let Some(version) = Version::of(entry) else {
            return Ok(lists.cache.serve(read, entry, outcome).await);
        };
        match lists.render(read, &version, &self.form, outcome).await {
            Some(response) => Ok(response),
            None => self.read_uncached("version-has-no-lines").await,
        }
    }

    /// For `stale-while-revalidate`: puts a waiter on the slot whose answer nobody waits for.
    fn refresh_in_background(&self, generation: u64) {
        let lists = self.lists;
        let slot = lists.slots.get(lists.cache.variant_key(self.read));
        if slot.look(|machine| machine.running().is_some()) {
            return;
        }
        self.log("a stale list is refreshed in the background");
        let (read, interest) = self.read.in_background();
        let request = ListRequest {
            lists: lists.clone(),
            read,
            is_stream: false,
            storing: Storing::Shared,
        };
        tokio::spawn(async move {
            slot.wait(request, generation).await;
            drop(interest);
        });
    }

    fn request(&self, storing: Storing) -> ListRequest {
        ListRequest {
            lists: self.lists.clone(),
            read: self.read.clone(),
            is_stream: self.is_stream(),
            storing,
        }
    }

    fn is_stream(&self) -> bool {
        matches!(self.form, ListForm::Lines)
    }

    fn log(&self, decision: &str) {
        tracing::debug!(id = self.read.context.id(), "{decision}");
    }
}

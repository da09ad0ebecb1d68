//! A read that is not a plain hit: it is answered from a version, waits on a slot for one, or goes to the cache.

use super::render::Form;
use super::slot::{Answer, ListRequest, Storing};
use super::version::Version;
use super::{Lists, Request, Shape, key, poll};
use crate::cache::{
    self, CacheResponse, Directives, FillOutcome, MAX_JOINS, Outcome, Read, Share, Verdict,
};
use crate::config::{self, Rules};
use crate::message::Call;

use crate::context::RequestContext;
use crate::problem::Problem;
use http::{HeaderValue, header};
use std::sync::Arc;

impl Lists {
    pub(super) async fn read(
        self: &Arc<Self>,
        request: Request,
        context: &Arc<RequestContext>,
    ) -> Result<CacheResponse, Problem> {
        let Request {
            mut call,
            path,
            rules,
            shape,
            gzip,
        } = request;
        let is_polled = shape == Shape::WHOLE && poll::take_preference(&mut call.headers);
        if shape.lines {
            let json = HeaderValue::from_static("application/json");
            call.headers.insert(header::ACCEPT, json);
        }
        let (key, earlier_key) = self.keys_of(&call, &rules, shape);
        let read = Arc::new(Read {
            key,
            earlier_key,
            asked: Directives::of_request(&call.headers),
            context: context.clone(),
            call,
            path,
            rules,
            gzip,
        });
        let is_cacheable = is_cacheable(&read) && (shape.whole || !shape.lines);
        if read.asked.only_if_cached && !is_cacheable {
            return Err(cache::not_cached());
        }
        tracing::debug!(
            id = context.id(),
            whole = shape.whole,
            lines = shape.lines,
            is_polled,
            is_cacheable,
            "the read's form is chosen"
        );
        match (shape.whole, shape.lines) {
            (true, _) if is_polled => self.slots.polls.poll(self, &read).await,
            (true, true) => self.read_whole(&read, &Form::Lines).await,
            (true, false) => self.read_whole(&read, &Form::Whole).await,
            (false, true) => self.page_as_lines(&read).await,
            (false, false) if is_cacheable => self.read_page(read).await,
            (false, false) => self.cache.pass(&read.call, &read.rules, context).await,
        }
    }

    /// For `explain`: how the list that `request` may be pages, and the `keep` table that holds just that list.
    pub fn plan_for(
        &self,
        request: &Request,
        caller: &str,
    ) -> (&config::Lists, Option<&config::Keep>) {
        let table = self.table(&request.rules);
        let canonical = key::canonical(table, &request.call.target);
        let mut kept = self.kept_for(caller, &request.call.headers, None, |list| {
            list.is(&canonical)
        });
        (table, kept.next().map(|list| &list.config))
    }

    /// The key for a call, and the one that earlier releases gave it if that is another.
    fn keys_of(&self, call: &Call, rules: &Rules, shape: Shape) -> (String, Option<String>) {
        let key = |target: &str| {
            (self.cache).key(shape.form(), target, &call.headers, call.user.as_deref())
        };
        let canonical = key::canonical(self.table(rules), &call.target);
        (
            key(&canonical),
            (canonical != call.target).then(|| key(&call.target)),
        )
    }

    /// `read`, for another target of the same path.
    pub(super) fn retargeted(&self, read: &Read, target: String, shape: Shape) -> Read {
        let mut read = read.clone();
        read.call.target = target;
        (read.key, read.earlier_key) = self.keys_of(&read.call, &read.rules, shape);
        read
    }

    pub(super) async fn read_whole(
        self: &Arc<Self>,
        read: &Arc<Read>,
        form: &Form,
    ) -> Result<CacheResponse, Problem> {
        if !is_cacheable(read) {
            return self.read_uncached(read, form).await;
        }
        if let Some(offer) = self.kept_offer(read, false).await? {
            tracing::debug!(id = read.context.id(), "a kept list answers");
            let read = Read {
                rules: offer.rules,
                ..Read::clone(read)
            };
            if let Some(response) = self
                .render(&read, &offer.version, form, offer.outcome)
                .await
            {
                return Ok(response);
            }
        }
        let is_stream = matches!(form, Form::Lines);
        let result = match self.cache.writes.current().await {
            Ok(generation) => self.read_cached(read, form, generation).await,
            Err(outage) if (outage.may_bypass_cache || is_stream) && !read.asked.only_if_cached => {
                return self.read_uncached(read, form).await;
            }
            Err(outage) if outage.may_serve_stale => Err(outage.error.into()),
            Err(outage) => return Err(outage.error.into()),
        };
        if is_stream {
            return result;
        }
        self.cache.or_stale(read, result).await
    }

    /// The whole list that `read` asks for, if it is fresh here or in a store.
    pub(super) async fn fresh_version(&self, read: &Read, generation: u64) -> Option<Version> {
        let mut fill = self.cache.fill_for(read, generation);
        let entry = match fill.stored.clone() {
            Some(entry) if read.judge(&entry) == Verdict::Fresh => entry,
            _ => self.load_cached(&mut fill).await?,
        };
        Version::of(&entry)
    }

    fn list_request(
        self: &Arc<Self>,
        read: &Arc<Read>,
        form: &Form,
        storing: Storing,
    ) -> ListRequest {
        ListRequest {
            lists: self.clone(),
            read: read.clone(),
            is_stream: matches!(form, Form::Lines),
            storing,
        }
    }

    /// On a slot of its own, which shares and stores nothing.
    async fn read_uncached(
        self: &Arc<Self>,
        read: &Arc<Read>,
        form: &Form,
    ) -> Result<CacheResponse, Problem> {
        let request = self.list_request(read, form, Storing::Never);
        match self.slots.private().wait(request, 0).await {
            Answer::Own(filled) => Ok(self.cache.finish(read, filled?, Outcome::Bypass).await),
            Answer::Stream(reply) => Ok(CacheResponse::new(reply.into(), Outcome::Bypass)),
            Answer::Shared(Share::Failure(problem)) => Err(problem),
            Answer::Shared(_) | Answer::Kept(_) => Err(Problem::caller_gone()),
        }
    }

    async fn read_cached(
        self: &Arc<Self>,
        read: &Arc<Read>,
        form: &Form,
        generation: u64,
    ) -> Result<CacheResponse, Problem> {
        let mut joins_left = MAX_JOINS;
        loop {
            let stored = self.cache.look_up(read);
            let verdict = stored.as_ref().map(|entry| read.judge(entry));
            let outcome = Outcome::of(verdict);
            if verdict == Some(Verdict::Refresh) {
                self.refresh_in_background(read, generation);
            }
            let (entry, outcome) = if let Some(entry) = stored
                && outcome.saves()
            {
                (entry, outcome)
            } else if read.asked.only_if_cached {
                let loaded = self
                    .load_cached(&mut self.cache.fill_for(read, generation))
                    .await;
                (loaded.ok_or_else(cache::not_cached)?, Outcome::Hit)
            } else if read.asked.no_store {
                return self.read_uncached(read, form).await;
            } else {
                let (slot, storing) = if joins_left > 0 && self.cache.is_worth_joining(read) {
                    (
                        self.slots.get(self.cache.variant_key(read)),
                        Storing::Shared,
                    )
                } else {
                    (self.slots.private(), Storing::Alone)
                };
                match slot
                    .wait(self.list_request(read, form, storing), generation)
                    .await
                {
                    Answer::Own(Ok(FillOutcome::Found(entry))) => (entry, Outcome::Hit),
                    Answer::Own(Ok(FillOutcome::Revalidated(entry)))
                        if matches!(form, Form::Lines) =>
                    {
                        (entry, Outcome::Revalidated)
                    }
                    Answer::Own(filled) => {
                        return Ok(self.cache.finish(read, filled?, outcome).await);
                    }
                    Answer::Stream(reply) => {
                        return Ok(CacheResponse::new(reply.into(), Outcome::Bypass));
                    }
                    Answer::Shared(Share::Entry(entry)) => (entry, Outcome::Collapsed),
                    Answer::Shared(Share::Failure(problem)) => return Err(problem),
                    Answer::Shared(Share::Again) => {
                        joins_left = joins_left.saturating_sub(1);
                        continue;
                    }
                    Answer::Shared(Share::Nothing) | Answer::Kept(_) => {
                        joins_left = 0;
                        continue;
                    }
                }
            };
            let Some(version) = Version::of(&entry) else {
                return Ok(self.cache.serve(read, &entry, outcome).await);
            };
            return match self.render(read, &version, form, outcome).await {
                Some(response) => Ok(response),
                None => self.read_uncached(read, form).await,
            };
        }
    }

    /// `stale-while-revalidate`: a waiter that nobody waits for.
    fn refresh_in_background(self: &Arc<Self>, read: &Read, generation: u64) {
        let slot = self.slots.get(self.cache.variant_key(read));
        if slot.look(|machine| machine.running().is_some()) {
            return;
        }
        let (read, interest) = read.in_background();
        let request = self.list_request(&read, &Form::Whole, Storing::Shared);
        tokio::spawn(async move {
            slot.wait(request, generation).await;
            drop(interest);
        });
    }
}

fn is_cacheable(Read { call, rules, .. }: &Read) -> bool {
    call.body.is_empty() && cache::is_cacheable(&call.method, &call.headers, rules)
}

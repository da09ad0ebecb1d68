//! Refreshes a kept list by a walk through all its pages.
//!
//! A whole read is *planned* if it is the list's first, follows a purge, or is how the list is refreshed anyway. Any
//! other is made only because something went wrong. After such a read the list *rests*: the timer makes no further
//! unplanned read for a while, so that one odd reply does not turn into a whole read a minute.

use super::{KeptRefresh, life_from, outcome_of};
use crate::cache::{Entry, Facts, Fetched, FillOutcome};
use crate::clock::{self, Moment};
use crate::lists::kept::checksum::Probed;
use crate::lists::kept::notes::PendingInvalidations;
use crate::lists::render::merge;
use crate::lists::run::walking;
use crate::lists::sync::SyncState;
use crate::lists::version::{KeptFacts, ListFacts, Method, Version};
use crate::lists::walk::resume::Resumption;
use crate::message::fields;
use crate::offload;
use crate::problem::{Code, Problem};
use bytes::Bytes;
use http::{StatusCode, header};
use std::time::Duration;

/// A refresh may wait this long for the budget, and still go on from its paused pages.
const LIFE: Duration = Duration::from_secs(6 * 3600);

/// A whole read that is about to be made.
pub struct WholeRead {
    /// Why no cheaper refresh will do, for the log.
    reason: &'static str,
    next: NextMethod,
}

/// How the refreshes after a whole read go.
pub enum NextMethod {
    Changes,
    /// They compare the vendor's checksum with this one, which was asked for before the read.
    Checksum(Probed),
    /// They are whole reads too, for good or until a fallback ends.
    Given(Method),
}

impl WholeRead {
    pub fn new(reason: &'static str, next: NextMethod) -> WholeRead {
        WholeRead { reason, next }
    }

    /// `None` unless the list has fallen back to whole reads, and it is too soon to try a cheap refresh again.
    pub fn while_falling_back(refresh: &KeptRefresh, now: Moment) -> Option<WholeRead> {
        let (_, kept) = refresh.held_with_facts()?;
        match &kept.method {
            Method::Fallback { until, .. } if now < *until => Some(WholeRead::new(
                "fallback",
                NextMethod::Given(kept.method.clone()),
            )),
            _ => None,
        }
    }

    pub async fn read(
        self,
        refresh: &KeptRefresh<'_>,
        pending: &PendingInvalidations,
    ) -> Result<FillOutcome, Problem> {
        let began = clock::now();
        let is_planned = self.is_planned(refresh, pending);
        if !is_planned && !refresh.is_awaited() {
            self.check_rest(refresh, began)?;
        }
        tracing::debug!(
            id = refresh.run.id(),
            list = refresh.list.path_for_log(),
            reason = self.reason,
            is_planned,
            "the kept list is read whole"
        );
        let fetched = self.walk(refresh, pending).await?;
        let (Some(assembly), Some(body)) = (&fetched.assembly, fetched.reply.body.bytes()) else {
            return Ok(FillOutcome::Unshared(fetched.reply));
        };
        let facts = Facts {
            life: life_from(fetched.began),
            vary: Vec::new(),
            etag: None,
            ..refresh.lists().cache.facts_of(&fetched, refresh.fill)
        };
        // A list of one page is the vendor's own body, which counts against `server.max_buffered`.
        let body = if fetched.calls <= 2 {
            Bytes::copy_from_slice(body)
        } else {
            body.clone()
        };
        let headers = fetched.reply.headers.clone();
        if assembly.is_doubtful {
            let entry = Entry::holding(StatusCode::OK, headers, body, facts);
            return Ok(FillOutcome::Unstored(entry.into()));
        }
        let calls = refresh.fill.read.context.cost().calls;
        let rests_until = if is_planned {
            None
        } else {
            Some(began + refresh.list.schedule.rest_after(calls))
        };
        let items_at = ListFacts::of(&facts).and_then(|list| list.items_at.clone());
        let kept = KeptFacts {
            number: clock::now().0,
            // `Version::kept` fills these two in.
            tag: String::new(),
            items: 0,
            items_at: items_at.unwrap_or_default(),
            as_of: fetched.began,
            walked: fetched.began,
            walk_took: clock::now().since(began),
            purge: pending.purge,
            stored: None,
            calls,
            rests_until,
            checksum: self.checksum_for(&fetched),
            method: self.into_method(refresh, &fetched, &body, began),
        };
        let held = refresh.held.cloned();
        let indexing = move || Version::kept(headers, body, facts, kept, held.as_ref());
        offload::run(indexing).await.map(outcome_of)
    }

    fn is_planned(&self, refresh: &KeptRefresh, pending: &PendingInvalidations) -> bool {
        let Some((_, earlier)) = refresh.held_with_facts() else {
            return true;
        };
        let is_always_read_whole = refresh.list.config.full_every.is_none();
        let follows_checksum = matches!(self.next, NextMethod::Checksum(_));
        let follows_purge = earlier.purge != pending.purge;
        is_always_read_whole || follows_checksum || follows_purge
    }

    /// Puts the read off if the list still rests from the last unplanned one.
    fn check_rest(&self, refresh: &KeptRefresh, now: Moment) -> Result<(), Problem> {
        let rests_until = refresh
            .held_with_facts()
            .and_then(|(_, kept)| kept.rests_until);
        let Some(mut retry_at) = rests_until else {
            return Ok(());
        };
        if now >= retry_at {
            return Ok(());
        }
        // The query for changes is tried again when its fallback ends, even if the list still rests then.
        if let NextMethod::Given(Method::Fallback { until, .. }) = &self.next
            && *until > now
        {
            retry_at = retry_at.min(*until);
        }
        let pause = retry_at.since(now);
        tracing::debug!(
            id = refresh.run.id(),
            list = refresh.list.path_for_log(),
            reason = self.reason,
            seconds = clock::ceil_secs(pause),
            "a whole read is put off, because the last one was not planned either"
        );
        let detail = "The list has to be read whole again, which is put off so that it does not spend the budget.";
        Err(Code::BudgetExhausted.because(detail).retry_after(pause))
    }

    async fn walk(
        &self,
        refresh: &KeptRefresh<'_>,
        pending: &PendingInvalidations,
    ) -> Result<Fetched, Problem> {
        let (cache, fill) = (&refresh.lists().cache, refresh.fill);
        // Where changes can be asked for, the next refresh makes up for a write.
        let may_lack_writes = matches!(self.next, NextMethod::Changes);
        // Pages from before the held version would undo what it has gained since.
        let held_as_of = refresh.held.map_or(Moment(0), Version::as_of);
        let resumption = Resumption {
            // A purge changes the key, so no page from before it is used.
            key: format!(
                "{}\n{}",
                refresh.list.key,
                pending.purge.unwrap_or_default()
            ),
            generation: fill.generation,
            is_valid: &|generation| may_lack_writes || cache.is_valid(generation, fill.read),
            not_before: pending.lost_at.max(held_as_of),
            life: LIFE,
            lost_lease: &fill.lost_lease,
        };
        walking::walk(refresh.run, &fill.read.call, &|_, _| 0, Some(&resumption)).await
    }

    /// A walk that was resumed has pages from before the checksum, which cannot vouch for them.
    fn checksum_for(&self, fetched: &Fetched) -> Option<String> {
        match &self.next {
            NextMethod::Checksum(probed) if probed.asked <= fetched.began => {
                probed.checksum.clone().ok()
            }
            _ => None,
        }
    }

    fn into_method(
        self,
        refresh: &KeptRefresh,
        fetched: &Fetched,
        body: &Bytes,
        began: Moment,
    ) -> Method {
        let lists = refresh.lists();
        let config = lists.table(&refresh.fill.read.rules);
        match self.next {
            NextMethod::Given(method) => method,
            NextMethod::Changes if merge::is_united(config, body) => {
                let cause = "its pages have fields in `lists.unite`";
                refresh.list.fall_back(cause.into(), began)
            }
            NextMethod::Changes | NextMethod::Checksum(_) => {
                // `Date` is of the end of the first call, which may have taken this long.
                let walk_took = clock::now().since(fetched.began);
                let first_call = walk_took.min(lists.cache.config.timeout.0);
                let date = fields::date(&fetched.reply.headers, header::DATE);
                let since = date.map(|date| date - first_call);
                Method::Changes(SyncState::after_whole_read(fetched.began, since))
            }
        }
    }
}

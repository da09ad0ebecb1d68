//! One run of a slot: gets the next version from wherever that is cheapest, stores it, and tells the slot.
//!
//! A run is a task of its own, so that it depends on no single waiter. It is stopped only through its
//! context, and so always ends by handing the slot its result or its pages.

mod job;
mod refresh;
mod walking;

use super::slot::{ListRequest, Slot, SlotEvent, Start, Storing};
use super::version::Version;
use super::walk::journal::Journal;
use super::walk::resume::{LIFE, Pages, Resumption};
use crate::cache::{Entry, Fetched, Fetcher, Fill, FillOutcome, Filler, Read};
use crate::clock::Moment;
use crate::config::Priority;
use crate::message::{Call, fields};
use crate::problem::{Code, Problem};
use crate::session::ReadAhead;
use futures_util::FutureExt;
use http::HeaderMap;
use parking_lot::Mutex;
use refresh::KeptRefresh;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

struct Run {
    slot: Arc<Slot>,
    request: Arc<ListRequest>,
    /// No page may be from before this.
    not_before: Moment,
    /// The paused walk that it may go on from, and in the end the one that it leaves.
    pages: Mutex<Option<Pages>>,
    /// The journal of a walk that has ended, with its length. It stays until the version is stored,
    /// so that a stall or a crash in between costs the next replica only the last page.
    finished: Mutex<Option<(Journal, u64)>>,
    has_ended: bool,
}

pub(super) fn spawn(slot: Arc<Slot>, start: Start) {
    let mut run = Run {
        has_ended: false,
        slot,
        request: start.request,
        not_before: start.not_before,
        pages: Mutex::new(start.pages),
        finished: Mutex::default(),
    };
    tokio::spawn(async move {
        let result = AssertUnwindSafe(run.result(start.generation))
            .catch_unwind()
            .await;
        let result = result.unwrap_or_else(|_| {
            Err(Code::Overloaded.because("The gateway could not read this list. Its log says why."))
        });
        tracing::debug!(
            id = run.request.read.context.id(),
            calls = run.request.read.context.cost().calls,
            error = result.as_ref().err().map(|problem| problem.code.name()),
            "a list's run ends"
        );
        let pages = run.pages.lock().take();
        run.has_ended = true;
        run.slot.step(SlotEvent::Ended { result, pages });
    });
}

impl Drop for Run {
    fn drop(&mut self) {
        if !self.has_ended {
            self.slot.abandon();
        }
    }
}

impl Run {
    /// `generation` is the latest that any waiter has seen.
    async fn result(&self, generation: u64) -> Result<FillOutcome, Problem> {
        let ListRequest {
            lists,
            read,
            storing,
            ..
        } = &*self.request;
        let cache = &lists.cache;
        let current = async || cache.writes.current().await;
        match storing {
            Storing::Never => {
                let fetched = self.walk(&read.unconditional(), &|_, _| 0, None).await?;
                Ok(FillOutcome::Unshared(cache.unstored(fetched)))
            }
            Storing::Alone => Filler::fill(self, &cache.fill_for(read, generation)).await,
            Storing::Shared => {
                let generation = current().await.unwrap_or(generation);
                cache
                    .fill_once(cache.fill_for(read, generation), self)
                    .await
            }
            Storing::Kept(list) => {
                let refresh = KeptRefresh { run: self, list };
                let result = match current().await {
                    Ok(generation) => {
                        cache
                            .fill_once(cache.fill_for(read, generation), &refresh)
                            .await
                    }
                    Err(outage) => Err(outage.error.into()),
                };
                lists
                    .kept
                    .note_result(list, &result, &read.context, &lists.meters);
                result
            }
        }
    }

    async fn discard_journal(&self) {
        let finished = self.finished.lock().take();
        if let Some((journal, pages)) = finished {
            journal.discard(pages).await;
        }
    }
}

/// For a list that is not kept.
#[async_trait::async_trait]
impl Filler for Run {
    async fn load(&self, fill: &mut Fill<'_>) -> Option<Arc<Entry>> {
        self.request.lists.load_cached(fill).await
    }

    async fn fill(&self, fill: &Fill<'_>) -> Result<FillOutcome, Problem> {
        let lists = &self.request.lists;
        let filled = lists.cache.fill(fill, self).await;
        if let Ok(FillOutcome::New(entry, _) | FillOutcome::Revalidated(entry)) = &filled {
            lists.save_cached(fill.read, entry).await;
        }
        self.discard_journal().await;
        filled
    }

    /// A waiter on another replica also keeps the walk from going at the pace of a slow stream.
    fn lend(&self, read: &Read, priority: Option<Priority>) {
        read.context.join(priority.unwrap_or(Priority::Low));
        self.slot.step(SlotEvent::Wanted(priority));
    }
}

#[async_trait::async_trait]
impl Fetcher for Run {
    async fn fetch(
        &self,
        call: &Call,
        fill: &Fill<'_>,
        ahead: ReadAhead<'_>,
    ) -> Result<Fetched, Problem> {
        let stored = fill.stored.as_ref().and_then(Version::of);
        let resumption = Resumption {
            key: fill.read.key.clone(),
            generation: fill.generation,
            is_valid: &|generation| self.request.lists.cache.is_valid(generation, fill.read),
            not_before: self
                .not_before
                .max(stored.map_or(Moment(0), |stored| stored.as_of())),
            life: LIFE,
            lost_lease: &fill.lost_lease,
        };
        self.walk(call, ahead, Some(&resumption)).await
    }

    /// A 304 for a list's first page shows the whole list unchanged only if its total has not grown.
    fn confirms(&self, stored: &Entry, news: &HeaderMap) -> bool {
        let ListRequest { lists, read, .. } = &*self.request;
        if !stored.is_assembled() {
            return lists.cache.confirms(stored, news);
        }
        let Some(name) = &lists.table(&read.rules).total_header else {
            return true;
        };
        fields::number(&stored.head.headers, name)
            .is_none_or(|total| total == 0 || fields::number(news, name) == Some(total))
    }
}

//! One *run* of a slot: gets the next version from wherever that is cheapest, stores it, and tells the slot.
//!
//! The cheapest source is a version that another replica or an earlier process has stored. Next come a kept list's
//! changes or its checksum. The last is a *walk* through the pages, which goes on from paused pages where it can.
//!
//! # Invariants
//!
//! - A run is a task of its own, so that it depends on no single waiter. It is stopped only through its context, and
//!   so always ends by handing the slot its result or its pages.
//! - A list that is too large, or that the budget cannot cover, is refused before more calls are spent on it.
//! - A walk of known length that was admitted gets its calls, repairs included.
//! - A walk's journal stays until its version has been stored.
//!
//! # Files
//!
//! | File | Job |
//! |---|---|
//! | `mod.rs` | The task, and what the cache calls to fill a list that is not kept |
//! | `walking.rs` | Begins, resumes and restarts a walk |
//! | `job.rs` | Takes one walk from page to page |
//! | `limits.rs` | Says whether a list is too large |
//! | `admission.rs` | Reserves a walk's calls in the budget |
//! | `assemble.rs` | Makes one reply of a finished walk |
//! | `refresh/` | Makes the next version of a kept list |

mod admission;
mod assemble;
mod job;
mod limits;
mod refresh;
mod walking;

use super::kept::KeptList;
use super::slot::{ListRequest, Slot, SlotEvent, Start, Storing};
use super::stored;
use super::version::Version;
use super::walk::journal::Journal;
use super::walk::resume::{LIFE, PausedWalk, Resumption};
use crate::cache::{Entry, Fetched, Fetcher, Fill, FillOutcome, Filler, Read};
use crate::clock::Moment;
use crate::config::Priority;
use crate::message::{Call, fields};
use crate::problem::{Code, Problem};
use crate::session::ReadAhead;
use futures_util::FutureExt;
use http::HeaderMap;
use parking_lot::Mutex;
use refresh::KeptFiller;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

struct Run {
    slot: Arc<Slot>,
    request: Arc<ListRequest>,
    /// No page may be from before this.
    not_before: Moment,
    /// At first the paused walk that the run may go on from, and in the end the paused walk that it leaves.
    pages: Mutex<Option<PausedWalk>>,
    /// The journal of a walk that has ended, with its length. It stays until the version is stored,
    /// so that a stall or a crash in between costs the next replica only the last page.
    finished_journal: Mutex<Option<(Journal, u64)>>,
    /// If the run is dropped before this is set, the runtime has ended under it.
    has_ended: bool,
}

/// Starts the task of a run. It ends by giving `slot` the event [`SlotEvent::Ended`], also after a panic.
pub(super) fn spawn(slot: Arc<Slot>, start: Start) {
    let mut run = Run {
        has_ended: false,
        slot,
        request: start.request,
        not_before: start.not_before,
        pages: Mutex::new(start.pages),
        finished_journal: Mutex::default(),
    };
    tokio::spawn(async move {
        let result = AssertUnwindSafe(run.result(start.generation))
            .catch_unwind()
            .await;
        let result = result.unwrap_or_else(|_| {
            Err(Code::Overloaded.because("The gateway could not read this list. Its log says why."))
        });
        tracing::debug!(
            id = run.id(),
            list = run.request.kept_path(),
            calls = run.request.context().cost().calls,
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
    /// What log lines know the run by: its leader's request id, or `(keep)`.
    fn id(&self) -> &str {
        self.request.context().id()
    }

    /// `generation` is the latest that any waiter has seen.
    async fn result(&self, generation: u64) -> Result<FillOutcome, Problem> {
        let ListRequest { lists, read, .. } = &*self.request;
        let cache = &lists.cache;
        match &self.request.storing {
            Storing::Never => {
                let fetched = walking::walk(self, &read.unconditional(), &|_, _| 0, None).await?;
                Ok(FillOutcome::Unshared(cache.unstored(fetched)))
            }
            Storing::Alone => Filler::fill(self, &cache.fill_for(read, generation)).await,
            Storing::Shared => {
                let generation = cache.writes.current().await.unwrap_or(generation);
                let fill = cache.fill_for(read, generation);
                cache.fill_once(fill, self).await
            }
            Storing::Kept(list) => {
                let result = self.refresh(list).await;
                list.note_result(&result, &read.context, &lists.meters);
                result
            }
        }
    }

    /// Only one replica refreshes a kept list at a time. The others adopt the version that it stores.
    async fn refresh(&self, list: &KeptList) -> Result<FillOutcome, Problem> {
        let ListRequest { lists, read, .. } = &*self.request;
        let generation = match lists.cache.writes.current().await {
            Ok(generation) => generation,
            Err(outage) => return Err(outage.error.into()),
        };
        let fill = lists.cache.fill_for(read, generation);
        let filler = KeptFiller { run: self, list };
        lists.cache.fill_once(fill, &filler).await
    }

    async fn discard_journal(&self) {
        let finished = self.finished_journal.lock().take();
        if let Some((journal, pages)) = finished {
            journal.discard(pages).await;
        }
    }
}

/// For a list that is not kept.
#[async_trait::async_trait]
impl Filler for Run {
    async fn load(&self, fill: &mut Fill<'_>) -> Option<Arc<Entry>> {
        let entry = stored::load_cached(&self.request.lists, fill).await?;
        tracing::debug!(id = self.id(), "the run finds a fresh reply in a store");
        Some(entry)
    }

    async fn fill(&self, fill: &Fill<'_>) -> Result<FillOutcome, Problem> {
        let lists = &self.request.lists;
        let filled = lists.cache.fill(fill, self).await;
        if let Ok(FillOutcome::New(entry, _) | FillOutcome::Revalidated(entry)) = &filled {
            stored::save_cached(lists, fill.read, entry).await;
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
        // Paused pages from before the stored version would take the list back in time.
        let stored = fill.stored.as_ref().and_then(Version::of);
        let stored_as_of = stored.map_or(Moment(0), |stored| stored.as_of());
        let resumption = Resumption {
            key: fill.read.key.clone(),
            generation: fill.generation,
            is_valid: &|generation| self.request.lists.cache.is_valid(generation, fill.read),
            not_before: self.not_before.max(stored_as_of),
            life: LIFE,
            lost_lease: &fill.lost_lease,
        };
        walking::walk(self, call, ahead, Some(&resumption)).await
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
        match fields::number(&stored.head.headers, name) {
            // Any new item would have changed an empty first page.
            None | Some(0) => true,
            Some(total) => fields::number(news, name) == Some(total),
        }
    }
}

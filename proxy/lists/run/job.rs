//! Takes a walk to its end, page by page: within its limits, as the budget admits it, and no faster than somebody wants it.

use super::Run;
use super::admission::{self, WalkAdmission};
use super::limits::{self, Excess};
use crate::budget::QueuePlace;
use crate::config;
use crate::lists::render::merge;
use crate::lists::slot::{ListRequest, Machine, SlotEvent, Storing};
use crate::lists::walk::journal::Journal;
use crate::lists::walk::reader::WalkReader;
use crate::lists::walk::resume::Resumption;
use crate::lists::walk::steps::Conclusion;
use crate::lists::walk::verdict::ListVerdict;
use crate::message::MemoryCharge;
use crate::problem::{Code, Problem};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// A walk that makes no version holds this much of its pages, for a stream's retry.
const MAX_HELD: usize = 8 << 20;
/// What is still held for an item after its page has been let go of: its place in the table of ids.
const BYTES_PER_ID: usize = 32;

pub struct Job<'a> {
    run: &'a Run,
    config: &'a Arc<config::Lists>,
    reader: Box<WalkReader>,
    admission: WalkAdmission<'a>,
    journal: Option<&'a Journal>,
    resumption: Option<&'a Resumption<'a>>,
    /// The list is more than anybody may get whole, and is read only for streams.
    is_too_large: bool,
    /// The slot has been told that streams can follow the walk.
    is_feed_open: bool,
    /// Counts the table of ids against `server.max_buffered`, once pages have been let go of.
    counted_ids: Option<MemoryCharge>,
}

pub enum JobEnding {
    Concluded(Conclusion),
    /// The list has changed in a way that only a new walk can put right.
    Restart,
}

impl<'a> Job<'a> {
    pub fn new(
        run: &'a Run,
        reader: Box<WalkReader>,
        journal: Option<&'a Journal>,
        resumption: Option<&'a Resumption<'a>>,
    ) -> Job<'a> {
        let ListRequest { lists, read, .. } = &*run.request;
        Job {
            config: lists.table(&read.rules),
            admission: WalkAdmission::new(run),
            is_too_large: false,
            is_feed_open: false,
            counted_ids: None,
            run,
            reader,
            journal,
            resumption,
        }
    }

    pub fn into_reader(self) -> Box<WalkReader> {
        self.reader
    }

    /// Whether the pages are to be made into a whole list.
    pub fn makes_version(&self) -> bool {
        let request = &self.run.request;
        let is_uncached_stream = request.is_stream && matches!(request.storing, Storing::Never);
        let is_only_streamed = self.is_feed_open && is_uncached_stream;
        !self.is_too_large && !is_only_streamed && !self.reader.feed.has_released()
    }

    /// Reads the remaining pages, ends the feed, and counts the walk in the metrics.
    pub async fn finish(&mut self, may_restart: bool) -> Result<JobEnding, Problem> {
        let ending = self.read_pages(may_restart).await;
        self.reader.log_conclusion(self.run.id());
        let result = match &ending {
            Ok(JobEnding::Concluded(Conclusion::List(verdict))) => {
                self.reader.feed.end(verdict);
                match verdict {
                    ListVerdict::Complete(..) => "complete",
                    ListVerdict::Shifted(_) => "shifted",
                }
            }
            Err(problem) if problem.code != Code::CallerGone => "failed",
            _ => return ending,
        };
        let pages = self.reader.walk.reads();
        tracing::debug!(id = self.run.id(), pages, result, "the walk ends");
        self.run.request.lists.meters.walked(result, pages);
        ending
    }

    async fn read_pages(&mut self, may_restart: bool) -> Result<JobEnding, Problem> {
        loop {
            self.check_limits()?;
            self.admission.is_unshared = !self.makes_version();
            self.admission.admit(&self.reader).await?;
            let conclusion = self.reader.walk.conclusion();
            let is_list = match &conclusion {
                Some(conclusion) => matches!(conclusion, Conclusion::List(_)),
                None => !self.reader.walk.may_be_record(),
            };
            if is_list {
                self.open_feed();
            }
            if let Some(conclusion) = conclusion {
                return Ok(JobEnding::Concluded(conclusion));
            }
            self.await_demand().await?;
            if self.is_taken_over() {
                tracing::debug!(
                    id = self.run.id(),
                    "another replica has taken the walk over"
                );
                return Err(Problem::caller_gone());
            }
            self.read_next_page().await?;
            if may_restart && self.wants_restart() {
                return Ok(JobEnding::Restart);
            }
        }
    }

    fn is_kept(&self) -> bool {
        self.run.request.kept_list().is_some()
    }

    /// Lets streams follow the walk. A kept list's streams are rendered from its version instead.
    fn open_feed(&mut self) {
        if self.is_feed_open || self.is_kept() {
            return;
        }
        self.is_feed_open = true;
        let feed = &self.reader.feed;
        feed.open(merge::without_paging(self.config, self.reader.walk.first()));
        self.run.slot.step(SlotEvent::Opened(feed.clone()));
    }

    /// Whether another replica has the lease, and goes on from the journal.
    fn is_taken_over(&self) -> bool {
        let Some(resumption) = self.resumption else {
            return false;
        };
        // Pages that a write has outdated are of no use to that replica, so such a walk goes on to its end here.
        resumption.lost_lease.load(Relaxed) && (resumption.is_valid)(self.reader.feed.generation)
    }

    /// Refuses a list that is too large, before any more is spent on it. Streams may go on where other reads may not.
    fn check_limits(&mut self) -> Result<(), Problem> {
        if self.run.request.is_stream || self.is_too_large {
            limits::check_pages(&self.reader, self.config.max_stream_pages)
                .map_err(|excess| self.refusal(excess))?;
        }
        let Err(excess) = self.check_limits_of_whole_list() else {
            return Ok(());
        };
        let slot = &self.run.slot;
        if !slot.look(Machine::has_streams) {
            return Err(self.refusal(excess));
        }
        if !self.is_too_large {
            self.is_too_large = true;
            tracing::debug!(
                id = self.run.id(),
                reason = excess.reason(),
                "the list is too large to serve whole, and its walk goes on for streams"
            );
        }
        // Such a waiter may have come since the last page.
        if slot.look(Machine::is_wanted_whole) {
            slot.step(SlotEvent::Refused(excess.problem(&self.reader)));
        }
        Ok(())
    }

    fn check_limits_of_whole_list(&self) -> Result<(), Excess> {
        // `lists.max_pages` does not apply to a kept list.
        let max_pages = if self.is_kept() {
            self.config.max_stream_pages
        } else {
            self.config.max_pages
        };
        limits::check_pages(&self.reader, max_pages)?;
        limits::check_bytes(&self.reader, self.config.max_bytes)
    }

    fn refusal(&self, excess: Excess) -> Problem {
        let reason = excess.reason();
        tracing::debug!(
            id = self.run.id(),
            reason,
            "the list is too large, so its walk is refused"
        );
        excess.problem(&self.reader)
    }

    /// Returns when somebody wants the next page.
    ///
    /// While only streams wait, the fastest of them sets the pace. Where holding every page would take
    /// too much memory, the walk waits for the slowest, and lets go of the pages that all have sent.
    async fn await_demand(&mut self) -> Result<(), Problem> {
        let Run { slot, request, .. } = self.run;
        let must_release = self.must_release_pages();
        loop {
            let changed = slot.changed.notified();
            let (has_only_streams, streams_want_more) = slot.look(|machine| {
                let mut streams = machine.streams_caught_up();
                let want_more = if must_release {
                    streams.all(|has_caught_up| has_caught_up)
                } else {
                    streams.any(|has_caught_up| has_caught_up)
                };
                (machine.has_only_streams(), want_more)
            });
            let needs_all_pages = !has_only_streams && self.makes_version();
            if must_release && streams_want_more && !needs_all_pages {
                return self.release_pages();
            }
            let others_set_the_pace = !has_only_streams && !must_release;
            if streams_want_more || needs_all_pages || others_set_the_pace {
                return Ok(());
            }
            tokio::select! {
                biased;
                () = request.context().unwanted.cancelled() => return Err(Problem::caller_gone()),
                () = changed => {}
            }
        }
    }

    /// A walk holds all its pages while they make a version and less than half of `server.max_buffered` is
    /// in use. Otherwise it lets go of them beyond `MAX_HELD`, or an eighth of that memory if that is less.
    /// No read can join the walk after that, and a retry starts again.
    fn must_release_pages(&self) -> bool {
        let memory = &self.run.request.lists.memory;
        let may_hold_all = self.makes_version() && memory.used() < memory.limit() / 2;
        !may_hold_all && self.reader.weight() > MAX_HELD.min(memory.limit() / 8)
    }

    fn release_pages(&mut self) -> Result<(), Problem> {
        tracing::debug!(
            id = self.run.id(),
            bytes = self.reader.weight(),
            "the walk lets go of the pages that its streams have sent"
        );
        self.reader.release();
        self.run.slot.step(SlotEvent::Released);
        // The earlier count is given back first, or the same ids would need room twice.
        self.counted_ids = None;
        let memory = &self.run.request.lists.memory;
        self.counted_ids = Some(memory.count(self.reader.walk.ids() * BYTES_PER_ID)?);
        Ok(())
    }

    async fn read_next_page(&mut self) -> Result<(), Problem> {
        let outcome = self.reader.advance(&self.admission.fetcher).await;
        if let Err(problem) = &outcome
            && problem.code == Code::ListIncomplete
        {
            self.run.request.lists.meters.note_error(&problem.detail);
        }
        self.update_journal().await;
        outcome
    }

    /// Stores the new pages of a long walk, or discards the journal of a walk that nobody can resume.
    async fn update_journal(&mut self) {
        let reader = &mut self.reader;
        let Some(journal) = self.journal else {
            return reader.journaled.unsaved.clear();
        };
        if self.is_too_large || !reader.may_pause(&self.run.request.read.rules) {
            let journaled = std::mem::take(&mut reader.journaled);
            journal.discard(journaled.pages).await;
        } else if admission::is_long(reader) && reader.walk.conclusion().is_none() {
            journal.save(reader).await;
        }
    }

    fn wants_restart(&self) -> bool {
        let walk = &self.reader.walk;
        if !walk.needs_restart() || walk.sole_page().is_some() {
            return false;
        }
        let id = self.run.id();
        if self.run.slot.look(Machine::has_only_streams) {
            tracing::debug!(
                id,
                "the list changed, but a new walk is of no use to streams that have begun"
            );
            return false;
        }
        let ListRequest { lists, read, .. } = &*self.run.request;
        let calls = walk.reads() + walk.calls_left();
        let place =
            QueuePlace::new(&read.context, read.rules.max_wait).toward(self.reader.target());
        if lists.session.check_budget(calls, &place).is_err() {
            tracing::debug!(
                id,
                calls,
                "the list changed, but the budget has no room for a new walk"
            );
            return false;
        }
        true
    }
}

//! Takes a walk to its end, page by page: within its limits, as the budget admits it, and no faster than somebody wants it.

use super::Run;
use crate::budget::{QueuePlace, Reservation};
use crate::clock::{self, SECOND};
use crate::config::{self, Priority, Size};
use crate::context::Progress;
use crate::lists::render::merge;
use crate::lists::slot::{ListRequest, Machine, SlotEvent, Storing};
use crate::lists::walk::journal::Journal;
use crate::lists::walk::reader::{PageFetcher, Reader};
use crate::lists::walk::resume::Resumption;
use crate::lists::walk::steps::Conclusion;
use crate::lists::walk::verdict::Verdict;
use crate::message::{Counted, query};
use crate::problem::{Code, Problem};
use crate::telemetry::ShownWalk;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A walk of more calls than this is long: it takes its turn after the long ones before it, and has a journal.
const MAX_SHORT_CALLS: u64 = 8;
/// A walk that makes no version holds this much of its pages, for a stream's retry.
const MAX_HELD: usize = 8 << 20;
/// What is still held for an item after its page has been let go of: its place in the table of ids.
const BYTES_PER_ID: usize = 32;

pub struct Job<'a> {
    run: &'a Run,
    config: &'a Arc<config::Lists>,
    reader: Box<Reader>,
    fetcher: PageFetcher,
    journal: Option<&'a Journal>,
    resumption: Option<&'a Resumption<'a>>,
    shown: Arc<ShownWalk>,
    /// The list is more than anybody may get whole, and is read only for streams.
    is_too_large: bool,
    is_streamed: bool,
    ids: Option<Counted>,
}

fn too_large(size: String) -> Problem {
    Code::ListTooLarge.because(format!(
        "{size} Narrow it with a filter, read single pages, stream it with `Accept: application/x-ndjson`, \
         or raise `lists.max_pages` (`lists.max_stream_pages` for a stream) and `lists.max_bytes`."
    ))
}

impl<'a> Job<'a> {
    pub fn new(
        run: &'a Run,
        reader: Box<Reader>,
        journal: Option<&'a Journal>,
        resumption: Option<&'a Resumption<'a>>,
    ) -> Job<'a> {
        let ListRequest { lists, read, .. } = &*run.request;
        let path = query::path_of(&read.call.target);
        Job {
            config: lists.table(&read.rules),
            fetcher: PageFetcher::new(lists, read),
            shown: lists.meters.show_walk(path, &read.context.caller),
            is_too_large: false,
            is_streamed: false,
            ids: None,
            run,
            reader,
            journal,
            resumption,
        }
    }

    pub fn into_reader(self) -> Box<Reader> {
        self.reader
    }

    /// Whether the pages are to be made into a whole list.
    pub fn makes_version(&self) -> bool {
        let request = &self.run.request;
        let is_only_streamed =
            self.is_streamed && request.is_stream && matches!(request.storing, Storing::Never);
        !self.is_too_large && !is_only_streamed && !self.reader.feed.has_released()
    }

    /// `None` asks for a new walk.
    pub async fn finish(&mut self, may_restart: bool) -> Result<Option<Conclusion>, Problem> {
        let ending = self.read_on(may_restart).await;
        let result = match &ending {
            Ok(Some(Conclusion::List(verdict))) => {
                self.reader.feed.end(verdict);
                if matches!(verdict, Verdict::Complete(..)) {
                    "complete"
                } else {
                    "shifted"
                }
            }
            Err(problem) if problem.code != Code::CallerGone => "failed",
            _ => return ending,
        };
        (self.run.request.lists.meters).walked(result, self.reader.walk.reads());
        ending
    }

    async fn read_on(&mut self, may_restart: bool) -> Result<Option<Conclusion>, Problem> {
        loop {
            self.check_limits()?;
            self.admit().await?;
            let conclusion = self.reader.walk.conclusion();
            let is_list = match &conclusion {
                Some(conclusion) => matches!(conclusion, Conclusion::List(_)),
                None => !self.reader.walk.may_be_record(),
            };
            if is_list && !self.is_streamed && self.kept().is_none() {
                self.is_streamed = true;
                let headers = merge::without_paging(self.config, self.reader.walk.first());
                self.reader.feed.open(headers);
                self.run
                    .slot
                    .step(SlotEvent::Opened(self.reader.feed.clone()));
            }
            if conclusion.is_some() {
                return Ok(conclusion);
            }
            self.await_demand().await?;
            // Pages that a write has outdated are of no use to the replica that took over, so this walk ends by itself.
            let is_taken_over = |resumption: &Resumption| {
                resumption.lost_lease.load(Relaxed)
                    && (resumption.is_valid)(self.reader.feed.generation)
            };
            if self.resumption.is_some_and(is_taken_over) {
                return Err(Problem::caller_gone());
            }
            self.advance().await?;
            if may_restart && self.wants_restart() {
                return Ok(None);
            }
        }
    }

    fn kept(&self) -> Option<&'a crate::lists::kept::KeptList> {
        match &self.run.request.storing {
            Storing::Kept(list) => Some(list),
            Storing::Shared | Storing::Alone | Storing::Never => None,
        }
    }

    fn is_long(&self) -> bool {
        self.reader.walk.reads() + self.reader.walk.calls_left() > MAX_SHORT_CALLS
    }

    /// Refuses, before any more is spent, a list that is too long. Streams may go on where others may not.
    fn check_limits(&mut self) -> Result<(), Problem> {
        let config = self.config;
        if self.run.request.is_stream || self.is_too_large {
            self.check_length(config.max_stream_pages)?;
        }
        let max_pages = if self.kept().is_some() {
            config.max_stream_pages
        } else {
            config.max_pages
        };
        let Err(problem) = self
            .check_length(max_pages)
            .and_then(|()| self.check_size())
        else {
            return Ok(());
        };
        if !self.run.slot.look(Machine::has_streams) {
            return Err(problem);
        }
        self.is_too_large = true;
        self.run.slot.step(SlotEvent::Refused(problem));
        Ok(())
    }

    fn check_length(&self, limit: u64) -> Result<(), Problem> {
        let walk = &self.reader.walk;
        let pages = walk.pages();
        if pages <= limit {
            return Ok(());
        }
        Err(too_large(match walk.total() {
            Some(total) => format!(
                "This list has {total} items, which take {pages} vendor calls; the limit is {limit} pages."
            ),
            None => format!(
                "This list goes on past {} items, which took the limit of {limit} vendor calls.",
                walk.count()
            ),
        }))
    }

    fn check_size(&self) -> Result<(), Problem> {
        let limit @ Size(most) = self.config.max_bytes;
        let (walk, bytes) = (&self.reader.walk, self.reader.item_bytes());
        // The first page is only a sample, so it refuses only what is well over the limit.
        if walk.reads() == 1
            && walk.conclusion().is_none()
            && let Some(total) = walk.total()
        {
            let expected = (bytes as u64).saturating_mul(total) / walk.count().max(1);
            if expected / 3 * 2 > most as u64 {
                let pages = walk.pages();
                return Err(too_large(format!(
                    "This list has {total} items, about {expected} bytes in {pages} vendor calls; the limit is {limit}."
                )));
            }
        }
        if bytes > most {
            return Err(too_large(format!(
                "This list passed the limit of {limit} after {} items and {} vendor calls.",
                walk.count(),
                walk.reads()
            )));
        }
        Ok(())
    }

    /// While a caller waits, the rest of the walk is reserved at that caller's priority, or the caller is
    /// refused. A kept list that nobody waits for reserves nothing, and takes what low priority has to spare.
    async fn admit(&mut self) -> Result<(), Problem> {
        self.show_progress();
        let Some(list) = self.kept() else {
            return self.reserve(self.run.request.read.rules.max_wait).await;
        };
        loop {
            let changed = self.run.slot.changed.notified();
            if self.run.slot.look(Machine::is_awaited) {
                match self.reserve(list.schedule.rules.max_wait).await {
                    Ok(()) => return Ok(()),
                    Err(problem) => self.run.slot.step(SlotEvent::Refused(problem)),
                }
            }
            self.fetcher.drop_reservation();
            self.show_progress();
            let context = &self.fetcher.context;
            let Some(wait) = self.wait_for_smaller_lists() else {
                return Ok(());
            };
            context.set_queued_until(Some(clock::now() + wait));
            tokio::select! {
                biased;
                () = context.unwanted.cancelled() => return Err(Problem::caller_gone()),
                () = changed => {}
                () = tokio::time::sleep(wait) => {}
            }
            context.set_queued_until(None);
        }
    }

    /// How long until the next pages leave enough of the budget for the refreshes of smaller kept lists.
    fn wait_for_smaller_lists(&self) -> Option<Duration> {
        let lists = &self.run.request.lists;
        let walk = &self.reader.walk;
        let calls = lists
            .kept
            .room_for_smaller(walk.pages(), lists.read_ahead as u64 + 1)?;
        let room = lists.check_room(self.reader.target(), calls, Priority::Low, Duration::ZERO);
        Some(room.err()?.retry_after.unwrap_or(SECOND))
    }

    fn show_progress(&self) {
        let walk = &self.reader.walk;
        let calls_left = walk.calls_left();
        if calls_left > 0 && !walk.may_be_record() {
            let progress = Progress {
                items: walk.count(),
                total: walk.total(),
                calls_left: walk.total().map(|_| calls_left),
                began: self.reader.began(),
                is_reserved: self.fetcher.reservation.is_some(),
                is_unshared: !self.makes_version(),
            };
            self.fetcher.context.set_progress(progress);
            self.shown.set(progress);
        }
    }

    /// Keeps the reservation in step with the walk. A walk of known length was admitted as a whole,
    /// so its repairs are not refused. One of unknown length is admitted page by page.
    async fn reserve(&mut self, max_wait: Duration) -> Result<(), Problem> {
        let was_admitted = self.fetcher.reservation.is_some();
        let reservation = (self.fetcher.reservation)
            .get_or_insert_with(|| {
                Reservation::new(self.fetcher.context.priority(), self.reader.order)
            })
            .clone();
        if self.is_long() {
            reservation.set_long();
        }
        self.show_progress();
        let walk = &self.reader.walk;
        let calls = self.reader.calls_to_reserve();
        if calls <= reservation.calls() || (was_admitted && walk.total().is_some()) {
            reservation.set_calls(reservation.calls().clamp(calls, walk.calls_left()));
            return Ok(());
        }
        let place = QueuePlace::new(&self.fetcher.context, max_wait);
        let reserving =
            (self.fetcher.session).reserve(self.reader.target(), &reservation, calls, &place);
        reserving.await.map_err(|mut problem| {
            let least = if walk.total().is_some() {
                ""
            } else {
                "at least "
            };
            problem.detail = format!(
                "The rest of this list takes {least}{calls} more vendor calls. {}",
                problem.detail
            );
            problem
        })
    }

    /// While only streams wait, the fastest of them sets the pace. Where holding every page would take
    /// too much memory, the walk waits for the slowest, and lets go of what all have sent.
    async fn await_demand(&mut self) -> Result<(), Problem> {
        let Run { slot, request, .. } = self.run;
        let memory = &request.lists.memory;
        let may_hold_all = self.makes_version() && memory.used() < memory.limit() / 2;
        let must_release = !may_hold_all && self.reader.weight() > MAX_HELD.min(memory.limit() / 8);
        loop {
            let changed = slot.changed.notified();
            let (has_only_streams, has_demand) = slot.look(|machine| {
                let mut caught_up = machine.streams_caught_up();
                let has_demand = if must_release {
                    caught_up.all(|is| is)
                } else {
                    caught_up.any(|is| is)
                };
                (machine.has_only_streams(), has_demand)
            });
            if must_release && has_demand && (has_only_streams || !self.makes_version()) {
                self.reader.release();
                slot.step(SlotEvent::Released);
                self.ids = None;
                self.ids = Some(memory.count(self.reader.walk.ids() * BYTES_PER_ID)?);
                return Ok(());
            }
            let is_wanted_whole = !has_only_streams && (self.makes_version() || !must_release);
            if has_demand || is_wanted_whole {
                return Ok(());
            }
            tokio::select! {
                biased;
                () = request.read.context.unwanted.cancelled() => return Err(Problem::caller_gone()),
                () = changed => {}
            }
        }
    }

    async fn advance(&mut self) -> Result<(), Problem> {
        let ListRequest { lists, read, .. } = &*self.run.request;
        let outcome = self.reader.advance(&self.fetcher).await;
        if let Err(problem) = &outcome
            && problem.code == Code::ListIncomplete
        {
            lists.meters.note_error(&problem.detail);
        }
        match self.journal {
            Some(journal) if self.is_too_large || !self.reader.may_pause(&read.rules) => {
                journal
                    .discard(std::mem::take(&mut self.reader.journaled).pages)
                    .await;
            }
            Some(journal) if self.is_long() && self.reader.walk.conclusion().is_none() => {
                journal.save(&mut self.reader).await;
            }
            Some(_) => {}
            None => self.reader.journaled.unsaved.clear(),
        }
        outcome
    }

    /// A new walk is of no use to a stream that has begun, and is made only if the budget has room for it.
    fn wants_restart(&self) -> bool {
        let walk = &self.reader.walk;
        let ListRequest { lists, read, .. } = &*self.run.request;
        let calls = walk.reads() + walk.calls_left();
        let place =
            QueuePlace::new(&read.context, read.rules.max_wait).toward(self.reader.target());
        walk.needs_restart()
            && walk.sole_page().is_none()
            && !self.run.slot.look(Machine::has_only_streams)
            && lists.session.check_budget(calls, &place).is_ok()
    }
}

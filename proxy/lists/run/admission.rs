//! Admits a walk to the budget, so that a list which has been begun also gets finished.
//!
//! The first page gives the total, and the rest of the walk is then reserved at once. If the budget cannot cover it,
//! the caller is refused with the time at which it could. A list with no total is admitted page by page.
//!
//! A kept list that nobody waits for reserves nothing. It takes what low priority has to spare, less what the
//! smaller kept lists need, and so may go on over several windows of the budget.

use super::Run;
use crate::budget::{QueuePlace, Reservation};
use crate::clock::{self, SECOND};
use crate::config::Priority;
use crate::context::Progress;
use crate::lists::kept::KeptList;
use crate::lists::slot::{ListRequest, Machine, SlotEvent};
use crate::lists::walk::fetcher::PageFetcher;
use crate::lists::walk::reader::WalkReader;
use crate::message::query;
use crate::problem::Problem;
use crate::telemetry::ShownWalk;
use std::sync::Arc;
use std::time::Duration;

/// A walk of more calls than this is long.
const MAX_SHORT_CALLS: u64 = 8;

/// A long walk has a journal. It takes its turn after the long walks before it, so that each finishes early.
pub fn is_long(reader: &WalkReader) -> bool {
    reader.walk.reads() + reader.walk.calls_left() > MAX_SHORT_CALLS
}

pub struct WalkAdmission<'a> {
    run: &'a Run,
    /// It holds the reservation, and spends it.
    pub fetcher: PageFetcher,
    /// The walk's row on the status page.
    shown: Arc<ShownWalk>,
    /// The walk is read only for streams, and so is of no use to any other waiter.
    pub is_unshared: bool,
}

impl<'a> WalkAdmission<'a> {
    pub fn new(run: &'a Run) -> WalkAdmission<'a> {
        let ListRequest { lists, read, .. } = &*run.request;
        let path = query::path_of(&read.call.target);
        WalkAdmission {
            run,
            fetcher: PageFetcher::new(lists, read),
            shown: lists.meters.show_walk(path, &read.context.caller),
            is_unshared: false,
        }
    }

    /// Returns when the walk may read its next page.
    pub async fn admit(&mut self, reader: &WalkReader) -> Result<(), Problem> {
        self.show_progress(reader);
        let request = &self.run.request;
        match request.kept_list() {
            Some(list) => self.admit_kept(reader, list).await,
            None => self.reserve(reader, request.read.rules.max_wait).await,
        }
    }

    /// While a caller waits, the rest of the walk is reserved at that caller's priority. If that fails, only the
    /// caller is refused, and the walk goes on in the background.
    async fn admit_kept(&mut self, reader: &WalkReader, list: &KeptList) -> Result<(), Problem> {
        let slot = &self.run.slot;
        loop {
            let changed = slot.changed.notified();
            if slot.look(Machine::is_awaited) {
                match self.reserve(reader, list.schedule.rules.max_wait).await {
                    Ok(()) => return Ok(()),
                    Err(problem) => slot.step(SlotEvent::Refused(problem)),
                }
            }
            self.fetcher.drop_reservation();
            self.show_progress(reader);
            let Some(wait) = self.wait_for_smaller_lists(reader) else {
                return Ok(());
            };
            tracing::debug!(
                id = self.run.id(),
                list = self.run.request.kept_path(),
                seconds = clock::ceil_secs(wait),
                "the walk waits, to leave calls for smaller kept lists"
            );
            let context = &self.fetcher.context;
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

    /// How long it is until the next pages leave enough of the budget for the refreshes of smaller kept lists.
    fn wait_for_smaller_lists(&self, reader: &WalkReader) -> Option<Duration> {
        let lists = &self.run.request.lists;
        let at_once = lists.read_ahead as u64 + 1;
        let calls = lists.kept.room_for_smaller(reader.walk.pages(), at_once)?;
        let room = lists.check_room(reader.target(), calls, Priority::Low, Duration::ZERO);
        Some(room.err()?.retry_after.unwrap_or(SECOND))
    }

    /// Keeps the reservation in step with the walk.
    async fn reserve(&mut self, reader: &WalkReader, max_wait: Duration) -> Result<(), Problem> {
        let was_admitted = self.fetcher.reservation.is_some();
        let new = || Reservation::new(self.fetcher.context.priority(), reader.order);
        let reservation = self.fetcher.reservation.get_or_insert_with(new).clone();
        if is_long(reader) {
            reservation.set_long();
        }
        self.show_progress(reader);
        let walk = &reader.walk;
        let calls = reader.calls_to_reserve();
        let has_total = walk.total().is_some();
        // A walk of known length was admitted as a whole, so its repairs are not refused.
        let was_admitted_whole = was_admitted && has_total;
        if calls <= reservation.calls() || was_admitted_whole {
            reservation.set_calls(reservation.calls().clamp(calls, walk.calls_left()));
            return Ok(());
        }
        let (id, session) = (self.run.id(), &self.fetcher.session);
        let place = QueuePlace::new(&self.fetcher.context, max_wait);
        let reserving = session.reserve(reader.target(), &reservation, calls, &place);
        let Err(mut problem) = reserving.await else {
            tracing::debug!(
                id,
                calls,
                has_total,
                "the walk is admitted, and its calls are reserved"
            );
            return Ok(());
        };
        let reason = problem.code.name();
        tracing::debug!(id, calls, has_total, reason, "the walk is not admitted");
        let least = if has_total { "" } else { "at least " };
        problem.detail = format!(
            "The rest of this list takes {least}{calls} more vendor calls. {}",
            problem.detail
        );
        Err(problem)
    }

    /// Tells the waiters and the status page how far the walk has come, once it is known to have more pages.
    fn show_progress(&self, reader: &WalkReader) {
        let walk = &reader.walk;
        let calls_left = walk.calls_left();
        if calls_left == 0 || walk.may_be_record() {
            return;
        }
        let progress = Progress {
            items: walk.count(),
            total: walk.total(),
            calls_left: walk.total().map(|_| calls_left),
            began: reader.began(),
            is_reserved: self.fetcher.reservation.is_some(),
            is_unshared: self.is_unshared,
        };
        self.fetcher.context.set_progress(progress);
        self.shown.set(progress);
    }
}

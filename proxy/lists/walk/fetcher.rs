//! Makes the call for one page of a walk, in a task of its own.

use crate::budget::{QueuePlace, Reservation};
use crate::cache::Read;
use crate::context::RequestContext;
use crate::lists::parse::reply::{PageParser, PageReply, ParsedReply};
use crate::lists::{Lists, MAX_PAGE_BYTES};
use crate::message::{Call, Memory};
use crate::problem::Problem;
use crate::session::Session;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

/// Fetches a walk's pages, with one request's session and priority. Dropping it takes the pages
/// that still queue out of the queue. A walk that is taken up after a pause gets a new fetcher.
pub struct PageFetcher {
    pub session: Arc<Session>,
    pub context: Arc<RequestContext>,
    memory: Arc<Memory>,
    max_wait: Duration,
    /// How many pages are read beside the page that is needed next.
    pub(super) read_ahead: usize,
    /// `None` for work in the background, which takes each call as it can get it.
    pub reservation: Option<Arc<Reservation>>,
    stop: CancellationToken,
    _stopping: DropGuard,
}

/// A page that has been asked for. It is a task, so that a page which has its turn in the budget is
/// read even while a slow caller holds the walk up.
pub struct PendingPage {
    pub target: String,
    task: JoinHandle<Result<ParsedReply, Problem>>,
    stop: CancellationToken,
    has_arrived: Arc<AtomicBool>,
}

impl PageFetcher {
    pub fn new(lists: &Lists, read: &Read) -> PageFetcher {
        let stop = read.context.unwanted.child_token();
        PageFetcher {
            session: lists.session.clone(),
            context: read.context.clone(),
            memory: lists.memory.clone(),
            max_wait: read.rules.max_wait,
            read_ahead: lists.read_ahead,
            reservation: None,
            _stopping: stop.clone().drop_guard(),
            stop,
        }
    }

    pub fn drop_reservation(&mut self) {
        if let Some(reservation) = self.reservation.take() {
            reservation.set_calls(0);
        }
    }

    /// Whether nobody waits for its request any more.
    pub(super) fn is_stopped(&self) -> bool {
        self.stop.is_cancelled()
    }

    pub(super) fn spawn(&self, call: Call, parser: PageParser) -> PendingPage {
        let session = self.session.clone();
        let context = self.context.clone();
        let memory = self.memory.clone();
        let max_wait = self.max_wait;
        let stop = self.stop.child_token();
        let target = call.target.clone();
        let unwanted = stop.clone();
        let reservation = self.reservation.clone();
        let has_arrived = Arc::new(AtomicBool::new(false));
        let arrived = has_arrived.clone();
        let task = tokio::spawn(async move {
            let mut place = QueuePlace::new(&context, max_wait);
            place.unwanted = &unwanted;
            if let Some(reservation) = &reservation {
                place = place.reserved(reservation);
            }
            let reply = session.send(&call, place, &|_, _| MAX_PAGE_BYTES).await?;
            arrived.store(reply.status == 200, Relaxed);
            let reply = PageReply::decoded(&reply, &parser.config, &memory).await?;
            reply.parse_with(move |reply| parser.parse(reply)).await
        });
        PendingPage {
            target,
            task,
            stop,
            has_arrived,
        }
    }
}

impl Drop for PageFetcher {
    fn drop(&mut self) {
        self.drop_reservation();
    }
}

impl PendingPage {
    /// Waits for the page. It may be cancelled, but must not be called again once it has returned.
    pub async fn reply(&mut self) -> Result<ParsedReply, Problem> {
        let outcome = (&mut self.task).await;
        outcome.unwrap_or(Err(Problem::caller_gone()))
    }

    /// Takes the call out of the queue. A call that has been sent is seen through.
    pub fn stop(&self) {
        self.stop.cancel();
    }

    pub fn is_stopped(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Whether the vendor has answered with 200.
    pub fn has_arrived(&self) -> bool {
        self.has_arrived.load(Relaxed)
    }

    /// Whether it was stopped, and has ended without a page.
    pub fn is_abandoned(&self) -> bool {
        let has_ended = self.is_stopped() && self.task.is_finished();
        has_ended && !self.has_arrived()
    }
}

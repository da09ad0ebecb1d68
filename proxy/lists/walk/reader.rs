//! Reads the pages that a walk wants, several at once where it can, and holds what they came to.

use super::feed::Feed;
use super::steps::{Failure, Walk};
use crate::budget::{QueuePlace, Reservation};
use crate::cache::Read;
use crate::clock::{self, Moment};
use crate::config::Rules;
use crate::context::RequestContext;
use crate::lists::Lists;
use crate::lists::MAX_PAGE_BYTES;
use crate::lists::parse::page::Page;
use crate::lists::parse::reply::{BYTES_PER_ITEM, PageParser, PageReply, ParsedReply, may_be_json};
use crate::message::{Call, Memory, Purpose, Reply, fields};
use crate::problem::{Code, Problem};
use crate::session::{ReadAhead, Session};
use http::{HeaderMap, StatusCode, header};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

/// Pages that were read ahead for a plan that has since changed, and are kept in case it changes back.
const MAX_UNWANTED: usize = 16;
const OVERHEAD_PER_PAGE: usize = 4096;

/// Fetches a walk's pages, with one request's session and priority. Dropping it takes the pages
/// that still queue out of the queue.
pub struct PageFetcher {
    pub session: Arc<Session>,
    pub context: Arc<RequestContext>,
    memory: Arc<Memory>,
    max_wait: Duration,
    read_ahead: usize,
    /// `None` for work in the background, which takes each call as it can get it.
    pub reservation: Option<Arc<Reservation>>,
    stop: CancellationToken,
    _stopping: DropGuard,
}

/// A task, so that a page which has its turn is read even while a slow caller holds the walk up.
struct Pending {
    target: String,
    task: JoinHandle<Result<ParsedReply, Problem>>,
    stop: CancellationToken,
    has_arrived: Arc<AtomicBool>,
}

/// How much of a walk is in its journal.
#[derive(Default)]
pub struct Journaled {
    pub pages: u64,
    pub last_id: u64,
    /// With their targets. A walk turns long, and these are stored, before they are many.
    pub unsaved: Vec<(String, PageReply)>,
}

pub struct Reader {
    pub journaled: Journaled,
    pub walk: Box<Walk>,
    /// What the walk has taken, less what a stream has let go of.
    pub feed: Arc<Feed>,
    /// The caller's request, without conditions.
    call: Call,
    pending: Vec<Pending>,
    /// When its latest page came.
    advanced: Moment,
    item_bytes: usize,
    page_bytes: usize,
    /// What was read is at fault, or a stream has let go of some of it.
    is_spent: bool,
    /// What any page has said in `Cache-Control`.
    says_no_store: bool,
    says_private: bool,
    /// Its place among the walks, which it keeps through pauses.
    pub order: u64,
}

impl Lists {
    /// Sends a call whose reply may be a page, and so has to be held whole. `ahead` is for any other reply.
    pub(in crate::lists) async fn send_for_page(
        &self,
        read: &Read,
        call: &Call,
        ahead: ReadAhead<'_>,
    ) -> Result<Reply, Problem> {
        let ahead = |status, headers: &HeaderMap| {
            let may_be_page = status == StatusCode::OK && may_be_json(headers);
            if may_be_page {
                MAX_PAGE_BYTES
            } else {
                ahead(status, headers)
            }
        };
        let place = QueuePlace::new(&read.context, read.rules.max_wait);
        self.session.send(call, place, &ahead).await
    }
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

    fn spawn(&self, call: Call, parser: PageParser) -> Pending {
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
        Pending {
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

fn weight_of(page: &Page) -> usize {
    page.body.len() + page.items.len() * BYTES_PER_ITEM + OVERHEAD_PER_PAGE
}

impl Reader {
    pub fn new(walk: Box<Walk>, mut call: Call, began: Moment, generation: u64) -> Reader {
        call.headers.remove(header::IF_NONE_MATCH);
        call.headers.remove(header::IF_MODIFIED_SINCE);
        call.purpose = Purpose::Page;
        let mut reader = Reader {
            walk,
            journaled: Journaled::default(),
            feed: Feed::new(call.headers.clone(), began, generation),
            call,
            pending: Vec::new(),
            advanced: clock::now(),
            item_bytes: 0,
            page_bytes: 0,
            is_spent: false,
            says_no_store: false,
            says_private: false,
            order: Reservation::next_order(),
        };
        reader.collect();
        reader
    }

    fn collect(&mut self) {
        for batch in self.walk.drain() {
            self.item_bytes += batch
                .items
                .iter()
                .map(|item| item.bytes.len() + 1)
                .sum::<usize>();
            self.page_bytes += weight_of(&batch.page);
            for said in fields::members(&batch.page.headers, header::CACHE_CONTROL) {
                self.says_no_store |= said.eq_ignore_ascii_case("no-store");
                self.says_private |= said.eq_ignore_ascii_case("private");
            }
            self.feed.push(batch);
        }
    }

    /// Reads the page that the walk wants next.
    pub async fn advance(&mut self, fetcher: &PageFetcher) -> Result<(), Problem> {
        let parsed = self
            .next_reply(fetcher)
            .await
            .map_err(|problem| match problem.code {
                Code::ListIncomplete => self.incomplete(&problem.detail),
                Code::UpstreamUnreachable | Code::UpstreamTimeout => self.incomplete(&format!(
                    "failed ({})",
                    problem.detail.trim_end_matches('.')
                )),
                _ => problem,
            })?;
        let target = self.walk.wanted(0).pop();
        let reply = parsed.reply.clone();
        match self.walk.accept(parsed) {
            Ok(()) => {
                self.journaled
                    .unsaved
                    .extend(target.map(|target| (target, reply)));
                self.advanced = clock::now();
                self.collect();
                Ok(())
            }
            Err(Failure::Page(cause)) => {
                // A cursor that is refused may have expired, and would be refused for good. Some vendors say so in a 200.
                self.is_spent |= self.walk.follows_cursor()
                    && matches!(reply.status, 200 | 400 | 404 | 410 | 422);
                Err(self.incomplete(&cause))
            }
            Err(Failure::Walk(cause)) => {
                self.is_spent = true;
                Err(self.incomplete(&cause))
            }
        }
    }

    async fn next_reply(&mut self, fetcher: &PageFetcher) -> Result<ParsedReply, Problem> {
        loop {
            let wanted = self.walk.wanted(fetcher.read_ahead);
            // What a pause took out of the queue is asked for again. A page that it left in flight is awaited.
            self.pending.retain(|page| {
                !(page.stop.is_cancelled() && page.task.is_finished())
                    || page.has_arrived.load(Relaxed)
            });
            for target in &wanted {
                if !self.pending.iter().any(|pending| pending.target == *target) {
                    let call = Call {
                        target: target.clone(),
                        ..self.call.clone()
                    };
                    self.pending.push(fetcher.spawn(call, self.walk.parser()));
                }
            }
            if self.pending.len() > wanted.len() + MAX_UNWANTED {
                self.pending.remove(0).stop.cancel();
            }
            let at = self
                .pending
                .iter()
                .position(|pending| Some(&pending.target) == wanted.first());
            let Some(at) = at else { continue };

            let outcome = (&mut self.pending[at].task)
                .await
                .unwrap_or(Err(Problem::caller_gone()));
            let was_stopped = self.pending.remove(at).stop.is_cancelled();
            // What went wrong for an earlier request says nothing of this one.
            if outcome.is_ok() || !was_stopped || fetcher.stop.is_cancelled() {
                return outcome;
            }
        }
    }

    fn incomplete(&self, cause: &str) -> Problem {
        Code::ListIncomplete.because(format!(
            "The list is not whole: after {} items, the next page {cause}. Try again, or read single pages with \
             `Sluicegate-Flatten: off`.",
            self.walk.count()
        ))
    }

    /// Lets go of the pages taken so far. The walk can then not be taken up again.
    pub fn release(&mut self) {
        self.feed.release();
        self.page_bytes = 0;
        self.is_spent = true;
    }

    /// A `ttl` overrides the vendor's `private`.
    pub fn may_pause(&self, rules: &Rules) -> bool {
        !self.is_spent && !self.says_no_store && (rules.ttl.is_some() || !self.says_private)
    }

    /// The calls that the rest takes, less the pages that have arrived or have been asked for by this fetcher.
    pub fn calls_to_reserve(&self) -> u64 {
        let is_covered =
            |page: &&Pending| page.has_arrived.load(Relaxed) || !page.stop.is_cancelled();
        self.walk
            .calls_left()
            .saturating_sub(self.pending.iter().filter(is_covered).count() as u64)
    }

    pub fn target(&self) -> &str {
        &self.call.target
    }

    /// When its oldest page was asked for.
    pub fn began(&self) -> Moment {
        self.feed.began
    }

    pub fn advanced(&self) -> Moment {
        self.advanced
    }

    /// The size of the items so far, as they will stand in the whole list.
    pub fn item_bytes(&self) -> usize {
        self.item_bytes
    }

    /// The memory that it holds, with pages on their way taken to be like the first.
    pub fn weight(&self) -> usize {
        self.page_bytes + self.pending.len() * weight_of(self.walk.first())
    }
}

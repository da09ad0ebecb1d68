//! Reads the pages that a walk wants, several at once where it can, and holds what they came to.
//!
//! A reader outlives the request that began it: when the last caller hangs up, the walk pauses, and a
//! retry takes it up with a new [`PageFetcher`]. The pause races with the pages that were read ahead.
//! Each of them is then in one of three states, and no page that was paid for is thrown away:
//!
//! - It still queued, and the pause took it out of the queue. The retry asks for it again.
//! - It was in flight. The retry awaits it, and asks again if it fails.
//! - It has arrived. The retry takes it.

use super::feed::Feed;
use super::fetcher::PageFetcher;
use super::fetcher::PendingPage;
use super::steps::{Conclusion, Walk, WalkFailure};
use crate::budget::Reservation;
use crate::cache::Directives;
use crate::clock::{self, Moment};
use crate::config::Rules;
use crate::lists::parse::page::Page;
use crate::lists::parse::reply::{BYTES_PER_ITEM, PageReply, ParsedReply};
use crate::message::{Call, Purpose};
use crate::problem::{Code, Problem};
use http::header;
use std::sync::Arc;

/// Pages that were read ahead for a plan that has since changed, and are held in case it changes back.
const MAX_UNWANTED: usize = 16;
const OVERHEAD_PER_PAGE: usize = 4096;

/// How much of a walk is in its journal.
#[derive(Default)]
pub struct Journaled {
    pub pages: u64,
    pub last_id: u64,
    /// The replies that are not stored yet, with their targets. A walk turns long, and these are stored,
    /// before they are many.
    pub unsaved: Vec<(String, PageReply)>,
}

pub struct WalkReader {
    pub journaled: Journaled,
    pub walk: Box<Walk>,
    /// What the walk has taken, less what a stream has let go of.
    pub feed: Arc<Feed>,
    /// The caller's request, without conditions.
    call: Call,
    pending: Vec<PendingPage>,
    /// When its latest page came.
    advanced: Moment,
    item_bytes: usize,
    page_bytes: usize,
    /// The walk cannot be taken up again: what was read is at fault, or a stream has let go of some of it.
    is_spent: bool,
    /// What any page has said in `Cache-Control`.
    says_no_store: bool,
    says_private: bool,
    /// Its place among the walks, which it retains through pauses.
    pub order: u64,
}

fn weight_of(page: &Page) -> usize {
    page.body.len() + page.items.len() * BYTES_PER_ITEM + OVERHEAD_PER_PAGE
}

impl WalkReader {
    pub fn new(walk: Box<Walk>, mut call: Call, began: Moment, generation: u64) -> WalkReader {
        call.headers.remove(header::IF_NONE_MATCH);
        call.headers.remove(header::IF_MODIFIED_SINCE);
        call.purpose = Purpose::Page;
        let mut reader = WalkReader {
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
        reader.feed_new_items();
        reader
    }

    /// Moves what the walk has taken since the last call to the feed.
    fn feed_new_items(&mut self) {
        for batch in self.walk.drain() {
            // Each item has a comma after it.
            let sizes = batch.items.iter().map(|item| item.bytes.len() + 1);
            self.item_bytes += sizes.sum::<usize>();
            self.page_bytes += weight_of(&batch.page);
            let directives = Directives::of(&batch.page.headers);
            self.says_no_store |= directives.no_store;
            self.says_private |= directives.private;
            self.feed.push(batch);
        }
    }

    /// Reads the page that the walk wants next.
    pub async fn advance(&mut self, fetcher: &PageFetcher) -> Result<(), Problem> {
        let id = fetcher.context.id();
        self.log_next_read(id);
        let parsed = match self.next_reply(fetcher).await {
            Ok(parsed) => parsed,
            Err(problem) => return Err(self.failed_call(problem)),
        };
        let target = self.walk.wanted(0).pop();
        let reply = parsed.reply.clone();
        if let Err(failure) = self.walk.accept(parsed) {
            return Err(self.failed_page(id, failure, reply.status));
        }
        if let Some(target) = target {
            self.journaled.unsaved.push((target, reply));
        }
        self.advanced = clock::now();
        self.feed_new_items();
        Ok(())
    }

    fn log_next_read(&self, id: &str) {
        if !tracing::enabled!(tracing::Level::DEBUG) {
            return;
        }
        let next = self.walk.next_read();
        tracing::debug!(
            id,
            reason = next.reason,
            start = next.window.map(|window| window.start),
            size = next.window.map(|window| window.size),
            guard = next.guard,
            items = self.walk.count(),
            total = self.walk.total(),
            "the walk reads a page"
        );
    }

    /// If the walk has ended, logs why the list is `complete` or `shifted`, or that it is no list.
    pub fn log_conclusion(&self, id: &str) {
        if !tracing::enabled!(tracing::Level::DEBUG) {
            return;
        }
        let (pages, items) = (self.walk.reads(), self.walk.count());
        match self.walk.conclusion() {
            Some(Conclusion::List(verdict)) => {
                tracing::debug!(id, pages, items, %verdict, "the walk has its verdict");
            }
            Some(Conclusion::Record) => {
                tracing::debug!(id, pages, "the reply only looked like a page")
            }
            None => {}
        }
    }

    /// A failure to reach the vendor is told as a list that is not whole. Other problems stay as they are.
    fn failed_call(&self, problem: Problem) -> Problem {
        match problem.code {
            Code::ListIncomplete => self.incomplete(&problem.detail),
            Code::UpstreamUnreachable | Code::UpstreamTimeout => {
                let cause = problem.detail.trim_end_matches('.');
                self.incomplete(&format!("failed ({cause})"))
            }
            _ => problem,
        }
    }

    /// Notes whether a retry may go on after a reply with `status` that the walk could not use.
    fn failed_page(&mut self, id: &str, failure: WalkFailure, status: u16) -> Problem {
        let cause = match failure {
            WalkFailure::Page(cause) => {
                // A cursor that is refused may have expired, and would be refused for good. Some vendors
                // say so in a 200.
                let may_have_expired = matches!(status, 200 | 400 | 404 | 410 | 422);
                self.is_spent |= self.walk.follows_cursor() && may_have_expired;
                cause
            }
            WalkFailure::Walk(cause) => {
                self.is_spent = true;
                cause
            }
        };
        let may_go_on = !self.is_spent;
        tracing::debug!(id, cause, may_go_on, "the walk cannot use a page");
        self.incomplete(&cause)
    }

    /// The reply to the target that the walk wants next.
    async fn next_reply(&mut self, fetcher: &PageFetcher) -> Result<ParsedReply, Problem> {
        loop {
            let wanted = self.walk.wanted(fetcher.read_ahead);
            self.ask_for(&wanted, fetcher);
            let is_next = |page: &PendingPage| Some(&page.target) == wanted.first();
            let Some(at) = self.pending.iter().position(is_next) else {
                continue;
            };
            // The page stays among the pending while it is awaited, so that a pause does not lose it.
            let outcome = self.pending[at].reply().await;
            let page = self.pending.remove(at);
            // What went wrong for an earlier request says nothing of this request.
            let is_of_earlier_request = page.is_stopped() && !fetcher.is_stopped();
            if outcome.is_ok() || !is_of_earlier_request {
                return outcome;
            }
            tracing::debug!(
                id = fetcher.context.id(),
                "a page that an earlier request asked for has failed, and is asked for again"
            );
        }
    }

    /// Starts a call for each of `targets` that has none under way.
    fn ask_for(&mut self, targets: &[String], fetcher: &PageFetcher) {
        self.pending.retain(|page| !page.is_abandoned());
        for target in targets {
            if self.pending.iter().any(|page| page.target == *target) {
                continue;
            }
            let call = Call {
                target: target.clone(),
                ..self.call.clone()
            };
            self.pending.push(fetcher.spawn(call, self.walk.parser()));
        }
        if self.pending.len() > targets.len() + MAX_UNWANTED {
            let oldest = self.pending.remove(0);
            oldest.stop();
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

    /// Whether its pages may be held for a retry.
    pub fn may_pause(&self, rules: &Rules) -> bool {
        // A `ttl` overrides the vendor's `private`.
        let is_private = self.says_private && rules.ttl.is_none();
        let may_be_stored = !self.says_no_store && !is_private;
        may_be_stored && !self.is_spent
    }

    /// The calls that the rest takes, less the pages that have arrived or have been asked for by this fetcher.
    pub fn calls_to_reserve(&self) -> u64 {
        let is_covered = |page: &&PendingPage| page.has_arrived() || !page.is_stopped();
        let covered = self.pending.iter().filter(is_covered).count();
        self.walk.calls_left().saturating_sub(covered as u64)
    }

    pub fn target(&self) -> &str {
        &self.call.target
    }

    /// When its oldest page was asked for.
    pub fn began(&self) -> Moment {
        self.feed.began
    }

    /// When its latest page came.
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

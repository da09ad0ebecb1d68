//! The items that a walk has taken, where streams can follow them as they come.
//!
//! The walk pushes batches and then ends, while each stream reads at its own pace. Two races are closed
//! in [`Subscription::next`]:
//!
//! - A batch may come between a stream's look and its wait. So the stream registers for the notice
//!   before it looks.
//! - The last batch and the ending may both come while a stream looks. So the stream reads the ending
//!   first: once that is there, all batches are there too.

use super::collected::ItemBatch;
use super::verdict::ListVerdict;
use crate::clock::{self, Moment};
use crate::message::fields;
use crate::problem::{Code, Problem};
use http::{HeaderMap, header};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use tokio::sync::Notify;

/// It holds no more than the walk's limits allow, since its job refuses or releases what is beyond them.
pub struct Feed {
    /// The headers that the pages are asked for with.
    pub request: HeaderMap,
    /// When the oldest page was asked for.
    pub began: Moment,
    /// The cache's generation then.
    pub generation: u64,
    /// The headers of a stream's response.
    headers: OnceLock<HeaderMap>,
    batches: Mutex<HeldBatches>,
    ending: OnceLock<Result<(), Problem>>,
    changed: Notify,
}

#[derive(Default)]
struct HeldBatches {
    /// How many earlier batches were let go of.
    released: usize,
    held: Vec<ItemBatch>,
}

/// One stream's place in a feed.
pub struct Subscription {
    feed: Arc<Feed>,
    /// How many batches the stream has taken.
    sent: AtomicUsize,
    failure: OnceLock<Problem>,
}

impl Feed {
    pub fn new(request: HeaderMap, began: Moment, generation: u64) -> Arc<Feed> {
        Arc::new(Feed {
            request,
            began,
            generation,
            headers: OnceLock::new(),
            batches: Mutex::default(),
            ending: OnceLock::new(),
            changed: Notify::new(),
        })
    }

    /// Sets the headers of the streams' responses, once the reply is known to be a list.
    pub fn open(&self, headers: HeaderMap) {
        let _ = self.headers.set(headers);
    }

    pub fn push(&self, batch: ItemBatch) {
        self.batches.lock().held.push(batch);
        self.changed.notify_waiters();
    }

    pub fn end(&self, verdict: &ListVerdict) {
        let ending = match verdict {
            ListVerdict::Complete(..) => Ok(()),
            ListVerdict::Shifted(doubt) => {
                Err(Code::ListIncomplete.because(format!("The list may lack items ({doubt}).")))
            }
        };
        let _ = self.ending.set(ending);
        self.changed.notify_waiters();
    }

    pub fn batches(&self) -> Vec<ItemBatch> {
        self.batches.lock().held.clone()
    }

    /// Lets go of the batches so far. Every stream must have sent them.
    pub fn release(&self) {
        let mut batches = self.batches.lock();
        batches.released += batches.held.len();
        batches.held = Vec::new();
    }

    pub fn has_released(&self) -> bool {
        self.batches.lock().released > 0
    }

    /// Whether its pages would have been the same for `request`.
    pub fn suits(&self, request: &HeaderMap) -> bool {
        let batches = self.batches.lock();
        let mut names = batches
            .held
            .iter()
            .flat_map(|batch| fields::members(&batch.page.headers, header::VARY));
        names.all(|name| name != "*" && self.request.get_all(name) == request.get_all(name))
    }

    pub fn subscribe(self: &Arc<Self>) -> Arc<Subscription> {
        Arc::new(Subscription {
            feed: self.clone(),
            sent: 0.into(),
            failure: OnceLock::new(),
        })
    }
}

impl Subscription {
    /// The response's headers. They have an `Age`, since a walk that was taken up after a pause can be
    /// minutes old.
    pub fn headers(&self) -> HeaderMap {
        let mut headers = self.feed.headers.get().cloned().unwrap_or_default();
        fields::add_age(&mut headers, clock::now().since(self.feed.began));
        headers
    }

    pub fn is_to(&self, feed: &Arc<Feed>) -> bool {
        Arc::ptr_eq(&self.feed, feed)
    }

    pub fn has_caught_up(&self) -> bool {
        let batches = self.feed.batches.lock();
        self.sent.load(SeqCst) >= batches.released + batches.held.len()
    }

    /// Whether the walk has ended, so that the stream needs nothing more from it.
    pub fn has_all(&self) -> bool {
        self.feed.ending.get().is_some()
    }

    /// The stream fails when it has sent what there is, unless that is the whole list.
    pub fn abort(&self, problem: Problem) {
        let _ = self.failure.set(problem);
        self.feed.changed.notify_waiters();
    }

    /// `None` after the last batch. `wants_more` is called before it waits for the walk.
    pub async fn next(&self, wants_more: impl Fn()) -> Result<Option<ItemBatch>, Problem> {
        loop {
            let changed = self.feed.changed.notified();
            // The ending is read before the batches, which are all there once the ending is.
            let ending = self.ending();
            if let Some(batch) = self.take() {
                return Ok(Some(batch));
            }
            if let Some(ending) = ending {
                return ending.map(|()| None);
            }
            wants_more();
            changed.await;
        }
    }

    /// How the stream ends. A walk that has ended outweighs an abort.
    fn ending(&self) -> Option<Result<(), Problem>> {
        match self.feed.ending.get() {
            Some(ending) => Some(ending.clone()),
            None => self.failure.get().cloned().map(Err),
        }
    }

    fn take(&self) -> Option<ItemBatch> {
        let batches = self.feed.batches.lock();
        let index = self.sent.load(SeqCst).checked_sub(batches.released)?;
        let batch = batches.held.get(index)?;
        self.sent.fetch_add(1, SeqCst);
        Some(batch.clone())
    }
}

//! The items that a walk has taken, where streams can follow them as they come.

use super::collected::Batch;
use super::verdict::Verdict;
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
    /// Those of a stream's response.
    headers: OnceLock<HeaderMap>,
    /// The batches, after so many that were let go of.
    batches: Mutex<(usize, Vec<Batch>)>,
    ending: OnceLock<Result<(), Problem>>,
    changed: Notify,
}

/// One stream's place in a feed.
pub struct Subscription {
    feed: Arc<Feed>,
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

    pub fn open(&self, headers: HeaderMap) {
        let _ = self.headers.set(headers);
    }

    pub fn push(&self, batch: Batch) {
        self.batches.lock().1.push(batch);
        self.changed.notify_waiters();
    }

    pub fn end(&self, verdict: &Verdict) {
        let _ = self.ending.set(match verdict {
            Verdict::Complete(..) => Ok(()),
            Verdict::Shifted(doubt) => {
                Err(Code::ListIncomplete.because(format!("The list may lack items ({doubt}).")))
            }
        });
        self.changed.notify_waiters();
    }

    pub fn batches(&self) -> Vec<Batch> {
        self.batches.lock().1.clone()
    }

    /// Lets go of the batches so far. Every stream must have sent them.
    pub fn release(&self) {
        let (released, batches) = &mut *self.batches.lock();
        *released += std::mem::take(batches).len();
    }

    pub fn has_released(&self) -> bool {
        self.batches.lock().0 > 0
    }

    /// Whether its pages would have been the same for `request`.
    pub fn suits(&self, request: &HeaderMap) -> bool {
        let (_, batches) = &*self.batches.lock();
        let mut names =
            (batches.iter()).flat_map(|batch| fields::members(&batch.page.headers, header::VARY));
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
    /// A walk that was taken up after a pause can be minutes old.
    pub fn headers(&self) -> HeaderMap {
        let mut headers = self.feed.headers.get().cloned().unwrap_or_default();
        fields::add_age(&mut headers, clock::now().since(self.feed.began));
        headers
    }

    pub fn is_to(&self, feed: &Arc<Feed>) -> bool {
        Arc::ptr_eq(&self.feed, feed)
    }

    pub fn has_caught_up(&self) -> bool {
        let (released, batches) = &*self.feed.batches.lock();
        self.sent.load(SeqCst) >= released + batches.len()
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
    pub async fn next(&self, wants_more: impl Fn()) -> Result<Option<Batch>, Problem> {
        loop {
            let changed = self.feed.changed.notified();
            // Looked at first: the batches are all there before the ending is.
            let ending = (self.feed.ending.get().cloned()).or(self.failure.get().cloned().map(Err));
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

    fn take(&self) -> Option<Batch> {
        let (released, batches) = &*self.feed.batches.lock();
        let batch = batches.get(self.sent.load(SeqCst).checked_sub(*released)?)?;
        self.sent.fetch_add(1, SeqCst);
        Some(batch.clone())
    }
}

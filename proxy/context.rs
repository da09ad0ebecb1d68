//! On whose behalf vendor calls are made, and what they have cost so far.

use crate::clock::Moment;
use crate::config::Priority;
use crate::message::Purpose;
use http::HeaderValue;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

/// The name under which the gateway's own calls (logins, logouts) are queued and counted.
pub const GATEWAY: &str = "(gateway)";
/// The same for the calls that refresh kept lists.
pub const KEEPER: &str = "(keep)";

/// One request's journey below the cache.
///
/// A hang-up never drops the work: it cancels `unwanted`, which only the budget queue heeds. So a
/// call that was sent is always seen through, a write always outdates the cache, and the vendor
/// never has more calls open than the concurrency cap.
pub struct RequestContext {
    pub caller: Arc<str>,
    /// From `Prefer: wait`: the most that all of this request's calls together may queue.
    pub patience: Option<Duration>,
    pub request_id: Option<HeaderValue>,
    /// Cancelled when the last [`Interest`] is dropped.
    pub unwanted: CancellationToken,
    /// Tells the queue that the request's priority has changed.
    pub promoted: Notify,
    /// A request holds one place in the queue at a time, so a long walk takes turns with others.
    pub queueing: tokio::sync::Mutex<()>,
    state: Mutex<ContextState>,
}

struct ContextState {
    priority: Priority,
    /// How many [`Interest`]s there are.
    interested: usize,
    queued_until: Option<Moment>,
    progress: Option<Progress>,
    cost: Cost,
    miss: Miss,
}

/// Why the cache could not answer a read, and what became of the vendor's reply.
#[derive(Clone, Copy, Debug, Default)]
pub struct Miss {
    /// If the reply could not be stored, this says why, since the next read will miss for that reason.
    pub reason: Option<&'static str>,
    /// `None` until this request has fetched a reply.
    pub stored: Option<bool>,
}

/// What a request's vendor calls have cost so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub calls: u32,
    /// In the order of [`Purpose::ALL`].
    by_purpose: [u32; Purpose::ALL.len()],
    /// The time in the queue, summed over the calls.
    pub queue: Duration,
    /// The time at the vendor, summed over the calls.
    pub vendor: Duration,
    /// Whether a write may have been carried out.
    pub wrote: bool,
}

/// How far a walk of several pages has come.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Progress {
    pub items: u64,
    pub total: Option<u64>,
    pub calls_left: Option<u64>,
    /// When the walk's oldest page was asked for.
    #[serde(skip)]
    pub began: Moment,
    /// Whether the budget has set the walk's remaining calls aside.
    #[serde(skip)]
    pub is_reserved: bool,
    /// Whether the list is read only for streams, and so is of no use to anybody else.
    #[serde(skip)]
    pub is_unshared: bool,
}

impl Cost {
    pub fn count_call(&mut self, purpose: Purpose) {
        self.calls += 1;
        self.by_purpose[purpose as usize] += 1;
    }

    /// Each purpose for which calls were made, with their number.
    pub fn purposes(&self) -> impl Iterator<Item = (&'static str, u32)> {
        let names = Purpose::ALL.into_iter().map(Purpose::name);
        names.zip(self.by_purpose).filter(|(_, calls)| *calls > 0)
    }

    pub fn add(&mut self, more: Cost) {
        self.calls += more.calls;
        for (own, more) in self.by_purpose.iter_mut().zip(more.by_purpose) {
            *own += more;
        }
        self.queue += more.queue;
        self.vendor += more.vendor;
    }

    /// What has been added since the cost was `earlier`.
    pub fn since(self, earlier: Cost) -> Cost {
        Cost {
            calls: self.calls - earlier.calls,
            by_purpose: std::array::from_fn(|at| self.by_purpose[at] - earlier.by_purpose[at]),
            queue: self.queue - earlier.queue,
            vendor: self.vendor - earlier.vendor,
            ..self
        }
    }
}

/// Stands for one party that waits for a request. When the last is dropped, the request leaves the queue.
pub struct Interest(Arc<RequestContext>);

impl RequestContext {
    pub fn begin(
        caller: Arc<str>,
        priority: Priority,
        patience: Option<Duration>,
        request_id: Option<HeaderValue>,
    ) -> (Arc<RequestContext>, Interest) {
        let context = Arc::new(RequestContext {
            caller,
            patience,
            request_id,
            unwanted: CancellationToken::new(),
            promoted: Notify::new(),
            queueing: tokio::sync::Mutex::new(()),
            state: Mutex::new(ContextState {
                priority,
                interested: 1,
                queued_until: None,
                progress: None,
                cost: Cost::default(),
                miss: Miss::default(),
            }),
        });
        (context.clone(), Interest(context))
    }

    /// A request of the gateway's own.
    pub fn own(priority: Priority, patience: Option<Duration>) -> (Arc<RequestContext>, Interest) {
        RequestContext::begin(GATEWAY.into(), priority, patience, None)
    }

    /// What a log line knows the request by. Work that no request began goes by its caller, such as `(keep)`.
    ///
    /// Each decision leaves a line with this id first, and its reason as the message:
    /// `tracing::debug!(id = read.context.id(), pages, "the walk goes on from its journal")`.
    /// The arguments are evaluated only when the level is on. Never log a query, a header or a body.
    pub fn id(&self) -> &str {
        let given = self.request_id.as_ref().and_then(|id| id.to_str().ok());
        given.unwrap_or(&self.caller)
    }

    /// Adds a party that waits for this request, and raises the request to its `priority`. `None` if everybody
    /// has already left, since the request may then be out of the queue.
    pub fn join(self: &Arc<Self>, priority: Priority) -> Option<Interest> {
        let mut state = self.state.lock();
        if state.interested == 0 {
            return None;
        }
        state.interested += 1;
        if priority < state.priority {
            state.priority = priority;
            self.promoted.notify_waiters();
        }
        Some(Interest(self.clone()))
    }

    /// For work of the gateway's own, whose priority is that of whoever waits for it at the time.
    pub fn set_priority(&self, priority: Priority) {
        let before = std::mem::replace(&mut self.state.lock().priority, priority);
        if before != priority {
            self.promoted.notify_waiters();
        }
    }

    /// How many parties wait for this request, besides the one that began it.
    pub fn joined(&self) -> usize {
        self.state.lock().interested.saturating_sub(1)
    }

    pub fn priority(&self) -> Priority {
        self.state.lock().priority
    }

    pub fn cost(&self) -> Cost {
        self.state.lock().cost
    }

    pub fn charge(&self, change: impl FnOnce(&mut Cost)) {
        change(&mut self.state.lock().cost);
    }

    pub fn miss(&self) -> Miss {
        self.state.lock().miss
    }

    pub fn note_miss(&self, change: impl FnOnce(&mut Miss)) {
        change(&mut self.state.lock().miss);
    }

    /// How much longer this request will queue for one call.
    pub fn patience_within(&self, max_wait: Duration) -> Duration {
        let Some(patience) = self.patience else {
            return max_wait;
        };
        patience.saturating_sub(self.cost().queue).min(max_wait)
    }

    /// While the request is queued, when its turn is expected.
    pub fn queued_until(&self) -> Option<Moment> {
        self.state.lock().queued_until
    }

    pub fn progress(&self) -> Option<Progress> {
        self.state.lock().progress
    }

    pub fn set_progress(&self, progress: Progress) {
        self.state.lock().progress = Some(progress);
    }

    pub fn set_queued_until(&self, turn: Option<Moment>) {
        self.state.lock().queued_until = turn;
    }
}

impl Drop for Interest {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.interested -= 1;
        if state.interested == 0 {
            drop(state);
            self.0.unwanted.cancel();
        }
    }
}

//! What a slot knows of the run under way. No I/O.

use super::waiter::{ListRequest, Waiter};
use crate::clock::Moment;
use crate::config::Priority;
use crate::context::{Interest, RequestContext};
use crate::lists::walk::feed::Feed;
use std::sync::Arc;

pub struct ActiveRun {
    /// The leader's request, or for a kept list the timer's.
    pub request: Arc<ListRequest>,
    pub began: Moment,
    /// The run reads at this generation of the cache, or at a later one.
    pub generation: u64,
    /// The walk's items, once the reply is known to be a list and the walk has been admitted.
    pub feed: Option<Arc<Feed>>,
    /// The priority of the waiters on other replicas, if there are any.
    pub remote_priority: Option<Priority>,
    /// Keeps a kept list's run wanted while nobody waits.
    _interest: Option<Interest>,
}

impl ActiveRun {
    pub fn new(
        request: Arc<ListRequest>,
        interest: Option<Interest>,
        generation: u64,
        now: Moment,
    ) -> ActiveRun {
        ActiveRun {
            request,
            began: now,
            generation,
            feed: None,
            remote_priority: None,
            _interest: interest,
        }
    }

    /// The context in which the run's calls are queued and counted.
    pub fn context(&self) -> &Arc<RequestContext> {
        self.request.context()
    }

    /// Whether the result will have the writes that `waiter` has to see, and no page that is too old for it.
    pub fn suits(&self, waiter: &Waiter, now: Moment) -> bool {
        let context = self.context();
        let oldest_page = context.progress().map_or(now, |progress| progress.began);
        let has_no_page = context.cost().calls == 0;
        let is_recent = has_no_page || oldest_page.min(waiter.arrived) > waiter.not_before();
        is_recent && waiter.accepts(self.generation)
    }

    /// Whether the walk has let go of pages, so that no further waiter can get the whole list from it.
    pub fn has_released_pages(&self) -> bool {
        self.feed.as_ref().is_some_and(|feed| feed.has_released())
    }

    /// Takes the run's calls out of the queue. The run then ends, and hands the slot its pages.
    pub fn stop(&self) {
        self.context().unwanted.cancel();
    }
}

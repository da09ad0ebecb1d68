//! What a slot's step function takes, and what it returns.

use super::timer::TimerEvent;
use super::waiter::{ListRequest, Waiter};
use crate::cache::FillOutcome;
use crate::clock::Moment;
use crate::config::Priority;
use crate::context::RequestContext;
use crate::lists::version::Version;
use crate::lists::walk::feed::Feed;
use crate::lists::walk::resume::PausedWalk;
use crate::problem::Problem;
use std::sync::Arc;

pub enum SlotEvent {
    Arrived(Waiter),
    /// Time has passed for the waiter with this request, or its caller has hung up.
    Waited(Arc<ListRequest>),
    Left(Arc<ListRequest>),
    Timer(TimerEvent),
    /// The highest priority among the waiters on other replicas. `None` if none is left.
    Wanted(Option<Priority>),
    /// The run has found a kept list's later version in the store.
    Adopted(Version),
    /// The walk can be streamed.
    Opened(Arc<Feed>),
    /// The walk is too much for the waiters that want the whole list. It goes on for the timer or for streams.
    Refused(Problem),
    /// The walk has let go of pages that its streams have sent, so no other waiter can use it.
    Released,
    /// The run is over. `pages` are those of a walk that stopped halfway.
    Ended {
        result: Result<FillOutcome, Problem>,
        pages: Option<PausedWalk>,
    },
}

pub enum SlotEffect {
    Start(Start),
    /// Hold the slot for the sake of its paused pages, which take so many bytes.
    HoldPaused(usize),
    /// Take the slot out of the registry. Its run and its waiters finish by themselves.
    Withdraw,
    Log(Decision),
}

/// All that a new run needs.
pub struct Start {
    pub request: Arc<ListRequest>,
    /// The paused walk that the run may go on from.
    pub pages: Option<PausedWalk>,
    /// The latest generation of the cache that any waiter has seen.
    pub generation: u64,
    /// No page may be from before this.
    pub not_before: Moment,
}

/// A line for the debug log. The step function returns it, so that nothing is written under the slot's lock.
pub struct Decision {
    /// The request that the decision is about.
    pub request: Arc<ListRequest>,
    pub message: &'static str,
    pub reason: Option<&'static str>,
    /// The context of the run that the request waits on, if that is another request's.
    pub leader: Option<Arc<RequestContext>>,
}

/// The effects of one step, in the order in which they are to be carried out.
#[derive(Default)]
pub struct Effects(Vec<SlotEffect>);

impl Effects {
    pub fn withdraw(&mut self) {
        self.0.push(SlotEffect::Withdraw);
    }

    pub fn hold_paused(&mut self, pages: &PausedWalk) {
        self.0.push(SlotEffect::HoldPaused(pages.weight()));
    }

    /// The new run takes over any paused pages and holds the slot, so nothing else has to.
    pub fn start(&mut self, start: Start) {
        self.0
            .retain(|effect| !matches!(effect, SlotEffect::HoldPaused(_)));
        self.0.push(SlotEffect::Start(start));
    }

    pub fn log(&mut self, request: &Arc<ListRequest>, message: &'static str) {
        self.push_decision(request, message, None, None);
    }

    pub fn log_with_reason(
        &mut self,
        request: &Arc<ListRequest>,
        message: &'static str,
        reason: &'static str,
    ) {
        self.push_decision(request, message, Some(reason), None);
    }

    pub fn log_with_leader(
        &mut self,
        request: &Arc<ListRequest>,
        message: &'static str,
        leader: &Arc<RequestContext>,
    ) {
        self.push_decision(request, message, None, Some(leader.clone()));
    }

    fn push_decision(
        &mut self,
        request: &Arc<ListRequest>,
        message: &'static str,
        reason: Option<&'static str>,
        leader: Option<Arc<RequestContext>>,
    ) {
        self.0.push(SlotEffect::Log(Decision {
            request: request.clone(),
            message,
            reason,
            leader,
        }));
    }

    pub fn into_vec(self) -> Vec<SlotEffect> {
        self.0
    }
}

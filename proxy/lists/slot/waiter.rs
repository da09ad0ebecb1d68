//! Somebody who waits for a list, and what they can be told. No I/O.

use crate::cache::{FillOutcome, Outcome, Read, Share};
use crate::clock::Moment;
use crate::config::Rules;
use crate::context::{Interest, RequestContext};
use crate::lists::Lists;
use crate::lists::kept::KeptList;
use crate::lists::version::Version;
use crate::lists::walk::feed::Subscription;
use crate::message::Reply;
use crate::problem::{Code, Problem};
use std::sync::Arc;
use tokio::sync::oneshot;

/// What a waiter wants, with all that a run needs to get it.
pub struct ListRequest {
    /// The stage of the config that the request came under.
    pub lists: Arc<Lists>,
    pub read: Arc<Read>,
    /// Whether it takes the items as they come.
    pub is_stream: bool,
    pub storing: Storing,
}

/// Where a run's version goes.
#[derive(Clone)]
pub enum Storing {
    /// To the cache, and replicas take turns.
    Shared,
    /// To the cache if it may. The last reply could not be shared, so nobody takes turns.
    Alone,
    Never,
    /// It stays in the slot.
    Kept(Arc<KeptList>),
}

pub enum Answer {
    /// The result of the run that was made on this waiter's behalf.
    Own(Result<FillOutcome, Problem>),
    Shared(Share),
    Kept(Offer),
    /// The items as lines, while the walk goes on.
    Stream(Reply),
}

/// A kept list's version, with how it is to be served.
pub struct Offer {
    pub version: Version,
    pub rules: Rules,
    pub outcome: Outcome,
}

pub enum Notice {
    Answer(Answer),
    /// The waiter stays on the slot until it has had the last item.
    Subscribed(Arc<Subscription>),
}

/// What the run under way is to a waiter.
pub enum WaiterRole {
    /// The run is made in this waiter's name, and its calls are charged to it.
    Leader,
    /// The run will do for this waiter too, which keeps it wanted.
    Follower(#[expect(dead_code, reason = "it counts by being held")] Interest),
    /// It waits for the run to end, and then for the next.
    Behind,
}

enum Recipient {
    Waiting(oneshot::Sender<Notice>),
    Streaming(Arc<Subscription>),
}

pub struct Waiter {
    pub request: Arc<ListRequest>,
    pub arrived: Moment,
    /// The cache's generation when it came. It has to see the writes up to there.
    pub generation: u64,
    pub seat: WaiterRole,
    channel: Recipient,
}

impl Waiter {
    pub fn new(
        request: Arc<ListRequest>,
        generation: u64,
        now: Moment,
    ) -> (Waiter, oneshot::Receiver<Notice>) {
        let (sender, receiver) = oneshot::channel();
        let waiter = Waiter {
            request,
            arrived: now,
            generation,
            seat: WaiterRole::Behind,
            channel: Recipient::Waiting(sender),
        };
        (waiter, receiver)
    }

    pub fn context(&self) -> &Arc<RequestContext> {
        &self.request.read.context
    }

    /// By its `Cache-Control`, no page may be from before this.
    pub fn not_before(&self) -> Moment {
        self.arrived - self.request.read.asked.oldest_part()
    }

    /// Whether what was read at `generation` has all the writes that this waiter has to see.
    pub fn accepts(&self, generation: u64) -> bool {
        let ListRequest { lists, read, .. } = &*self.request;
        generation == self.generation || lists.cache.is_valid(generation, read)
    }

    pub fn subscription(&self) -> Option<&Subscription> {
        match &self.channel {
            Recipient::Waiting(_) => None,
            Recipient::Streaming(subscription) => Some(subscription),
        }
    }

    pub fn subscribe(&mut self, subscription: Arc<Subscription>) {
        let streaming = Recipient::Streaming(subscription.clone());
        if let Recipient::Waiting(sender) = std::mem::replace(&mut self.channel, streaming) {
            let _ = sender.send(Notice::Subscribed(subscription));
        }
    }

    /// A stream has sent its headers. Unless its walk has ended, it can only be aborted.
    pub fn answer(self, answer: Answer) {
        match (self.channel, answer) {
            (Recipient::Waiting(sender), answer) => drop(sender.send(Notice::Answer(answer))),
            (
                Recipient::Streaming(stream),
                Answer::Own(Err(problem)) | Answer::Shared(Share::Failure(problem)),
            ) => stream.abort(problem),
            (Recipient::Streaming(stream), _) => stream.abort(
                Code::ListIncomplete.because("The list changed, and its walk had to begin again."),
            ),
        }
    }

    pub fn refuse(self, problem: Problem) {
        self.answer(Answer::Shared(Share::Failure(problem)));
    }
}

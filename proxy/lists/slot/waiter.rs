//! One request that waits for a list, and what it can be told. No I/O.

use crate::cache::{CacheOutcome, FillOutcome, FlightResult, Read};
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

/// What a waiter or a timer wants, with all that a run needs to get it.
pub struct ListRequest {
    /// The stage of the config that the request came under.
    pub lists: Arc<Lists>,
    pub read: Arc<Read>,
    /// Whether the caller takes the items as they come.
    pub is_stream: bool,
    pub storing: Storing,
}

/// Where a run's version goes.
#[derive(Clone)]
pub enum Storing {
    /// To the cache. Only one replica reads the list at a time.
    Shared,
    /// To the cache, if it may be stored. The last reply could not be shared, so no replica waits for another.
    Alone,
    Never,
    /// The version stays in the slot.
    Kept(Arc<KeptList>),
}

pub enum Answer {
    /// The result of the run that this waiter led.
    Own(Result<FillOutcome, Problem>),
    /// What this waiter gets of a run that it did not lead.
    Shared(FlightResult),
    Kept(Offer),
    /// The items as lines, while the walk goes on.
    Stream(Reply),
}

/// A version, with how it is to be served.
pub struct Offer {
    pub version: Version,
    pub rules: Rules,
    pub outcome: CacheOutcome,
}

/// The one message that a waiter's task gets from the slot.
pub enum Notice {
    Answer(Answer),
    /// The waiter is a stream, and stays on the slot until it has had the last item.
    Subscribed(Arc<Subscription>),
}

/// How a waiter stands to the run under way.
pub enum WaiterRole {
    /// The run is made in this waiter's name, and its calls are charged to this waiter.
    Leader,
    /// The run's result will suit this waiter too. Its interest keeps the run wanted.
    Follower(#[expect(dead_code, reason = "it counts by being held")] Interest),
    /// The waiter waits for the run to end, and then for the next run.
    Behind,
}

/// How the slot reaches a waiter.
enum Recipient {
    Waiting(oneshot::Sender<Notice>),
    Streaming(Arc<Subscription>),
}

pub struct Waiter {
    pub request: Arc<ListRequest>,
    pub arrived: Moment,
    /// The cache's generation when the waiter came. The waiter has to see the writes up to there.
    pub generation: u64,
    pub role: WaiterRole,
    recipient: Recipient,
}

impl ListRequest {
    pub fn context(&self) -> &Arc<RequestContext> {
        &self.read.context
    }

    pub fn kept_list(&self) -> Option<&KeptList> {
        match &self.storing {
            Storing::Kept(list) => Some(list),
            Storing::Shared | Storing::Alone | Storing::Never => None,
        }
    }

    /// What a log line knows a kept list by, since the refreshes of all kept lists have one id.
    pub fn kept_path(&self) -> Option<&str> {
        self.kept_list().map(KeptList::path_for_log)
    }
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
            role: WaiterRole::Behind,
            recipient: Recipient::Waiting(sender),
        };
        (waiter, receiver)
    }

    pub fn context(&self) -> &Arc<RequestContext> {
        self.request.context()
    }

    pub fn is_for(&self, request: &Arc<ListRequest>) -> bool {
        Arc::ptr_eq(&self.request, request)
    }

    pub fn is_leader(&self) -> bool {
        matches!(self.role, WaiterRole::Leader)
    }

    pub fn is_behind(&self) -> bool {
        matches!(self.role, WaiterRole::Behind)
    }

    /// Whether the waiter is a stream that has sent its headers.
    pub fn is_streaming(&self) -> bool {
        self.subscription().is_some()
    }

    /// Whether the waiter is a stream that follows no walk yet.
    pub fn awaits_feed(&self) -> bool {
        self.request.is_stream && !self.is_streaming()
    }

    /// By the request's `Cache-Control`, no page may be from before this.
    pub fn not_before(&self) -> Moment {
        self.arrived - self.request.read.asked.oldest_part()
    }

    /// Whether what was read at `generation` has all the writes that this waiter has to see.
    pub fn accepts(&self, generation: u64) -> bool {
        let ListRequest { lists, read, .. } = &*self.request;
        generation == self.generation || lists.cache.is_valid(generation, read)
    }

    pub fn subscription(&self) -> Option<&Subscription> {
        match &self.recipient {
            Recipient::Waiting(_) => None,
            Recipient::Streaming(subscription) => Some(subscription),
        }
    }

    pub fn subscribe(&mut self, subscription: Arc<Subscription>) {
        let streaming = Recipient::Streaming(subscription.clone());
        if let Recipient::Waiting(sender) = std::mem::replace(&mut self.recipient, streaming) {
            let _ = sender.send(Notice::Subscribed(subscription));
        }
    }

    /// A stream has sent its headers, so it can take no answer and is aborted. That has no effect if its walk has ended.
    pub fn answer(self, answer: Answer) {
        match self.recipient {
            Recipient::Waiting(sender) => {
                let _ = sender.send(Notice::Answer(answer));
            }
            Recipient::Streaming(stream) => stream.abort(cause_of_abort(answer)),
        }
    }

    pub fn refuse(self, problem: Problem) {
        self.answer(Answer::Shared(FlightResult::Failure(problem)));
    }

    /// Has the waiter look for the list anew, in the cache and then on whichever slot has its key.
    pub fn send_back(self) {
        self.answer(Answer::Shared(FlightResult::Again));
    }
}

fn cause_of_abort(answer: Answer) -> Problem {
    match answer {
        Answer::Own(Err(problem)) | Answer::Shared(FlightResult::Failure(problem)) => problem,
        _ => Code::ListIncomplete.because("The list changed, and its walk had to begin again."),
    }
}

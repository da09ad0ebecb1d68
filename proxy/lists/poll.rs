//! `Prefer: respond-async`: a waiter that stays on its slot for as long as it is polled.
//!
//! The first poll starts a *polled read*: a plain GET in a task of its own. That poll and each later one waits a
//! moment for it, and gets its result or else a 202. A read that is no longer polled is given up, which pauses its walk.
//!
//! Each poll is a request of its own, so it must see every write that came before it. After a write, the polled read
//! therefore begins again. If that keeps happening, a poll waits for the list as a plain GET would. Later writes then
//! no longer concern it.

use super::render::ListForm;
use super::{Lists, read};
use crate::cache::key::header_hash;
use crate::cache::{CacheOutcome, CacheResponse, Read, conditions};
use crate::clock::{self, Moment, SECOND};
use crate::context::{Cost, Interest, Progress, RequestContext};
use crate::message::{Reply, fields, names, value};
use crate::problem::{Code, Problem};
use http::{HeaderMap, StatusCode, header};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio_util::sync::CancellationToken;

const PREFERENCE: &str = "respond-async";
const MAX_READS: usize = 1024;
/// How long a poll waits for the list before it says 202.
const WAIT: Duration = Duration::from_millis(700);
/// A read that is not polled for this long is given up, which pauses its walk.
const UNPOLLED: Duration = Duration::from_secs(30);
const LONGEST_RETRY: Duration = Duration::from_secs(5);
/// How often writes may make a polled read begin again before a poll waits for it.
const MAX_RESTARTS: u32 = 1;

/// The polled reads, by the list's key and the hash of the request's headers.
#[derive(Default)]
pub struct Polls(Mutex<HashMap<(String, u64), Arc<PolledRead>>>);

struct PolledRead {
    context: Arc<RequestContext>,
    /// The cache's generation when the read began.
    generation: u64,
    /// How often a write has made it begin again.
    restarts: u32,
    /// Cancelled when the result is there.
    finished: CancellationToken,
    state: Mutex<PollState>,
}

/// The result of a polled read, and when it came.
type PollResult = (Result<CacheResponse, Problem>, Moment);

struct PollState {
    last_poll: Moment,
    /// Keeps the read wanted. `None` once it has been given up.
    interest: Option<Interest>,
    result: Option<PollResult>,
    /// What polls have been charged so far.
    charged: Cost,
}

pub fn is_preferred(headers: &HeaderMap) -> bool {
    headers.contains_key(names::PREFER)
        && fields::members(headers, names::PREFER)
            .any(|member| member.eq_ignore_ascii_case(PREFERENCE))
}

/// Takes the preference out, so that the vendor does not get it.
pub fn take_preference(headers: &mut HeaderMap) -> bool {
    let is_preferred = is_preferred(headers);
    if is_preferred {
        fields::remove_members(headers, names::PREFER, |member| {
            member.eq_ignore_ascii_case(PREFERENCE)
        });
    }
    is_preferred
}

impl Polls {
    /// Gives up the reads that are no longer polled.
    pub fn tidy(&self) {
        let now = clock::now();
        self.0.lock().retain(|_, polled| {
            let mut state = polled.state.lock();
            if now >= state.last_poll + UNPOLLED {
                state.interest = None;
            }
            state.interest.is_some()
        });
    }

    pub async fn poll(
        &self,
        lists: &Arc<Lists>,
        poll: &Arc<Read>,
    ) -> Result<CacheResponse, Problem> {
        let id = poll.context.id();
        // Without the store, a later poll could not tell whether a write had come between.
        let Ok(generation) = lists.cache.writes.current().await else {
            tracing::debug!(id, "the store is out, so the poll waits for the list");
            return read::whole(lists, poll, ListForm::Whole).await;
        };
        let Some(polled) = self.find_or_begin(lists, poll, generation)? else {
            tracing::debug!(
                id,
                "writes keep outdating the polled read, so the poll waits for the list"
            );
            return read::whole(lists, poll, ListForm::Whole).await;
        };
        let _ = tokio::time::timeout(WAIT, polled.finished.cancelled()).await;
        let (result, finished) = match polled.collect(&poll.context) {
            // Another poll has given this read up for a newer one, which the next poll finds.
            Some((Err(problem), _)) if problem.code == Code::CallerGone => {
                return Ok(accepted(None));
            }
            None => return Ok(accepted(polled.context.progress())),
            Some(result) => result,
        };
        self.0
            .lock()
            .retain(|_, other| !Arc::ptr_eq(other, &polled));
        result.map(|response| as_asked(response, poll, clock::now().since(finished)))
    }

    /// `None` if this poll has to wait for the list itself.
    fn find_or_begin(
        &self,
        lists: &Arc<Lists>,
        poll: &Read,
        generation: u64,
    ) -> Result<Option<Arc<PolledRead>>, Problem> {
        let key = (poll.key.clone(), header_hash(&poll.call.headers));
        let mut reads = self.0.lock();
        let mut restarts = 0;
        if let Some(polled) = reads.get(&key).cloned() {
            let mut state = polled.state.lock();
            let was_collected = polled.finished.is_cancelled() && state.result.is_none();
            if !was_collected && lists.cache.is_valid(polled.generation, poll) {
                tracing::debug!(
                    id = poll.context.id(),
                    leader = polled.context.id(),
                    "the poll finds the read of an earlier poll"
                );
                return Ok(Some(polled.clone()));
            }
            state.interest = None;
            reads.remove(&key);
            if !was_collected {
                restarts = polled.restarts + 1;
            }
        }
        if restarts > MAX_RESTARTS {
            return Ok(None);
        }
        if reads.len() >= MAX_READS {
            let detail =
                "Too many lists are being read for `Prefer: respond-async`. Try again shortly.";
            return Err(Code::Overloaded.because(detail).retry_after(LONGEST_RETRY));
        }
        tracing::debug!(id = poll.context.id(), restarts, "the poll begins a read");
        let polled = PolledRead::spawn(lists, poll, generation, restarts);
        reads.insert(key, polled.clone());
        Ok(Some(polled))
    }
}

impl PolledRead {
    /// Starts the task, with a context of its own so that it outlives `poll`.
    fn spawn(lists: &Arc<Lists>, poll: &Read, generation: u64, restarts: u32) -> Arc<PolledRead> {
        let poller = &poll.context;
        let (context, interest) = RequestContext::begin(
            poller.caller.clone(),
            poller.priority(),
            None,
            poller.request_id.clone(),
        );
        let plain = Arc::new(Read {
            call: poll.unconditional(),
            gzip: false,
            context: context.clone(),
            ..poll.clone()
        });
        let state = PollState {
            last_poll: clock::now(),
            interest: Some(interest),
            result: None,
            charged: Cost::default(),
        };
        let polled = Arc::new(PolledRead {
            context,
            generation,
            restarts,
            finished: CancellationToken::new(),
            state: state.into(),
        });
        let (lists, own) = (lists.clone(), polled.clone());
        tokio::spawn(async move {
            let result = read::whole(&lists, &plain, ListForm::Whole).await;
            own.state.lock().result = Some((result, clock::now()));
            own.finished.cancel();
        });
        polled
    }

    /// Charges `poller` with the calls since the last poll, and takes the result if it is there.
    fn collect(&self, poller: &RequestContext) -> Option<PollResult> {
        let mut state = self.state.lock();
        let cost = self.context.cost();
        poller.charge(|own| own.add(cost.since(state.charged)));
        state.charged = cost;
        state.last_poll = clock::now();
        state.result.take()
    }
}

/// The 202 for a list that is not ready. It asks for the next poll after a quarter of a second for each call that is left.
fn accepted(progress: Option<Progress>) -> CacheResponse {
    let progress = progress.unwrap_or_default();
    let mut reply = Reply::json(StatusCode::ACCEPTED, &progress);
    let wait = SECOND / 4 * progress.calls_left.unwrap_or(0).min(100) as u32;
    let wait = wait.clamp(SECOND, LONGEST_RETRY);
    reply
        .headers
        .insert(header::RETRY_AFTER, wait.as_secs().into());
    reply
        .headers
        .insert("preference-applied", value(PREFERENCE));
    CacheResponse::new(reply.into(), CacheOutcome::Accepted)
}

/// Fits a result to the poll that collects it. It was made for a plain GET, and has aged by `waited` since.
fn as_asked(mut served: CacheResponse, poll: &Read, waited: Duration) -> CacheResponse {
    let response = &mut served.response;
    let own: HeaderMap = response.fields.iter().cloned().collect();
    let age = fields::number(&own, header::AGE).unwrap_or(0) + waited.as_secs();
    if age > 0 {
        response.set(header::AGE, age.into());
    }
    let wanted = conditions::wanted(&poll.call.headers, response.status, &own, None);
    if wanted == conditions::Wanted::NotModified {
        response.status = StatusCode::NOT_MODIFIED;
    }
    served
}

//! `Prefer: respond-async`: a waiter that stays on its slot for as long as it is polled.
//!
//! Each poll is a read of its own, so it gets nothing that a write has outdated, and the walk begins
//! again. If that keeps happening, a poll waits for the list as a plain GET would. Later writes then
//! no longer concern it.

use super::Lists;
use super::render::Form;
use crate::cache::key::header_hash;
use crate::cache::{CacheResponse, Outcome, Read, conditions};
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

/// By the list's key and the hash of the request's headers.
#[derive(Default)]
pub struct Polls(Mutex<HashMap<(String, u64), Arc<PolledRead>>>);

struct PolledRead {
    context: Arc<RequestContext>,
    generation: u64,
    restarts: u32,
    /// Cancelled when the result is there.
    finished: CancellationToken,
    state: Mutex<PollState>,
}

struct PollState {
    polled: Moment,
    interest: Option<Interest>,
    result: Option<(Result<CacheResponse, Problem>, Moment)>,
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
    pub fn tidy(&self) {
        let now = clock::now();
        self.0.lock().retain(|_, read| {
            let state = &mut *read.state.lock();
            state.interest.take_if(|_| now >= state.polled + UNPOLLED);
            state.interest.is_some()
        });
    }

    pub async fn poll(
        &self,
        lists: &Arc<Lists>,
        poll: &Arc<Read>,
    ) -> Result<CacheResponse, Problem> {
        let key = (poll.key.clone(), header_hash(&poll.call.headers));
        // Without the store, a later poll could not tell whether a write had come between.
        let Ok(generation) = lists.cache.writes.current().await else {
            return lists.read_whole(poll, &Form::Whole).await;
        };
        let Some(read) = self.find_or_begin(key, lists, poll, generation)? else {
            return lists.read_whole(poll, &Form::Whole).await;
        };
        let _ = tokio::time::timeout(WAIT, read.finished.cancelled()).await;
        let result = {
            let state = &mut *read.state.lock();
            let cost = read.context.cost();
            poll.context
                .charge(|own| own.add(cost.since(state.charged)));
            state.charged = cost;
            state.polled = clock::now();
            state.result.take()
        };
        let (result, finished) = match result {
            // Another poll has given this read up for a newer one, which the next poll finds.
            Some((Err(problem), _)) if problem.code == Code::CallerGone => {
                return Ok(accepted(None));
            }
            None => return Ok(accepted(read.context.progress())),
            Some(result) => result,
        };
        self.0.lock().retain(|_, other| !Arc::ptr_eq(other, &read));
        result.map(|response| as_asked(response, poll, clock::now().since(finished)))
    }

    /// `None` if this poll has to wait for the list itself.
    fn find_or_begin(
        &self,
        key: (String, u64),
        lists: &Arc<Lists>,
        poll: &Read,
        generation: u64,
    ) -> Result<Option<Arc<PolledRead>>, Problem> {
        let mut reads = self.0.lock();
        let mut restarts = 0;
        if let Some(read) = reads.get(&key).cloned() {
            let mut state = read.state.lock();
            let is_spent = read.finished.is_cancelled() && state.result.is_none();
            if !is_spent && lists.cache.is_valid(read.generation, poll) {
                return Ok(Some(read.clone()));
            }
            state.interest = None;
            reads.remove(&key);
            restarts = if is_spent { 0 } else { read.restarts + 1 };
        }
        if restarts > MAX_RESTARTS {
            return Ok(None);
        }
        if reads.len() >= MAX_READS {
            let detail =
                "Too many lists are being read for `Prefer: respond-async`. Try again shortly.";
            return Err(Code::Overloaded.because(detail).retry_after(LONGEST_RETRY));
        }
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
            polled: clock::now(),
            interest: Some(interest),
            result: None,
            charged: Cost::default(),
        };
        let read = Arc::new(PolledRead {
            context,
            generation,
            restarts,
            finished: CancellationToken::new(),
            state: state.into(),
        });
        reads.insert(key, read.clone());
        let (lists, own) = (lists.clone(), read.clone());
        tokio::spawn(async move {
            let result = lists.read_whole(&plain, &Form::Whole).await;
            own.state.lock().result = Some((result, clock::now()));
            own.finished.cancel();
        });
        Ok(Some(read))
    }
}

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
    CacheResponse::new(reply.into(), Outcome::Accepted)
}

/// The result was made for a plain GET, and has waited for `waited`.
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

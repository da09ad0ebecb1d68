//! `Prefer: respond-async`: a read that goes on in the background for as long as it is polled.

use super::key::likeness;
use super::{Cache, CacheResponse, Outcome, Request, conditions};
use crate::clock::{self, Moment, SECOND};
use crate::context::{Cost, Interest, Progress, RequestContext};
use crate::message::{Reply, fields, names, value};
use crate::problem::{Code, Problem};
use http::{HeaderMap, Method, StatusCode, header};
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

/// By the list's key and the likeness of the request.
#[derive(Default)]
pub struct PolledReads(Mutex<HashMap<(String, u64), Arc<PolledRead>>>);

struct PolledRead {
    context: Arc<RequestContext>,
    generation: u64,
    /// Cancelled when the result is there.
    finished: CancellationToken,
    state: Mutex<State>,
}

struct State {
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

impl PolledReads {
    pub fn tidy(&self) {
        let now = clock::now();
        self.0.lock().retain(|_, read| {
            let state = &mut *read.state.lock();
            if now >= state.polled + UNPOLLED {
                state.interest = None;
            }
            state.interest.is_some()
        });
    }
}

impl Cache {
    pub(super) async fn poll(
        self: &Arc<Self>,
        request: &Request,
        poller: &RequestContext,
    ) -> Result<CacheResponse, Problem> {
        let key = (
            self.key_of(&request.call, request.shape),
            likeness(&request.call.headers),
        );
        let generation = self.writes.current().await.map_err(|outage| outage.error)?;
        let read = self.find_or_begin(&key, request, poller, generation)?;
        let _ = tokio::time::timeout(WAIT, read.finished.cancelled()).await;
        let result = {
            let state = &mut *read.state.lock();
            let cost = read.context.cost();
            poller.charge(|own| own.add(cost.since(state.charged)));
            state.charged = cost;
            state.polled = clock::now();
            state.result.take()
        };
        // Another poll has given this read up for a newer one, which the next poll finds.
        let was_given_up =
            matches!(&result, Some((Err(problem), _)) if problem.code == Code::CallerGone);
        let result = if was_given_up { None } else { result };
        let Some((result, finished)) = result else {
            let leader = self.flights.leader(&key.0);
            let progress = read.context.progress().or_else(|| leader?.progress());
            return Ok(accepted(progress.unwrap_or_default()));
        };
        self.polled
            .0
            .lock()
            .retain(|_, other| !Arc::ptr_eq(other, &read));
        result.map(|response| as_asked(response, request, clock::now().since(finished)))
    }

    /// A poll is a read like any other, so it gets nothing that a write has outdated.
    fn find_or_begin(
        self: &Arc<Self>,
        key: &(String, u64),
        request: &Request,
        poller: &RequestContext,
        generation: u64,
    ) -> Result<Arc<PolledRead>, Problem> {
        let mut reads = self.polled.0.lock();
        if let Some(read) = reads.remove(key) {
            let mut state = read.state.lock();
            let is_spent = read.finished.is_cancelled() && state.result.is_none();
            if !is_spent && self.writes.is_valid(read.generation, request.path.as_str()) {
                reads.insert(key.clone(), read.clone());
                return Ok(read.clone());
            }
            state.interest = None;
        }
        if reads.len() >= MAX_READS {
            let detail =
                "Too many lists are being read for `Prefer: respond-async`. Try again shortly.";
            return Err(Code::Overloaded.because(detail).retry_after(LONGEST_RETRY));
        }
        let (context, interest) = RequestContext::begin(
            poller.caller.clone(),
            poller.priority(),
            None,
            poller.request_id.clone(),
        );
        let state = State {
            polled: clock::now(),
            interest: Some(interest),
            result: None,
            charged: Cost::default(),
        };
        let read = Arc::new(PolledRead {
            context,
            generation,
            finished: CancellationToken::new(),
            state: state.into(),
        });
        reads.insert(key.clone(), read.clone());
        let mut request = Request {
            gzip: false,
            ..request.clone()
        };
        request.call.method = Method::GET;
        conditions::remove(&mut request.call.headers);
        let cache = self.clone();
        let own = read.clone();
        tokio::spawn(async move {
            let result = cache.read_or_pass(&mut request, &own.context).await;
            own.state.lock().result = Some((result, clock::now()));
            own.finished.cancel();
        });
        Ok(read)
    }
}

fn accepted(progress: Progress) -> CacheResponse {
    let mut reply = Reply::json(StatusCode::ACCEPTED, &progress);
    let wait = (SECOND / 4 * progress.calls_left.unwrap_or(0).min(100) as u32)
        .clamp(SECOND, LONGEST_RETRY);
    reply
        .headers
        .insert(header::RETRY_AFTER, wait.as_secs().into());
    reply
        .headers
        .insert("preference-applied", value(PREFERENCE));
    CacheResponse::new(reply.into(), Outcome::Accepted)
}

/// The result was made for a plain GET, and has waited for `waited`.
fn as_asked(
    CacheResponse {
        mut response,
        outcome,
    }: CacheResponse,
    request: &Request,
    waited: Duration,
) -> CacheResponse {
    let own: HeaderMap = response.fields.iter().cloned().collect();
    let age = fields::number(&own, header::AGE).unwrap_or(0) + waited.as_secs();
    if age > 0 {
        response.set(header::AGE, age.into());
    }
    if conditions::wanted(&request.call.headers, response.status, &own, None)
        == conditions::Wanted::NotModified
    {
        response.status = StatusCode::NOT_MODIFIED;
    }
    CacheResponse { response, outcome }
}

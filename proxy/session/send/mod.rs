//! One call, with the retries and replays that are safe.
//!
//! Any call is sent again after a 429, and after a refusal that another token may cure. In both
//! cases the vendor certainly did not carry the call out. Only a read is also retried after a
//! broken connection or a server error.
//!
//! A call with a user's token is never replayed with the application's token, and its reply is no
//! evidence about the application's token.
//!
//! ```text
//! attempt    one try: the turn in the queue, the token, and the reply
//! refusal    what follows a 401: a probe, a login, or neither
//! control    finds out whether a read needs a token at all
//! password   calls with Basic, each of which could help to lock the account
//! ```

pub mod attempt;
mod control;
mod password;
mod refusal;

use crate::budget::{QueuePlace, wait_in};
use crate::clock::{self, Moment};
use crate::message::{Call, Reply, challenge, fields, value};
use crate::problem::{Code, Problem};
use crate::session::channel::signs;
use crate::session::token::evidence::TokenRefusal;
use crate::session::token::value::Token;
use crate::transport::Failure;
use attempt::{Authorizer, FirstRefusal, ReadAhead, Sent, Tries};
use http::{HeaderMap, StatusCode, header};
use refusal::{Refusals, Remedy};
use std::sync::Arc;
use std::time::Duration;

/// How often a call queues again after a 429.
const MAX_THROTTLED: u32 = 5;
/// The pause before the first retry. It doubles with each further retry.
const FIRST_RETRY: Duration = Duration::from_millis(100);
/// A server error with a longer `Retry-After` than this is passed on, and not waited for.
const LONGEST_RETRY: Duration = Duration::from_secs(5);
/// A token that is refused within this time of its login shows that a permission is missing.
const NEW_TOKEN: Duration = Duration::from_secs(60);

pub struct Sender {
    pub authorizer: Authorizer,
    /// Further tries of a read after a reset or a server error.
    pub retries: u32,
}

impl Sender {
    pub async fn send<'a>(
        &'a self,
        call: &Call,
        mut place: QueuePlace<'a>,
        ahead: ReadAhead<'_>,
    ) -> Result<Reply, Problem> {
        let plan = &self.authorizer.plan;
        let mut tries = Tries::for_call(call, plan)?;
        let mut last_server_error = None;
        loop {
            let attempt = self.authorizer.attempt(call, &mut place, &mut tries, ahead);
            let Sent { outcome, token, at } = match attempt.await {
                Ok(sent) => sent,
                // If the budget has no room for a retry, the vendor's own error says more.
                Err(problem) if problem.code == Code::BudgetExhausted => {
                    return last_server_error.ok_or(problem);
                }
                Err(problem) => return Err(problem),
            };
            let session_token = if call.user.is_some() { None } else { token };
            let is_refused = outcome
                .as_ref()
                .is_ok_and(|reply| signs::refuses_token(&plan.auth, reply));
            let is_throttled = outcome
                .as_ref()
                .is_ok_and(|reply| reply.status == StatusCode::TOO_MANY_REQUESTS);
            let may_be_carried_out = !is_refused && !is_throttled;
            if call.is_write() && may_be_carried_out {
                place.context.charge(|cost| cost.wrote = true);
            }

            let reply = match outcome {
                Ok(reply) => reply,
                Err(failure) => {
                    if let Some(pause) =
                        self.pause_after_failure(failure, call, &place, &mut tries)?
                    {
                        wait_for_retry(pause, &place, &mut tries).await;
                    }
                    continue;
                }
            };
            if is_throttled && tries.throttled < MAX_THROTTLED {
                tracing::debug!(
                    id = place.context.id(),
                    "after a 429, the call queues again"
                );
                tries.throttled += 1;
                continue;
            }
            if is_refused {
                let answering =
                    self.answer_refusal(call, reply, session_token, at, &mut place, &mut tries);
                match Box::pin(answering).await? {
                    Some(reply) => return Ok(reply),
                    None => continue,
                }
            }
            if self.may_retry(call, &tries) && is_transient_error(&reply) {
                let Some(pause) = pause_after_error(&reply, &place, &tries) else {
                    return Ok(reply);
                };
                last_server_error = Some(reply);
                wait_for_retry(pause, &place, &mut tries).await;
                continue;
            }

            if let Some(token) = session_token {
                Refusals::of(&self.authorizer).note_accepted(call, &reply, &token, at, &tries);
            }
            if is_from_web_server(&reply, &self.authorizer.api.headers) {
                return Ok(unstorable(reply));
            }
            return Ok(reply);
        }
    }

    fn may_retry(&self, call: &Call, tries: &Tries) -> bool {
        !call.is_write() && tries.retries < self.retries
    }

    /// How long to wait before a call that got no reply is retried. `None` means that it goes again
    /// at once, which does not count as a retry. Fails if the call may not be sent again.
    fn pause_after_failure(
        &self,
        failure: Failure,
        call: &Call,
        place: &QueuePlace<'_>,
        tries: &mut Tries,
    ) -> Result<Option<Duration>, Problem> {
        match failure {
            Failure::Broken { stale: true, .. } if !call.is_write() && !tries.avoid_pool => {
                tracing::debug!(
                    id = place.context.id(),
                    "a pooled connection was dead, so a new one is tried"
                );
                tries.avoid_pool = true;
                Ok(None)
            }
            Failure::Broken { .. } if self.may_retry(call, tries) => Ok(Some(backoff(tries))),
            failure => Err(failure.problem(call.is_write())),
        }
    }

    /// The reply to pass on for a call that was refused, or `None` if the call is to be replayed.
    /// The call was `sent` with `session_token`, or else with a user's token or with none.
    async fn answer_refusal<'a>(
        &'a self,
        call: &Call,
        mut reply: Reply,
        session_token: Option<Arc<Token>>,
        sent: Moment,
        place: &mut QueuePlace<'a>,
        tries: &mut Tries,
    ) -> Result<Option<Reply>, Problem> {
        let is_permission = signs::denies_permission(&self.authorizer.plan.auth, &reply);
        let Some(token) = session_token else {
            if call.user.is_some() && !is_permission {
                name_dead_token(&mut reply);
            }
            return Ok(Some(unstorable(reply)));
        };
        let answered = clock::now();
        let first = tries.first_refusal.get_or_insert_with(|| FirstRefusal {
            token: token.clone(),
            sent,
            answered,
        });
        let mut refusal = TokenRefusal::of(call, answered);
        // A replay that was held up for long gave its token time to die. Only the first replay is
        // doubted for that, since under a slow budget every replay is held up.
        let token_age = token.grant.life.asked.map(|asked| sent.since(asked));
        let may_have_died = tries.refusals == 1 && token_age > Some(NEW_TOKEN);
        refusal.is_fresh = first.is_answered_by(&token) && !may_have_died;
        refusal.is_permission = is_permission;
        let refusals = Refusals::of(&self.authorizer);
        match refusals.remedy(refusal, &token, place, tries).await? {
            Remedy::PassOn => {
                tracing::debug!(
                    id = place.context.id(),
                    "the refusal is passed on, as a new token would not cure it"
                );
                Ok(Some(unstorable(reply)))
            }
            Remedy::Replay => {
                tracing::debug!(
                    id = place.context.id(),
                    "the token was refused, so the call is sent again"
                );
                Ok(None)
            }
        }
    }
}

fn backoff(tries: &Tries) -> Duration {
    FIRST_RETRY * (1 << tries.retries.min(5))
}

/// How long to wait before a read that got a server error is retried. `None` if the vendor's
/// `Retry-After` asks for longer than the call can wait.
fn pause_after_error(reply: &Reply, place: &QueuePlace<'_>, tries: &Tries) -> Option<Duration> {
    let backoff = backoff(tries);
    let asked = wait_in(&reply.headers, "retry-after", clock::wall()).unwrap_or_default();
    if asked <= backoff {
        return Some(backoff);
    }
    if asked > place.patience().min(LONGEST_RETRY) {
        tracing::debug!(
            id = place.context.id(),
            ?asked,
            "the vendor asks for too long a pause, so its error is passed on"
        );
        return None;
    }
    Some(asked)
}

/// Sleeps for `pause` and up to half as long again, so that calls which failed together spread out.
async fn wait_for_retry(pause: Duration, place: &QueuePlace<'_>, tries: &mut Tries) {
    tracing::debug!(
        id = place.context.id(),
        ?pause,
        "the read failed, and is tried again"
    );
    tries.retries += 1;
    tokio::time::sleep(pause.mul_f64(1.0 + fastrand::f64() / 2.0)).await;
}

/// OAuth libraries refresh a user's token when the challenge says `invalid_token` (RFC 6750, section 3.1).
fn name_dead_token(reply: &mut Reply) {
    let names_error = fields::members(&reply.headers, header::WWW_AUTHENTICATE)
        .any(|part| part.contains("error="));
    if reply.status == StatusCode::UNAUTHORIZED && !names_error {
        reply
            .headers
            .insert(header::WWW_AUTHENTICATE, challenge(Some("invalid_token")));
    }
}

/// Whether a retry may succeed. An error whose body still streams is not retried.
fn is_transient_error(reply: &Reply) -> bool {
    matches!(reply.status.as_u16(), 500 | 502 | 503 | 504) && reply.body.bytes().is_some()
}

/// Whether this is an error page in HTML, from an API that the upstream's `headers` always ask for
/// JSON. The web server in front of the API sends such a page while the API is off, so the page
/// says nothing of what was asked for.
fn is_from_web_server(reply: &Reply, configured: &HeaderMap) -> bool {
    reply.status.is_client_error()
        && fields::accepts(&reply.headers, header::CONTENT_TYPE, "text/html")
        && fields::accepts(configured, header::ACCEPT, "application/json")
}

/// Marks a reply so that no cache stores it. A 401 is never stored anyway, but a reply that
/// `auth.expired` describes may look like any answer. `Vary: *` keeps it even out of a cache that
/// ignores `no-store` (RFC 9111, section 4.1).
fn unstorable(mut reply: Reply) -> Reply {
    if reply.status != StatusCode::UNAUTHORIZED {
        reply
            .headers
            .insert(header::CACHE_CONTROL, value("no-store"));
        reply.headers.insert(header::VARY, value("*"));
    }
    reply
}

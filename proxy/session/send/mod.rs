//! One call, with the replays that are safe.
//!
//! A write is sent again only after a refused token or a 429, when the vendor certainly did not carry it out.

pub mod attempt;
mod control;
mod password;
mod refusal;

use crate::budget::{QueuePlace, wait_in};
use crate::clock;
use crate::message::{Call, Reply, challenge, fields, value};
use crate::problem::{Code, Problem};
use crate::session::channel::signs;
use crate::session::token::evidence::Refusal;
use crate::session::token::value::Token;
use crate::transport::Failure;
use attempt::{Authorizer, FirstRefusal, ReadAhead, Sent, Tries};
use http::{HeaderMap, StatusCode, header};
use refusal::{Refusals, Remedy};
use std::sync::Arc;
use std::time::Duration;

const MAX_THROTTLED: u32 = 5;
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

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
        let refusals = Refusals::of(&self.authorizer);
        let write = call.is_write();
        let mut tries = Tries::default();
        if let Some(user) = &call.user {
            let token = Token::of_user(user, plan).ok_or_else(|| {
                Code::Unauthenticated.because("No header can hold this user's token.")
            })?;
            tries.other = Some(Arc::new(token));
        }
        let mut server_error = None;
        loop {
            let sent = self
                .authorizer
                .attempt(call, &mut place, &mut tries, ahead)
                .await;
            let Sent { outcome, token, at } = match sent {
                Ok(sent) => sent,
                Err(problem) => {
                    return server_error
                        .filter(|_| problem.code == Code::BudgetExhausted)
                        .ok_or(problem);
                }
            };
            // What becomes of a user's token says nothing of the application's, which must never stand in for it.
            let token = token.filter(|_| call.user.is_none());
            let reply = outcome.as_ref().ok();
            let is_refused = reply.is_some_and(|reply| signs::refuses_token(&plan.auth, reply));
            let is_throttled = reply.is_some_and(|reply| reply.status.as_u16() == 429);
            if write && !is_refused && !is_throttled {
                place.context.charge(|cost| cost.wrote = true);
            }
            let may_retry = !write && tries.retries < self.retries;
            let backoff = FIRST_RETRY * (1 << tries.retries.min(5));
            let pause = match outcome {
                Err(Failure::Broken { stale: true, .. }) if !write && !tries.avoid_pool => {
                    tracing::debug!(
                        id = place.context.id(),
                        "a pooled connection was dead, so a new one is tried"
                    );
                    tries.avoid_pool = true;
                    continue;
                }
                Err(Failure::Broken { .. }) if may_retry => backoff,
                Err(failure) => return Err(failure.problem(write)),
                Ok(_) if is_throttled && tries.throttled < MAX_THROTTLED => {
                    tracing::debug!(
                        id = place.context.id(),
                        "after a 429, the call queues again"
                    );
                    tries.throttled += 1;
                    continue;
                }
                Ok(mut reply) if is_refused => {
                    let is_permission = signs::denies_permission(&plan.auth, &reply);
                    let Some(token) = token else {
                        if call.user.is_some() && !is_permission {
                            name_dead_token(&mut reply);
                        }
                        return Ok(unstorable(reply));
                    };
                    let answered = clock::now();
                    let first = tries.first_refusal.get_or_insert_with(|| FirstRefusal {
                        token: token.clone(),
                        sent: at,
                        answered,
                    });
                    let mut refusal = Refusal::of(call, answered);
                    refusal.is_fresh = first.is_answered_by(&token);
                    refusal.is_permission = is_permission;
                    match Box::pin(refusals.remedy(refusal, &token, &mut place, &mut tries)).await?
                    {
                        Remedy::PassOn => {
                            tracing::debug!(
                                id = place.context.id(),
                                "the refusal is passed on, as a new token would not cure it"
                            );
                            return Ok(unstorable(reply));
                        }
                        Remedy::Replay => {
                            tracing::debug!(
                                id = place.context.id(),
                                "the token was refused, so the call is sent again"
                            );
                            continue;
                        }
                    }
                }
                Ok(reply) if may_retry && is_passing_error(&reply) => {
                    let pause = wait_in(&reply.headers, "retry-after", clock::wall())
                        .map_or(backoff, |wait| wait.max(backoff));
                    if pause > backoff && pause > place.patience().min(LONGEST_RETRY) {
                        return Ok(reply);
                    }
                    server_error = Some(reply);
                    pause
                }
                Ok(reply) => {
                    if let Some(token) = token {
                        refusals.note_accepted(call, &reply, &token, at, &tries);
                    }
                    if is_from_web_server(&reply, &self.authorizer.api.headers) {
                        return Ok(unstorable(reply));
                    }
                    return Ok(reply);
                }
            };
            tracing::debug!(
                id = place.context.id(),
                ?pause,
                "the read failed, and is tried again"
            );
            tries.retries += 1;
            tokio::time::sleep(pause.mul_f64(1.0 + fastrand::f64() / 2.0)).await;
        }
    }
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

fn is_passing_error(reply: &Reply) -> bool {
    matches!(reply.status.as_u16(), 500 | 502 | 503 | 504) && reply.body.bytes().is_some()
}

/// An error page in HTML, from an API that the upstream's `headers` always ask for JSON. The web server in
/// front of the API sends it while the API is off, so it says nothing of what was asked for.
fn is_from_web_server(reply: &Reply, configured: &HeaderMap) -> bool {
    reply.status.is_client_error()
        && fields::accepts(&reply.headers, header::CONTENT_TYPE, "text/html")
        && fields::accepts(configured, header::ACCEPT, "application/json")
}

/// A reply that `auth.expired` describes may look like any answer. `Vary: *` keeps it even out of a
/// cache that ignores `no-store` (RFC 9111, section 4.1).
fn unstorable(mut reply: Reply) -> Reply {
    if reply.status != StatusCode::UNAUTHORIZED {
        reply
            .headers
            .insert(header::CACHE_CONTROL, value("no-store"));
        reply.headers.insert(header::VARY, value("*"));
    }
    reply
}

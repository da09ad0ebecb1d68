//! One call, with the replays that are safe.
//!
//! A write is sent again only after a 401 or a 429, when the vendor certainly did not carry it out.

use super::Session;
use super::denials::{Denial, Verdict};
use super::token::Token;
use crate::budget::{QueuePlace, wait_in};
use crate::clock;
use crate::config::AuthKind;
use crate::message::{Call, Purpose, Reply};
use crate::problem::{Code, Problem};
use crate::transport::Failure;
use http::{HeaderMap, StatusCode};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const MAX_THROTTLED: u32 = 5;
/// Replays after a 401: one, and more only if the token was replaced under the replay.
const MAX_UNAUTHORIZED: u32 = 3;
/// Turns given back because the token lapsed while the call queued.
const MAX_LAPSES: u32 = 20;
/// 401s in a row after which a password that goes with every call is taken as wrong.
const MAX_BASIC_STRIKES: u32 = 3;
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

/// How many bytes of a reply to read before returning it. One that is cut short within them is retried.
pub type ReadAhead<'a> = &'a (dyn Fn(StatusCode, &HeaderMap) -> usize + Sync);

#[derive(Default)]
struct Tries {
    sent: u32,
    throttled: u32,
    unauthorized: u32,
    retries: u32,
    /// A pooled connection died, and the others may be dead too.
    avoid_pool: bool,
    /// Where there is no login: the other secret, being tried.
    other: Option<Arc<Token>>,
}

type Attempt = (Result<Reply, Failure>, Option<Arc<Token>>);

impl Session {
    pub async fn send<'a>(
        self: &'a Arc<Self>,
        call: &Call,
        mut place: QueuePlace<'a>,
        ahead: ReadAhead<'_>,
    ) -> Result<Reply, Problem> {
        let write = call.is_write();
        let mut tries = Tries::default();
        let mut server_error = None;
        loop {
            let (outcome, token) = match self.attempt(call, &mut place, &mut tries, ahead).await {
                Ok(attempt) => attempt,
                Err(problem) => {
                    return server_error
                        .filter(|_| problem.code == Code::BudgetExhausted)
                        .ok_or(problem);
                }
            };
            if write
                && !outcome
                    .as_ref()
                    .is_ok_and(|reply| matches!(reply.status.as_u16(), 401 | 429))
            {
                place.context.charge(|cost| cost.wrote = true);
            }
            let may_retry = !write && tries.retries < self.retries;
            let backoff = FIRST_RETRY * (1 << tries.retries.min(5));
            let pause = match outcome {
                Err(Failure::Broken { stale: true, .. }) if !write && !tries.avoid_pool => {
                    tries.avoid_pool = true;
                    continue;
                }
                Err(Failure::Broken { .. }) if may_retry => backoff,
                Err(failure) => return Err(failure.problem(write)),
                Ok(reply) => match (reply.status.as_u16(), token) {
                    (429, _) if tries.throttled < MAX_THROTTLED => {
                        tries.throttled += 1;
                        continue;
                    }
                    (401, Some(token)) => {
                        match Box::pin(
                            self.replays_401(call, reply, &token, &mut place, &mut tries),
                        )
                        .await
                        {
                            Some(reply) => return Ok(reply),
                            None => continue,
                        }
                    }
                    (500 | 502 | 503 | 504, _) if may_retry && reply.body.bytes().is_some() => {
                        let pause = wait_in(&reply.headers, "retry-after", clock::wall())
                            .map_or(backoff, |wait| wait.max(backoff));
                        if pause > backoff && pause > place.patience().min(LONGEST_RETRY) {
                            return Ok(reply);
                        }
                        server_error = Some(reply);
                        pause
                    }
                    (_, Some(token)) => {
                        self.note_accepted(call, &reply, &token);
                        return Ok(reply);
                    }
                    _ => return Ok(reply),
                },
            };
            tries.retries += 1;
            tokio::time::sleep(pause.mul_f64(1.0 + fastrand::f64() / 2.0)).await;
        }
    }

    /// The token is picked up last, on an open connection, so that it cannot expire in the queue.
    async fn attempt<'a>(
        self: &'a Arc<Self>,
        call: &Call,
        place: &mut QueuePlace<'a>,
        tries: &mut Tries,
        ahead: ReadAhead<'_>,
    ) -> Result<Attempt, Problem> {
        let anonymous = self.plan.kind == AuthKind::None;
        for _ in 0..MAX_LAPSES {
            if !anonymous {
                self.ready(place).await?;
            }
            let ready = self
                .dispatcher
                .enter(call, place, !tries.avoid_pool)
                .await?;
            let token = if anonymous {
                None
            } else {
                tries.other.clone().or_else(|| self.token())
            };
            if token.is_none() && !anonymous {
                ready.leave();
                continue;
            }
            let lines = self.lines_for(call, place.context, token.as_deref());
            tries.sent += 1;
            let purpose = if tries.sent > 1 {
                Purpose::Replay
            } else {
                call.purpose
            };
            let outcome = match ready.send(call, lines, purpose, self.timeout).await {
                Ok(incoming) => {
                    let limit = ahead(incoming.status, &incoming.headers);
                    let mask = token
                        .as_ref()
                        .map(|token| &token.mask)
                        .or(self.header_mask.as_ref())
                        .cloned();
                    self.receive(incoming, limit, mask, call.is_write()).await
                }
                Err(failure) => Err(failure),
            };
            return Ok((outcome, token));
        }
        Err(Code::LoginFailed.because(
            "Each token expired before this call's turn came. The vendor's tokens live too briefly for its budget.",
        ))
    }

    /// Gives the 401 back if it is to be passed on. Otherwise the call is to be sent again.
    async fn replays_401<'a>(
        self: &'a Arc<Self>,
        call: &Call,
        mut reply: Reply,
        token: &Token,
        place: &mut QueuePlace<'a>,
        tries: &mut Tries,
    ) -> Option<Reply> {
        // A probe must not wait for the permit that an unread body would hold.
        if reply.body.bytes().is_none() {
            reply = Reply::empty(reply.status);
        }
        tries.unauthorized += 1;
        if !self.plan.logs_in() {
            let other = self
                .fixed
                .iter()
                .find(|other| other.grant.serial != token.grant.serial);
            tries.other = other.filter(|_| tries.unauthorized == 1).cloned();
            if tries.other.is_none() && self.plan.kind == AuthKind::Basic {
                self.strike(place).await;
            }
            return tries.other.is_none().then_some(reply);
        }
        if !self.is_current(token) {
            return (tries.unauthorized > MAX_UNAUTHORIZED).then_some(reply);
        }
        let denial = Denial::of(call, &reply);
        let verdict = (tries.unauthorized == 1)
            .then(|| self.state.inner.lock().denials.judge(denial, clock::now()));
        let dead = match verdict {
            Some(Verdict::PassOn) => return Some(reply),
            Some(Verdict::LogIn) => true,
            // If the token was replaced meanwhile, the probe went with the new one and says nothing of this.
            Some(Verdict::Probe(witness)) => {
                !self.probe(&witness, place).await || !self.is_current(token)
            }
            None => false,
        };
        if dead {
            token.doubted.store(true, Relaxed);
        } else {
            self.state
                .inner
                .lock()
                .denials
                .note_denied(denial, clock::now());
        }
        (!dead).then_some(reply)
    }

    fn is_current(&self, token: &Token) -> bool {
        self.token()
            .is_some_and(|current| current.grant.serial == token.grant.serial)
    }

    /// Whether a read that worked before still does.
    async fn probe<'a>(self: &'a Arc<Self>, witness: &Call, place: &mut QueuePlace<'a>) -> bool {
        let attempt = self
            .attempt(witness, place, &mut Tries::default(), &|_, _| 0)
            .await;
        let alive =
            matches!(attempt, Ok((Ok(reply), _)) if reply.status != StatusCode::UNAUTHORIZED);
        if !alive {
            self.state.inner.lock().denials.note_witness_refused();
        }
        alive
    }

    async fn strike<'a>(self: &'a Arc<Self>, place: &mut QueuePlace<'a>) {
        if self.state.strikes.fetch_add(1, Relaxed) + 1 < MAX_BASIC_STRIKES {
            return;
        }
        let witness = self.state.inner.lock().denials.witness();
        if let Some(witness) = witness
            && self.probe(&witness, place).await
        {
            self.state.strikes.store(0, Relaxed);
        } else if self
            .state
            .inner
            .lock()
            .failure(&self.plan, clock::now())
            .is_none()
        {
            self.meters.logged_in("refused");
            self.note_failure(
                format!(
                    "The vendor keeps refusing the credentials (401). Check `auth.{}`.",
                    self.plan.secret_name
                ),
                true,
            );
        }
    }

    fn note_accepted(&self, call: &Call, reply: &Reply, token: &Token) {
        let mut inner = self.state.inner.lock();
        let now = clock::now();
        if !self.plan.logs_in() {
            self.state.strikes.store(0, Relaxed);
            inner.failure = None;
            if inner.secret(&self.plan) as u64 != token.grant.serial {
                inner.preferred =
                    Some((self.plan.fingerprint.clone(), token.grant.serial as usize));
            }
        }
        inner.denials.note_accepted(call, reply, now);
    }
}

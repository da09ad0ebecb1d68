//! One try at a call: its turn in the queue, its token, and the reply.

use super::control::ControlCalls;
use super::password::{Password, PasswordNotes};
use crate::budget::{QueuePlace, ReadyCall};
use crate::clock::{self, Moment};
use crate::config::AuthKind;
use crate::context::RequestContext;
use crate::message::{Call, Purpose, Reply};
use crate::problem::{Code, Problem};
use crate::session::channel::margin::Widened;
use crate::session::channel::mask::Mask;
use crate::session::channel::receive::SMALL;
use crate::session::channel::{VendorChannel, signs};
use crate::session::plan::AuthPlan;
use crate::session::token::TokenSource;
use crate::session::token::value::Token;
use crate::transport::{Failure, Incoming};
use http::{HeaderMap, StatusCode};
use std::sync::Arc;
use std::time::Duration;

/// How often a call gives its turn back because the token expired while the call queued.
const MAX_LAPSES: u32 = 20;

/// How many bytes of a reply to read before returning it. A read whose reply is cut short within
/// those bytes is retried.
pub type ReadAhead<'a> = &'a (dyn Fn(StatusCode, &HeaderMap) -> usize + Sync);

/// What has happened to a call so far.
#[derive(Default)]
pub struct Tries {
    pub sent: u32,
    /// How often the call has queued again after a 429.
    pub throttled: u32,
    pub refusals: u32,
    pub first_refusal: Option<FirstRefusal>,
    /// Retries after a broken connection or a server error.
    pub retries: u32,
    /// A pooled connection died, and the others may be dead too.
    pub avoid_pool: bool,
    /// Sent in place of the session's token: a user's, or where there is no login, the other secret.
    pub own_token: Option<Arc<Token>>,
}

impl Tries {
    pub fn for_call(call: &Call, plan: &AuthPlan) -> Result<Tries, Problem> {
        let mut tries = Tries::default();
        if let Some(user) = &call.user {
            let token = Token::of_user(user, plan).ok_or_else(|| {
                Code::Unauthenticated.because("No header can hold this user's token.")
            })?;
            tries.own_token = Some(Arc::new(token));
        }
        Ok(tries)
    }
}

/// The token that a call was first refused with, and when.
pub struct FirstRefusal {
    pub token: Arc<Token>,
    pub sent: Moment,
    pub answered: Moment,
}

impl FirstRefusal {
    /// Whether `token` was asked for late enough to be the cure, if the refused token was the cause.
    /// A login that was under way already may bring a token that died with the refused one, or that very token.
    pub fn is_answered_by(&self, token: &Token) -> bool {
        if token.grant.serial == self.token.grant.serial {
            return false;
        }
        let is_same_value = token.grant.value == self.token.grant.value;
        match token.grant.life.asked {
            Some(asked) if is_same_value => asked >= self.answered,
            Some(asked) => asked >= self.sent,
            None => !is_same_value,
        }
    }
}

/// What came of one try, with the token that it carried and the time when it was sent.
pub struct Sent {
    pub outcome: Result<Reply, Failure>,
    pub token: Option<Arc<Token>>,
    pub at: Moment,
}

/// Sends a call once, with the token of the moment.
pub struct Authorizer {
    pub plan: Arc<AuthPlan>,
    pub token_source: Arc<TokenSource>,
    pub api: Arc<VendorChannel>,
    /// Masks the credentials in the upstream's `headers`, for calls that carry no token.
    header_mask: Option<Arc<Mask>>,
    /// With Basic: for the password, and for the next one.
    notes: [PasswordNotes; 2],
    timeout: Duration,
}

impl Authorizer {
    pub fn new(
        token_source: Arc<TokenSource>,
        api: Arc<VendorChannel>,
        timeout: Duration,
    ) -> Authorizer {
        let plan = token_source.plan.clone();
        if let Some(probe) = plan.probe_call(&api.base) {
            token_source.state.evidence().note_guarded(&probe);
        }
        let header_mask = if plan.header_secrets.is_empty() {
            None
        } else {
            Some(Arc::new(Mask::new(&[], &plan)))
        };
        Authorizer {
            plan,
            token_source,
            api,
            header_mask,
            notes: Default::default(),
            timeout,
        }
    }

    pub fn control(&self) -> ControlCalls<'_> {
        ControlCalls {
            token_source: &self.token_source,
            api: &self.api,
            timeout: self.timeout,
        }
    }

    /// `None` unless the upstream has Basic, and a `secret`th password.
    pub fn password(&self, secret: usize) -> Option<Password<'_>> {
        Some(Password {
            control: self.control(),
            token: self.token_source.fixed.get(secret)?,
            gate: self.token_source.login.gates.get(secret)?,
            notes: self.notes.get(secret)?,
        })
    }

    /// Queues the call and sends it once. The token is picked up last, on an open connection, so
    /// that it cannot expire in the queue.
    pub async fn attempt<'a>(
        &'a self,
        call: &Call,
        place: &mut QueuePlace<'a>,
        tries: &mut Tries,
        ahead: ReadAhead<'_>,
    ) -> Result<Sent, Problem> {
        if self.plan.kind == AuthKind::Basic {
            return Box::pin(self.attempt_with_password(call, place, tries, ahead)).await;
        }
        let needs_token = self.plan.kind != AuthKind::None && tries.own_token.is_none();
        for _ in 0..MAX_LAPSES {
            if needs_token {
                self.token_source.ready(place).await?;
            }
            let ready = self
                .api
                .dispatcher
                .enter(call, place, !tries.avoid_pool)
                .await?;
            let token = if needs_token {
                self.token_source.token()
            } else {
                tries.own_token.clone()
            };
            if needs_token && token.is_none() {
                tracing::debug!(
                    id = place.context.id(),
                    "the token expired in the queue, so the call gives its turn back"
                );
                ready.leave();
                continue;
            }
            return Ok(self
                .send(ready, call, place.context, token, tries, ahead)
                .await);
        }
        Err(Code::LoginFailed.because(
            "Each token expired before this call's turn came. The vendor's tokens live too briefly for its budget.",
        ))
    }

    /// Takes the password that last worked, or the other one if that is paused or was refused for this call.
    async fn attempt_with_password<'a>(
        &'a self,
        call: &Call,
        place: &mut QueuePlace<'a>,
        tries: &mut Tries,
        ahead: ReadAhead<'_>,
    ) -> Result<Sent, Problem> {
        let first = tries
            .own_token
            .clone()
            .or_else(|| self.token_source.token());
        let first = first.map_or(0, |token| token.grant.serial as usize);
        let gates = &self.token_source.login.gates;
        for password in gates
            .open(first)
            .filter_map(|(secret, _)| self.password(secret))
        {
            let Some((ready, turn)) = password.enter(call, place, !tries.avoid_pool).await? else {
                continue;
            };
            let token = Some(password.token.clone());
            let sent = self
                .send(ready, call, place.context, token, tries, ahead)
                .await;
            let reply = sent.outcome.as_ref().ok();
            let outcome = password.outcome_of(call, reply);
            // A reply that still streams holds its place in the budget, so no probe may follow it.
            let ended = reply
                .filter(|reply| reply.body.bytes().is_some())
                .map(|reply| reply.status);
            password.report(turn, outcome).await;
            if let Some(status) = ended {
                // The caller has its answer, whatever becomes of the probe.
                let _ = password.follow_up(call, status, place).await;
            }
            return Ok(sent);
        }
        Err(gates.problem())
    }

    async fn send(
        &self,
        ready: ReadyCall<'_>,
        call: &Call,
        context: &RequestContext,
        token: Option<Arc<Token>>,
        tries: &mut Tries,
        ahead: ReadAhead<'_>,
    ) -> Sent {
        let widened = self
            .mask_of(token.as_deref())
            .and_then(|mask| Widened::of(call, mask.longest()).map(Box::new));
        let call = widened.as_ref().map_or(call, |widened| &widened.call);
        let header = token.as_ref().map(|token| &token.header);
        let lines = self.api.lines_for(call, context, header);
        tries.sent += 1;
        let purpose = if tries.sent > 1 {
            Purpose::Replay
        } else {
            call.purpose
        };
        let at = clock::now();
        let mut outcome = match ready.send(call, lines, purpose, self.timeout).await {
            Ok(incoming) => self.read(call, incoming, token.as_deref(), ahead).await,
            Err(failure) => Err(failure),
        };
        if let Some(widened) = &widened {
            outcome = outcome.map(|reply| widened.trim(reply));
        }
        Sent { outcome, token, at }
    }

    fn mask_of<'a>(&'a self, token: Option<&'a Token>) -> Option<&'a Arc<Mask>> {
        token.map(|token| &token.mask).or(self.header_mask.as_ref())
    }

    async fn read(
        &self,
        call: &Call,
        incoming: Incoming,
        token: Option<&Token>,
        ahead: ReadAhead<'_>,
    ) -> Result<Reply, Failure> {
        let status = incoming.status;
        let mask = self.mask_of(token);
        let receiver = &self.api.receiver;
        if let Some(speller) = &receiver.speller {
            let head = incoming.raw_head.clone();
            Box::pin(speller.learn(&head, status.as_u16() >= 400)).await;
        }
        let is_refusal = token.is_some() && signs::refuses_by_status(&self.plan.auth, status);
        if is_refusal || status == StatusCode::TOO_MANY_REQUESTS {
            return Ok(Box::pin(receiver.refusal(incoming, mask)).await);
        }
        let mut limit = ahead(status, &incoming.headers);
        if signs::may_refuse_in_body(&self.plan.auth, status, &incoming.headers) {
            limit = limit.max(SMALL);
        }
        receiver
            .reply(incoming, limit, mask.cloned(), call.is_write())
            .await
    }
}

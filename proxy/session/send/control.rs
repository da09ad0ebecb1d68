//! Finds out whether a read needs credentials at all.
//!
//! A read such as `/version` succeeds whatever it is sent with, so its success says nothing of a token
//! or a password. The control call is the same read without a valid credential. It is made only when
//! something depends on the answer, and once for each read.

use crate::budget::QueuePlace;
use crate::message::{Call, Reply};
use crate::problem::{Code, Problem};
use crate::session::channel::{Channel, signs};
use crate::session::token::TokenKeeper;
use std::time::Duration;

/// No vendor has given this out. Sending no token would pass at APIs that also serve strangers.
const FALSE_TOKEN: &str = "sluicegate-checks-that-this-path-needs-a-token";

/// How often a probe or a control call is made while the vendor's answers say nothing.
pub const TRIES: usize = 3;

/// A vendor that is failing or throttling may not have looked at the credential.
pub fn is_telling(reply: &Reply) -> bool {
    !reply.status.is_server_error() && reply.status != http::StatusCode::TOO_MANY_REQUESTS
}

pub struct Control<'a> {
    pub keeper: &'a TokenKeeper,
    pub api: &'a Channel,
    pub timeout: Duration,
}

impl<'a> Control<'a> {
    /// Whether the success of `read` shows that its credential was accepted.
    pub async fn is_guarded(
        &self,
        read: &Call,
        place: &mut QueuePlace<'a>,
    ) -> Result<bool, Problem> {
        let Control {
            keeper,
            api,
            timeout,
        } = *self;
        if let Some(known) = keeper
            .state
            .inner
            .lock()
            .lifecycle
            .evidence
            .known_to_be_guarded(read)
        {
            return Ok(known);
        }
        let plan = &keeper.plan;
        // A false password would count toward a lock-out.
        let false_token = if plan.logs_in() {
            plan.header_value(FALSE_TOKEN)
                .map(|value| (plan.header.clone(), value))
        } else {
            None
        };
        let mut telling = None;
        for _ in 0..TRIES {
            let ready = match api.dispatcher.enter(read, place, true).await {
                Err(problem) if problem.code == Code::UpstreamUnreachable => break,
                ready => ready?,
            };
            let lines = api.lines_for(read, place.context, false_token.as_ref());
            if let Ok(incoming) = ready.send(read, lines, read.purpose, timeout).await {
                telling = Some(api.receiver.refusal(incoming, None).await).filter(is_telling);
            }
            if telling.is_some() {
                break;
            }
        }
        let Some(reply) = telling else {
            return Ok(false);
        };

        // Besides 401, vendors turn strangers away with 403, 404 or a redirect.
        let is_guarded = !signs::succeeded(&reply) || signs::refuses_token(&plan.auth, &reply);
        let evidence = &mut keeper.state.inner.lock().lifecycle.evidence;
        if is_guarded {
            evidence.note_guarded(read);
        } else {
            evidence.note_public(read);
        }
        Ok(is_guarded)
    }
}

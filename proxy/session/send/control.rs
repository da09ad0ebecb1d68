//! Finds out whether a read needs credentials at all.
//!
//! A read such as `/version` succeeds whatever it is sent with, so its success says nothing of a token
//! or a password. The control call is the same read without a valid credential. It is made only when
//! something depends on the answer, and once for each read.

use crate::budget::QueuePlace;
use crate::message::{Call, Reply};
use crate::problem::{Code, Problem};
use crate::session::channel::{VendorChannel, signs};
use crate::session::token::TokenSource;
use std::time::Duration;

/// A token that no vendor has given out. A call with no token at all would succeed at APIs that
/// also serve anonymous callers.
const FALSE_TOKEN: &str = "sluicegate-checks-that-this-path-needs-a-token";

/// How often a probe or a control call is made while the vendor's answers say nothing.
pub const TRIES: usize = 3;

/// Whether the reply says anything about the credential. A vendor that is failing or throttling may
/// not have looked at it.
pub fn is_conclusive(reply: &Reply) -> bool {
    !reply.status.is_server_error() && reply.status != http::StatusCode::TOO_MANY_REQUESTS
}

/// Makes control calls, and remembers what they show.
pub struct ControlCalls<'a> {
    pub token_source: &'a TokenSource,
    pub api: &'a VendorChannel,
    pub timeout: Duration,
}

impl<'a> ControlCalls<'a> {
    /// Whether the success of `read` shows that its credential was accepted. If the vendor gives no
    /// conclusive reply, the answer is `false`, and is not remembered.
    pub async fn is_guarded(
        &self,
        read: &Call,
        place: &mut QueuePlace<'a>,
    ) -> Result<bool, Problem> {
        let known = self.token_source.state.evidence().known_to_be_guarded(read);
        if let Some(is_guarded) = known {
            return Ok(is_guarded);
        }
        tracing::debug!(
            id = place.context.id(),
            "a control call finds out whether the probe needs a credential"
        );
        let Some(reply) = self.send(read, place).await? else {
            return Ok(false);
        };
        // Besides 401, vendors turn anonymous callers away with 403, 404 or a redirect.
        let is_guarded =
            !signs::succeeded(&reply) || signs::refuses_token(&self.token_source.plan.auth, &reply);
        let mut evidence = self.token_source.state.evidence();
        if is_guarded {
            evidence.note_guarded(read);
        } else {
            evidence.note_public(read);
        }
        Ok(is_guarded)
    }

    /// Sends `read` without a valid credential. `None` if no try brings a conclusive reply.
    async fn send(
        &self,
        read: &Call,
        place: &mut QueuePlace<'a>,
    ) -> Result<Option<Reply>, Problem> {
        let plan = &self.token_source.plan;
        // A false password would count toward a lock-out, so without a login no credential is sent.
        let false_token = if plan.logs_in() {
            plan.header_value(FALSE_TOKEN)
                .map(|value| (plan.header.clone(), value))
        } else {
            None
        };
        for _ in 0..TRIES {
            let ready = match self.api.dispatcher.enter(read, place, true).await {
                Ok(ready) => ready,
                Err(problem) if problem.code == Code::UpstreamUnreachable => break,
                Err(problem) => return Err(problem),
            };
            let lines = self
                .api
                .lines_for(read, place.context, false_token.as_ref());
            if let Ok(incoming) = ready.send(read, lines, read.purpose, self.timeout).await {
                let reply = self.api.receiver.refusal(incoming, None).await;
                if is_conclusive(&reply) {
                    return Ok(Some(reply));
                }
            }
        }
        Ok(None)
    }
}

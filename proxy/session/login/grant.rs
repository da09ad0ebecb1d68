//! `auth.sign_in`: the vendor's side of signing a user in (RFC 6749, sections 4.1 and 6).

use super::LoginClient;
use super::reply::LoginReply;
use crate::budget::QueuePlace;
use crate::context::RequestContext;
use crate::message::{Call, Reply};
use crate::problem::{Code, Problem};
use crate::session::channel::mask::Mask;

use crate::session::lockout::{Gate, Outcome, Use};
use serde_json::Value;
use std::sync::Arc;

const MAX_THROTTLED: u32 = 5;

pub enum GrantReply {
    Tokens(UserTokens),
    /// Fit to pass on.
    Refusal(Reply),
}

pub struct UserTokens {
    /// The vendor's answer, with the user's tokens in the clear.
    pub body: Value,
    /// Which of the application's secrets worked, and when the vendor says that it expires.
    pub secret: usize,
    pub secret_expires: Option<u64>,
}

/// One user's grant on its way to the vendor.
pub struct UserGrant<'a> {
    pub client: &'a LoginClient,
    pub context: &'a Arc<RequestContext>,
    pub fields: &'a [(String, String)],
    /// The secret to try first.
    pub first: usize,
}

impl<'a> UserGrant<'a> {
    /// Sends the grant with the application's credentials. A code can be used once, so like any write it
    /// is sent again only after a 429, or with the other secret after the first was refused. That the
    /// vendor refuses every secret is no fault of the caller's, and so it is an error and no refusal.
    pub async fn send(&self) -> Result<GrantReply, Problem> {
        let client = self.client;
        let mut place = QueuePlace::new(self.context, client.max_wait);
        for (secret, gate) in client.gates.open(self.first) {
            let call = client.calls.grant(secret, self.fields);
            let Some(reply) = self.send_with(gate, &call, &mut place).await? else {
                continue;
            };
            let read = LoginReply::new(&client.plan, &reply);
            if read.is_error() {
                return Ok(GrantReply::Refusal(self.masked(reply)));
            }
            let secret_expires = read.secret_expires();
            let body = read.into_tokens().ok_or_else(|| {
                Code::LoginFailed.because(
                    "The vendor's reply to the grant has no `access_token`. Check `auth.token_url`.",
                )
            })?;
            return Ok(GrantReply::Tokens(UserTokens {
                body,
                secret,
                secret_expires,
            }));
        }
        Err(client.gates.problem())
    }

    /// `None` if this gate's secret is refused or paused.
    async fn send_with(
        &self,
        gate: &Gate,
        call: &Call,
        place: &mut QueuePlace<'a>,
    ) -> Result<Option<Reply>, Problem> {
        let LoginClient { plan, endpoint, .. } = self.client;
        let mut throttled = 0;
        loop {
            let (ready, turn) = match gate
                .enter(Use::Call, &endpoint.dispatcher, call, place)
                .await
            {
                Err(_) if gate.pause().is_some() => return Ok(None),
                entered => entered?,
            };
            let sent = endpoint
                .exchange(ready, call, self.context, plan.login_timeout)
                .await;
            let (reply, _) = sent.map_err(|failure| failure.problem(true))?;
            let outcome = outcome_of(&LoginReply::new(plan, &reply));
            turn.finish(outcome).await;
            if outcome == Outcome::Refused {
                if let Some(pause) = gate.pause() {
                    self.client.report_refusal(&pause);
                }
                return Ok(None);
            }
            if reply.status.as_u16() != 429 || throttled == MAX_THROTTLED {
                return Ok(Some(reply));
            }
            throttled += 1;
        }
    }

    fn masked(&self, mut reply: Reply) -> Reply {
        let sent = self.fields.iter().find(|(name, _)| name == "refresh_token");
        let mask = Mask::new(&[sent.map_or("", |(_, token)| token)], &self.client.plan);
        // Some vendors refuse with a 200, in which secrets would otherwise not be looked for.
        let status = std::mem::replace(&mut reply.status, http::StatusCode::BAD_REQUEST);
        mask.reply(&mut reply);
        Reply { status, ..reply }
    }
}

/// What the reply to a grant shows of the application's secret.
fn outcome_of(reply: &LoginReply) -> Outcome {
    if reply.refuses_client() {
        Outcome::Refused
    } else if reply.is_error() {
        // Some vendors look at the grant before they look at the secret.
        Outcome::Unknown
    } else {
        Outcome::Accepted
    }
}

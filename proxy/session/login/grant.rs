//! `auth.sign_in`: the vendor's side of signing a user in (RFC 6749, sections 4.1 and 6).

use super::LoginClient;
use super::reply::LoginReply;
use crate::budget::QueuePlace;
use crate::context::RequestContext;
use crate::message::{Call, Reply};
use crate::problem::{Code, Problem};
use crate::session::channel::mask::Mask;

use serde_json::Value;
use std::sync::Arc;

const MAX_THROTTLED: u32 = 5;

pub enum GrantReply {
    /// The vendor's answer, with the user's tokens in the clear.
    Tokens(Value),
    /// Fit to pass on.
    Refusal(Reply),
}

/// One user's grant on its way to the vendor.
pub struct UserGrant<'a> {
    pub client: &'a LoginClient,
    pub fields: &'a [(String, String)],
}

impl<'a> UserGrant<'a> {
    /// Sends a user's grant with the application's credentials. A code can be used once, so like any
    /// write it is sent again only after a 429, or with the other secret after the first was refused.
    /// `secret` is the one to try first, and becomes the one that worked.
    pub async fn send(
        &self,
        secret: &mut usize,
        context: &'a Arc<RequestContext>,
    ) -> Result<GrantReply, Problem> {
        let UserGrant { client, fields } = *self;
        let mut place = QueuePlace::new(context, client.max_wait);

        let mut has_other_secret = self.client.plan.secrets.len() > 1;
        let mut throttled = 0;
        loop {
            let call = client.calls.grant(*secret, fields);
            let reply = self.send_once(&call, &mut place).await?;
            let read = LoginReply::new(&self.client.plan, &reply);
            if reply.status.as_u16() == 429 && throttled < MAX_THROTTLED {
                throttled += 1;
            } else if has_other_secret && read.refuses_client() {
                has_other_secret = false;
                *secret = 1 - (*secret).min(1);
            } else if read.is_error() {
                return Ok(GrantReply::Refusal(self.masked(reply, fields)));
            } else {
                return read.into_tokens().map(GrantReply::Tokens).ok_or_else(|| {
                    Code::LoginFailed.because(
                        "The vendor's reply to the grant has no `access_token`. Check `auth.token_url`.",
                    )
                });
            }
        }
    }

    async fn send_once(&self, call: &Call, place: &mut QueuePlace<'a>) -> Result<Reply, Problem> {
        let outcome = self
            .client
            .endpoint
            .exchange(call, place, self.client.timeout);
        let (reply, _) = outcome.await?.map_err(|failure| failure.problem(true))?;
        Ok(reply)
    }

    fn masked(&self, mut reply: Reply, fields: &[(String, String)]) -> Reply {
        let sent = fields.iter().find(|(name, _)| name == "refresh_token");
        let mask = Mask::new(sent.map_or("", |(_, token)| token), &self.client.plan);
        // Some vendors refuse with a 200, in which secrets would otherwise not be looked for.
        let status = std::mem::replace(&mut reply.status, http::StatusCode::BAD_REQUEST);
        mask.reply(&mut reply);
        Reply { status, ..reply }
    }
}

//! `auth.sign_in`: the vendor's side of signing a user in (RFC 6749, sections 4.1 and 6).

use super::reply::LoginReply;
use crate::budget::QueuePlace;
use crate::context::RequestContext;
use crate::message::{Call, Reply};
use crate::problem::{Code, Problem};
use crate::session::Session;
use crate::session::channel::mask::Mask;
use crate::session::send::MAX_THROTTLED;
use serde_json::Value;
use std::sync::Arc;

pub enum GrantReply {
    /// The vendor's answer, with the user's tokens in the clear.
    Tokens(Value),
    /// Fit to pass on.
    Refusal(Reply),
}

impl Session {
    /// Sends a user's grant with the application's credentials. A code can be used once, so like any
    /// write it is sent again only after a 429, or with the other secret after the first was refused.
    pub async fn send_grant(
        &self,
        fields: &[(String, String)],
        context: &Arc<RequestContext>,
    ) -> Result<GrantReply, Problem> {
        let mut place = QueuePlace::new(context, self.max_wait);
        let mut secret = self.state.inner.lock().secret(&self.plan);
        let mut has_other_secret = self.plan.secrets.len() > 1;
        let mut throttled = 0;
        loop {
            let call = self.plan.grant_call(&self.base, secret, fields);
            let reply = self.send_once(&call, &mut place).await?;
            let read = LoginReply::new(&self.plan, &reply);
            if reply.status.as_u16() == 429 && throttled < MAX_THROTTLED {
                throttled += 1;
            } else if has_other_secret && read.refuses_client() {
                has_other_secret = false;
                secret = 1 - secret.min(1);
            } else if read.is_error() {
                return Ok(GrantReply::Refusal(self.masked(reply, fields)));
            } else {
                self.state.inner.lock().preferred = Some((self.plan.fingerprint.clone(), secret));
                return read.into_tokens().map(GrantReply::Tokens).ok_or_else(|| {
                    Code::LoginFailed.because(
                        "The vendor's reply to the grant has no `access_token`. Check `auth.token_url`.",
                    )
                });
            }
        }
    }

    async fn send_once<'a>(
        &'a self,
        call: &Call,
        place: &mut QueuePlace<'a>,
    ) -> Result<Reply, Problem> {
        let timeout = self.login_timeout();
        let outcome = self.exchange(&self.login_dispatcher, call, place, timeout);
        let (reply, _) = outcome.await?.map_err(|failure| failure.problem(true))?;
        Ok(reply)
    }

    fn masked(&self, mut reply: Reply, fields: &[(String, String)]) -> Reply {
        let sent = fields.iter().find(|(name, _)| name == "refresh_token");
        let mask = Mask::new(sent.map_or("", |(_, token)| token), &self.plan);
        // Some vendors refuse with a 200, in which secrets would otherwise not be looked for.
        let status = std::mem::replace(&mut reply.status, http::StatusCode::BAD_REQUEST);
        mask.reply(&mut reply);
        Reply { status, ..reply }
    }
}

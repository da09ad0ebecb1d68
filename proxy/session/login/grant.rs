//! `auth.sign_in`: the vendor's side of signing a user in (RFC 6749, sections 4.1 and 6), and of
//! revoking the user's tokens (RFC 7009).

use super::LoginClient;
use super::reply::LoginReply;
use crate::budget::QueuePlace;
use crate::context::RequestContext;
use crate::message::{Call, Reply};
use crate::problem::{Code, Problem};
use crate::session::channel::mask::Mask;
use crate::session::document;
use crate::session::lockout::{SecretGate, SecretOutcome, SecretUse};
use http::{StatusCode, header};
use serde_json::{Value, json};
use std::sync::Arc;
use std::time::Duration;

/// How often a call is sent again after a 429.
const MAX_THROTTLED: u32 = 5;

/// What the vendor answered for a user. The error is the vendor's refusal, fit to pass on.
pub type Answer<T> = Result<T, Reply>;

/// The vendor's answer to a grant.
pub struct UserTokens {
    pub access: TokenField,
    pub refresh: Option<TokenField>,
    pub lifetime: Option<Duration>,
    /// Which of the application's secrets worked, and when the vendor says that it expires.
    pub secret: usize,
    pub secret_expires: Option<u64>,
    /// The reply's body, with every credential masked.
    body: Value,
}

/// One token in the vendor's answer, and the dotted path at which it stands.
pub struct TokenField {
    /// In the clear, until the caller of this module has sealed it.
    pub value: String,
    path: String,
}

/// One call for a user, with the application's credentials.
pub struct UserCall<'a> {
    pub client: &'a LoginClient,
    pub context: &'a Arc<RequestContext>,
    pub fields: &'a [(String, String)],
    /// The secret to try first.
    pub first: usize,
}

#[derive(Clone, Copy)]
enum GrantEndpoint {
    Token,
    Revocation,
}

impl TokenField {
    fn at(path: &str, body: &Value) -> Option<TokenField> {
        let value = document::field(body, path)?.as_str()?;
        if value.is_empty() {
            return None;
        }
        Some(TokenField {
            value: value.to_owned(),
            path: path.to_owned(),
        })
    }
}

impl UserTokens {
    /// The vendor's answer, with the present values of the two tokens.
    pub fn into_body(mut self) -> Value {
        for field in [Some(self.access), self.refresh].into_iter().flatten() {
            if let Some(slot) = self.body.pointer_mut(&document::pointer(&field.path)) {
                *slot = field.value.into();
            }
        }
        self.body
    }
}

impl<'a> UserCall<'a> {
    pub async fn grant(&self) -> Result<Answer<UserTokens>, Problem> {
        let (reply, secret) = self.send(GrantEndpoint::Token).await?;
        let plan = &self.client.plan;
        if LoginReply::new(plan, &reply).is_error() {
            return Ok(Err(self.refusal(reply).await));
        }
        let read = LoginReply::new(plan, &reply);
        let Some(access) = self.access_token(&read) else {
            return Err(Code::LoginFailed.because(
                "The vendor's reply to the grant has no `access_token`. Check `auth.token_url`.",
            ));
        };
        let refresh = TokenField::at(&read.path_of("refresh_token"), read.body());
        let mut body = read.body().clone();
        let given = [Some(&access), refresh.as_ref()].into_iter().flatten();
        mask_strings(&mut body, &self.mask(given.map(|field| &*field.value)));
        let seconds = read.expires_in().filter(|secs| *secs > 0.0);
        Ok(Ok(UserTokens {
            lifetime: seconds.and_then(|secs| Duration::try_from_secs_f64(secs).ok()),
            secret_expires: read.secret_expires(),
            access,
            refresh,
            secret,
            body,
        }))
    }

    /// The token where the gateway's own login has it, or else where RFC 6749 puts it. `None` also
    /// if no header can hold it.
    fn access_token(&self, reply: &LoginReply) -> Option<TokenField> {
        let plan = &self.client.plan;
        let configured = plan.auth.login.token_field.as_deref();
        let mut paths = configured.into_iter().chain(["access_token"]);
        let access = paths.find_map(|path| TokenField::at(path, reply.body()));
        access.filter(|access| plan.header_value(&access.value).is_some())
    }

    pub async fn revoke(&self) -> Result<Answer<()>, Problem> {
        let (reply, _) = self.send(GrantEndpoint::Revocation).await?;
        if LoginReply::new(&self.client.plan, &reply).is_error() {
            return Ok(Err(self.refusal(reply).await));
        }
        Ok(Ok(()))
    }

    /// Returns the reply, and the index of the secret that it was sent with.
    ///
    /// A code can be used once. So like any write, this call is sent again only after a 429, or
    /// with the other secret after the first was refused. If the vendor refuses every secret, that
    /// is no fault of the caller's, so the result is an error of the gateway's and not the vendor's
    /// refusal.
    async fn send(&self, endpoint: GrantEndpoint) -> Result<(Reply, usize), Problem> {
        let LoginClient { gates, calls, .. } = self.client;
        let mut place = QueuePlace::new(self.context, self.client.max_wait);
        let mut doubtful = None;
        for (secret, gate) in gates.open(self.first) {
            let call = match endpoint {
                GrantEndpoint::Token => calls.grant(secret, self.fields),
                GrantEndpoint::Revocation => calls.revocation(secret, self.fields),
            };
            match self.send_with(gate, endpoint, &call, &mut place).await? {
                None | Some((_, SecretOutcome::Refused)) => {}
                Some((reply, SecretOutcome::Unauthorized)) => doubtful = Some((reply, secret)),
                Some((reply, _)) => return Ok((reply, secret)),
            }
        }
        match doubtful {
            Some(refusal) if gates.pause().is_none() => Ok(refusal),
            _ => Err(gates.problem()),
        }
    }

    /// The reply, and what it shows of this gate's secret. `None` if the secret is paused.
    async fn send_with(
        &self,
        gate: &SecretGate,
        endpoint: GrantEndpoint,
        call: &Call,
        place: &mut QueuePlace<'a>,
    ) -> Result<Option<(Reply, SecretOutcome)>, Problem> {
        let LoginClient {
            plan,
            endpoint: channel,
            ..
        } = self.client;
        let mut throttled = 0;
        loop {
            let (ready, turn) = match gate
                .enter(SecretUse::Call, &channel.dispatcher, call, place)
                .await
            {
                Err(_) if gate.pause().is_some() => return Ok(None),
                entered => entered?,
            };
            let sent = channel
                .exchange(ready, call, self.context, plan.login_timeout)
                .await;
            let (reply, _) = sent.map_err(|failure| failure.problem(true))?;
            let outcome = endpoint.outcome_of(reply.status, &LoginReply::new(plan, &reply));
            // Any visitor can bring a bad code, so a refusal that may be of the code never stops a secret that works.
            let is_excused = outcome == SecretOutcome::Unauthorized && gate.has_worked();
            let reported = if is_excused {
                SecretOutcome::Unknown
            } else {
                outcome
            };
            turn.finish(reported).await;
            if let Some(pause) = gate.pause() {
                self.client.report_refusal(&pause);
            }
            if reply.status != StatusCode::TOO_MANY_REQUESTS || throttled == MAX_THROTTLED {
                return Ok(Some((reply, outcome)));
            }
            tracing::debug!(
                id = self.context.id(),
                "after a 429, the user's call queues again"
            );
            throttled += 1;
        }
    }

    /// A mask for the application's secrets, the user's token that was sent, and the tokens that
    /// were `given` in the reply.
    fn mask<'t>(&'t self, given: impl Iterator<Item = &'t str>) -> Mask {
        let sent = self
            .fields
            .iter()
            .filter(|(name, _)| matches!(&**name, "refresh_token" | "token"));
        let tokens: Vec<&str> = sent.map(|(_, token)| &**token).chain(given).collect();
        Mask::new(&tokens, &self.client.plan)
    }

    /// An OAuth library takes a body without `error` for the tokens, or fails on it. So what a proxy
    /// or a rate limiter has answered is put into the form of RFC 6749, section 5.2.
    async fn refusal(&self, mut reply: Reply) -> Reply {
        let status = reply.status;
        let has_error_code = LoginReply::new(&self.client.plan, &reply)
            .error_code()
            .is_some();
        if has_error_code {
            // Some vendors refuse with a 200, in which secrets would otherwise not be looked for.
            reply.status = StatusCode::BAD_REQUEST;
            Arc::new(self.mask(std::iter::empty()))
                .reply(&mut reply)
                .await;
            return Reply { status, ..reply };
        }
        let error = match status.as_u16() {
            401 => "invalid_grant",
            429 | 503 => "temporarily_unavailable",
            400..500 => "invalid_request",
            _ => "server_error",
        };
        let description = format!("The vendor answered {}.", status.as_str());
        let shown = if status.is_redirection() {
            StatusCode::BAD_GATEWAY
        } else {
            status
        };
        let mut own = Reply::json(
            shown,
            &json!({ "error": error, "error_description": description }),
        );
        if let Some(wait) = reply.headers.remove(header::RETRY_AFTER) {
            own.headers.insert(header::RETRY_AFTER, wait);
        }
        own
    }
}

impl GrantEndpoint {
    /// What a reply shows of the application's secret.
    fn outcome_of(self, status: StatusCode, reply: &LoginReply) -> SecretOutcome {
        if status.is_server_error() {
            return SecretOutcome::Unknown;
        }
        match (self, reply.error_code()) {
            (_, Some("invalid_client")) => SecretOutcome::Refused,
            // This is how Doorkeeper refuses a secret here, and also a token of another application.
            (GrantEndpoint::Revocation, Some("unauthorized_client")) => SecretOutcome::Unauthorized,
            (_, None) if status == StatusCode::UNAUTHORIZED => SecretOutcome::Unauthorized,
            (GrantEndpoint::Token, _) if !reply.is_error() => SecretOutcome::Accepted,
            // Some vendors look at the user's token before they look at the secret, or never do.
            _ => SecretOutcome::Unknown,
        }
    }
}

fn mask_strings(value: &mut Value, mask: &Mask) {
    match value {
        Value::String(text) => mask.text(text),
        Value::Array(items) => items.iter_mut().for_each(|item| mask_strings(item, mask)),
        Value::Object(fields) => fields
            .values_mut()
            .for_each(|field| mask_strings(field, mask)),
        _ => {}
    }
}

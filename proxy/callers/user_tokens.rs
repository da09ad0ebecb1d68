//! Users' tokens, sealed so that an application can hold them but neither read them nor lend them.
//!
//! The seal's key comes from the upstream's secret, which no caller knows. So a sealed token needs no
//! state, and works after a restart and on every replica.

use super::{Caller, Callers, Signer, unauthenticated};
use crate::clock::{self, Moment};
use crate::message::{UserToken, query};
use crate::problem::{Code, Problem};
use crate::session::{AuthPlan, SignIn};
use crate::store;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use http::{HeaderMap, header};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::sync::Arc;

/// The digit is the version of the format.
const PREFIX: &str = "sgu1_";

#[derive(Clone, Copy)]
enum Use {
    Access,
    Refresh,
}

#[derive(Serialize, Deserialize)]
struct Content {
    token: String,
    caller: String,
    /// Marks the caller's key. An access token ends with that key; a refresh token needs a key anyway.
    key: Option<String>,
    /// Unix seconds.
    expires: Option<u64>,
}

/// A caller that has shown its name and key at the login path.
pub struct Client {
    pub caller: Arc<Caller>,
    pub(super) signer: Signer,
}

/// Who is calling, and for which user.
pub struct Identity {
    pub caller: Arc<Caller>,
    pub user: Option<Arc<UserToken>>,
}

impl Use {
    fn label(self, sign_in: &SignIn) -> String {
        let name = match self {
            Use::Access => "access",
            Use::Refresh => "refresh",
        };
        format!("{name} {}", sign_in.audience)
    }

    fn seal(self, sign_in: &SignIn, content: &Content) -> Result<String, Problem> {
        let sealed = sign_in
            .seal
            .close(&self.label(sign_in), &store::encode(content))
            .map_err(|_| Code::LoginFailed.because("The user's token cannot be sealed."))?;
        Ok(format!("{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(sealed)))
    }

    fn open(self, sign_in: &SignIn, sealed: &str) -> Option<Content> {
        let sealed = BASE64_URL_SAFE_NO_PAD
            .decode(sealed.strip_prefix(PREFIX)?)
            .ok()?;
        serde_json::from_slice(&sign_in.seal.open(&self.label(sign_in), &sealed).ok()?).ok()
    }
}

impl Client {
    fn content(&self, token: &str) -> Content {
        Content {
            token: token.to_owned(),
            caller: self.caller.name.to_string(),
            key: None,
            expires: None,
        }
    }

    pub fn seal_access(
        &self,
        sign_in: &SignIn,
        token: &str,
        expires: Option<Moment>,
    ) -> Result<String, Problem> {
        let content = Content {
            key: Some(self.signer.mark()),
            expires: expires.map(Moment::secs),
            ..self.content(token)
        };
        Use::Access.seal(sign_in, &content)
    }

    pub fn seal_refresh(&self, sign_in: &SignIn, token: &str) -> Result<String, Problem> {
        Use::Refresh.seal(sign_in, &self.content(token))
    }

    /// The vendor's refresh token, if this one was given to this caller.
    pub fn open_refresh(&self, sign_in: &SignIn, sealed: &str) -> Option<String> {
        let content = Use::Refresh.open(sign_in, sealed)?;
        (content.caller == *self.caller.name).then_some(content.token)
    }
}

/// The tokens of a request, wherever the vendor's clients put one.
pub fn presented<'a>(
    headers: &'a HeaderMap,
    target: &'a str,
    plan: &'a AuthPlan,
) -> impl Iterator<Item = Cow<'a, str>> {
    let own = (plan.header != header::AUTHORIZATION).then(|| headers.get_all(&plan.header));
    let lines = own
        .into_iter()
        .flatten()
        .chain(headers.get_all(header::AUTHORIZATION));
    let in_headers = lines.map(|line| {
        let line = line.as_bytes().trim_ascii();
        let start = memchr::memrchr(b' ', line).map_or(0, |space| space + 1);
        String::from_utf8_lossy(&line[start..])
    });
    let in_query = plan.query_param().and_then(|name| query::get(target, name));
    in_headers.chain(in_query.map(Cow::from))
}

pub fn is_sealed(token: &str) -> bool {
    token.starts_with(PREFIX)
}

impl Callers {
    /// A sealed token that does not open is refused, never taken for the application's own credential.
    pub fn identify_user(&self, sealed: &str, plan: &AuthPlan) -> Result<Identity, Problem> {
        let sign_in = plan.sign_in.as_ref().ok_or_else(|| {
            unauthenticated(
                "This is a user's token, and the upstream does not have `auth.sign_in`.",
            )
        })?;
        let content = Use::Access.open(sign_in, sealed).ok_or_else(|| {
            unauthenticated(
                "This is no user's access token of this upstream, or the secret that sealed it is gone. Sign in again.",
            )
        })?;
        let has_key = |caller: &&Arc<Caller>| {
            let mut marks = caller.signers.iter().map(Signer::mark);
            *caller.name == content.caller && marks.any(|mark| Some(mark) == content.key)
        };
        let caller = self
            .anonymous
            .as_ref()
            .or(self.by_name.get(&content.caller));
        let caller = caller.filter(has_key).ok_or_else(|| {
            unauthenticated(
                "This user's token was given to a caller whose key was removed. Refresh it.",
            )
        })?;
        // The vendor would refuse it, but the cache would not ask.
        if content.expires.is_some_and(|at| clock::wall().secs() >= at) {
            return Err(unauthenticated(
                "This user's token has expired. Refresh it.",
            ));
        }
        Ok(Identity {
            caller: caller.clone(),
            user: Some(Arc::new(UserToken::new(content.token))),
        })
    }

    /// Without callers any placeholder passes for a token, but not where the answer says whose it is.
    pub fn check_token_is_known(&self, token: &str, upstream: &str) -> Result<(), Problem> {
        let Some(anonymous) = &self.anonymous else {
            return Ok(());
        };
        let claims = anonymous.signers.iter().find_map(|own| own.verify(token));
        if claims.is_some_and(|claims| claims.aud == upstream && !self.ended.contains(claims.jti)) {
            return Ok(());
        }
        Err(unauthenticated(
            "This path tells whose the token is, and the gateway did not give out this one. Log in or sign in through the gateway.",
        ))
    }
}

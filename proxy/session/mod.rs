//! Holds an upstream's credentials: logs in, adds the token, and replays what is safe to replay.
//!
//! The stages above give a [`Session`] a call without credentials, and get back a reply without
//! any. Every call that a session makes, logins and probes included, goes through `budget`.
//!
//! # Terms
//!
//! - The *secret* is the credential in the config, such as `client_secret`. A *token* is what calls
//!   carry. It comes from a *login*, or where the vendor has no login it is made from the secret.
//! - A *renewal* replaces the token. It makes one login, however many calls wait for it.
//! - A *refusal* is a 401, or a reply that matches `auth.expired`. A *replay* sends a call again
//!   after a refusal or a 429.
//! - A *probe* is a read that should succeed, made to learn whether the token is alive.
//! - A *control call* is a read with a false token, made to learn whether that read needs a token.
//! - A user's *grant* exchanges a code or refresh token for that user's own tokens (RFC 6749).
//!
//! # Invariants
//!
//! - A caller never sees a vendor's credential (`channel`).
//! - A caller never sees a 401 that a new token would have cured (`token/evidence.rs`).
//! - A write is sent again only when the vendor certainly did not carry it out (`send`).
//! - One login runs at a time, for all calls and all replicas (`token/renewal.rs`).
//! - A token is sent only with the settings that it was fetched with (`token/keys.rs`).
//! - A wrong password is stopped before it can lock its account (`lockout`).
//!
//! # Folders
//!
//! ```text
//! send      one call, with its retries and its replay after a 401
//! token     the token that calls are sent with: when it is replaced, and where it is saved
//! login     calls to the token endpoint: login, logout and users' grants
//! lockout   whether a secret may be sent, judged over all upstreams that have it
//! channel   what every call needs: the budget, the headers, and a masked reply
//! plan      the `auth` table, made ready for use
//! ```
//!
//! Each folder calls only those below it. [`Session`] puts them together for the other stages.
//!
//! Two pauses can hold up a login, and the later end counts. `token/lifecycle.rs` pauses one upstream
//! after any failed login. `lockout/history.rs` pauses a refused secret, for all upstreams that have it.

mod channel;
mod document;
mod lockout;
pub(crate) mod login;
mod plan;
mod send;
mod token;

pub use channel::speller::Speller;
pub use lockout::{Lockouts, SecretGates};
pub use login::grant::UserTokens;
pub use plan::AuthPlan;
pub use plan::sign_in::SignIn;
pub use plan::template::fill_json;
pub use send::attempt::ReadAhead;
pub use token::compat::legacy_key;
pub use token::keys::SessionKeys;
pub use token::store::{LocalTokens, LoginLease, TokenStore};
pub use token::tenant::LoginIdentity;

pub use token::state::TokenState;
pub use token::{LoginState, LoginStatus};

use crate::budget::{Dispatcher, QueuePlace, Reservation};
use crate::config::{self, Priority};
use crate::context::RequestContext;
use crate::message::{Call, Memory, Reply};
use crate::problem::Problem;
use crate::telemetry::Meters;
use channel::VendorChannel;
use channel::receive::Receiver;
use http::HeaderMap;
use login::LoginClient;
use login::grant::{Answer, UserCall};
use send::Sender;
use send::attempt::Authorizer;
use std::sync::Arc;
use std::time::Duration;
use token::TokenSource;
use token::record::SessionRecord;

/// One account's way to its vendor.
pub struct Session {
    sender: Sender,
    token_source: Arc<TokenSource>,
    api: Arc<VendorChannel>,
    max_wait: Duration,
}

/// What a session is built from, apart from its config.
pub struct SessionParts {
    pub plan: Arc<AuthPlan>,
    /// The upstream's `headers`.
    pub headers: HeaderMap,
    /// The path in the upstream's `url`.
    pub base: String,
    pub meters: Arc<Meters>,
    pub memory: Arc<Memory>,
    pub speller: Option<Arc<Speller>>,
    pub tokens: Arc<dyn TokenStore>,
    pub dispatcher: Dispatcher,
    /// For the token endpoint, which has the same budget but may be on another server.
    pub login_dispatcher: Dispatcher,
    pub keys: SessionKeys,
    pub gates: SecretGates,
    /// That of the session which this one replaces in a reload, or else a new one.
    pub state: Arc<TokenState>,
}

impl Session {
    pub fn new(config: &config::Upstream, parts: SessionParts) -> Arc<Session> {
        let SessionParts {
            plan,
            headers,
            base,
            meters,
            memory,
            speller,
            tokens,
            dispatcher,
            login_dispatcher,
            keys,
            gates,
            state,
        } = parts;
        let channel = |dispatcher| VendorChannel {
            plan: plan.clone(),
            dispatcher,
            receiver: Receiver {
                plan: plan.clone(),
                memory: memory.clone(),
                speller: speller.clone(),
            },
            headers: headers.clone(),
            base: base.clone(),
        };
        let api = Arc::new(channel(dispatcher));
        let login = LoginClient::new(
            gates,
            api.clone(),
            channel(login_dispatcher),
            meters.clone(),
            config.budget.max_wait.0,
        );
        let record = SessionRecord {
            plan,
            keys,
            tokens,
            state,
            meters,
        };
        let token_source = TokenSource::new(record, login, api.clone());
        let sender = Sender {
            authorizer: Authorizer::new(token_source.clone(), api.clone(), config.timeout.0),
            retries: config.retries,
        };
        Arc::new(Session {
            sender,
            token_source,
            api,
            max_wait: config.budget.max_wait.0,
        })
    }

    /// Sends `call` with the session's token, or with its user's token if it has one. Logs in,
    /// retries and replays as needed.
    pub async fn send<'a>(
        &'a self,
        call: &Call,
        place: QueuePlace<'a>,
        ahead: ReadAhead<'_>,
    ) -> Result<Reply, Problem> {
        self.sender.send(call, place, ahead).await
    }

    /// Sends a user's grant with the application's credentials.
    pub async fn send_grant(
        &self,
        fields: &[(String, String)],
        context: &Arc<RequestContext>,
    ) -> Result<Answer<UserTokens>, Problem> {
        let answer = self.for_user(fields, context).grant().await?;
        if let Ok(tokens) = &answer {
            self.token_source
                .note_grant(tokens.secret, tokens.secret_expires)
                .await;
        }
        Ok(answer)
    }

    /// Has the vendor revoke a user's token.
    pub async fn send_revocation(
        &self,
        fields: &[(String, String)],
        context: &Arc<RequestContext>,
    ) -> Result<Answer<()>, Problem> {
        self.for_user(fields, context).revoke().await
    }

    fn for_user<'a>(
        &'a self,
        fields: &'a [(String, String)],
        context: &'a Arc<RequestContext>,
    ) -> UserCall<'a> {
        UserCall {
            client: &self.token_source.login,
            first: self.token_source.preferred_secret(),
            context,
            fields,
        }
    }

    /// Names the login. Two sessions have the same key only if either's token may serve the other.
    pub fn key(&self) -> &str {
        &self.token_source.record.keys.login
    }

    /// `None` unless a caller is `transparent`.
    pub fn speller(&self) -> Option<&Arc<Speller>> {
        self.api.receiver.speller.as_ref()
    }

    /// The state to hand to the session that replaces this one in a reload.
    pub fn state(&self) -> Arc<TokenState> {
        self.token_source.state.clone()
    }

    /// Refuses now if `calls` more calls could not all be made in time.
    pub fn check_budget(&self, calls: u64, place: &QueuePlace) -> Result<(), Problem> {
        self.api.dispatcher.check_budget(calls, place)
    }

    /// Raises `reservation` to `calls` for a walk of `target`, or refuses if they could not all be made in time.
    pub async fn reserve(
        &self,
        target: &str,
        reservation: &Arc<Reservation>,
        calls: u64,
        place: &QueuePlace<'_>,
    ) -> Result<(), Problem> {
        self.api
            .dispatcher
            .reserve(target, reservation, calls, place)
            .await
    }

    /// Periodic work: closes idle connections, exchanges state with the store, and keeps a refresh
    /// token alive.
    pub async fn maintain(&self) {
        self.api.dispatcher.close_idle_connections();
        self.token_source.login.close_idle_connections();
        self.token_source.maintain().await;
        if let Some(speller) = self.speller() {
            speller.maintain().await;
        }
    }

    /// Takes up what is saved. Returns the key of the token's record, if the store confirmed it as this login's.
    pub async fn load(&self) -> Option<String> {
        self.token_source.login.gates.load().await;
        self.token_source.record.sync().await
    }

    /// Logs out at shutdown, unless other processes still use the session.
    pub async fn stop(&self) {
        self.token_source.stop().await;
    }

    /// Logs out, and says whether the vendor no longer holds a session.
    pub async fn close(&self) -> bool {
        self.token_source.close().await
    }

    /// Logs in now, for `check --connect`.
    pub async fn try_login(&self) -> Result<(), Problem> {
        let (context, _interest) = RequestContext::own(Priority::High, None);
        self.token_source
            .ready(&QueuePlace::new(&context, self.max_wait))
            .await
    }

    /// Whether a login or logout is under way.
    pub fn is_busy(&self) -> bool {
        !self.token_source.state.tasks.is_empty()
    }

    /// Ends the pause after a failed login.
    pub async fn retry_now(&self) {
        self.token_source.retry_now().await;
    }

    pub fn status(&self) -> LoginStatus {
        self.token_source.status()
    }
}

//! Holds an upstream's credentials: logs in, adds the token, and replays what is safe to replay.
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
//! Each folder uses only those below it. [`Session`] puts them together for the other stages.

mod channel;
mod document;
mod lockout;
pub(crate) mod login;
mod plan;
mod send;
mod token;

pub use channel::speller::Speller;
pub use lockout::{Gates, Lockouts};
pub use login::grant::UserTokens;
pub use plan::AuthPlan;
pub use plan::sign_in::SignIn;
pub use plan::template::fill_json;
pub use send::attempt::ReadAhead;
pub use token::compat::legacy_key;
pub use token::keys::SessionKeys;
pub use token::store::{LocalTokens, LoginLease, TokenStore};
pub use token::tenant::Tenant;

pub use token::LoginStatus;
pub use token::state::TokenState;

use crate::budget::{Dispatcher, QueuePlace};
use crate::config::{self, Priority};
use crate::context::RequestContext;
use crate::message::{Call, Memory, Reply};
use crate::problem::Problem;
use crate::telemetry::Meters;
use channel::Channel;
use channel::receive::Receiver;
use http::HeaderMap;
use login::LoginClient;
use login::grant::{Answer, UserCall};
use send::Sender;
use send::attempt::Authorizer;
use std::sync::Arc;
use std::time::Duration;
use token::TokenKeeper;
use token::record::SessionRecord;

pub struct Session {
    sender: Sender,
    keeper: Arc<TokenKeeper>,
    api: Arc<Channel>,
    max_wait: Duration,
}

/// A session's parts, apart from its config.
pub struct Parts {
    pub plan: Arc<AuthPlan>,
    pub headers: HeaderMap,
    pub base: String,
    pub meters: Arc<Meters>,
    pub memory: Arc<Memory>,
    pub speller: Option<Arc<Speller>>,
    pub tokens: Arc<dyn TokenStore>,
    pub dispatcher: Dispatcher,
    pub login_dispatcher: Dispatcher,
    pub keys: SessionKeys,
    pub gates: Gates,
    pub state: Arc<TokenState>,
}

impl Session {
    pub fn new(config: &config::Upstream, parts: Parts) -> Arc<Session> {
        let Parts {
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
        let channel = |dispatcher| Channel {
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
        let keeper = TokenKeeper::new(record, login, api.clone());
        let sender = Sender {
            authorizer: Authorizer::new(keeper.clone(), api.clone(), config.timeout.0),
            retries: config.retries,
        };
        Arc::new(Session {
            sender,
            keeper,
            api,
            max_wait: config.budget.max_wait.0,
        })
    }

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
            self.keeper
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
        let keeper = &self.keeper;
        UserCall {
            client: &keeper.login,
            first: keeper.state.inner.lock().secret(&keeper.plan),
            context,
            fields,
        }
    }

    /// The same for two sessions only if either's token may serve the other.
    pub fn key(&self) -> &str {
        &self.keeper.record.keys.login
    }

    /// `None` unless a caller is `transparent`.
    pub fn speller(&self) -> Option<&Arc<Speller>> {
        self.api.receiver.speller.as_ref()
    }

    /// For the session that takes this one's place in a reload.
    pub fn state(&self) -> Arc<TokenState> {
        self.keeper.state.clone()
    }

    /// Refuses now if `calls` more calls could not all be made in time.
    pub fn check_budget(&self, calls: u64, place: &QueuePlace) -> Result<(), Problem> {
        self.api.dispatcher.check_budget(calls, place)
    }

    /// Raises `reservation` to `calls` for a walk of `target`, or refuses if they could not all be made in time.
    pub async fn reserve(
        &self,
        target: &str,
        reservation: &Arc<crate::budget::Reservation>,
        calls: u64,
        place: &QueuePlace<'_>,
    ) -> Result<(), Problem> {
        self.api
            .dispatcher
            .reserve(target, reservation, calls, place)
            .await
    }

    pub async fn maintain(&self) {
        self.api.dispatcher.close_idle_connections();
        self.keeper.login.close_idle_connections();
        self.keeper.maintain().await;
        if let Some(speller) = self.speller() {
            speller.maintain().await;
        }
    }

    /// Takes up what is saved. Returns the key of the token's record, if the store confirmed it as this login's.
    pub async fn load(&self) -> Option<String> {
        self.keeper.login.gates.load().await;
        self.keeper.record.sync().await
    }

    /// Logs out at shutdown, unless other processes still use the session.
    pub async fn stop(&self) {
        self.keeper.stop().await;
    }

    /// Logs out, and says whether the vendor no longer holds a session.
    pub async fn close(&self) -> bool {
        self.keeper.close().await
    }

    /// Logs in now, for `check --connect`.
    pub async fn try_login(&self) -> Result<(), Problem> {
        let (context, _interest) = RequestContext::own(Priority::High, None);
        self.keeper
            .ready(&QueuePlace::new(&context, self.max_wait))
            .await
    }

    /// Whether a login or logout is under way.
    pub fn is_busy(&self) -> bool {
        !self.keeper.state.tasks.is_empty()
    }

    /// Ends the pause after a failed login.
    pub async fn retry_now(&self) {
        self.keeper.retry_now().await;
    }

    pub fn status(&self) -> LoginStatus {
        self.keeper.status()
    }
}

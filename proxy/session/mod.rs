//! Holds an upstream's credentials: logs in, adds the token, and replays what is safe to replay.

mod channel;
mod document;
pub(crate) mod login;
mod plan;
mod send;
mod token;

pub use login::grant::GrantReply;
pub use login::reply::lifetime_of;
pub use plan::AuthPlan;
pub use plan::sign_in::SignIn;
pub use plan::template::fill_json;
pub use send::attempt::ReadAhead;
pub use token::keys::{SessionKeys, Tenant, legacy_key};
pub use token::store::{LocalTokens, LoginLease, TokenStore};

use crate::budget::{Dispatcher, QueuePlace};
use crate::clock::{self, Moment};
use crate::config::{self, AuthKind, Priority};
use crate::context::RequestContext;
use crate::message::{Call, Memory, Purpose, names};
use crate::problem::Problem;

use crate::telemetry::Meters;
use crate::transport::Lines;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use parking_lot::Mutex;
use serde::Serialize;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;
use token::lifecycle::Lifecycle;
use token::renewal::Renewal;
use token::value::Token;
use tokio_util::task::TaskTracker;

pub struct Session {
    plan: Arc<AuthPlan>,
    dispatcher: Dispatcher,
    /// The same budget, but the token endpoint may be on another server.
    login_dispatcher: Dispatcher,
    meters: Arc<Meters>,
    memory: Arc<Memory>,
    state: Arc<State>,
    keys: SessionKeys,
    headers: HeaderMap,
    /// The path in the upstream's `url`.
    base: String,
    tokens: Arc<dyn TokenStore>,
    /// Where there is no login: a header for each secret.
    fixed: Vec<Arc<Token>>,
    /// For calls that carry no token.
    header_mask: Option<Arc<channel::mask::Mask>>,
    timeout: Duration,
    max_wait: Duration,
    retries: u32,
}

/// What a reload carries over.
#[derive(Default)]
pub struct State {
    inner: Mutex<Inner>,
    /// Held while a probe is out.
    probing: tokio::sync::Mutex<()>,
    strikes: AtomicU32,
    /// Logins and logouts under way.
    tasks: TaskTracker,
}

#[derive(Default)]
struct Inner {
    renewal: Option<Renewal>,
    lifecycle: Lifecycle,
    /// Where the session is stored, and the same once the store has recorded its owner there.
    record_key: Option<String>,
    confirmed_key: Option<String>,
    rotation: Option<token::record::Rotation>,
    /// The last save failed.
    is_unsaved: bool,
    /// Ops have asked for another try, so a saved refusal is not heeded.
    retry_asked: bool,
    /// The login that the store was last seen to hold.
    saved_serial: Option<u64>,
    preferred: Option<(String, usize)>,
    secret_expires: Option<u64>,
}

/// A session's parts, apart from its config.
pub struct Parts {
    pub plan: Arc<AuthPlan>,
    pub headers: HeaderMap,
    pub base: String,
    pub meters: Arc<Meters>,
    pub memory: Arc<Memory>,
    pub tokens: Arc<dyn TokenStore>,
    pub dispatcher: Dispatcher,
    pub login_dispatcher: Dispatcher,
    pub keys: SessionKeys,
    pub state: Arc<State>,
}

#[derive(Serialize)]
pub struct LoginStatus {
    /// `none` (no credentials), `fixed` (no login needed), `idle`, `logged_in` or `failing`.
    pub state: &'static str,
    /// Unix seconds.
    pub token_expires: Option<u64>,
    pub secret_expires: Option<u64>,
    pub using_next_secret: bool,
}

impl Inner {
    fn secret(&self, plan: &AuthPlan) -> usize {
        self.preferred
            .as_ref()
            .filter(|(fingerprint, _)| *fingerprint == plan.fingerprint)
            .map_or(0, |(_, index)| *index)
    }
}

impl Session {
    pub fn new(config: &config::Upstream, parts: Parts) -> Arc<Session> {
        let Parts {
            plan,
            headers,
            base,
            meters,
            memory,
            tokens,
            dispatcher,
            login_dispatcher,
            keys,
            state,
        } = parts;
        let fixed = (0..plan.secrets.len())
            .filter_map(|secret| Token::fixed(&plan, secret))
            .map(Arc::new)
            .collect();
        let header_mask = (!plan.header_secrets.is_empty())
            .then(|| Arc::new(channel::mask::Mask::new("", &plan)));

        Arc::new(Session {
            plan,
            dispatcher,
            login_dispatcher,
            memory,
            state,
            keys,
            headers,
            tokens,
            fixed,
            header_mask,
            base,
            meters,
            timeout: config.timeout.0,
            max_wait: config.budget.max_wait.0,
            retries: config.retries,
        })
    }

    /// The same for two sessions only if either's token may serve the other.
    pub fn key(&self) -> &str {
        &self.keys.login
    }

    /// For the session that takes this one's place in a reload.
    pub fn state(&self) -> Arc<State> {
        self.state.clone()
    }

    /// Refuses now if `calls` more calls could not all be made in time.
    pub fn check_budget(&self, calls: u64, place: &QueuePlace) -> Result<(), Problem> {
        self.dispatcher.check_budget(calls, place)
    }

    /// Raises `reservation` to `calls` for a walk of `target`, or refuses if they could not all be made in time.
    pub async fn reserve(
        &self,
        target: &str,
        reservation: &Arc<crate::budget::Reservation>,
        calls: u64,
        place: &QueuePlace<'_>,
    ) -> Result<(), Problem> {
        self.dispatcher
            .reserve(target, reservation, calls, place)
            .await
    }

    pub async fn maintain(&self) {
        self.dispatcher.close_idle_connections();
        self.login_dispatcher.close_idle_connections();
        let is_unsaved = self.state.inner.lock().is_unsaved;
        if self.tokens.is_shared() || is_unsaved {
            self.sync().await;
        }
    }

    /// Logs out at shutdown, unless other processes still use the session.
    pub async fn stop(&self) {
        if self.plan.rotates() {
            // A login under way brings the only copy of the next refresh token.
            self.state.tasks.close();
            self.state.tasks.wait().await;
            self.sync().await;
        }
        if !self.tokens.is_shared() {
            self.close().await;
        }
    }

    fn name(&self) -> &str {
        &self.meters.upstream
    }

    fn token(&self) -> Option<Arc<Token>> {
        let now = clock::now();
        let inner = self.state.inner.lock();
        if self.plan.logs_in() {
            return inner.lifecycle.usable(now).cloned();
        }
        self.fixed
            .get(inner.secret(&self.plan))
            .filter(|_| inner.lifecycle.pause(&self.plan.fingerprint, now).is_none())
            .cloned()
    }

    /// The failure that keeps a login from being tried now.
    fn pause(&self) -> Option<Problem> {
        let now = clock::now();
        let inner = self.state.inner.lock();
        let failure = inner.lifecycle.pause(&self.plan.fingerprint, now)?;
        Some(failure.problem(now))
    }

    /// The upstream's `headers` describe callers' calls. A login keeps its own type and credentials,
    /// and asks for no coding that the gateway cannot read.
    fn lines_for_login<'a>(&'a self, call: &'a Call, context: &'a RequestContext) -> Lines<'a> {
        let mut lines = self.lines_for(call, context, None);
        lines.retain(|(name, _)| *name != header::ACCEPT_ENCODING);
        for line in call.headers.iter().filter(|line| line.0 != header::ACCEPT) {
            lines.retain(|(name, _)| *name != line.0);
            lines.push(line);
        }
        lines
    }

    /// Of one name, the token goes before the request id, that before the config, and that before the caller.
    fn lines_for<'a>(
        &'a self,
        call: &'a Call,
        context: &'a RequestContext,
        token: Option<&'a Token>,
    ) -> Lines<'a> {
        static REQUEST_ID: HeaderName = names::REQUEST_ID;
        static AGENT: (HeaderName, HeaderValue) =
            (header::USER_AGENT, HeaderValue::from_static("sluicegate"));
        static GZIP: (HeaderName, HeaderValue) =
            (header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        let mut lines = Lines::with_capacity(call.headers.len() + self.headers.len() + 4);
        lines.extend(&call.headers);
        let id = context.request_id.as_ref().map(|id| (&REQUEST_ID, id));
        for line in self
            .headers
            .iter()
            .chain(id)
            .chain(token.map(|token| (&token.header.0, &token.header.1)))
        {
            lines.retain(|(name, _)| *name != line.0);
            lines.push(line);
        }
        let has = |wanted: &HeaderName| lines.iter().any(|(name, _)| *name == wanted);
        // Vendors weaken or rename the `ETag` of what they compress, and then refuse it in `If-Match`.
        // So gzip is asked only for a list's later pages, whose tags no caller sees. A range counts
        // the bytes as they are sent.
        let gzip = call.purpose == Purpose::Page && !has(&header::RANGE) && !has(&GZIP.0);
        let defaults = [(!has(&AGENT.0)).then_some(&AGENT), gzip.then_some(&GZIP)];
        lines.extend(
            defaults
                .into_iter()
                .flatten()
                .map(|(name, value)| (name, value)),
        );
        lines
    }

    /// Logs in now, for `check --connect`.
    pub async fn try_login(self: &Arc<Self>) -> Result<(), Problem> {
        let (context, _interest) = RequestContext::own(Priority::High, None);
        self.ready(&QueuePlace::new(&context, self.max_wait)).await
    }

    /// Whether a login or logout is under way.
    pub fn is_busy(&self) -> bool {
        !self.state.tasks.is_empty()
    }

    /// Ends the pause after a failed login.
    pub fn retry_now(&self) {
        let mut inner = self.state.inner.lock();
        inner.retry_asked = true;
        if let Some(failure) = &mut inner.lifecycle.failure {
            failure.until = Moment(0);
        }
        self.state.strikes.store(0, Relaxed);
    }

    pub fn status(&self) -> LoginStatus {
        let token = self.token().filter(|_| self.plan.logs_in());
        let inner = self.state.inner.lock();
        let is_failing = inner
            .lifecycle
            .failure
            .as_ref()
            .is_some_and(|failure| failure.fingerprint == self.plan.fingerprint);
        let state = match self.plan.kind {
            _ if is_failing => "failing",
            AuthKind::None => "none",
            AuthKind::Basic | AuthKind::Header => "fixed",
            AuthKind::OAuth2 | AuthKind::Request if token.is_some() => "logged_in",
            AuthKind::OAuth2 | AuthKind::Request => "idle",
        };
        let expiry = token
            .map(|token| token.grant.life.usable_until)
            .filter(|until| *until != Moment::NEVER);
        let using_next_secret = inner.secret(&self.plan) > 0;
        LoginStatus {
            state,
            token_expires: expiry.map(Moment::secs),
            secret_expires: inner.secret_expires,
            using_next_secret,
        }
    }
}

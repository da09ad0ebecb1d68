//! One caller: its rules and its own limit.

use super::account::OwnAccount;
use super::action::Action;
use super::allow_rule::AllowRule;
use super::method_override::ANY;
use super::tokens::{GatewayClaims, Signer};
use crate::config::{self, Fault, Faults, Priority, Rate, Reading};
use crate::problem::{Code, Problem};
use crate::session::SignIn;
use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use http::Method;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

pub struct Caller {
    pub name: Arc<str>,
    pub priority: Priority,
    /// Whether the program was written for the vendor, and so is answered as the vendor would answer it.
    pub is_transparent: bool,
    /// `None` allows everything.
    allow: Option<Vec<AllowRule>>,
    limit: Option<CallerLimit>,
    /// A signer for each of the caller's keys, and for each secret of its own accounts.
    pub(super) signers: Vec<Signer>,
    pub(super) accounts: Vec<OwnAccount>,
}

/// A token bucket for `callers.NAME.limit`.
#[derive(Clone)]
struct CallerLimit {
    rate: Rate,
    limiter: Arc<DefaultDirectRateLimiter>,
}

impl CallerLimit {
    /// A limit that has not changed keeps its bucket, since a reload must not hand out a fresh burst.
    fn new(rate: Rate, previous: Option<&CallerLimit>) -> Option<CallerLimit> {
        if let Some(previous) = previous
            && previous.rate == rate
        {
            return Some(previous.clone());
        }
        let interval = (rate.period / rate.limit).max(Duration::from_nanos(1));
        let quota = Quota::with_period(interval)?.allow_burst(NonZeroU32::new(rate.limit)?);
        Some(CallerLimit {
            rate,
            limiter: Arc::new(RateLimiter::direct(quota)),
        })
    }
}

impl Caller {
    /// Who everybody is when no callers are configured.
    pub(super) fn anonymous() -> Caller {
        Caller {
            name: "anonymous".into(),
            priority: Priority::Normal,
            is_transparent: false,
            allow: None,
            limit: None,
            signers: vec![Signer::of("")],
            accounts: Vec::new(),
        }
    }

    /// Leaves out what is faulty, and records it in `faults`.
    pub(super) fn new(
        name: &str,
        config: &config::Caller,
        upstreams: &[&str],
        accounts: Vec<OwnAccount>,
        previous: Option<&Caller>,
        faults: &mut Faults,
    ) -> Caller {
        faults.ensure(
            config.limit.is_none_or(|rate| !rate.utc),
            "limit",
            "a caller's limit refills evenly, so it cannot be `utc`",
        );
        let mut allow = Vec::new();
        for (index, text) in config.allow.iter().enumerate() {
            let rule = AllowRule::parse(text, upstreams);
            let rule = rule.map_err(|error| Fault::at(&format!("allow.{index}"), error));
            allow.extend(faults.record(rule));
        }
        let previous_limit = previous.and_then(|previous| previous.limit.as_ref());
        let mut signers: Vec<Signer> = keys(config).map(Signer::of).collect();
        signers.extend(accounts.iter().flat_map(OwnAccount::signers));
        Caller {
            name: name.into(),
            priority: config.priority,
            is_transparent: config.transparent,
            allow: Some(allow),
            limit: config
                .limit
                .and_then(|rate| CallerLimit::new(rate, previous_limit)),
            signers,
            accounts,
        }
    }

    pub(super) fn account_at(&self, upstream: &str) -> Option<&OwnAccount> {
        self.accounts.iter().find(|own| own.upstream == upstream)
    }

    /// The claims of `token`, if it is a gateway token that one of this caller's keys or secrets has signed.
    pub(super) fn verify_token(&self, token: &str) -> Option<GatewayClaims> {
        self.signers.iter().find_map(|signer| signer.verify(token))
    }

    fn rules(&self) -> &[AllowRule] {
        self.allow.as_deref().unwrap_or_default()
    }

    /// The index of the first rule that allows `method` there.
    fn rule_for_method(&self, method: &Method, upstream: &str, path: &str) -> Option<usize> {
        let mut rules = self.rules().iter();
        rules.position(|rule| rule.allows(method, upstream, path))
    }

    /// The index of the first `READ` or `READ_SECRETS` rule that allows `reading` there.
    fn rule_for_reading(&self, reading: Reading, upstream: &str, path: &str) -> Option<usize> {
        let mut rules = self.rules().iter();
        rules.position(|rule| rule.allows_reading(reading, upstream, path))
    }

    /// An action is allowed if it only reads and a `READ` rule covers it, or if each of its methods has a rule.
    pub fn check_allowed(
        &self,
        action: &Action,
        upstream: &str,
        path: &str,
    ) -> Result<(), Problem> {
        if self.allow.is_none() {
            return Ok(());
        }
        let may_read = |reading| self.rule_for_reading(reading, upstream, path).is_some();
        if action.reading().is_some_and(may_read) {
            return Ok(());
        }
        let lacks_rule = |method| self.rule_for_method(method, upstream, path).is_none();
        let why = if lacks_rule(action.own_method()) {
            if may_read(Reading::Plain) {
                why_not_read(action).to_owned()
            } else {
                String::new()
            }
        } else if let Some(method) = action
            .other_methods()
            .iter()
            .find(|other| lacks_rule(other))
        {
            why_it_counts_as(method)
        } else {
            return Ok(());
        };
        let name = &self.name;
        Err(Code::NotAllowed.because(format!(
            "No rule lets `{name}` use this method on this path of `{upstream}`.{why} Add one to `callers.{name}.allow`."
        )))
    }

    /// For an action that is allowed: the indexes in `allow` of the rules that grant it.
    pub fn granting_rules(&self, action: &Action, upstream: &str, path: &str) -> Vec<usize> {
        if let Some(reading) = action.reading()
            && let Some(index) = self.rule_for_reading(reading, upstream, path)
        {
            return vec![index];
        }
        let mut indexes: Vec<usize> = action
            .methods()
            .filter_map(|method| self.rule_for_method(method, upstream, path))
            .collect();
        indexes.dedup();
        indexes
    }

    /// Whether any of the caller's rules is about `upstream`.
    pub(super) fn has_rule_for(&self, upstream: &str) -> bool {
        self.rules()
            .iter()
            .any(|rule| rule.names_upstream(upstream))
    }

    /// A caller may sign users in if it may POST to the token path.
    pub fn may_sign_users_in(&self, upstream: &str, sign_in: &SignIn) -> bool {
        let post = Action::from(Method::POST);
        let mut paths = sign_in.token_paths.iter();
        paths.any(|path| self.check_allowed(&post, upstream, path).is_ok())
    }

    /// Counts one request against the caller's own `limit`.
    pub fn check_limit(&self) -> Result<(), Problem> {
        let Some(CallerLimit { rate, limiter }) = &self.limit else {
            return Ok(());
        };
        limiter.check().map_err(|not_until| {
            let detail = format!(
                "`{0}` is over its limit of {rate}. Slow down, or raise `callers.{0}.limit`.",
                self.name
            );
            Code::CallerLimit
                .because(detail)
                .retry_after(not_until.wait_time_from(limiter.clock().now()))
        })
    }
}

/// For a caller that has a rule for the request's own method, but none for `method`.
fn why_it_counts_as(method: &Method) -> String {
    if *method == ANY {
        " It may hold a `_method` field that cannot be read, so it needs a rule for `*`.".into()
    } else {
        format!(" Its `_method` field, or its route's `writes`, makes it count as {method} too.")
    }
}

/// For a caller that has a `READ` rule for the path.
fn why_not_read(action: &Action) -> &'static str {
    if action.reading() == Some(Reading::Secret) {
        " The reply would show secrets, which takes `READ_SECRETS` in place of `READ`."
    } else {
        " `READ` does not grant it, since no route's `reads` or `commands` says that all of it only reads."
    }
}

pub(super) fn keys(config: &config::Caller) -> impl Iterator<Item = &str> {
    config.all_keys().map(|key| key.expose().trim())
}

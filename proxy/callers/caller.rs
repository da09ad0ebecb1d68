//! One caller: its rules and its own limit.

use super::account::OwnAccount;
use super::action::Action;
use super::allow_rule::Grant;
use super::tokens::Signer;
use crate::config::{self, Fault, Priority, Rate, Reading, ensure};
use crate::problem::{Code, Problem};
use crate::session::SignIn;
use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

pub struct Caller {
    pub name: Arc<str>,
    pub priority: Priority,
    /// Written for the vendor, and so answered as the vendor would.
    pub is_transparent: bool,
    /// `None` allows everything.
    allow: Option<Vec<Grant>>,
    limit: Option<(Rate, Arc<DefaultDirectRateLimiter>)>,
    pub(super) signers: Vec<Signer>,
    pub(super) accounts: Vec<OwnAccount>,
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

    pub(super) fn new(
        name: &str,
        config: &config::Caller,
        upstreams: &[&str],
        accounts: Vec<OwnAccount>,
        previous: Option<&Caller>,
    ) -> Result<Caller, Fault> {
        let rule = |(index, text): (usize, &String)| {
            Grant::parse(text, upstreams)
                .map_err(|error| Fault::at(&format!("allow.{index}"), error))
        };
        // A reload must not hand out a fresh burst.
        let kept = previous
            .and_then(|previous| previous.limit.clone())
            .filter(|(rate, _)| Some(*rate) == config.limit);
        ensure(
            config.limit.is_none_or(|rate| !rate.utc),
            "limit",
            "a caller's limit refills evenly, so it cannot be `utc`",
        )?;
        let limiter = |rate: Rate| {
            let quota =
                Quota::with_period((rate.period / rate.limit).max(Duration::from_nanos(1)))?
                    .allow_burst(NonZeroU32::new(rate.limit)?);
            Some((rate, Arc::new(RateLimiter::direct(quota))))
        };
        let mut signers: Vec<Signer> = keys(config).map(Signer::of).collect();
        signers.extend(accounts.iter().flat_map(OwnAccount::signers));
        Ok(Caller {
            name: name.into(),
            priority: config.priority,
            is_transparent: config.transparent,
            allow: Some(
                config
                    .allow
                    .iter()
                    .enumerate()
                    .map(rule)
                    .collect::<Result<_, _>>()?,
            ),
            limit: kept.or_else(|| limiter(config.limit?)),
            signers,
            accounts,
        })
    }

    pub(super) fn account_at(&self, upstream: &str) -> Option<&OwnAccount> {
        self.accounts.iter().find(|own| own.upstream == upstream)
    }

    pub fn check_allowed(
        &self,
        action: &Action,
        upstream: &str,
        path: &str,
    ) -> Result<(), Problem> {
        let Some(grants) = &self.allow else {
            return Ok(());
        };
        let may_read = |reading| {
            grants
                .iter()
                .any(|grant| grant.allows_reading(reading, upstream, path))
        };
        if action.reading().is_some_and(may_read) {
            return Ok(());
        }
        let is_allowed = |method| {
            grants
                .iter()
                .any(|grant| grant.allows(method, upstream, path))
        };
        let Some((place, method)) = action
            .methods()
            .enumerate()
            .find(|(_, method)| !is_allowed(method))
        else {
            return Ok(());
        };
        let name = &self.name;
        let why = match (place, method.as_str()) {
            (0, _) if may_read(Reading::Plain) => why_not_read(action).into(),
            (0, _) => String::new(),
            (_, "CONNECT") => {
                " It may hold a `_method` field that cannot be read, so it needs a rule for `*`."
                    .into()
            }
            (_, method) => format!(
                " Its `_method` field, or its route's `writes`, makes it count as {method} too."
            ),
        };
        Err(Code::NotAllowed.because(format!(
   "No rule lets `{name}` use this method on this path of `{upstream}`.{why} Add one to `callers.{name}.allow`."
 )))
    }

    /// For an action that is allowed: the places in `allow` of the rules that grant it.
    pub fn granting_rules(&self, action: &Action, upstream: &str, path: &str) -> Vec<usize> {
        let grants = self.allow.as_deref().unwrap_or_default();
        if let Some(reading) = action.reading()
            && let Some(place) = grants
                .iter()
                .position(|grant| grant.allows_reading(reading, upstream, path))
        {
            return vec![place];
        }
        let place_of = |method| {
            grants
                .iter()
                .position(|grant| grant.allows(method, upstream, path))
        };
        let mut places: Vec<usize> = action.methods().filter_map(place_of).collect();
        places.dedup();
        places
    }

    /// Whether any of its rules is about `upstream`.
    pub(super) fn has_rule_for(&self, upstream: &str) -> bool {
        let mut grants = self.allow.iter().flatten();
        grants.any(|grant| grant.names_upstream(upstream))
    }

    pub fn may_sign_users_in(&self, upstream: &str, sign_in: &SignIn) -> bool {
        let post = Action::from(http::Method::POST);
        sign_in
            .token_paths
            .iter()
            .any(|path| self.check_allowed(&post, upstream, path).is_ok())
    }

    pub fn check_limit(&self) -> Result<(), Problem> {
        let Some((rate, limiter)) = &self.limit else {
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

//! Who is calling, and whether they may.

mod account;
mod action;
mod allow_rule;
pub mod browser;
mod caller;
pub mod dropin;
mod form;
mod jwt;
mod key;
mod login_request;
mod method_override;
mod reading_post;
mod tokens;
pub mod users;

pub use account::OwnAccount;
pub use action::Action;
pub use allow_rule::faults_in_rules;
pub use caller::Caller;
pub use form::Form;
pub use key::KeyDigest;
pub use login_request::GrantType;
pub use users::{Client, Identity, Users};

use caller::keys;

use crate::clock::{self, WallTime};
use crate::config::{self, AuthKind, Config, Fault, Files, ensure};
use crate::message::{fields, query};
use crate::problem::{Code, Problem};
use crate::session::AuthPlan;
use http::HeaderMap;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokens::{Ended, Signer};

const MAX_VERIFIED: u64 = 10_000;
/// A verified token is checked again after this long, in case its signing key was withdrawn.
const REVERIFY: Duration = Duration::from_secs(60);

pub struct Callers {
    /// Who everybody is when no callers are configured.
    anonymous: Option<Arc<Caller>>,
    /// By the SHA-256 of a key, so that the time of a look-up says nothing about any key.
    by_key: foldhash::HashMap<KeyDigest, Arc<Caller>>,
    /// The same for the id and secret of a caller's own account.
    by_account: foldhash::HashMap<KeyDigest, Arc<Caller>>,
    by_name: HashMap<String, Arc<Caller>>,
    by_subject: HashMap<String, Arc<Caller>>,
    jwt: Option<jwt::Verifier>,
    /// Tokens whose signature has been checked, by their SHA-256.
    verified: moka::sync::Cache<KeyDigest, Verified, foldhash::fast::RandomState>,
    ended: Ended,
    token_lifetime: Duration,
}

#[derive(Clone)]
struct Verified {
    caller: Arc<Caller>,
    until: WallTime,
    /// For a gateway token: its upstream and its id.
    own: Option<(Arc<str>, u64)>,
}

/// The refusal of a bearer token or key that was given.
pub fn bad_token(detail: impl Into<String>) -> Problem {
    Code::Unauthenticated
        .because(detail)
        .oauth_error("invalid_token")
}

impl Callers {
    /// `upstreams` includes the optional ones that were left out, which rules may still name.
    pub fn new(
        config: &Config,
        upstreams: &[&str],
        accounts: &[OwnAccount],
        files: &mut Files,
        previous: Option<&Callers>,
    ) -> Result<Callers, Fault> {
        let jwt = config.jwt.as_ref().map(|jwt| {
            jwt::Verifier::new(
                jwt,
                files,
                previous.and_then(|previous| previous.jwt.as_ref()),
            )
        });
        ensure(
            jwt.is_none() || !config.callers.is_empty(),
            "jwt",
            "no caller has a `jwt_subject`, so anybody would be let in; add [callers.NAME]",
        )?;
        let token_lifetime = config.server.token_lifetime.0;
        let mut callers = Callers {
            anonymous: config
                .callers
                .is_empty()
                .then(|| Arc::new(Caller::anonymous())),
            by_key: Default::default(),
            by_account: Default::default(),
            by_name: HashMap::new(),
            by_subject: HashMap::new(),
            jwt: jwt.transpose().map_err(|fault| fault.under(&["jwt"]))?,
            verified: moka::sync::Cache::builder()
                .max_capacity(MAX_VERIFIED)
                .build_with_hasher(Default::default()),
            ended: previous.map_or_else(
                || Ended::new(token_lifetime.max(Duration::from_secs(86_400))),
                |previous| previous.ended.clone(),
            ),
            token_lifetime,
        };
        for (name, table) in &config.callers {
            let before = previous
                .and_then(|previous| previous.by_name.get(name))
                .map(|caller| &**caller);
            let own = accounts.iter().filter(|own| own.caller == *name);
            let added = Caller::new(name, table, upstreams, own.cloned().collect(), before)
                .and_then(|caller| callers.add(Arc::new(caller), table));
            added.map_err(|fault| fault.under(&["callers", name]))?;
        }
        Ok(callers)
    }

    /// Whether no callers are configured, so that requests bring no credentials.
    pub fn are_anonymous(&self) -> bool {
        self.anonymous.is_some()
    }

    /// The caller with this name, or with none the anonymous one, if there is such a caller.
    pub fn named(&self, name: Option<&str>) -> Option<&Arc<Caller>> {
        match name {
            Some(name) => self.by_name.get(name),
            None => self.anonymous.as_ref(),
        }
    }

    pub fn is_any_transparent_at(&self, upstream: &str) -> bool {
        let mut callers = self.by_name.values();
        callers.any(|caller| caller.is_transparent && caller.has_rule_for(upstream))
    }

    /// Fetches `jwt.jwks_url`, if there is one, and says how many keys it has.
    pub async fn try_key_set(&self) -> Option<Result<usize, String>> {
        self.jwt.as_ref()?.try_fetch().await
    }

    fn add(&mut self, caller: Arc<Caller>, table: &config::Caller) -> Result<(), Fault> {
        let subjects = table
            .jwt_subject
            .as_ref()
            .map_or(&[][..], |subjects| subjects.as_slice());
        // An account at an optional upstream that is left out will let the caller in once that is set up.
        let awaits_upstream = table.accounts.len() > caller.accounts.len();
        ensure(
            !caller.signers.is_empty() || !subjects.is_empty() || awaits_upstream,
            "",
            "give this caller a `key` or a `jwt_subject`, or an account with a secret",
        )?;
        ensure(
            subjects.is_empty() || self.jwt.is_some(),
            "jwt_subject",
            "this needs a [jwt] table",
        )?;
        let taken = |key, other: Option<Arc<Caller>>| match other
            .filter(|other| other.name != caller.name)
        {
            Some(other) => Err(Fault::at(
                key,
                format!(
                    "`{}` has this too, so the two could not be told apart",
                    other.name
                ),
            )),
            None => Ok(()),
        };
        for key in keys(table) {
            ensure(
                !key.is_empty() && key.is_ascii(),
                "key",
                "a key must be ASCII text, since it is sent in a header",
            )?;
            taken(
                "key",
                self.by_key.insert(KeyDigest::of(key), caller.clone()),
            )?;
        }
        for digest in caller.accounts.iter().flat_map(OwnAccount::digests) {
            taken("accounts", self.by_account.insert(digest, caller.clone()))?;
        }
        for subject in subjects {
            taken(
                "jwt_subject",
                self.by_subject.insert(subject.clone(), caller.clone()),
            )?;
        }
        self.by_name.insert(caller.name.to_string(), caller);
        Ok(())
    }

    fn by_name_and_key(&self, name: &str, key: &str) -> Option<Arc<Caller>> {
        self.by_key
            .get(&KeyDigest::of(key))
            .filter(|caller| *caller.name == *name)
            .cloned()
    }

    fn by_id_and_secret(&self, upstream: &str, id: &str, secret: &str) -> Option<Arc<Caller>> {
        let digest = account::digest(upstream, id, secret);
        self.by_account.get(&digest).cloned()
    }

    /// Looks where the vendor's own clients put a credential, then in `Authorization`.
    pub async fn identify(
        &self,
        headers: &HeaderMap,
        target: &str,
        plan: Option<&AuthPlan>,
        upstream: &str,
    ) -> Result<Arc<Caller>, Problem> {
        if let Some(anonymous) = &self.anonymous {
            return Ok(anonymous.clone());
        }
        let in_query;
        let own_header = plan
            .filter(|plan| plan.header != http::header::AUTHORIZATION)
            .and_then(|plan| fields::text(headers, &plan.header));
        let credential = match own_header.or_else(|| fields::authorization(headers, "bearer")) {
            Some(credential) => credential,
            None => {
                if let Some((name, key)) = fields::basic_credentials(headers) {
                    let caller = self.by_name_and_key(&name, &key);
                    let caller = caller.or_else(|| self.by_id_and_secret(upstream, &name, &key));
                    return caller.ok_or_else(|| {
                        Code::Unauthenticated.because("No caller has this name and key.")
                    });
                }
                in_query = plan.and_then(|plan| query::get(target, plan.query_param()?));
                let other_scheme = fields::text(headers, http::header::AUTHORIZATION)
                    .and_then(|text| text.rsplit(' ').next());
                in_query.as_deref().or(other_scheme).ok_or_else(|| {
                    Code::Unauthenticated
                        .because("Send a caller's key or JWT as `Authorization: Bearer`.")
                })?
            }
        };
        let digest = KeyDigest::of(credential);
        if let Some(caller) = self.by_key.get(&digest) {
            return Ok(caller.clone());
        }
        if plan.is_some_and(|plan| plan.kind == AuthKind::Header)
            && let Some(caller) = self
                .by_account
                .get(&account::digest_of_header(upstream, credential))
        {
            return Ok(caller.clone());
        }
        let verified = match self
            .verified
            .get(&digest)
            .filter(|verified| clock::wall() < verified.until)
        {
            Some(verified) => verified,
            None => {
                let verified = Box::pin(self.verify(credential)).await?;
                self.verified.insert(digest, verified.clone());
                verified
            }
        };
        match &verified.own {
            Some((_, id)) if self.ended.contains(*id) => {
                Err(bad_token("This token has been logged out. Log in again."))
            }
            Some((audience, _)) if **audience != *upstream => Err(bad_token(
                "This token is for another upstream. Log in at this one.",
            )),
            _ => Ok(verified.caller),
        }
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
        Err(bad_token(
            "This path tells whose the token is, and the gateway did not give out this one. Log in or sign in through the gateway.",
        ))
    }

    /// Ends `token` if it is a gateway token, and returns its caller.
    pub fn end_token(&self, token: &str) -> Option<Arc<Caller>> {
        let (caller, claims) = self.own_token(token)?;
        self.ended.add(claims.jti);
        Some(caller)
    }

    /// The vendor takes all who sign users in through one upstream for one application, unless they
    /// have accounts of their own.
    pub fn shared_sign_in_warning(&self, upstream: &str, plan: &AuthPlan) -> Option<String> {
        let sign_in = plan.sign_in.as_ref()?;
        let signers = self
            .by_name
            .values()
            .filter(|caller| caller.account_at(upstream).is_none())
            .filter(|caller| caller.may_sign_users_in(upstream, sign_in));
        let mut names: Vec<&str> = signers.map(|caller| &*caller.name).collect();
        names.sort_unstable();
        (names.len() > 1).then(|| format!(
   "upstreams.{upstream}: callers {} sign users in as one application, so the vendor may give them the same token for a user, and then one's refresh signs the user out of the others; register an application for each at the vendor, and put it in that caller's `accounts`", names.join(", ")))
    }

    fn own_token(&self, token: &str) -> Option<(Arc<Caller>, tokens::Claims)> {
        let caller = self.by_name.get(&tokens::claimed_caller(token)?)?;
        Some((
            caller.clone(),
            caller
                .signers
                .iter()
                .find_map(|signer| signer.verify(token))?,
        ))
    }

    async fn verify(&self, token: &str) -> Result<Verified, Problem> {
        if tokens::claimed_caller(token).is_some() {
            let stale = || {
                bad_token(
                    "This gateway token has expired, or its caller's key was removed. Log in again.",
                )
            };
            let (caller, claims) = self.own_token(token).ok_or_else(stale)?;
            return Ok(Verified {
                caller,
                until: WallTime::from_secs(claims.exp),
                own: Some((claims.aud.into(), claims.jti)),
            });
        }
        let verifier = self
            .jwt
            .as_ref()
            .filter(|_| token.contains('.'))
            .ok_or_else(|| bad_token("No caller has this key."))?;
        let claims = verifier.verify(token).await?;
        let caller = self.by_subject.get(&claims.sub).ok_or_else(|| {
            bad_token("The token is valid, but no caller has its subject as `jwt_subject`.")
        })?;
        Ok(Verified {
            caller: caller.clone(),
            until: WallTime::from_secs(claims.exp as u64).min(clock::wall() + REVERIFY),
            own: None,
        })
    }
}

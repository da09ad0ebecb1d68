//! Who is calling, and whether they may. This stage comes before the cache, so a hit obeys the rules too.
//!
//! # Terms
//!
//! - A *caller* is a program with a table under `[callers]`. If the config has none, everybody is the one
//!   *anonymous* caller, which may do anything.
//! - A caller's *own account* is its own id and secret at a vendor, which it uses in place of the upstream's.
//! - A *client* is a caller at a vendor's login path, as OAuth uses the word.
//! - A *gateway token* is what a client gets there in place of the vendor's token.
//! - A *user* is a person who signs in at the vendor through a caller. Their tokens are *sealed*.
//! - An *action* is all that the vendor may take a request for.
//!
//! # Invariants
//!
//! - A request is refused unless `allow` rules cover its whole action.
//! - A caller never gets the vendor's token or secret, and cannot end the vendor's session.
//! - A gateway token, and the secret of a caller's own account, are good at one upstream only.
//! - A request that holds a user's token is never made as the application.
//!
//! # Files
//!
//! | Question | Files |
//! |---|---|
//! | Who is it? | `credential.rs` finds the credential, and `directory.rs` its caller, by `key.rs` or `account.rs`. `jwt/` and `tokens.rs` verify tokens |
//! | Is it a web page, where no credentials are asked for? | `browser.rs` |
//! | What does the request do? | `action.rs`, with `method_override.rs` and `reading_post.rs` |
//! | May the caller do that? | `caller.rs`, `allow_rule.rs` |
//! | What does a login or logout get? | `dropin.rs` answers, after `form.rs`, `client.rs` and `login_request.rs` have read it |
//! | For which user? | `users/` |

mod account;
mod action;
mod allow_rule;
pub mod browser;
mod caller;
mod client;
mod credential;
mod directory;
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
pub use caller::Caller;
pub use client::Client;
pub use credential::bad_token;
pub use form::LoginForm;
pub use key::KeyDigest;
pub use login_request::GrantType;
pub use users::{Identity, Users};

use crate::clock::{self, WallTime};
use crate::config::{AuthKind, Config, Faults, Files};
use crate::problem::{Code, Problem};
use crate::session::AuthPlan;
use credential::Credential;
use directory::Directory;
use http::HeaderMap;
use jwt::JwtVerifier;
use std::sync::Arc;
use std::time::Duration;
use tokens::{EndedTokens, GatewayClaims};

const MAX_VERIFIED: u64 = 10_000;
/// A verified JWT is checked again after this long, in case its signing key was withdrawn.
const REVERIFY: Duration = Duration::from_secs(60);
/// An ended token is remembered for at least this long.
const MIN_ENDED_MEMORY: Duration = Duration::from_secs(86_400);

pub struct Callers {
    directory: Directory,
    jwt: Option<JwtVerifier>,
    /// Tokens whose signature has been checked, by their SHA-256.
    verified: moka::sync::Cache<KeyDigest, VerifiedToken, foldhash::fast::RandomState>,
    ended: EndedTokens,
    token_lifetime: Duration,
}

#[derive(Clone)]
struct VerifiedToken {
    caller: Arc<Caller>,
    until: WallTime,
    /// `None` for a JWT of the caller's own issuer.
    gateway_token: Option<GatewayToken>,
}

/// What is checked at each use of a gateway token.
#[derive(Clone)]
struct GatewayToken {
    upstream: Arc<str>,
    id: u64,
}

impl Callers {
    /// `upstreams` includes the optional ones that were left out, which rules may still name.
    pub fn new(
        config: &Config,
        upstreams: &[&str],
        accounts: &[OwnAccount],
        files: &mut Files,
        previous: Option<&Callers>,
    ) -> Result<Callers, Faults> {
        let mut faults = Faults::default();
        let mut jwt = None;
        if let Some(table) = &config.jwt {
            faults.ensure(
                !config.callers.is_empty(),
                "jwt",
                "no caller has a `jwt_subject`, so anybody would be let in; add [callers.NAME]",
            );
            let previous_jwt = previous.and_then(|previous| previous.jwt.as_ref());
            jwt = faults.record_under(&["jwt"], JwtVerifier::new(table, files, previous_jwt));
        }
        let previous_directory = previous.map(|previous| &previous.directory);
        let directory =
            Directory::new(config, upstreams, accounts, previous_directory, &mut faults);
        faults.into_result()?;
        let token_lifetime = config.server.token_lifetime.0;
        let ended = match previous {
            Some(previous) => previous.ended.clone(),
            None => EndedTokens::new(token_lifetime.max(MIN_ENDED_MEMORY)),
        };
        Ok(Callers {
            directory,
            jwt,
            verified: moka::sync::Cache::builder()
                .max_capacity(MAX_VERIFIED)
                .build_with_hasher(Default::default()),
            ended,
            token_lifetime,
        })
    }

    /// Whether no callers are configured, so that requests bring no credentials.
    pub fn are_anonymous(&self) -> bool {
        self.directory.anonymous().is_some()
    }

    /// The caller with this name. Without a name it is the anonymous caller, if there is one.
    pub fn named(&self, name: Option<&str>) -> Option<&Arc<Caller>> {
        match name {
            Some(name) => self.directory.by_name(name),
            None => self.directory.anonymous(),
        }
    }

    pub fn is_any_transparent_at(&self, upstream: &str) -> bool {
        let mut callers = self.directory.all();
        callers.any(|caller| caller.is_transparent && caller.has_rule_for(upstream))
    }

    /// Fetches `jwt.jwks_url`, if there is one, and says how many keys it has.
    pub async fn try_key_set(&self) -> Option<Result<usize, String>> {
        self.jwt.as_ref()?.try_fetch().await
    }

    /// The caller whose credential a request to `upstream` holds. `plan` is `None` for an unknown upstream.
    pub async fn identify(
        &self,
        headers: &HeaderMap,
        target: &str,
        plan: Option<&AuthPlan>,
        upstream: &str,
    ) -> Result<Arc<Caller>, Problem> {
        if let Some(anonymous) = self.directory.anonymous() {
            return Ok(anonymous.clone());
        }
        let token = match Credential::find(headers, target, plan) {
            Some(Credential::Token(token)) => token,
            Some(Credential::Basic { id, secret }) => return self.by_basic(&id, &secret, upstream),
            None => {
                return Err(Code::Unauthenticated
                    .because("Send a caller's key or JWT as `Authorization: Bearer`."));
            }
        };
        let digest = KeyDigest::of(&token);
        if let Some(caller) = self.directory.by_key(&digest) {
            return Ok(caller.clone());
        }
        if plan.is_some_and(|plan| plan.kind == AuthKind::Header)
            && let Some(caller) = self.directory.by_account_header(upstream, &token)
        {
            return Ok(caller.clone());
        }
        let verified = match self.verified.get(&digest) {
            Some(verified) if clock::wall() < verified.until => verified,
            _ => {
                let verified = Box::pin(self.verify(&token)).await?;
                self.verified.insert(digest, verified.clone());
                verified
            }
        };
        if let Some(token) = &verified.gateway_token {
            self.check_use(token, upstream)?;
        }
        Ok(verified.caller)
    }

    fn by_basic(&self, id: &str, secret: &str, upstream: &str) -> Result<Arc<Caller>, Problem> {
        let by_key = self.directory.by_name_and_key(id, secret);
        match by_key.or_else(|| self.directory.by_account(upstream, id, secret)) {
            Some(caller) => Ok(caller.clone()),
            None => Err(Code::Unauthenticated.because("No caller has this name and key.")),
        }
    }

    /// Checks the signature of a gateway token or of a JWT.
    async fn verify(&self, token: &str) -> Result<VerifiedToken, Problem> {
        if tokens::claimed_caller(token).is_some() {
            let Some((caller, claims)) = self.open_gateway_token(token) else {
                return Err(bad_token(
                    "This gateway token has expired, or its caller's key was removed. Log in again.",
                ));
            };
            return Ok(VerifiedToken {
                caller,
                until: WallTime::from_secs(claims.exp),
                gateway_token: Some(GatewayToken {
                    upstream: claims.aud.into(),
                    id: claims.jti,
                }),
            });
        }
        let verifier = match &self.jwt {
            // Every JWT has dots. A token without any was meant as a key.
            Some(verifier) if token.contains('.') => verifier,
            _ => return Err(bad_token("No caller has this key.")),
        };
        let claims = verifier.verify(token).await?;
        let caller = self.directory.by_subject(&claims.sub).ok_or_else(|| {
            bad_token("The token is valid, but no caller has its subject as `jwt_subject`.")
        })?;
        Ok(VerifiedToken {
            caller: caller.clone(),
            until: WallTime::from_secs(claims.exp as u64).min(clock::wall() + REVERIFY),
            gateway_token: None,
        })
    }

    /// `None` unless `token` is a gateway token that is in date, and whose caller still has the key that signed it.
    fn open_gateway_token(&self, token: &str) -> Option<(Arc<Caller>, GatewayClaims)> {
        let caller = self.directory.by_name(&tokens::claimed_caller(token)?)?;
        let claims = caller.verify_token(token)?;
        Some((caller.clone(), claims))
    }

    fn check_use(&self, token: &GatewayToken, upstream: &str) -> Result<(), Problem> {
        if self.ended.contains(token.id) {
            return Err(bad_token("This token has been logged out. Log in again."));
        }
        if *token.upstream != *upstream {
            return Err(bad_token(
                "This token is for another upstream. Log in at this one.",
            ));
        }
        Ok(())
    }

    /// For a path whose reply says whose the token is.
    ///
    /// Without callers, any placeholder passes for a token. On such a path, the reply would then vouch for a
    /// token that nobody has checked. So there the token must be one that the gateway gave out.
    pub fn check_token_is_known(&self, token: &str, upstream: &str) -> Result<(), Problem> {
        let Some(anonymous) = self.directory.anonymous() else {
            return Ok(());
        };
        if let Some(claims) = anonymous.verify_token(token)
            && claims.aud == upstream
            && !self.ended.contains(claims.jti)
        {
            return Ok(());
        }
        Err(bad_token(
            "This path tells whose the token is, and the gateway did not give out this one. Log in or sign in through the gateway.",
        ))
    }

    /// Ends `token` if it is a gateway token, and returns its caller.
    pub fn end_token(&self, token: &str) -> Option<Arc<Caller>> {
        let (caller, claims) = self.open_gateway_token(token)?;
        self.ended.add(claims.jti);
        Some(caller)
    }

    /// The vendor takes all who sign users in through one upstream for one application, unless they
    /// have accounts of their own.
    pub fn shared_sign_in_warning(&self, upstream: &str, plan: &AuthPlan) -> Option<String> {
        let sign_in = plan.sign_in.as_ref()?;
        let mut names: Vec<&str> = self
            .directory
            .all()
            .filter(|caller| caller.account_at(upstream).is_none())
            .filter(|caller| caller.may_sign_users_in(upstream, sign_in))
            .map(|caller| &*caller.name)
            .collect();
        if names.len() < 2 {
            return None;
        }
        names.sort_unstable();
        let names = names.join(", ");
        Some(format!(
            "upstreams.{upstream}: callers {names} sign users in as one application, so the vendor may give them the same token for a user, and then one's refresh signs the user out of the others; register an application for each at the vendor, and put it in that caller's `accounts`"
        ))
    }
}

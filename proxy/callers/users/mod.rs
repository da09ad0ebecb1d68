//! Users who sign in through the gateway, and their tokens.
//!
//! An application gets each of a user's tokens *sealed*: it can hold the token, but neither read it nor
//! lend it. A sealed token is bound to its use, its caller, and the application and tenant at the vendor.
//! A *tenant* is what the upstream's `headers` select there. A *mark* is a short hash, which stands for a
//! key or a token without giving it away.
//!
//! Only the vendor judges a code or a refresh token. An access token ends when the vendor's expires, when it
//! is revoked, or when the caller's key that it was given to is removed. A refresh token outlives that key,
//! since its caller must show a current key to use it.
//!
//! | File | Job |
//! |---|---|
//! | `presented.rs` | Finds a sealed token in a request |
//! | `seals.rs` | Seals and opens a token |
//! | `keyring.rs` | Holds the keys, through rotations and across replicas |
//! | `authorizations.rs` | Keeps one caller from redeeming another's code |
//! | `compat.rs` | Takes the tokens of earlier releases, and makes tokens that they can open |

mod authorizations;
mod compat;
mod keyring;
pub mod presented;
pub(crate) mod seals;

use super::{Caller, Callers, Client, bad_token};
use crate::clock::{self, WallTime};
use crate::digest::sha256;
use crate::message::UserToken;
use crate::problem::Problem;
use crate::session::SignIn;
use crate::store::Store;
use authorizations::Authorizations;
use keyring::Keyring;
use seals::{SealedContent, TokenUse};
use std::sync::Arc;

/// What an upstream with `auth.sign_in` holds for its users.
pub struct Users {
    pub authorizations: Authorizations,
    keyring: Keyring,
    upstream: String,
    /// Marks the upstream's `headers`.
    tenant: String,
}

/// Who is calling, and for which user.
pub struct Identity {
    pub caller: Arc<Caller>,
    pub user: Option<Arc<UserToken>>,
}

/// A sealed token that an application wants revoked.
pub struct Revocable {
    /// The vendor's token.
    pub token: String,
    /// Its `token_type_hint`.
    pub kind: &'static str,
    pub caller: String,
    /// The mark of the access token that ends with this token.
    access: Option<u64>,
}

/// Stands for a user's access token among the tokens that have been ended.
fn mark_of(access_token: &str) -> u64 {
    let digest = sha256(access_token.as_bytes());
    u64::from_be_bytes(digest.first_chunk().copied().unwrap_or_default())
}

impl Users {
    /// `earlier` are the `Users` of earlier configs, newest first. Their keys carry over.
    pub async fn load<'a>(
        upstream: &str,
        sign_in: &SignIn,
        store: Arc<dyn Store>,
        is_fleet: bool,
        earlier: impl Iterator<Item = &'a Users>,
    ) -> Users {
        let users = Users {
            authorizations: Authorizations::new(sign_in, store.clone()),
            keyring: Keyring::new(
                sign_in,
                store,
                is_fleet,
                earlier.map(|users| &users.keyring),
            ),
            upstream: upstream.to_owned(),
            tenant: sign_in.tenant.clone(),
        };
        users.maintain().await;
        users
    }

    pub async fn maintain(&self) {
        self.keyring.maintain().await;
    }

    fn content(&self, client: &Client, token: &str) -> SealedContent {
        SealedContent {
            token: token.to_owned(),
            caller: client.caller.name.to_string(),
            upstream: Some(self.upstream.clone()),
            tenant: Some(self.tenant.clone()),
            ..SealedContent::default()
        }
    }

    pub fn seal_access(
        &self,
        client: &Client,
        token: &str,
        expires: Option<WallTime>,
    ) -> Result<String, Problem> {
        let content = SealedContent {
            key: Some(client.signer.mark()),
            expires: expires.map(WallTime::secs),
            ..self.content(client, token)
        };
        self.keyring.seal(TokenUse::Access, &content)
    }

    /// `access` is the access token that came with it.
    pub fn seal_refresh(
        &self,
        client: &Client,
        token: &str,
        access: &str,
    ) -> Result<String, Problem> {
        let content = SealedContent {
            access: Some(mark_of(access)),
            ..self.content(client, token)
        };
        self.keyring.seal(TokenUse::Refresh, &content)
    }

    /// `None` unless `sealed` is a token of this upstream for this use.
    async fn open(
        &self,
        purpose: TokenUse,
        sealed: &str,
    ) -> Result<Option<SealedContent>, Problem> {
        let content = self.keyring.open(purpose, sealed).await?;
        Ok(content.filter(|content| self.is_for_this_upstream(content)))
    }

    /// Ops may rename an upstream, or change its `headers`, without signing users out. Where both
    /// differ, the token is for another tenant's upstream.
    fn is_for_this_upstream(&self, content: &SealedContent) -> bool {
        let has_same_name = content.upstream.as_ref() == Some(&self.upstream);
        let has_same_tenant = content.tenant.as_ref() == Some(&self.tenant);
        has_same_name || has_same_tenant || compat::names_no_upstream(content)
    }

    /// The caller that an access token was given to, if a key that this process holds opens it.
    pub fn holder(&self, sealed: &str) -> Option<String> {
        let content = self.keyring.open_with_held_keys(TokenUse::Access, sealed)?;
        Some(content.caller)
    }

    /// Fetches any keys that only other replicas have had.
    pub async fn catch_up(&self) -> Result<(), Problem> {
        self.keyring.catch_up().await
    }

    /// The vendor's refresh token, if `sealed` was given to this client's caller.
    pub async fn open_refresh(
        &self,
        client: &Client,
        sealed: &str,
    ) -> Result<Option<String>, Problem> {
        let content = self.open(TokenUse::Refresh, sealed).await?;
        let own = content.filter(|content| content.caller == *client.caller.name);
        Ok(own.map(|content| content.token))
    }

    /// Opens a token of either use, expired or not.
    pub async fn open_to_revoke(&self, sealed: &str) -> Result<Option<Revocable>, Problem> {
        for (purpose, kind) in [
            (TokenUse::Access, "access_token"),
            (TokenUse::Refresh, "refresh_token"),
        ] {
            let Some(content) = self.open(purpose, sealed).await? else {
                continue;
            };
            let access = match purpose {
                TokenUse::Access => Some(mark_of(&content.token)),
                TokenUse::Refresh => content.access,
            };
            return Ok(Some(Revocable {
                token: content.token,
                kind,
                caller: content.caller,
                access,
            }));
        }
        Ok(None)
    }

    /// A sealed token that does not open is refused, never taken for the application's own credential.
    pub async fn identify(&self, callers: &Callers, sealed: &str) -> Result<Identity, Problem> {
        let content = self.open(TokenUse::Access, sealed).await?.ok_or_else(|| {
            bad_token(
                "This is no user's access token of this upstream, or the key that sealed it is gone. Sign in again.",
            )
        })?;
        let caller = caller_of(&content, callers).ok_or_else(|| {
            bad_token("This user's token was given to a caller whose key was removed. Refresh it.")
        })?;
        // The vendor would refuse an expired or revoked token, but a cached reply is served without asking it.
        if content.expires.is_some_and(|at| clock::wall().secs() >= at) {
            return Err(bad_token("This user's token has expired. Refresh it."));
        }
        if callers.ended.contains(mark_of(&content.token)) {
            return Err(bad_token(
                "This user's token has been revoked. Sign in again.",
            ));
        }
        Ok(Identity {
            caller: caller.clone(),
            user: Some(Arc::new(UserToken::new(content.token))),
        })
    }
}

/// The caller that an access token was given to, if it still has the key that it showed then.
fn caller_of<'a>(content: &SealedContent, callers: &'a Callers) -> Option<&'a Arc<Caller>> {
    let directory = &callers.directory;
    let caller = directory
        .anonymous()
        .or(directory.by_name(&content.caller))?;
    let mark = content.key.as_ref()?;
    let has_key = caller.signers.iter().any(|signer| signer.mark() == *mark);
    if *caller.name != content.caller || !has_key {
        return None;
    }
    Some(caller)
}

impl Revocable {
    /// The vendor has revoked the token, so this process serves it no more cached replies. Other replicas
    /// serve them until they expire.
    pub fn note_revoked(&self, callers: &Callers) {
        if let Some(mark) = self.access {
            callers.ended.add(mark);
        }
    }
}

//! The tokens that the gateway gives to vendors' SDKs in place of the vendor's own.
//!
//! Each is a JWT signed with a key derived from what its caller logged in with. So it needs no state, works after
//! a restart and on every replica, and ends when that key or secret is removed.

use crate::digest::sha256;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// A token's `kid` is this, and then the name of its caller.
const KEY_ID: &str = "sluicegate/";
const MAX_ENDED: u64 = 100_000;

/// Signs and verifies the gateway tokens of one key or secret of a caller.
pub struct Signer {
    key: [u8; 32],
    /// For the secret of a caller's own account: the one upstream whose tokens it vouches for.
    only_for: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct GatewayClaims {
    /// The one upstream that the token is good for.
    pub aud: String,
    /// Unix seconds.
    pub exp: u64,
    /// Random, and what a logout is remembered by.
    pub jti: u64,
}

/// Gateway tokens that have been logged out, by `jti`, and users' tokens that have been revoked, by their
/// mark. Only this process knows them, so other replicas take such a token until it expires.
#[derive(Clone)]
pub struct EndedTokens(moka::sync::Cache<u64, ()>);

impl EndedTokens {
    pub fn new(lifetime: Duration) -> EndedTokens {
        let builder = moka::sync::Cache::builder()
            .max_capacity(MAX_ENDED)
            .time_to_live(lifetime);
        EndedTokens(
            builder
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .build(),
        )
    }

    pub fn add(&self, id: u64) {
        self.0.insert(id, ());
    }

    pub fn contains(&self, id: u64) -> bool {
        self.0.contains_key(&id)
    }
}

/// The caller that a gateway token claims to be of, or `None` for anything else.
pub fn claimed_caller(token: &str) -> Option<String> {
    jsonwebtoken::decode_header(token)
        .ok()?
        .kid?
        .strip_prefix(KEY_ID)
        .map(str::to_owned)
}

impl Signer {
    pub fn of(key: &str) -> Signer {
        Signer {
            key: sha256(format!("sluicegate token\n{key}").as_bytes()),
            only_for: None,
        }
    }

    /// The vendor knows this secret too, so it must not open the caller's other upstreams.
    pub fn of_account(upstream: &str, secret: &str) -> Signer {
        Signer {
            key: sha256(format!("sluicegate account token\n{secret}").as_bytes()),
            only_for: Some(upstream.to_owned()),
        }
    }

    /// Tells this key from the caller's others, and gives nothing of it away.
    pub fn mark(&self) -> String {
        hex::encode(&sha256(&self.key)[..8])
    }

    pub fn sign(&self, caller: &str, upstream: &str, exp: u64) -> Option<String> {
        let mut header = Header::new(Algorithm::HS256);
        header.kid = Some(format!("{KEY_ID}{caller}"));
        let claims = GatewayClaims {
            aud: upstream.to_owned(),
            exp,
            jti: fastrand::u64(..1 << 53),
        };
        jsonwebtoken::encode(&header, &claims, &EncodingKey::from_secret(&self.key).ok()?).ok()
    }

    pub fn verify(&self, token: &str) -> Option<GatewayClaims> {
        let mut validation = Validation::new(Algorithm::HS256);
        validation.validate_aud = false;
        validation.leeway = 0;
        let key = DecodingKey::from_secret(&self.key).ok()?;
        let claims: GatewayClaims = jsonwebtoken::decode(token, &key, &validation).ok()?.claims;
        if let Some(upstream) = &self.only_for
            && *upstream != claims.aud
        {
            return None;
        }
        Some(claims)
    }
}

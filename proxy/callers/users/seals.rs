//! The form of a sealed token. No I/O.
//!
//! `sgu1_` is followed by one sealed value in base64url. `sgu2_` is followed by several, joined by dots,
//! which hold the same content under different keys. Each value is JSON, encrypted with ChaCha20-Poly1305
//! and bound to its use and its audience, so a refresh token cannot pass for an access token.

use crate::problem::{Code, Problem};
use crate::store::{self, Seal, SealKey};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};

const SEALED_ONCE: &str = "sgu1_";
const SEALED_TWICE: &str = "sgu2_";

#[derive(Clone, Copy)]
pub enum TokenUse {
    Access,
    Refresh,
}

/// What a sealed token holds. Earlier releases ignore the fields that they do not know, and write none of the
/// last three.
#[derive(Default, Serialize, Deserialize)]
pub struct SealedContent {
    /// The vendor's token.
    pub token: String,
    pub caller: String,
    /// Marks the caller's key. An access token ends with that key; a refresh token needs a key anyway.
    pub key: Option<String>,
    /// Unix seconds.
    pub expires: Option<u64>,
    pub upstream: Option<String>,
    /// Marks that upstream's `headers`, which may name a tenant.
    pub tenant: Option<String>,
    /// In a refresh token: marks the access token that came with it.
    pub access: Option<u64>,
}

pub struct Seals {
    audience: String,
    sealing: Vec<Seal>,
    opening: Seal,
}

pub fn is_sealed(token: &[u8]) -> bool {
    [SEALED_ONCE, SEALED_TWICE]
        .iter()
        .any(|prefix| token.starts_with(prefix.as_bytes()))
}

impl Seals {
    /// A token is bound to `audience`, is sealed with each of `sealing`, and opens with any of `opening`.
    pub fn new(audience: &str, sealing: &[SealKey], opening: &[SealKey]) -> Seals {
        Seals {
            audience: audience.to_owned(),
            sealing: sealing.iter().map(|key| Seal::with_keys([key])).collect(),
            opening: Seal::with_keys(opening),
        }
    }

    fn label(&self, purpose: TokenUse) -> String {
        let name = match purpose {
            TokenUse::Access => "access",
            TokenUse::Refresh => "refresh",
        };
        format!("{name} {}", self.audience)
    }

    pub fn seal(&self, purpose: TokenUse, content: &SealedContent) -> Result<String, Problem> {
        let mut parts = Vec::new();
        for seal in &self.sealing {
            let sealed = seal
                .encrypt(&self.label(purpose), &store::encode(content))
                .map_err(|_| Code::LoginFailed.because("The user's token cannot be sealed."))?;
            parts.push(BASE64_URL_SAFE_NO_PAD.encode(sealed));
        }
        let prefix = if parts.len() == 1 {
            SEALED_ONCE
        } else {
            SEALED_TWICE
        };
        Ok(format!("{prefix}{}", parts.join(".")))
    }

    pub fn open(&self, purpose: TokenUse, token: &str) -> Option<SealedContent> {
        let open_part = |part: &str| {
            let sealed = BASE64_URL_SAFE_NO_PAD.decode(part).ok()?;
            let plain = self.opening.open(&self.label(purpose), &sealed).ok()?;
            serde_json::from_slice(&plain).ok()
        };
        if let Some(part) = token.strip_prefix(SEALED_ONCE) {
            return open_part(part);
        }
        let (first, second) = token.strip_prefix(SEALED_TWICE)?.split_once('.')?;
        open_part(first).or_else(|| open_part(second))
    }
}

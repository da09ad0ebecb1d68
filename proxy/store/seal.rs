//! Encrypts what leaves the process: a format byte, a random nonce, then ChaCha20-Poly1305.

use super::{FORMAT, StoreError};
use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hkdf;
use aws_lc_rs::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

/// The format byte and nonce differ for every write, so they also serve as a value's version.
pub const PREAMBLE: usize = 1 + NONCE_LEN;

pub struct Seal {
    /// The first one seals; any opens.
    keys: Vec<LessSafeKey>,
}

/// What is derived from a secret to seal with. The secret cannot be had back from it.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct SealKey([u8; 32]);

impl SealKey {
    pub fn of(secret: &str) -> SealKey {
        let material =
            hkdf::Salt::new(hkdf::HKDF_SHA256, b"sluicegate store").extract(secret.as_bytes());
        let mut key = [0; 32];
        // It fails only for a length that HKDF cannot give, and this one it can.
        let _ = material
            .expand(&[], &CHACHA20_POLY1305)
            .and_then(|derived| derived.fill(&mut key));
        SealKey(key)
    }
}

impl Seal {
    pub fn new<'a>(secrets: impl IntoIterator<Item = &'a str>) -> Seal {
        let keys: Vec<SealKey> = secrets.into_iter().map(SealKey::of).collect();
        Seal::with_keys(&keys)
    }

    pub fn with_keys<'a>(keys: impl IntoIterator<Item = &'a SealKey>) -> Seal {
        let keys = keys
            .into_iter()
            .filter_map(|key| UnboundKey::new(&CHACHA20_POLY1305, &key.0).ok());
        Seal {
            keys: keys.map(LessSafeKey::new).collect(),
        }
    }

    /// The value is bound to `name`, so it cannot be moved under another key.
    pub fn close(&self, name: &str, value: &[u8]) -> Result<Vec<u8>, StoreError> {
        let failed = || StoreError("cannot encrypt".into());
        let mut nonce = [0; NONCE_LEN];
        SystemRandom::new().fill(&mut nonce).map_err(|_| failed())?;
        let mut sealed = [&[FORMAT][..], &nonce, value].concat();
        let key = self.keys.first().ok_or_else(failed)?;
        let nonce = Nonce::assume_unique_for_key(nonce);
        let tag = key
            .seal_in_place_separate_tag(nonce, Aad::from(name), &mut sealed[PREAMBLE..])
            .map_err(|_| failed())?;
        sealed.extend_from_slice(tag.as_ref());
        Ok(sealed)
    }

    pub fn open(&self, name: &str, sealed: &[u8]) -> Result<Vec<u8>, StoreError> {
        let opened = match sealed.split_at_checked(PREAMBLE) {
            Some(([FORMAT, nonce @ ..], body)) => self.keys.iter().find_map(|key| {
                let mut body = body.to_vec();
                let nonce = Nonce::try_assume_unique_for_key(nonce).ok()?;
                let len = key
                    .open_in_place(nonce, Aad::from(name), &mut body)
                    .ok()?
                    .len();
                body.truncate(len);
                Some(body)
            }),
            _ => {
                return Err(StoreError(format!(
                    "`{name}` in Redis is not in format {FORMAT}; a newer sluicegate may have written it"
                )));
            }
        };
        opened.ok_or_else(|| {
            StoreError(format!(
                "`{name}` in Redis cannot be decrypted; give every replica the same `store.secret`"
            ))
        })
    }
}

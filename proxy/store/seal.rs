//! Encrypts what leaves the process: a format byte, a random nonce, then ChaCha20-Poly1305.

use super::{FORMAT, StoreError};
use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hkdf;
use aws_lc_rs::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

/// The format byte and nonce differ for every write, so they also serve as a value's version.
pub const PREAMBLE: usize = 1 + NONCE_LEN;

pub struct Seal {
    /// The first key seals, and any of them opens, so that a secret can be rotated.
    keys: Vec<LessSafeKey>,
}

/// A key that is derived from a secret. The secret cannot be had back from it.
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

    /// Encrypts `value`. The result is bound to `name`, so it cannot be moved under another name.
    pub fn encrypt(&self, name: &str, value: &[u8]) -> Result<Vec<u8>, StoreError> {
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

    /// Decrypts what [`Seal::encrypt`] made for the same `name`, with whichever key fits.
    pub fn open(&self, name: &str, sealed: &[u8]) -> Result<Vec<u8>, StoreError> {
        let Some(([FORMAT, nonce @ ..], body)) = sealed.split_at_checked(PREAMBLE) else {
            return Err(StoreError(format!(
                "`{name}` in Redis is not in format {FORMAT}; a newer sluicegate may have written it"
            )));
        };
        let open_with = |key: &LessSafeKey| {
            let mut body = body.to_vec();
            let nonce = Nonce::try_assume_unique_for_key(nonce).ok()?;
            let plain_len = key
                .open_in_place(nonce, Aad::from(name), &mut body)
                .ok()?
                .len();
            body.truncate(plain_len);
            Some(body)
        };
        self.keys.iter().find_map(open_with).ok_or_else(|| {
            StoreError(format!(
                "`{name}` in Redis cannot be decrypted; give every replica the same `store.secret`"
            ))
        })
    }
}

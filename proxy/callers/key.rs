//! A key as it is looked up: hashed, and compared in constant time.

use crate::digest::sha256;
use subtle::ConstantTimeEq;

#[derive(Clone, Copy, Eq)]
pub struct KeyDigest([u8; 32]);

impl KeyDigest {
    pub fn of(key: &str) -> KeyDigest {
        KeyDigest(sha256(key.as_bytes()))
    }
}

impl PartialEq for KeyDigest {
    /// Compares two halves of 128 bits, which is quicker than 32 single bytes.
    fn eq(&self, other: &KeyDigest) -> bool {
        let words = |digest: &KeyDigest| {
            let high = digest.0.first_chunk().copied();
            let low = digest.0.last_chunk().copied();
            [high, low].map(|half| u128::from_ne_bytes(half.unwrap_or_default()))
        };
        let ours = words(self);
        let theirs = words(other);
        let differing_bits = (ours[0] ^ theirs[0]) | (ours[1] ^ theirs[1]);
        differing_bits.ct_eq(&0).into()
    }
}

impl std::hash::Hash for KeyDigest {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write(&self.0[..8]);
    }
}

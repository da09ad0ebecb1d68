//! One key that may have signed a JWT, from the config or from a key set.

use crate::config::{self, Fault, Files};
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Header};

pub struct IssuerKey {
    id: Option<String>,
    algorithm: Option<Algorithm>,
    pub decoding: DecodingKey,
}

impl IssuerKey {
    /// From `secret`, or else from `public_key_file`.
    pub fn from_config(config: &config::Jwt, files: &mut Files) -> Result<IssuerKey, Fault> {
        let decoding = match &config.secret {
            Some(secret) => DecodingKey::from_secret(secret.expose().as_bytes())
                .map_err(|_| Fault::at("secret", "this is too short; use 32 characters or more"))?,
            None => {
                let path = config.public_key_file.clone().unwrap_or_default();
                let pem = files
                    .read_pem(&path)
                    .map_err(|error| Fault::at("public_key_file", error))?;
                from_pem(&pem)?
            }
        };
        Ok(IssuerKey {
            id: None,
            algorithm: None,
            decoding,
        })
    }

    /// `None` for a key that is of an unknown kind, or is not a public key for signatures.
    pub fn from_jwk(jwk: serde_json::Value) -> Option<IssuerKey> {
        let algorithm = jwk["alg"].as_str().and_then(|name| name.parse().ok());
        let jwk: Jwk = serde_json::from_value(jwk).ok()?;
        let decoding = DecodingKey::from_jwk(&jwk).ok()?;
        // Anybody could sign with a secret that is published.
        let is_secret = decoding.family() == AlgorithmFamily::Hmac;
        if is_secret || jwk.common.public_key_use == Some(PublicKeyUse::Encryption) {
            return None;
        }
        Some(IssuerKey {
            id: jwk.common.key_id,
            algorithm,
            decoding,
        })
    }

    /// Whether a token with this header may be checked against this key. The token chooses its algorithm, so
    /// that must be of the key's family: otherwise a public key could be used as an HMAC secret.
    pub fn fits(&self, header: &Header) -> bool {
        let is_same_id = match (&self.id, &header.kid) {
            (Some(ours), Some(theirs)) => ours == theirs,
            _ => true,
        };
        let is_same_algorithm = self.algorithm.is_none_or(|ours| ours == header.alg);
        let is_same_family = self.decoding.family().algorithms().contains(&header.alg);
        is_same_id && is_same_algorithm && is_same_family
    }
}

fn from_pem(pem: &[u8]) -> Result<DecodingKey, Fault> {
    DecodingKey::from_rsa_pem(pem)
        .or_else(|_| DecodingKey::from_ec_pem(pem))
        .or_else(|_| DecodingKey::from_ed_pem(pem))
        .map_err(|_| {
            Fault::at(
                "public_key_file",
                "this file holds no RSA, EC or Ed25519 public key in PEM",
            )
        })
}

//! Verifies callers' JWTs, against a secret, a public key or a JWKS URL.
//!
//! A JWT needs the right issuer and audience, a subject, an `exp`, and an algorithm that fits the key. While
//! the issuer's keys cannot be fetched, a token that no held key fits is not called bad: the caller is told to
//! try again.
//!
//! `key.rs` is one key, and `key_set.rs` holds the keys and fetches them.

mod key;
mod key_set;

use crate::clock::SECOND;
use crate::config::{self, Fault, Faults, Files, ensure};
use crate::problem::{Code, Problem};
use jsonwebtoken::errors::{Error, ErrorKind};
use jsonwebtoken::{Algorithm, Header, Validation};
use key_set::KeySet;
use serde::Deserialize;
use std::time::Duration;

/// For clocks that differ.
const LEEWAY_SECS: u64 = 5;

pub struct JwtVerifier {
    config: config::Jwt,
    /// Empty allows any algorithm that fits a key.
    algorithms: Vec<Algorithm>,
    keys: KeySet,
}

#[derive(Deserialize)]
pub struct JwtClaims {
    pub sub: String,
    pub exp: f64,
}

impl JwtVerifier {
    pub fn new(
        config: &config::Jwt,
        files: &mut Files,
        previous: Option<&JwtVerifier>,
    ) -> Result<JwtVerifier, Faults> {
        let mut faults = Faults::default();
        let mut algorithms = Vec::new();
        for name in &config.algorithms {
            match name.parse() {
                Ok(algorithm) => algorithms.push(algorithm),
                Err(_) => faults.add(Fault::at(
                    "algorithms",
                    "expected names such as RS256, ES256, EdDSA or HS256",
                )),
            }
        }
        let mut keys = None;
        if faults.record(check_one_source(config)).is_some() {
            let previous_keys = previous.map(|previous| &previous.keys);
            keys = faults.record(KeySet::new(config, files, previous_keys));
        }
        let keys = faults.or_value(keys)?;
        Ok(JwtVerifier {
            config: config.clone(),
            algorithms,
            keys,
        })
    }

    pub async fn verify(&self, token: &str) -> Result<JwtClaims, Problem> {
        let header = jsonwebtoken::decode_header(token)
            .map_err(|_| invalid("is not a JWT with a supported algorithm"))?;
        if !self.algorithms.is_empty() && !self.algorithms.contains(&header.alg) {
            return Err(invalid(
                "is signed with an algorithm that `jwt.algorithms` does not list",
            ));
        }
        self.keys.refresh_if_old().await;
        let mut decoded = self.decode(token, &header);
        // The key may be new. An issuer may also rotate its key without giving the new one another id.
        if decoded.as_ref().is_none_or(has_wrong_signature) {
            self.keys.refresh(self.min_interval()).await;
            decoded = self.decode(token, &header);
        }
        match decoded {
            Some(decoded) => decoded.map_err(|error| invalid(cause_of(&error))),
            None => Err(self.no_key_fits()),
        }
    }

    /// Tries each key that fits, until one has made the signature. `None` if no key fits.
    fn decode(&self, token: &str, header: &Header) -> Option<Result<JwtClaims, Error>> {
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.config.issuer]);
        validation.set_audience(&[&self.config.audience]);
        validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
        validation.validate_nbf = true;
        validation.leeway = LEEWAY_SECS;
        let mut last = None;
        for key in self.keys.current().iter().filter(|key| key.fits(header)) {
            let decoded =
                jsonwebtoken::decode(token, &key.decoding, &validation).map(|data| data.claims);
            if !has_wrong_signature(&decoded) {
                return Some(decoded);
            }
            last = Some(decoded);
        }
        last
    }

    /// The least time between two fetches that unknown keys cause.
    fn min_interval(&self) -> Duration {
        let given = self.config.jwks_min_interval;
        given.map_or(SECOND * 10, |span| span.0)
    }

    fn no_key_fits(&self) -> Problem {
        let Some(cause) = self.keys.failure() else {
            return invalid("is signed with a key or an algorithm that the gateway does not know");
        };
        // Without the issuer's keys, nothing says that the token is at fault.
        let detail = format!(
            "The token cannot be checked, as the keys at `jwt.jwks_url` could not be fetched: {cause}"
        );
        Code::KeysUnavailable
            .because(detail)
            .retry_after(self.min_interval())
    }

    /// Fetches the keys now, and says how many there are. `None` without a `jwks_url`.
    pub async fn try_fetch(&self) -> Option<Result<usize, String>> {
        self.keys.url()?;
        self.keys.refresh(Duration::ZERO).await;
        if let Some(cause) = self.keys.failure() {
            return Some(Err(cause));
        }
        Some(match self.keys.current().len() {
            0 => Err("the set holds no public key for signatures".to_owned()),
            count => Ok(count),
        })
    }
}

fn check_one_source(config: &config::Jwt) -> Result<(), Fault> {
    let sources = [
        config.jwks_url.is_some(),
        config.public_key_file.is_some(),
        config.secret.is_some(),
    ];
    ensure(
        sources.iter().filter(|given| **given).count() == 1,
        "",
        "give exactly one of `jwks_url`, `public_key_file` and `secret`",
    )
}

fn invalid(cause: &str) -> Problem {
    Code::Unauthenticated.because(format!("The token {cause}."))
}

fn cause_of(error: &Error) -> &'static str {
    match error.kind() {
        ErrorKind::ExpiredSignature => "has expired",
        ErrorKind::ImmatureSignature => "is not valid yet",
        ErrorKind::InvalidIssuer => "is from another issuer than `jwt.issuer`",
        ErrorKind::InvalidAudience => "is for another audience than `jwt.audience`",
        ErrorKind::MissingRequiredClaim(_) | ErrorKind::Json(_) => {
            "lacks one of the claims exp, iss, aud and sub"
        }
        _ => "has a signature that is not valid",
    }
}

fn has_wrong_signature(decoded: &Result<JwtClaims, Error>) -> bool {
    decoded
        .as_ref()
        .is_err_and(|error| *error.kind() == ErrorKind::InvalidSignature)
}

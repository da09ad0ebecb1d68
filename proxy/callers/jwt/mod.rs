//! Verifies callers' JWTs, against a secret, a public key or a JWKS URL.

use crate::clock::{self, Moment, SECOND};
use crate::config::{self, Fault, Files, Tls, ensure};
use crate::message::{Call, Purpose, value};
use crate::problem::{Code, Problem};
use crate::transport::{DialSettings, Origin, Transport};
use arc_swap::ArcSwap;
use http::{Method, header};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Validation};
use serde::Deserialize;
use std::sync::Arc;
use std::time::Duration;

/// Fetched keys are asked for again at this age, so that a withdrawn one stops working.
const MAX_KEY_AGE: Duration = Duration::from_secs(300);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_JWKS: usize = 1 << 20;
/// For clocks that differ.
const LEEWAY_SECS: u64 = 5;

pub struct Verifier {
    config: config::Jwt,
    algorithms: Vec<Algorithm>,
    keys: Arc<Keys>,
    jwks: Option<(Arc<Transport>, Call)>,
}

#[derive(Default)]
struct Keys {
    current: ArcSwap<Vec<Key>>,
    /// When they were last asked for. Held during a fetch.
    asked: tokio::sync::Mutex<Moment>,
    /// Why the last fetch failed, if it did.
    failure: parking_lot::Mutex<Option<String>>,
}

struct Key {
    id: Option<String>,
    algorithm: Option<Algorithm>,
    key: DecodingKey,
}

#[derive(Deserialize)]
pub struct Claims {
    pub sub: String,
    pub exp: f64,
}

impl Verifier {
    pub fn new(
        config: &config::Jwt,
        files: &mut Files,
        previous: Option<&Verifier>,
    ) -> Result<Verifier, Fault> {
        let sources = [
            config.jwks_url.is_some(),
            config.public_key_file.is_some(),
            config.secret.is_some(),
        ];
        ensure(
            sources.iter().filter(|given| **given).count() == 1,
            "",
            "give exactly one of `jwks_url`, `public_key_file` and `secret`",
        )?;
        let algorithms = config
            .algorithms
            .iter()
            .map(|name| name.parse())
            .collect::<Result<_, _>>();
        let algorithms = algorithms.map_err(|_| {
            Fault::at(
                "algorithms",
                "expected names such as RS256, ES256, EdDSA or HS256",
            )
        })?;
        let mut verifier = Verifier {
            config: config.clone(),
            algorithms,
            keys: Arc::default(),
            jwks: None,
        };
        if let Some(url) = &config.jwks_url {
            let (origin, target) = Origin::parse(url, false)
                .map_err(|_| Fault::at("jwks_url", "expected an https:// URL"))?;
            let tls = Tls {
                ca_file: config.jwks_ca_file.clone(),
                ..Tls::default()
            };
            let settings = DialSettings {
                tls: &tls,
                proxy: config.jwks_proxy.as_ref(),
                timeout: FETCH_TIMEOUT,
                retries: 1,
                own_certificates: &[],
            };
            let transport = Transport::new(origin, settings, files).map_err(|fault| {
                let key = if fault.key == ["proxy"] {
                    "jwks_proxy"
                } else {
                    "jwks_ca_file"
                };
                Fault::at(key, fault.message)
            })?;
            let mut call = Call::new(Method::GET, target, Purpose::Request);
            call.headers.insert(header::USER_AGENT, value("sluicegate"));
            if let Some(token) = &config.jwks_token {
                call.headers.insert(
                    header::AUTHORIZATION,
                    value(format!("Bearer {}", token.expose())),
                );
            }
            verifier.jwks = Some((transport, call));
            if let Some(previous) =
                previous.filter(|previous| previous.config.jwks_url == config.jwks_url)
            {
                verifier.keys = previous.keys.clone();
            }
            return Ok(verifier);
        }
        let key = match (&config.secret, &config.public_key_file) {
            (Some(secret), _) => DecodingKey::from_secret(secret.expose().as_bytes())
                .map_err(|_| Fault::at("secret", "this is too short; use 32 characters or more"))?,
            (None, path) => {
                let pem = files
                    .read_pem(&path.clone().unwrap_or_default())
                    .map_err(|error| Fault::at("public_key_file", error))?;
                let key = DecodingKey::from_rsa_pem(&pem)
                    .or_else(|_| DecodingKey::from_ec_pem(&pem))
                    .or_else(|_| DecodingKey::from_ed_pem(&pem));
                key.map_err(|_| {
                    Fault::at(
                        "public_key_file",
                        "this file holds no RSA, EC or Ed25519 public key in PEM",
                    )
                })?
            }
        };
        verifier.keys.current.store(Arc::new(vec![Key {
            id: None,
            algorithm: None,
            key,
        }]));
        Ok(verifier)
    }

    pub async fn verify(&self, token: &str) -> Result<Claims, Problem> {
        let invalid = |cause: &str| Code::Unauthenticated.because(format!("The token {cause}."));
        let header = jsonwebtoken::decode_header(token)
            .map_err(|_| invalid("is not a JWT with a supported algorithm"))?;
        if !self.algorithms.is_empty() && !self.algorithms.contains(&header.alg) {
            return Err(invalid(
                "is signed with an algorithm that `jwt.algorithms` does not list",
            ));
        }
        let fits = |key: &&Key| {
            let same_id = key.id.is_none() || header.kid.is_none() || key.id == header.kid;
            let same_algorithm = key
                .algorithm
                .is_none_or(|algorithm| algorithm == header.alg);
            same_id && same_algorithm && key.key.family().algorithms().contains(&header.alg)
        };
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.config.issuer]);
        validation.set_audience(&[&self.config.audience]);
        validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
        validation.validate_nbf = true;
        validation.leeway = LEEWAY_SECS;
        let attempt = || {
            let keys = self.keys.current.load();
            let outcomes = keys
                .iter()
                .filter(fits)
                .map(|key| jsonwebtoken::decode::<Claims>(token, &key.key, &validation));
            outcomes.reduce(|best, next| {
                if has_wrong_signature(&best) {
                    next
                } else {
                    best
                }
            })
        };
        self.refresh(MAX_KEY_AGE, false).await;
        let mut outcome = attempt();
        // An issuer may rotate its key without giving the new one another id.
        if outcome.as_ref().is_none_or(has_wrong_signature) {
            self.refresh(self.min_interval(), true).await;
            outcome = attempt();
        }
        // Without the issuer's keys, nothing says that the token is at fault.
        let Some(outcome) = outcome else {
            return Err(self.outage().unwrap_or_else(|| {
                invalid("is signed with a key or an algorithm that the gateway does not know")
            }));
        };
        outcome
            .map(|data| data.claims)
            .map_err(|error| match error.kind() {
                ErrorKind::ExpiredSignature => "has expired",
                ErrorKind::ImmatureSignature => "is not valid yet",
                ErrorKind::InvalidIssuer => "is from another issuer than `jwt.issuer`",
                ErrorKind::InvalidAudience => "is for another audience than `jwt.audience`",
                ErrorKind::MissingRequiredClaim(_) | ErrorKind::Json(_) => {
                    "lacks one of the claims exp, iss, aud and sub"
                }
                _ => "has a signature that is not valid",
            })
            .map_err(invalid)
    }

    fn min_interval(&self) -> Duration {
        let given = self.config.jwks_min_interval;
        given.map_or(SECOND * 10, |span| span.0)
    }

    fn outage(&self) -> Option<Problem> {
        let cause = self.keys.failure.lock().clone()?;
        let detail = format!(
            "The token cannot be checked, as the keys at `jwt.jwks_url` could not be fetched: {cause}"
        );
        Some(
            Code::KeysUnavailable
                .because(detail)
                .retry_after(self.min_interval()),
        )
    }

    /// Fetches the keys now, and says how many there are. `None` without a `jwks_url`.
    pub async fn try_fetch(&self) -> Option<Result<usize, String>> {
        self.jwks.as_ref()?;
        self.refresh(Duration::ZERO, true).await;
        let failure = self.keys.failure.lock().clone();
        Some(match (failure, self.keys.current.load().len()) {
            (Some(cause), _) => Err(cause),
            (None, 0) => Err("the set holds no public key for signatures".to_owned()),
            (None, count) => Ok(count),
        })
    }

    /// Fetches the keys unless that was tried within `interval`. A failure keeps the old ones.
    async fn refresh(&self, interval: Duration, wait: bool) {
        let Some((transport, call)) = &self.jwks else {
            return;
        };
        let asked = if wait {
            Some(self.keys.asked.lock().await)
        } else {
            self.keys.asked.try_lock().ok()
        };
        let Some(mut asked) = asked.filter(|asked| clock::now() >= **asked + interval) else {
            return;
        };
        let fetched = tokio::time::timeout(FETCH_TIMEOUT, fetch(transport, call))
            .await
            .unwrap_or(Err("no answer in time".into()));
        // The transport's advice names an upstream's keys.
        let failure = fetched.as_ref().err().map(|cause| {
            let cause = cause.to_string().replace("`url`", "`jwt.jwks_url`");
            cause.replace("`proxy`", "`jwt.jwks_proxy`").replace(
                "`tls.pin_sha256` to it, or `tls.ca_file`",
                "`jwt.jwks_ca_file`",
            )
        });
        if let Some(cause) = &failure {
            tracing::error!(cause, "cannot fetch jwt.jwks_url");
        }
        if let Ok(keys) = fetched {
            self.keys.current.store(Arc::new(keys));
        }
        *self.keys.failure.lock() = failure;
        *asked = clock::now();
    }
}

fn has_wrong_signature<T>(outcome: &jsonwebtoken::errors::Result<T>) -> bool {
    outcome
        .as_ref()
        .is_err_and(|error| *error.kind() == ErrorKind::InvalidSignature)
}

async fn fetch(
    transport: &Arc<Transport>,
    call: &Call,
) -> Result<Vec<Key>, Box<dyn std::error::Error + Send + Sync>> {
    #[derive(Deserialize)]
    struct Set {
        keys: Vec<serde_json::Value>,
    }
    let mut connection = transport.connect(false, false).await?;
    let written = connection
        .write(call, call.headers.iter().collect(), FETCH_TIMEOUT)
        .await;
    let mut incoming = connection.read(call, written, FETCH_TIMEOUT).await?;
    let mut body = Vec::new();
    while let Some(chunk) = incoming.chunk().await?.filter(|_| body.len() <= MAX_JWKS) {
        body.extend_from_slice(&chunk);
    }
    let set = serde_json::from_slice::<Set>(&body)
        .ok()
        .filter(|_| incoming.status.is_success());
    let set =
        set.ok_or_else(|| format!("the reply ({}) is not a key set", incoming.status.as_str()))?;
    // One key of an unknown kind must not spoil the rest, and a published secret is no secret.
    let keys = set.keys.into_iter().filter_map(|value| {
        let algorithm = value["alg"].as_str().and_then(|name| name.parse().ok());
        let jwk: Jwk = serde_json::from_value(value).ok()?;
        let key = DecodingKey::from_jwk(&jwk)
            .ok()
            .filter(|key| key.family() != AlgorithmFamily::Hmac)?;
        (jwk.common.public_key_use != Some(PublicKeyUse::Encryption)).then_some(Key {
            id: jwk.common.key_id,
            algorithm,
            key,
        })
    });
    Ok(keys.collect())
}

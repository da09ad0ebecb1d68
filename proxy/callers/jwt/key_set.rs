//! The issuer's keys: one from the config, or those that are fetched from `jwt.jwks_url`.
//!
//! Many requests may want a fetch at once, and anybody can send a token with an unknown key. So one lock is
//! held during a fetch, and it holds the time of the last one. Whoever gets the lock next sees that time, and
//! does not fetch again. A failed fetch leaves the old keys in use.

use super::key::IssuerKey;
use crate::clock::{self, Moment};
use crate::config::{self, Fault, Faults, Files, Tls};
use crate::message::{Call, Purpose, value};
use crate::transport::{DialSettings, Origin, Transport};
use arc_swap::{ArcSwap, Guard};
use http::{Method, header};
use serde::Deserialize;
use std::sync::Arc;
use std::time::Duration;

/// Fetched keys are asked for again at this age, so that a withdrawn one stops working.
const MAX_KEY_AGE: Duration = Duration::from_secs(300);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_JWKS: usize = 1 << 20;

pub struct KeySet {
    held: Arc<HeldKeys>,
    /// `None` for a key from the config.
    jwks: Option<JwksUrl>,
}

/// What a reload carries over while the URL stays the same.
#[derive(Default)]
struct HeldKeys {
    current: ArcSwap<Vec<IssuerKey>>,
    /// When the last fetch ended. Locked during a fetch.
    last_fetch: tokio::sync::Mutex<Moment>,
    /// Why the last fetch failed, if it did.
    failure: parking_lot::Mutex<Option<String>>,
}

struct JwksUrl {
    url: String,
    transport: Arc<Transport>,
    call: Call,
}

impl KeySet {
    pub fn new(
        config: &config::Jwt,
        files: &mut Files,
        previous: Option<&KeySet>,
    ) -> Result<KeySet, Faults> {
        let Some(url) = &config.jwks_url else {
            let held = HeldKeys {
                current: ArcSwap::from_pointee(vec![IssuerKey::from_config(config, files)?]),
                ..HeldKeys::default()
            };
            return Ok(KeySet {
                held: Arc::new(held),
                jwks: None,
            });
        };
        let held = match previous {
            Some(previous) if previous.url() == Some(url) => previous.held.clone(),
            _ => Arc::default(),
        };
        Ok(KeySet {
            held,
            jwks: Some(JwksUrl::new(url, config, files)?),
        })
    }

    /// `None` for a key from the config.
    pub fn url(&self) -> Option<&str> {
        self.jwks.as_ref().map(|jwks| &*jwks.url)
    }

    pub fn current(&self) -> Guard<Arc<Vec<IssuerKey>>> {
        self.held.current.load()
    }

    /// Why the last fetch failed, if it did.
    pub fn failure(&self) -> Option<String> {
        self.held.failure.lock().clone()
    }

    /// Fetches the keys if they are old. It does not wait for a fetch that another request has begun.
    pub async fn refresh_if_old(&self) {
        if let Some(jwks) = &self.jwks
            && let Ok(mut last_fetch) = self.held.last_fetch.try_lock()
        {
            self.fetch_if_due(jwks, &mut last_fetch, MAX_KEY_AGE).await;
        }
    }

    /// Waits for any fetch that has begun, and then fetches unless the last fetch was within `interval`.
    pub async fn refresh(&self, interval: Duration) {
        if let Some(jwks) = &self.jwks {
            let mut last_fetch = self.held.last_fetch.lock().await;
            self.fetch_if_due(jwks, &mut last_fetch, interval).await;
        }
    }

    async fn fetch_if_due(&self, jwks: &JwksUrl, last_fetch: &mut Moment, interval: Duration) {
        if clock::now() < *last_fetch + interval {
            return;
        }
        let fetched = tokio::time::timeout(FETCH_TIMEOUT, jwks.fetch()).await;
        let failure = match fetched.unwrap_or(Err("no answer in time".into())) {
            Ok(keys) => {
                tracing::debug!(keys = keys.len(), "fetched jwt.jwks_url");
                self.held.current.store(Arc::new(keys));
                None
            }
            Err(error) => {
                let cause = with_jwt_keys(&error.to_string());
                tracing::error!(cause, "cannot fetch jwt.jwks_url");
                Some(cause)
            }
        };
        *self.held.failure.lock() = failure;
        *last_fetch = clock::now();
    }
}

/// The transport's remedies name the keys of an upstream. This puts those of `[jwt]` in their place.
fn with_jwt_keys(failure: &str) -> String {
    failure
        .replace("`url`", "`jwt.jwks_url`")
        .replace("`proxy`", "`jwt.jwks_proxy`")
        .replace(
            "`tls.pin_sha256` to it, or `tls.ca_file`",
            "`jwt.jwks_ca_file`",
        )
}

/// The transport's faults are at the keys of an upstream. This moves them to those of `[jwt]`.
fn at_jwt_keys(mut faults: Faults) -> Faults {
    for fault in &mut faults.0 {
        let key = if fault.key == ["proxy"] {
            "jwks_proxy"
        } else {
            "jwks_ca_file"
        };
        fault.key = vec![key.to_owned()];
    }
    faults
}

impl JwksUrl {
    fn new(url: &str, config: &config::Jwt, files: &mut Files) -> Result<JwksUrl, Faults> {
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
        let transport = Transport::new(origin, settings, files).map_err(at_jwt_keys)?;
        let mut call = Call::new(Method::GET, target, Purpose::Request);
        call.headers.insert(header::USER_AGENT, value("sluicegate"));
        if let Some(token) = &config.jwks_token {
            let bearer = value(format!("Bearer {}", token.expose()));
            call.headers.insert(header::AUTHORIZATION, bearer);
        }
        Ok(JwksUrl {
            url: url.to_owned(),
            transport,
            call,
        })
    }

    async fn fetch(&self) -> Result<Vec<IssuerKey>, Box<dyn std::error::Error + Send + Sync>> {
        #[derive(Deserialize)]
        struct Jwks {
            /// Each is read apart, so that one key of an unknown kind does not spoil the rest.
            keys: Vec<serde_json::Value>,
        }
        let call = &self.call;
        let mut connection = self.transport.connect(false, false).await?;
        let written = connection
            .write(call, call.headers.iter().collect(), FETCH_TIMEOUT)
            .await;
        let mut incoming = connection.read(call, written, FETCH_TIMEOUT).await?;
        let mut body = Vec::new();
        while let Some(chunk) = incoming.chunk().await? {
            if body.len() > MAX_JWKS {
                break;
            }
            body.extend_from_slice(&chunk);
        }
        if incoming.status.is_success()
            && let Ok(set) = serde_json::from_slice::<Jwks>(&body)
        {
            return Ok(set
                .keys
                .into_iter()
                .filter_map(IssuerKey::from_jwk)
                .collect());
        }
        Err(format!("the reply ({}) is not a key set", incoming.status.as_str()).into())
    }
}

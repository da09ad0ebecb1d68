//! The shared store. Every value is sealed under `store.secret`.
//!
//! A sealed value starts with a random nonce, so its first bytes serve as its version. A swap succeeds only
//! if the stored value still starts with the bytes that were read.
//!
//! If the connection is dropped before the answer, the swap is sent again, and by then others may have
//! changed the value. So each swap also leaves a *receipt* under a key of this replica's. The repeated swap
//! finds the receipt and reports success, and the change is not made twice.

use super::connector::{RedisConnector, millis};
use super::evictable::{EvictableState, EvictableValues};
use crate::clock;
use crate::config::{self, Faults, Files, Secret};
use crate::digest::name_of;
use crate::store::{PREAMBLE, Seal, Store, StoreError, StoredValue};
use redis::{Cmd, Script};
use std::sync::Arc;
use std::time::Duration;

/// How long Redis remembers a swap, for a replica whose connection was dropped before the answer.
const RECEIPT: Duration = Duration::from_secs(30);

/// What `swap.lua` answers.
const CONFLICT: u8 = 0;
const STORED_THOUGH_FULL: u8 = 2;

pub struct Redis {
    /// This process among the replicas.
    pub replica: u64,
    pub settings: config::Store,
    pub(super) connector: RedisConnector,
    pub(super) seal: Seal,
    swap: Script,
    evictable: EvictableState,
}

impl Redis {
    pub fn new(config: &config::Store, files: &mut Files) -> Result<Redis, Faults> {
        let mut faults = Faults::default();
        let advice = "must be at least 16 characters; make one with `openssl rand -hex 32`";
        faults.ensure(config.secret.expose().len() >= 16, "secret", advice);
        faults.ensure(
            config.cache_lease.0 <= clock::SECOND,
            "cache_lease",
            "can be at most 1s",
        );
        faults.ensure(
            config.outage_share.is_none_or(|share| share.0 > 0.0),
            "outage_share",
            "must be more than zero",
        );
        let connector = faults.record(RedisConnector::new(config, files));
        let connector = faults.or_value(connector)?;
        let secrets = std::iter::once(&config.secret).chain(&config.other_secret);
        Ok(Redis {
            replica: fastrand::u64(1..1 << 48),
            settings: config.clone(),
            connector,
            seal: Seal::new(secrets.map(Secret::expose)),
            swap: Script::new(include_str!("swap.lua")),
            evictable: EvictableState::default(),
        })
    }

    /// Tries to connect once, and from then on keeps the connection up in the background.
    pub async fn start(self: &Arc<Self>) {
        // The Redis client builds its TLS settings from the process-wide provider.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        self.connector.maintain().await;
        let weak = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(redis) = weak.upgrade() {
                redis.connector.maintain().await;
                let pause = redis.connector.until_next_check();
                // The task must not keep the store alive while it sleeps.
                drop(redis);
                pause.await;
            }
        });
    }

    pub fn health(&self) -> Result<(), StoreError> {
        self.connector.current().map(drop)
    }

    pub(super) fn name(&self, key: &str) -> String {
        format!("{}{key}", self.settings.prefix)
    }

    /// The cached replies and lists.
    pub fn evictable(&self) -> EvictableValues<'_> {
        EvictableValues {
            connector: &self.connector,
            seal: &self.seal,
            settings: &self.settings,
            state: &self.evictable,
        }
    }
}

#[async_trait::async_trait]
impl Store for Redis {
    async fn read(&self, key: &str) -> Result<StoredValue, StoreError> {
        let (sealed, record) = self
            .connector
            .read_with_time(Cmd::get(self.name(key)))
            .await?;
        Ok(StoredValue {
            value: sealed
                .as_ref()
                .map(|sealed| self.seal.open(key, sealed))
                .transpose()?,
            version: sealed.iter().flatten().take(PREAMBLE).copied().collect(),
            ..record
        })
    }

    async fn swap(
        &self,
        key: &str,
        seen: &StoredValue,
        value: &[u8],
        ttl: Duration,
    ) -> Result<bool, StoreError> {
        let sealed = &self.seal.encrypt(key, value)?;
        let receipt = &format!("swapped-{}", name_of([&self.replica.to_string(), key]));
        let swapping = self.connector.run(|mut open| async move {
            // What was read in another era says nothing of this one. No value starts with `none`, so
            // only the receipt can still make the swap count.
            let version = if open.era == seen.era {
                &seen.version[..]
            } else {
                b"none"
            };
            let mut call = self.swap.key(self.name(key));
            call.key(self.name(receipt))
                .arg(version)
                .arg(PREAMBLE)
                .arg(sealed)
                .arg(millis(ttl))
                .arg(millis(RECEIPT));
            call.invoke_async(&mut open.connection).await
        });
        let outcome: u8 = swapping.await?;
        if outcome == STORED_THOUGH_FULL {
            // The value is stored, so a failure to make room does not fail the swap.
            let _ = self.evictable().drop_half().await;
        }
        Ok(outcome != CONFLICT)
    }
}

//! The shared store. Every value is sealed under `store.secret`.

use super::connector::RedisConnector;
use crate::clock::{self, Moment};
use crate::config::{self, Fault, Files, Secret, ensure};
use crate::store::{PREAMBLE, Seal};
use crate::store::{Record, Store, StoreError};
use redis::Script;
use std::sync::Arc;
use std::time::Duration;

const MEND_EVERY: Duration = Duration::from_millis(250);

pub struct Redis {
    /// This process among the replicas.
    pub replica: u64,
    pub settings: config::Store,
    connector: RedisConnector,
    seal: Seal,
    swap: Script,
    cache_put: Script,
}

impl Redis {
    pub fn new(config: &config::Store, files: &mut Files) -> Result<Redis, Fault> {
        let advice = "must be at least 16 characters; make one with `openssl rand -hex 32`";
        ensure(config.secret.expose().len() >= 16, "secret", advice)?;
        ensure(
            config.cache_lease.0 <= clock::SECOND,
            "cache_lease",
            "can be at most 1s",
        )?;
        ensure(
            config.outage_share.is_none_or(|share| share.0 > 0.0),
            "outage_share",
            "must be more than zero",
        )?;
        Ok(Redis {
            replica: fastrand::u64(1..1 << 48),
            settings: config.clone(),
            connector: RedisConnector::new(config, files)?,
            seal: Seal::new(
                [&config.secret]
                    .into_iter()
                    .chain(&config.other_secret)
                    .map(Secret::expose),
            ),
            swap: Script::new(include_str!("swap.lua")),
            cache_put: Script::new(include_str!("cache_put.lua")),
        })
    }

    /// Tries to connect once, and from then on keeps the connection up in the background.
    pub async fn start(self: &Arc<Self>) {
        // The Redis client builds its TLS settings from the process-wide provider.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        self.connector.reconnect().await;
        let weak = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(redis) = weak.upgrade() {
                redis.connector.reconnect().await;
                drop(redis);
                tokio::time::sleep(MEND_EVERY).await;
            }
        });
    }

    pub fn health(&self) -> Result<(), StoreError> {
        self.connector.current().map(drop)
    }

    fn name(&self, key: &str) -> String {
        format!("{}{key}", self.settings.prefix)
    }

    /// Stores a cached reply. Those nearest to expiry make room, so that all fit `store.cache_size`.
    pub async fn cache_put(
        &self,
        key: &str,
        value: &[u8],
        keep: Duration,
    ) -> Result<(), StoreError> {
        let mut open = self.connector.current()?;
        let mut call = self.cache_put.key(self.name(key));
        call.key(self.name("shelf-expiries"))
            .key(self.name("shelf-sizes"));
        call.arg(self.seal.close(key, value)?)
            .arg(millis(keep))
            .arg(self.settings.cache_size.0);
        call.invoke_async(&mut open.connection)
            .await
            .map_err(|error| StoreError(error.to_string()))
    }
}

fn millis(span: Duration) -> u64 {
    (clock::micros(span) / 1000).max(1)
}

#[async_trait::async_trait]
impl Store for Redis {
    async fn read(&self, key: &str) -> Result<Record, StoreError> {
        let mut open = self.connector.current()?;
        let asked = clock::now();
        let reply = redis::pipe()
            .get(self.name(key))
            .cmd("TIME")
            .query_async(&mut open.connection)
            .await;
        let (sealed, (secs, micros)): (Option<Vec<u8>>, (u64, u64)) =
            reply.map_err(|e| self.connector.broke(&open, &e))?;
        let now = Moment::from_secs(secs) + Duration::from_micros(micros);
        Ok(Record {
            offset: (now.offset_from(clock::now()), now.offset_from(asked)),
            value: sealed
                .as_ref()
                .map(|sealed| self.seal.open(key, sealed))
                .transpose()?,
            version: sealed.iter().flatten().take(PREAMBLE).copied().collect(),
            damaged: false,
            now,
            era: open.era,
        })
    }

    async fn swap(
        &self,
        key: &str,
        seen: &Record,
        value: &[u8],
        keep: Duration,
    ) -> Result<bool, StoreError> {
        let mut open = self.connector.current()?;
        if open.era != seen.era {
            return Ok(false);
        }
        let mut call = self.swap.key(self.name(key));
        call.arg(&seen.version)
            .arg(PREAMBLE)
            .arg(self.seal.close(key, value)?)
            .arg(millis(keep));
        call.invoke_async(&mut open.connection)
            .await
            .map_err(|error| self.connector.broke(&open, &error))
    }
}

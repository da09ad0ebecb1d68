//! The shared store. Every value is sealed under `store.secret`.

use super::connector::{RedisConnector, is_loading};
use crate::clock::{self, Moment};
use crate::config::{self, Fault, Files, Secret, Size, ensure};
use crate::store::{PREAMBLE, Record, Seal, Store, StoreError, StoredClock};
use redis::{InfoDict, Script, ScriptInvocation};
use std::sync::Arc;
use std::time::Duration;

const MEND_EVERY: Duration = Duration::from_millis(250);

/// Before a larger reply is sent, Redis is asked whether it has room: merely receiving one can make it evict.
const LARGE_REPLY: usize = 128 << 10;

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

    /// Either script may drop cached replies, so both are given their index.
    fn invocation<'a>(&self, script: &'a Script, key: &str) -> ScriptInvocation<'a> {
        let mut call = script.key(self.name(key));
        call.key(self.name("shelf-expiries"))
            .key(self.name("shelf-sizes"));
        call
    }

    /// `maxmemory`, if there is one, and the eviction policy. `None` if Redis will not say.
    async fn memory_settings(&self) -> Option<(Option<usize>, String)> {
        let mut open = self.connector.current().ok()?;
        let info: InfoDict = redis::cmd("INFO")
            .arg("memory")
            .query_async(&mut open.connection)
            .await
            .ok()?;
        let limit = info.get("maxmemory").filter(|limit| *limit > 0);
        Some((limit, info.get("maxmemory_policy")?))
    }

    /// The most that the cache can hold.
    pub async fn cache_room(&self) -> usize {
        let limit = self.memory_settings().await.and_then(|(limit, _)| limit);
        limit
            .map_or(usize::MAX, |limit| limit / 2)
            .min(self.settings.cache_size.0)
    }

    /// Settings of Redis that work against the gateway, for `check --connect`.
    pub async fn memory_advice(&self) -> Vec<String> {
        let Some((limit, policy)) = self.memory_settings().await else {
            return vec!["Redis does not answer INFO, so the cache cannot see `maxmemory`. Allow INFO, or keep `store.cache_size` under half of it.".into()];
        };
        let mut advice = Vec::new();
        let cache_size = self.settings.cache_size;
        if let Some(limit) = limit.filter(|limit| limit / 2 < cache_size.0) {
            advice.push(format!("Redis's `maxmemory` ({}) is less than twice `store.cache_size` ({cache_size}), so the cache will hold less. Raise the one or lower the other.", Size(limit)));
        }
        if policy != "noeviction" {
            advice.push(format!("Redis's `maxmemory-policy` is {policy}, so it may evict the budget and the login when other data fills it. Set it to noeviction."));
        }
        advice
    }

    /// Stores a cached reply. Those nearest to expiry make room, so that all fit `store.cache_size` and Redis's `maxmemory`.
    pub async fn cache_put(
        &self,
        key: &str,
        value: &[u8],
        keep: Duration,
    ) -> Result<(), StoreError> {
        let mut open = self.connector.current()?;
        if value.len() > LARGE_REPLY
            && let Some((Some(limit), _)) = self.memory_settings().await
            && value.len() > limit / 8
        {
            return Err(StoreError(
                "it is larger than an eighth of Redis's `maxmemory`".into(),
            ));
        }
        let mut call = self.invocation(&self.cache_put, key);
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
        let mut reading = redis::pipe();
        reading.get(self.name(key)).cmd("TIME");
        let (open, asked, reply) = loop {
            let mut open = self.connector.when_loaded().await?;
            let asked = clock::now();
            match reading.query_async(&mut open.connection).await {
                Ok(reply) => break (open, asked, reply),
                Err(error) => {
                    let failure = self.connector.broke(&open, &error);
                    if !is_loading(&error) {
                        return Err(failure);
                    }
                }
            }
        };
        let (sealed, (secs, micros)): (Option<Vec<u8>>, (u64, u64)) = reply;
        let now = Moment::from_secs(secs) + Duration::from_micros(micros);
        Ok(Record {
            clock: StoredClock {
                least: now.offset_from(clock::now()),
                most: now.offset_from(asked),
            },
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
        let mut open = self.connector.when_loaded().await?;
        if open.era != seen.era {
            return Ok(false);
        }
        let mut call = self.invocation(&self.swap, key);
        call.arg(&seen.version)
            .arg(PREAMBLE)
            .arg(self.seal.close(key, value)?)
            .arg(millis(keep));
        call.invoke_async(&mut open.connection)
            .await
            .or_else(|error| {
                let failure = self.connector.broke(&open, &error);
                // It was not carried out, so the caller reads again, and waits there.
                if is_loading(&error) {
                    Ok(false)
                } else {
                    Err(failure)
                }
            })
    }
}

//! The cached replies and lists in Redis: values that may be large, and that give way when room is short.
//!
//! Two keys index them: a sorted set of their expiries, and a hash of their sizes with the total. A large
//! value travels on a connection of its own, so that the ledger's commands never wait behind it.

use super::connector::{RedisConnector, TIMEOUT, millis};
use crate::config::{self, Size};
use crate::store::{Record, Seal, StoreError};
use redis::aio::MultiplexedConnection;
use redis::{Cmd, InfoDict, RedisResult, Script, ScriptInvocation};
use std::time::Duration;

/// A value up to this size goes with the other commands. At 100 Mbit/s it takes 5 ms.
const SMALL: usize = 64 << 10;
/// Up to this size a value is an ordinary page, which does not wait behind whole lists either.
const MEDIUM: usize = 1 << 20;
/// Before a larger reply is sent, Redis is asked whether it has room: merely receiving one can make it evict.
const LARGE_REPLY: usize = 128 << 10;
/// Large values go one at a time in each lane. One that waits longer than this is left out, as a cache may do.
const MAX_WAIT: Duration = Duration::from_secs(10);
/// Enough for the largest value at 10 Mbit/s.
const MAX_TRANSFER: Duration = Duration::from_secs(15);
/// Runs of `cache_trim.lua` for one value. Each drops at most 256 entries, and the next value goes on.
const MAX_TRIMS: usize = 32;

pub struct EvictableState {
    put: Script,
    trim: Script,
    medium: BulkConnection,
    huge: BulkConnection,
}

/// A connection for large values, with the serial of the one that it was opened beside.
type BulkConnection = tokio::sync::Mutex<Option<(u64, MultiplexedConnection)>>;

impl Default for EvictableState {
    fn default() -> EvictableState {
        EvictableState {
            put: Script::new(include_str!("cache_put.lua")),
            trim: Script::new(include_str!("cache_trim.lua")),
            medium: BulkConnection::default(),
            huge: BulkConnection::default(),
        }
    }
}

pub struct EvictableValues<'a> {
    pub(super) connector: &'a RedisConnector,
    pub(super) seal: &'a Seal,
    pub(super) settings: &'a config::Store,
    pub(super) state: &'a EvictableState,
}

impl EvictableValues<'_> {
    fn name(&self, key: &str) -> String {
        format!("{}{key}", self.settings.prefix)
    }

    /// The record has no version, since these values are never swapped.
    pub async fn get(&self, key: &str) -> Result<Record, StoreError> {
        let name = self.name(key);
        let (start, record) = self
            .connector
            .read_with_time(Cmd::getrange(&name, 0, SMALL as isize))
            .await?;
        let mut sealed = start.filter(|start| !start.is_empty());
        if sealed.as_ref().is_some_and(|start| start.len() > SMALL) {
            let (asking, whole) = (&Cmd::strlen(&name), &Cmd::get(&name));
            let size = self
                .connector
                .run(|mut open| async move { asking.query_async(&mut open.connection).await })
                .await?;
            sealed = self
                .in_bulk(size, |mut bulk| async move {
                    whole.query_async(&mut bulk).await
                })
                .await?;
        }
        let value = sealed.map(|sealed| self.seal.open(key, &sealed));
        Ok(Record {
            value: value.transpose()?,
            ..record
        })
    }

    /// Those nearest to expiry make room, so that all fit `store.cache_size` and Redis's `maxmemory`.
    pub async fn put(&self, key: &str, value: &[u8], ttl: Duration) -> Result<(), StoreError> {
        match self.add(key, value, ttl).await? {
            Some(bound) => self.trim(bound).await,
            None => Ok(()),
        }
    }

    /// Returns the bound that the shelf now exceeds, if any.
    async fn add(&self, key: &str, value: &[u8], ttl: Duration) -> Result<Option<u64>, StoreError> {
        if value.len() > LARGE_REPLY
            && let Some((Some(limit), _)) = self.memory_settings().await
            && value.len() > limit / 8
        {
            return Err(StoreError(
                "it is larger than an eighth of Redis's `maxmemory`".into(),
            ));
        }
        // The sealed copy is made only when its turn has come.
        let send = |mut connection: MultiplexedConnection| async move {
            let sealed = self.seal.close(key, value).map_err(std::io::Error::other)?;
            let mut call = self.with_index(&self.state.put);
            call.key(self.name(key))
                .arg(sealed)
                .arg(millis(ttl))
                .arg(self.settings.cache_size.0);
            call.invoke_async(&mut connection).await
        };
        if value.len() > SMALL {
            self.in_bulk(value.len(), send).await
        } else {
            self.connector.run(|open| send(open.connection)).await
        }
    }

    /// Stores a value for a moment and reads it, with all the commands that the shelf needs, for `check --connect`.
    pub async fn try_out(&self) -> Result<(), StoreError> {
        let key = "check-shelf";
        self.add(key, &vec![0; SMALL + 1], Duration::from_secs(1))
            .await?;
        self.get(key).await?;
        // Only a trim that finds too much looks for the oldest entries, and nothing may be dropped here.
        let oldest = &Cmd::zrange(self.name("shelf-expiries"), 0, 0);
        self.connector
            .run(|mut open| async move { oldest.exec_async(&mut open.connection).await })
            .await
    }

    /// For a Redis that is full.
    pub(super) async fn drop_half(&self) -> Result<(), StoreError> {
        let asking = &Cmd::hget(self.name("shelf-sizes"), "total");
        let total: Option<u64> = self
            .connector
            .run(|mut open| async move { asking.query_async(&mut open.connection).await })
            .await?;
        self.trim(total.unwrap_or(0) / 2).await
    }

    /// A script may touch only the keys that it is given. So each run names the next entries to drop.
    async fn trim(&self, bound: u64) -> Result<(), StoreError> {
        let mut to_drop: Vec<String> = Vec::new();
        for _ in 0..MAX_TRIMS {
            let mut call = self.with_index(&self.state.trim);
            let call = &*call.key(&to_drop).arg(bound);
            to_drop = self
                .connector
                .run(|mut open| async move { call.invoke_async(&mut open.connection).await })
                .await?;
            if to_drop.is_empty() {
                break;
            }
        }
        Ok(())
    }

    fn with_index<'s>(&self, script: &'s Script) -> ScriptInvocation<'s> {
        let mut call = script.key(self.name("shelf-expiries"));
        call.key(self.name("shelf-sizes"));
        call
    }

    /// Sends a command in the lane for values of its `size`.
    async fn in_bulk<T, F>(
        &self,
        size: usize,
        command: impl FnOnce(MultiplexedConnection) -> F,
    ) -> Result<T, StoreError>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let too_slow = |_| {
            StoreError("the link to Redis is too slow for the large values that are waiting".into())
        };
        let lane = if size > MEDIUM {
            &self.state.huge
        } else {
            &self.state.medium
        };
        let mut held = tokio::time::timeout(MAX_WAIT, lane.lock())
            .await
            .map_err(too_slow)?;
        let open = self.connector.when_open().await?;
        // It is put back only after a command that ended well, so that none waits behind a stuck one.
        let idle = held.take().filter(|(serial, _)| *serial == open.serial);
        let sending = async {
            let idle = idle.map(|(_, connection)| connection);
            let connection = self.connector.bulk_connection(&open, idle).await?;
            RedisResult::Ok((command(connection.clone()).await?, connection))
        };
        let (reply, connection) = tokio::time::timeout(TIMEOUT + MAX_TRANSFER, sending)
            .await
            .map_err(too_slow)?
            .map_err(|error| StoreError(error.to_string()))?;
        *held = Some((open.serial, connection));
        Ok(reply)
    }

    /// `maxmemory`, if there is one, and the eviction policy. `None` if Redis will not say.
    async fn memory_settings(&self) -> Option<(Option<usize>, String)> {
        let mut open = self.connector.when_open().await.ok()?;
        let info: InfoDict = redis::cmd("INFO")
            .arg("memory")
            .query_async(&mut open.connection)
            .await
            .ok()?;
        let limit = info.get("maxmemory").filter(|limit| *limit > 0);
        Some((limit, info.get("maxmemory_policy")?))
    }

    /// The most that the cache can hold.
    pub async fn room(&self) -> usize {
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
}

//! The cached replies and lists in Redis: values that may be large, and that give way when room is short.
//!
//! Together they take at most `store.cache_size`, and at most half of what other data leaves of `maxmemory`.
//! Two keys index them: a sorted set of their expiries, and a hash of their sizes with the total. The values
//! nearest to expiry are dropped first.
//!
//! A large value travels on a *bulk connection*, so that the ledger's commands never wait behind it. There
//! are two of those, so that a page does not wait behind a whole list either.

use super::connector::{RedisConnector, TIMEOUT, millis};
use crate::config::{self, Size};
use crate::store::{Seal, StoreError, StoredValue};
use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, InfoDict, RedisResult, Script, ScriptInvocation};
use std::time::Duration;

/// The two keys of the index.
const EXPIRIES: &str = "shelf-expiries";
const SIZES: &str = "shelf-sizes";
/// A value up to this size goes with the other commands. At 100 Mbit/s it takes 5 ms.
const SMALL: usize = 64 << 10;
/// Up to this size a value is an ordinary page, which does not wait behind whole lists either.
const MEDIUM: usize = 1 << 20;
/// Before a larger reply is sent, Redis is asked whether it has room: merely receiving one can make it evict.
const LARGE_REPLY: usize = 128 << 10;
/// A bulk connection carries one value at a time. A value that waits longer than this is not stored or read,
/// which a cache may do.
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

/// An idle bulk connection, with the serial of the main connection at the time that it was opened.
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

    async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StoreError> {
        self.connector
            .run(|mut open| async move { command.query_async(&mut open.connection).await })
            .await
    }

    /// The record has no version, since these values are never swapped.
    pub async fn get(&self, key: &str) -> Result<StoredValue, StoreError> {
        let name = self.name(key);
        let (start, record) = self
            .connector
            .read_with_time(Cmd::getrange(&name, 0, SMALL as isize))
            .await?;
        // A small value is whole after this first read. A larger one is read again, on a bulk connection.
        let mut sealed = start.filter(|start| !start.is_empty());
        if sealed.as_ref().is_some_and(|start| start.len() > SMALL) {
            let size = self.query(&Cmd::strlen(&name)).await?;
            let whole = &Cmd::get(&name);
            sealed = self
                .in_bulk(size, |mut bulk| async move {
                    whole.query_async(&mut bulk).await
                })
                .await?;
        }
        let value = sealed.map(|sealed| self.seal.open(key, &sealed));
        Ok(StoredValue {
            value: value.transpose()?,
            ..record
        })
    }

    /// Stores a value, and then drops others until all fit `store.cache_size` and Redis's `maxmemory`.
    pub async fn put(&self, key: &str, value: &[u8], ttl: Duration) -> Result<(), StoreError> {
        match self.add(key, value, ttl).await? {
            Some(bound) => self.trim(bound).await,
            None => Ok(()),
        }
    }

    /// Stores a value. Returns the bound, if all values together then exceed it.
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
            let sealed = self
                .seal
                .encrypt(key, value)
                .map_err(std::io::Error::other)?;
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

    /// For `check --connect`: stores a value for a moment and reads it, with all the commands that this file
    /// needs.
    pub async fn try_out(&self) -> Result<(), StoreError> {
        let key = "check-shelf";
        self.add(key, &vec![0; SMALL + 1], Duration::from_secs(1))
            .await?;
        self.get(key).await?;
        // Only a trim that finds too much looks for the oldest entries, and nothing may be dropped here.
        self.query(&Cmd::zrange(self.name(EXPIRIES), 0, 0)).await
    }

    /// Makes room in a Redis that is full.
    ///
    /// It drops half of the cache. The small values must not be lost, so `swap.lua` writes them even beyond
    /// `maxmemory`, and this runs afterwards.
    pub(super) async fn drop_half(&self) -> Result<(), StoreError> {
        let total: Option<u64> = self.query(&Cmd::hget(self.name(SIZES), "total")).await?;
        self.trim(total.unwrap_or(0) / 2).await
    }

    /// Drops values until all fit `bound`. A script may touch only the keys that it is given, so each run
    /// answers with the keys for the next run to drop.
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
        let mut call = script.key(self.name(EXPIRIES));
        call.key(self.name(SIZES));
        call
    }

    /// Sends a command on the bulk connection for values of its `size`.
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
        let bulk = if size > MEDIUM {
            &self.state.huge
        } else {
            &self.state.medium
        };
        let mut held = tokio::time::timeout(MAX_WAIT, bulk.lock())
            .await
            .map_err(too_slow)?;
        let open = self.connector.when_open().await?;
        // The connection is put back only after a command has ended well, so that no command waits behind
        // one that is stuck.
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

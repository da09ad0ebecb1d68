//! A fleet's archive. Its values count against `store.cache_size`, and give way as cached replies do.
//!
//! A large value is stored in chunks, so that no command holds up Redis or other values for long. A reader
//! may come while a writer is half way. So each version's chunks have keys of their own, and the value's own
//! key, which names them, is written last. A reader gets one version whole, or nothing.

use super::cache::MAX_BODY;
use super::redis::Redis;
use crate::digest::name_of;
use crate::store::{self, Archive, Store, StoreError, StoredClock};
use bytes::{Buf, Bytes};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

const CHUNK: usize = 1 << 20;
/// Redis drops a value that is stored for this long at once.
const GONE: Duration = Duration::from_millis(1);

pub struct RedisArchive(pub Arc<Redis>);

/// The first line under a value's own key. If there are no chunks, the value itself follows that line.
#[derive(Serialize, Deserialize)]
struct Contents {
    version: u64,
    chunks: usize,
    bytes: usize,
}

fn value_key(key: &str) -> String {
    format!("list-{}", name_of([key]))
}

fn chunk_key(key: &str, contents: &Contents, index: usize) -> String {
    format!("{}-{:x}-{index}", value_key(key), contents.version)
}

impl RedisArchive {
    async fn read(&self, key: &str) -> Option<Vec<u8>> {
        self.0.evictable().get(key).await.ok()?.value
    }

    async fn contents(&self, key: &str) -> Option<(Contents, Bytes)> {
        let stored = self.read(&value_key(key)).await?;
        store::unlabelled(&stored.into())
    }

    /// A key that cannot be deleted expires in the end.
    async fn delete(&self, key: &str) {
        let _ = self.0.evictable().put(key, b"", GONE).await;
    }

    async fn remove_chunks(&self, key: &str, contents: &Contents) {
        for index in 0..contents.chunks {
            self.delete(&chunk_key(key, contents, index)).await;
        }
    }
}

#[async_trait::async_trait]
impl Archive for RedisArchive {
    async fn get(&self, key: &str) -> Option<Bytes> {
        let (contents, inline) = self.contents(key).await?;
        let mut value = Vec::with_capacity(contents.bytes);
        value.extend_from_slice(&inline);
        for index in 0..contents.chunks {
            value.extend(self.read(&chunk_key(key, &contents, index)).await?);
        }
        if value.len() != contents.bytes {
            return None;
        }
        Some(value.into())
    }

    async fn put(&self, key: &str, parts: Vec<Bytes>, ttl: Duration) -> Result<(), StoreError> {
        let bytes: usize = parts.iter().map(Bytes::len).sum();
        if bytes > self.0.evictable().room().await / 2 {
            return Err(StoreError(
                "this list is larger than half of `store.cache_size`, or a quarter of Redis's `maxmemory`".into(),
            ));
        }
        let chunks = if bytes > CHUNK {
            bytes.div_ceil(CHUNK)
        } else {
            0
        };
        let contents = Contents {
            version: fastrand::u64(..),
            chunks,
            bytes,
        };
        let earlier = self.contents(key).await;
        let mut rest: Box<dyn Buf + Send> = Box::new(Bytes::new());
        for part in parts {
            rest = Box::new(rest.chain(part));
        }
        for index in 0..chunks {
            let chunk = rest.copy_to_bytes(rest.remaining().min(CHUNK));
            self.0
                .evictable()
                .put(&chunk_key(key, &contents, index), &chunk, ttl)
                .await?;
        }
        let head = store::labelled(&contents, rest.copy_to_bytes(rest.remaining())).concat();
        self.0.evictable().put(&value_key(key), &head, ttl).await?;
        if let Some((earlier, _)) = earlier {
            self.remove_chunks(key, &earlier).await;
        }
        Ok(())
    }

    async fn remove(&self, key: &str) {
        if let Some((contents, _)) = self.contents(key).await {
            self.delete(&value_key(key)).await;
            self.remove_chunks(key, &contents).await;
        }
    }

    async fn clock(&self) -> Option<StoredClock> {
        Some(self.0.read("clock").await.ok()?.clock)
    }

    fn takes_cached(&self, bytes: usize) -> bool {
        bytes > MAX_BODY
    }
}

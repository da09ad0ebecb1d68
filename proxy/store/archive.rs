//! Where lists outlive the process. It only ever saves calls, so a failure is a miss.

use super::StoreError;
use crate::clock::Moment;
use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};
use std::time::Duration;

#[async_trait::async_trait]
pub trait Archive: Send + Sync {
    async fn get(&self, key: &str) -> Option<Bytes>;

    /// Stores `parts` as one value, for at most `keep`. The oldest values make room.
    async fn put(&self, key: &str, parts: Vec<Bytes>, keep: Duration) -> Result<(), StoreError>;

    async fn remove(&self, key: &str);

    /// The clock on which times are stored.
    async fn clock(&self) -> Option<StoredClock>;

    /// Whether a cached list of this size belongs here, or is held by the shared cache.
    fn takes_cached(&self, bytes: usize) -> bool;
}

/// The store's clock is ahead of ours by at least `least` and at most `most` microseconds. A time
/// that goes there or comes back is never made later than it was.
#[derive(Clone, Copy, Debug, Default)]
pub struct StoredClock {
    pub least: i64,
    pub most: i64,
}

impl StoredClock {
    pub fn ahead_by(micros: i64) -> StoredClock {
        StoredClock {
            least: micros,
            most: micros,
        }
    }

    pub fn to_store(self, local: Moment) -> Moment {
        local.shifted(self.least)
    }

    pub fn to_local(self, stored: Moment) -> Moment {
        stored.shifted(-self.most)
    }
}

/// Every value is a line of JSON and then a body.
pub fn labelled(label: &impl Serialize, body: Bytes) -> Vec<Bytes> {
    vec![super::encode(label).into(), Bytes::from_static(b"\n"), body]
}

pub fn unlabelled<T: DeserializeOwned>(value: &Bytes) -> Option<(T, Bytes)> {
    let end = memchr::memchr(b'\n', value)?;
    Some((
        serde_json::from_slice(&value[..end]).ok()?,
        value.slice(end + 1..),
    ))
}

/// Header values are stored in base64, since they need not be text.
pub mod stored_headers {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use http::HeaderMap;
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(headers: &HeaderMap, out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(
            headers
                .iter()
                .map(|(name, value)| (name.as_str(), BASE64_STANDARD.encode(value))),
        )
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<HeaderMap, D::Error> {
        let header = |(name, text): (String, String)| {
            Some((
                name.parse().ok()?,
                BASE64_STANDARD.decode(text).ok()?.try_into().ok()?,
            ))
        };
        let headers: Option<HeaderMap> = Vec::deserialize(from)?.into_iter().map(header).collect();
        headers.ok_or_else(|| D::Error::custom("not a header"))
    }
}

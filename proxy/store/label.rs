//! The stored form of a reply: a *label*, which is one line of JSON, and then the body as it is.

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

/// The parts of a stored value. The body is not copied.
pub fn labelled(label: &impl Serialize, body: Bytes) -> Vec<Bytes> {
    vec![super::encode(label).into(), Bytes::from_static(b"\n"), body]
}

/// The label and the body of a stored value. `None` if the label cannot be read.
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

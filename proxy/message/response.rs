//! A response on its way to a caller.

use super::{Body, Reply, fields};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use std::sync::Arc;

pub struct Response {
    pub status: StatusCode,
    /// A cached reply's headers, which every hit shares.
    pub head: Option<Arc<StoredHead>>,
    /// The headers that are this answer's own. `Content-Length` is never among them.
    pub fields: Vec<(HeaderName, HeaderValue)>,
    pub body: Body,
    /// What the vendor declared, for a body that streams or that a HEAD request leaves out.
    pub length: Option<u64>,
}

/// A cached reply's headers, ready to write, so that a hit copies them in one piece.
pub struct StoredHead {
    pub headers: HeaderMap,
    /// Those of `headers` that every answer repeats, as HTTP/1 lines.
    pub lines: Bytes,
    /// The others, which an answer may have to change.
    pub variable: Vec<(HeaderName, HeaderValue)>,
}

impl StoredHead {
    /// Copies the values, which would otherwise each keep a connection's whole read buffer alive.
    pub fn new(given: &HeaderMap) -> StoredHead {
        let mut text = Vec::new();
        let mut places = Vec::new();
        // Writes the fixed lines or the others, notes where each value stands, and returns the length so far.
        let mut write_lines = |fixed: bool| {
            for (name, value) in given {
                if StoredHead::is_fixed(name) == fixed {
                    fields::write_line(&mut text, name, value.as_bytes());
                    let end = text.len() - "\r\n".len();
                    places.push((name, end - value.len()..end));
                }
            }
            text.len()
        };
        let fixed_len = write_lines(true);
        write_lines(false);
        let text = Bytes::copy_from_slice(&text);
        let headers: HeaderMap = places
            .into_iter()
            .map(|(name, place)| (name.clone(), fields::value(text.slice(place))))
            .collect();
        let variable = headers
            .iter()
            .filter(|(name, _)| !StoredHead::is_fixed(name))
            .map(|(name, value)| (name.clone(), value.clone()));
        StoredHead {
            variable: variable.collect(),
            headers,
            lines: text.slice(..fixed_len),
        }
    }

    /// The headers that are in `lines`.
    pub fn fixed(&self) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
        self.headers
            .iter()
            .filter(|(name, _)| StoredHead::is_fixed(name))
    }

    /// Whether every answer repeats this header as it is. A tag changes with compression, and URLs are
    /// rewritten to name the gateway.
    pub fn is_fixed(name: &HeaderName) -> bool {
        !matches!(
            *name,
            header::ETAG | header::LINK | header::LOCATION | header::CONTENT_LOCATION
        )
    }
}

impl From<Reply> for Response {
    fn from(
        Reply {
            status,
            headers,
            body,
        }: Reply,
    ) -> Response {
        let mut fields = Vec::with_capacity(headers.len() + 5);
        let mut length = None;
        let mut current = header::CONTENT_LENGTH;
        for (name, value) in headers {
            // A further line of the same header comes without its name.
            current = name.unwrap_or(current);
            if current == header::CONTENT_LENGTH {
                length = value.to_str().ok().and_then(|digits| digits.parse().ok());
            } else {
                fields.push((current.clone(), value));
            }
        }
        Response {
            status,
            head: None,
            fields,
            body,
            length,
        }
    }
}

impl From<Response> for Reply {
    fn from(response: Response) -> Reply {
        let fixed = response.head.iter().flat_map(|head| head.fixed());
        let fixed = fixed.map(|(name, value)| (name.clone(), value.clone()));
        Reply {
            status: response.status,
            headers: fixed.chain(response.fields).collect(),
            body: response.body,
        }
    }
}

impl Response {
    pub fn add(&mut self, name: HeaderName, value: HeaderValue) {
        self.fields.push((name, value));
    }

    /// Adds a header in place of any that the vendor sent.
    pub fn set(&mut self, name: HeaderName, value: HeaderValue) {
        self.fields.retain(|(other, _)| *other != name);
        self.add(name, value);
    }

    /// The name of each of its headers, apart from those that frame it.
    pub fn names(&self) -> impl Iterator<Item = &HeaderName> {
        let stored = self.head.iter().flat_map(|head| head.headers.keys());
        stored.chain(self.fields.iter().map(|(name, _)| name))
    }

    /// A stored head always has a `Date`.
    pub fn has_date(&self) -> bool {
        self.head.is_some() || self.fields.iter().any(|(name, _)| name == header::DATE)
    }

    pub fn allows_body(&self) -> bool {
        !matches!(
            self.status,
            StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED
        )
    }

    /// `Content-Length`, where it is known.
    pub fn content_length(&self, for_head: bool) -> Option<u64> {
        if !self.allows_body() {
            return None;
        }
        match &self.body {
            Body::Full(bytes) if for_head && bytes.is_empty() => self.length,
            Body::Full(bytes) => Some(bytes.len() as u64),
            Body::Stream(_) => self.length,
        }
    }
}

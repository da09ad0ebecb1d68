//! A stored reply, and the answers that can be made from it.

use super::conditions::{self, Wanted};
use super::directives::Directives;
use super::freshness::Life;
use crate::clock::{self, Moment};

use crate::message::{Body, Head, Reply, Response, fields, names, value};
use crate::offload;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use std::any::Any;
use std::io::Write;
use std::sync::Arc;
use tokio::sync::OnceCell;

/// JSON from this size up is compressed for callers that ask.
const MIN_GZIP: usize = 4096;
/// An entry's structures, and moka's for it, beyond the bytes that it holds.
const OVERHEAD: usize = 1600;
const OVERHEAD_PER_HEADER: usize = 160;

pub struct Entry {
    pub status: StatusCode,
    pub head: Arc<Head>,
    pub body: Bytes,
    pub facts: Facts,
    /// Only for a body that is worth compressing.
    pub gzip: Option<Arc<OnceCell<Bytes>>>,
}

/// What the stage above keeps with a reply that it has assembled.
pub trait Attachment: Any + Send + Sync {
    /// The bytes that it holds now.
    fn weight(&self) -> usize;
}

#[derive(Clone)]
pub struct Facts {
    pub life: Life,
    /// The cache's generation when the fetch began.
    pub generation: u64,
    /// The vendor calls that it is worth.
    pub calls: u64,
    /// The request headers that it varies by, with the values that it was fetched for.
    pub vary: Vec<(String, Option<String>)>,
    /// What the vendor knows it by, which for an assembled reply is not the `ETag` that callers see.
    pub etag: Option<String>,
    pub last_modified: Option<String>,
    /// The vendor's rate headers as they came. They are served with today's figures.
    pub rate_headers: Vec<(String, String)>,
    /// `None` for a reply as the vendor gave it.
    pub attachment: Option<Arc<dyn Attachment>>,
}

/// A request header as `Vary` compares it: lines joined, and spaces around commas dropped (section 4.1).
pub fn selecting(request: &HeaderMap, name: &str) -> Option<String> {
    let lines: Vec<_> = request
        .get_all(name)
        .iter()
        .map(|line| line.as_bytes().escape_ascii().to_string())
        .collect();
    let members: Vec<&str> = lines
        .iter()
        .flat_map(|line| fields::split_unquoted(line, ','))
        .map(str::trim)
        .collect();
    (!lines.is_empty()).then(|| members.join(","))
}

impl Entry {
    /// The body is copied to its exact size, which also releases it from `server.max_buffered`.
    pub fn new(status: StatusCode, headers: HeaderMap, body: &[u8], facts: Facts) -> Entry {
        Entry::holding(status, headers, Bytes::copy_from_slice(body), facts)
    }

    pub fn holding(status: StatusCode, mut headers: HeaderMap, body: Bytes, facts: Facts) -> Entry {
        let said = Directives::of(&headers);
        let compressible = body.len() >= MIN_GZIP
            && fields::is_json(&headers)
            && !said.no_transform
            && !fields::DIGESTS
                .iter()
                .any(|name| headers.contains_key(*name))
            && !headers.contains_key(header::CONTENT_ENCODING);
        for name in said.withheld.iter().map(String::as_str).chain([
            "age",
            "content-length",
            names::REQUEST_ID.as_str(),
        ]) {
            headers.remove(name);
        }
        for (name, _) in &facts.rate_headers {
            headers.remove(name);
        }
        headers
            .entry(header::DATE)
            .or_insert_with(|| value(clock::wall().http_date()));
        let says_so = fields::members(&headers, header::VARY)
            .any(|name| name.eq_ignore_ascii_case("accept-encoding"));
        if compressible && !says_so {
            headers.append(header::VARY, HeaderValue::from_static("Accept-Encoding"));
        }
        let head = Arc::new(Head::new(&headers));

        Entry {
            status,
            head,
            body,
            facts,
            gzip: compressible.then(Arc::default),
        }
    }

    /// Sections 3.2 and 4.3.4: the entry with the headers of a 304.
    pub fn freshened(&self, news: &HeaderMap, asked: Moment, generation: u64) -> Entry {
        let mut headers = self.head.headers.clone();
        headers.remove(header::DATE);
        let describes_body = |name: &HeaderName| {
            matches!(
                *name,
                header::CONTENT_LENGTH | header::CONTENT_ENCODING | header::CONTENT_RANGE
            ) || fields::DIGESTS.contains(&name.as_str())
        };
        // An assembled reply's other headers are the gateway's, and the 304's would describe one part.
        let about_freshness = |name: &HeaderName| {
            matches!(
                *name,
                header::DATE | header::CACHE_CONTROL | header::EXPIRES | header::AGE
            )
        };
        for name in news.keys().filter(|name| {
            if self.is_assembled() {
                about_freshness(name)
            } else {
                !describes_body(name)
            }
        }) {
            headers.remove(name);
            for line in news.get_all(name) {
                headers.append(name, line.clone());
            }
        }
        let life = Life::of(self.status, &headers, asked, clock::now(), clock::wall());
        self.relabelled(
            headers,
            Facts {
                life,
                generation,
                ..self.facts.clone()
            },
        )
    }

    /// The same body, with all that was made from it.
    pub fn relabelled(&self, headers: HeaderMap, facts: Facts) -> Entry {
        let entry = Entry::holding(self.status, headers, self.body.clone(), facts);
        Entry {
            gzip: entry.gzip.clone().and(self.gzip.clone()),

            ..entry
        }
    }

    pub fn is_assembled(&self) -> bool {
        self.facts.attachment.is_some()
    }

    pub fn selected_by(&self, request: &HeaderMap) -> bool {
        self.facts
            .vary
            .iter()
            .all(|(name, value)| selecting(request, name) == *value)
    }

    pub fn weight(&self) -> usize {
        let zipped = self
            .gzip
            .as_ref()
            .and_then(|cell| cell.get())
            .map_or(0, Bytes::len);
        let variable: usize = self
            .head
            .variable
            .iter()
            .map(|(_, value)| value.len())
            .sum();
        let vary: usize = self
            .facts
            .vary
            .iter()
            .map(|(name, value)| name.len() + value.as_ref().map_or(0, String::len))
            .sum();
        // The allocator rounds sizes up, and its pages are never quite full.
        self.body.len() / 4 * 5
            + zipped
            + (self.facts.attachment.as_ref()).map_or(0, |attachment| attachment.weight())
            + self.head.lines.len()
            + variable
            + vary
            + self.head.headers.len() * OVERHEAD_PER_HEADER
            + OVERHEAD
    }

    pub fn needs_compressing(&self) -> bool {
        self.gzip.as_ref().is_some_and(|cell| !cell.initialized())
    }

    /// However many callers ask at once, the work is done once, and off the request threads.
    pub async fn compress(&self) {
        let Some(cell) = &self.gzip else { return };
        let body = self.body.clone();
        let work = move || {
            let mut encoder =
                flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(4));
            encoder
                .write_all(&body)
                .and_then(|()| encoder.finish())
                .map(|zipped| Bytes::copy_from_slice(&zipped))
        };
        let _ = cell
            .get_or_try_init(|| async {
                offload::run(work).await.ok().and_then(Result::ok).ok_or(())
            })
            .await;
    }

    pub fn response(&self, request: &HeaderMap, gzip: bool) -> Response {
        // A date does not say whether the part that the caller has was compressed.
        let may_hold_gzip = gzip
            && self.gzip.is_some()
            && fields::text(request, header::IF_RANGE)
                .is_some_and(|validator| !validator.starts_with('"'));
        let len = (!may_hold_gzip).then_some(self.body.len());
        let wanted = conditions::wanted(request, self.status, &self.head.headers, len);
        let is_range = matches!(wanted, Wanted::Part(_) | Wanted::OutOfRange);
        let zipped = self
            .gzip
            .as_ref()
            .filter(|_| gzip && !is_range)
            .and_then(|cell| cell.get());
        let mut response = if wanted == Wanted::Whole {
            let mut fields = Vec::with_capacity(self.head.variable.len() + 6);
            fields.extend_from_slice(&self.head.variable);
            if zipped.is_some() {
                fields.push((header::CONTENT_ENCODING, HeaderValue::from_static("gzip")));
            }
            let body = Body::Full(zipped.unwrap_or(&self.body).clone());
            Response {
                status: self.status,
                head: Some(self.head.clone()),
                fields,
                body,
                length: None,
            }
        } else {
            let headers = self.head.headers.clone();
            narrowed(
                Reply {
                    status: self.status,
                    headers,
                    body: Body::Full(self.body.clone()),
                },
                wanted,
            )
            .into()
        };
        for (_, tag) in response
            .fields
            .iter_mut()
            .filter(|(name, _)| zipped.is_some() && name == header::ETAG)
        {
            if let [start @ .., b'"'] = tag.as_bytes() {
                *tag = value([start, conditions::ZIPPED.as_bytes()].concat());
            }
        }
        response
    }
}

/// The part of a whole reply that the caller wants.
pub fn narrowed(mut reply: Reply, wanted: Wanted) -> Reply {
    let whole = reply.body.bytes().cloned().unwrap_or_default();
    let (status, range, body) = match wanted {
        Wanted::Whole => return reply,
        Wanted::NotModified => (StatusCode::NOT_MODIFIED, None, Bytes::new()),
        Wanted::OutOfRange => (
            StatusCode::RANGE_NOT_SATISFIABLE,
            Some("*".to_owned()),
            Bytes::new(),
        ),
        Wanted::Part(span) => (
            StatusCode::PARTIAL_CONTENT,
            Some(format!("{}-{}", span.start, span.end - 1)),
            whole.slice(span),
        ),
    };
    // Unlike `Repr-Digest`, these are about the bytes of one message.
    for name in ["content-length", "content-digest", "content-md5"] {
        reply.headers.remove(name);
    }
    if body.is_empty() {
        reply.headers.remove(header::CONTENT_TYPE);
    }
    if let Some(range) = range {
        reply.headers.insert(
            header::CONTENT_RANGE,
            value(format!("bytes {range}/{}", whole.len())),
        );
    }
    Reply {
        status,
        headers: reply.headers,
        body: Body::Full(body),
    }
}

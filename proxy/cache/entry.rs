//! A stored reply, and the answers that can be made from it.

use super::conditions::{self, Wanted};
use super::directives::Directives;
use super::freshness::ReplyLife;
use super::vary::{self, Variant};
use crate::clock::{self, Moment};
use crate::message::{Body, Reply, Response, StoredHead, fields, names, value};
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
    pub head: Arc<StoredHead>,
    pub body: Bytes,
    pub facts: Facts,
    /// The compressed body, once a caller has asked for it. `None` for a body that is not worth compressing.
    pub gzip: Option<Arc<OnceCell<Bytes>>>,
}

/// What the stage above stores with a reply that it has assembled.
pub trait Attachment: Any + Send + Sync {
    /// The bytes that the attachment holds at present.
    fn weight(&self) -> usize;
}

/// What the cache knows of a reply, besides its headers and body.
#[derive(Clone)]
pub struct Facts {
    pub life: ReplyLife,
    /// The cache's generation when the fetch began.
    pub generation: u64,
    /// The vendor calls that the reply is worth.
    pub calls: u64,
    /// The request headers that the reply varies by, with the values that it was fetched for.
    pub vary: Variant,
    /// The vendor's tag for the reply. For an assembled reply, that is not the `ETag` that callers see.
    pub etag: Option<String>,
    pub last_modified: Option<String>,
    /// The vendor's rate headers as they came. They are served with the budget's current figures.
    pub rate_headers: Vec<(String, String)>,
    /// `None` for a reply as the vendor gave it.
    pub attachment: Option<Arc<dyn Attachment>>,
}

impl Entry {
    /// The body is copied to its exact size, which also releases it from `server.max_buffered`.
    pub fn new(status: StatusCode, headers: HeaderMap, body: &[u8], facts: Facts) -> Entry {
        Entry::holding(status, headers, Bytes::copy_from_slice(body), facts)
    }

    /// As [`Entry::new`], but takes `body` as it is. Headers that are about one message or one caller are dropped.
    pub fn holding(status: StatusCode, mut headers: HeaderMap, body: Bytes, facts: Facts) -> Entry {
        let said = Directives::of(&headers);
        let compressible = is_compressible(&headers, &said, &body);
        for name in &said.withheld {
            headers.remove(name);
        }
        for name in [header::AGE, header::CONTENT_LENGTH, names::REQUEST_ID] {
            headers.remove(name);
        }
        for (name, _) in &facts.rate_headers {
            headers.remove(name);
        }
        headers
            .entry(header::DATE)
            .or_insert_with(|| value(clock::wall().http_date()));
        let varies_by_coding = fields::members(&headers, header::VARY)
            .any(|name| name.eq_ignore_ascii_case("accept-encoding"));
        if compressible && !varies_by_coding {
            headers.append(header::VARY, HeaderValue::from_static("Accept-Encoding"));
        }
        let head = Arc::new(StoredHead::new(&headers));
        Entry {
            status,
            head,
            body,
            facts,
            gzip: if compressible {
                Some(Arc::default())
            } else {
                None
            },
        }
    }

    /// The entry with the headers `news` of a 304 that was `asked` for at that moment (RFC 9111 sections 3.2
    /// and 4.3.4).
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
        let is_updated = |name: &&HeaderName| {
            if self.is_assembled() {
                about_freshness(name)
            } else {
                !describes_body(name)
            }
        };
        for name in news.keys().filter(is_updated) {
            headers.remove(name);
            for line in news.get_all(name) {
                headers.append(name, line.clone());
            }
        }
        let life = ReplyLife::of(self.status, &headers, asked, clock::now(), clock::wall());
        self.relabelled(
            headers,
            Facts {
                life,
                generation,
                ..self.facts.clone()
            },
        )
    }

    /// The same body under other headers and facts. It need not be compressed again.
    pub fn relabelled(&self, headers: HeaderMap, facts: Facts) -> Entry {
        let mut entry = Entry::holding(self.status, headers, self.body.clone(), facts);
        if entry.gzip.is_some() {
            entry.gzip = self.gzip.clone();
        }
        entry
    }

    pub(super) fn is_error(&self) -> bool {
        self.status.as_u16() >= 400
    }

    pub fn is_assembled(&self) -> bool {
        self.facts.attachment.is_some()
    }

    /// Whether this is the variant for `request`.
    pub fn selected_by(&self, request: &HeaderMap) -> bool {
        vary::selects(request, &self.facts.vary)
    }

    /// The compressed body, if it has been made.
    fn zipped(&self) -> Option<&Bytes> {
        self.gzip.as_ref()?.get()
    }

    /// About how many bytes of memory the entry takes.
    pub fn weight(&self) -> usize {
        let zipped = self.zipped().map_or(0, Bytes::len);
        let attachment = self.facts.attachment.as_ref();
        let attached = attachment.map_or(0, |attachment| attachment.weight());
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
            + attached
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

    /// The answer to `request`, with its conditions and range applied. `gzip` is whether the caller takes gzip.
    /// A range is always one of the plain body.
    pub fn response(&self, request: &HeaderMap, gzip: bool) -> Response {
        // A date in `If-Range` does not say whether the part that the caller has was compressed. A
        // caller that may have been sent gzip then gets the whole.
        let may_hold_gzip = gzip && self.gzip.is_some() && has_if_range_date(request);
        let len = if may_hold_gzip {
            None
        } else {
            Some(self.body.len())
        };
        let wanted = conditions::wanted(request, self.status, &self.head.headers, len);
        let is_range = matches!(wanted, Wanted::Part(_) | Wanted::OutOfRange);
        let zipped = if gzip && !is_range {
            self.zipped()
        } else {
            None
        };
        let mut response = if wanted == Wanted::Whole {
            self.whole_response(zipped)
        } else {
            let whole = Reply {
                status: self.status,
                headers: self.head.headers.clone(),
                body: Body::Full(self.body.clone()),
            };
            conditions::narrowed(whole, wanted).into()
        };
        if zipped.is_some() {
            mark_tags_as_zipped(&mut response);
        }
        response
    }

    /// Shares the stored head, so that a hit copies only the few headers that an answer may change.
    fn whole_response(&self, zipped: Option<&Bytes>) -> Response {
        let mut fields = Vec::with_capacity(self.head.variable.len() + 6);
        fields.extend_from_slice(&self.head.variable);
        if zipped.is_some() {
            fields.push((header::CONTENT_ENCODING, HeaderValue::from_static("gzip")));
        }
        Response {
            status: self.status,
            head: Some(self.head.clone()),
            fields,
            body: Body::Full(zipped.unwrap_or(&self.body).clone()),
            length: None,
        }
    }
}

/// Large JSON is compressed, unless the vendor forbids that or has sent a digest of the plain bytes.
fn is_compressible(headers: &HeaderMap, said: &Directives, body: &[u8]) -> bool {
    if body.len() < MIN_GZIP || !fields::is_json(headers) {
        return false;
    }
    let has_digest = fields::DIGESTS
        .iter()
        .any(|name| headers.contains_key(*name));
    let is_coded = headers.contains_key(header::CONTENT_ENCODING);
    !said.no_transform && !has_digest && !is_coded
}

fn has_if_range_date(request: &HeaderMap) -> bool {
    fields::text(request, header::IF_RANGE).is_some_and(|validator| !validator.starts_with('"'))
}

/// A compressed body is another representation, so it gets another `ETag`.
fn mark_tags_as_zipped(response: &mut Response) {
    for (name, tag) in &mut response.fields {
        if *name == header::ETAG
            && let [start @ .., b'"'] = tag.as_bytes()
        {
            *tag = value([start, conditions::ZIPPED.as_bytes()].concat());
        }
    }
}

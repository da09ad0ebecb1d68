//! Makes the links in a JSON body name the listener, for an upstream with `link_fields`.
//!
//! A vendor builds such links from the `Host` that it was sent. Its SDKs follow them with their token, or
//! compare them with links of their own. The cache holds the vendor's bytes, since callers reach the gateway
//! under many names, and each response is rewritten on its way out.

use super::rewrite;
use super::state::RequestState;
use crate::callers::browser;
use crate::handler::Role;
use crate::lists::AllowedRequest;
use crate::message::{Body, Response, link};
use crate::offload;
use crate::problem::Problem;
use crate::snapshot::Stack;
use crate::transport::Origin;
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use http::header;
use http::request::Parts;
use memchr::memmem;

/// The most of a stream that is held back because a link may begin in it.
const MAX_HELD: usize = 1024;

type Chunks = BoxStream<'static, Result<Bytes, Problem>>;

pub struct BodyLinks {
    /// The names of the fields that hold links, each in its quotes.
    fields: Vec<String>,
    vendor: Origin,
    listener: String,
}

impl BodyLinks {
    /// `None` if the bodies for this request stay as they are.
    pub fn of(state: &RequestState, upstream: &Stack, head: &Parts) -> Option<BodyLinks> {
        let fields = &upstream.config.link_fields;
        if fields.is_empty() || state.peer.port.role == Role::Main {
            return None;
        }
        Some(BodyLinks {
            fields: fields.iter().map(|name| format!("\"{name}\"")).collect(),
            vendor: upstream.origin.clone(),
            listener: rewrite::base(state, upstream, browser::host(head)),
        })
    }

    /// Neither a compressed body nor a range of one could be rewritten.
    pub fn ask_for_plain_body(request: &mut AllowedRequest) {
        request.gzip = false;
        request.call.headers.remove(header::RANGE);
    }

    pub async fn rewrite(self, mut response: Response) -> Result<Response, Problem> {
        if !is_plain_json(&response) {
            return Ok(response);
        }
        response.length = None;
        response.body = match response.body {
            Body::Full(body) => {
                Body::Full(offload::if_large(body.len(), move || self.in_text(&body)).await?)
            }
            Body::Stream(chunks) => Body::Stream(self.in_stream(chunks)),
        };
        Ok(response)
    }

    fn in_stream(self, chunks: Chunks) -> Chunks {
        let mut held = Vec::new();
        // The `None` marks the end, where the rest is let go.
        let marked = chunks.map(Some).chain(stream::iter([None]));
        let rewritten = marked.map(move |chunk| {
            let ready = match chunk {
                Some(chunk) => {
                    held.extend_from_slice(&chunk?);
                    settled_length(&held)
                }
                None => held.len(),
            };
            let text = self.in_text(&held[..ready]);
            held.drain(..ready);
            Ok(text)
        });
        let is_empty = |chunk: &Result<Bytes, Problem>| chunk.as_ref().is_ok_and(Bytes::is_empty);
        rewritten
            .filter(move |chunk| std::future::ready(!is_empty(chunk)))
            .boxed()
    }

    fn in_text(&self, json: &[u8]) -> Bytes {
        let mut places: Vec<(usize, usize)> = Vec::new();
        for field in &self.fields {
            let ends = memmem::find_iter(json, field).map(|at| at + field.len());
            places.extend(ends.filter_map(|end| self.origin_after(json, end)));
        }
        places.sort_unstable();
        let mut out = Vec::with_capacity(json.len() + places.len() * self.listener.len());
        let mut copied = 0;
        for (start, end) in places {
            if start >= copied {
                out.extend_from_slice(&json[copied..start]);
                out.extend_from_slice(self.listener.as_bytes());
                copied = end;
            }
        }
        out.extend_from_slice(&json[copied..]);
        out.into()
    }

    /// Where the vendor's address starts and ends, if the field whose name ends at `at` holds a link to it.
    fn origin_after(&self, json: &[u8], at: usize) -> Option<(usize, usize)> {
        let value = json[at..].trim_ascii_start().strip_prefix(b":")?;
        let value = value.trim_ascii_start().strip_prefix(b"\"")?;
        let start = json.len() - value.len();
        let length = memchr::memchr(b'"', value).unwrap_or(value.len());
        let url = value[..length].utf8_chunks().next()?.valid();
        link::split_authority(url).0?;
        let rest = self.vendor.within(url)?;
        Some((start, start + url.len() - rest.len()))
    }
}

fn is_plain_json(response: &Response) -> bool {
    let stored = response.head.iter().flat_map(|head| &head.headers);
    let own = response.fields.iter().map(|(name, value)| (name, value));
    let is_json = stored.chain(own).any(|(name, value)| {
        name == header::CONTENT_TYPE && memmem::find(value.as_bytes(), b"json").is_some()
    });
    let is_encoded = response
        .names()
        .any(|name| name == header::CONTENT_ENCODING);
    is_json && !is_encoded
}

/// How much of a stream's text can be rewritten without seeing what follows. No comma or brace stands between
/// a field's name and the end of its link's host, so the text can be cut after either.
fn settled_length(json: &[u8]) -> usize {
    let after_mark = memchr::memrchr2(b',', b'}', json).map_or(0, |at| at + 1);
    let open = json[after_mark..].trim_ascii_start().len();
    json.len() - open.min(MAX_HELD)
}

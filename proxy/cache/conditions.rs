//! A caller's conditions and ranges, answered from a whole reply (RFC 9110 sections 13 and 14).

use crate::message::range::ByteRange;
use crate::message::{Body, Reply, fields};
use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use std::ops::Range;

/// How much of a reply a request is to get.
#[derive(Debug, PartialEq)]
pub enum Wanted {
    Whole,
    NotModified,
    Part(Range<usize>),
    OutOfRange,
}

/// Ends the `ETag` of a body that the gateway compressed. A weak tag would say the same, but a
/// vendor refuses one in `If-Match`.
pub const ZIPPED: &str = "+sluicegate-gzip\"";

/// A tag without the marks of weakness and of our compression, and without its closing quote.
fn opaque(tag: &str) -> &str {
    let tag = tag.strip_prefix("W/").unwrap_or(tag);
    tag.strip_suffix(ZIPPED)
        .or(tag.strip_suffix('"'))
        .unwrap_or(tag)
}

/// Puts a caller's conditions back in the vendor's own tags.
pub fn restore_tags(request: &mut HeaderMap) {
    for (name, tags) in request.iter_mut() {
        if matches!(*name, header::IF_MATCH | header::IF_NONE_MATCH)
            && let Ok(text) = tags.to_str()
        {
            *tags = fields::value(text.replace(ZIPPED, "\""));
        }
    }
}

/// Takes out the conditions and ranges that the gateway answers itself.
pub fn remove(request: &mut HeaderMap) {
    for name in [
        header::IF_NONE_MATCH,
        header::IF_MODIFIED_SINCE,
        header::IF_RANGE,
        header::RANGE,
    ] {
        request.remove(name);
    }
}

/// The weak comparison of two `ETag`s, where both are there.
pub fn same_tag(one: &HeaderMap, other: &HeaderMap) -> Option<bool> {
    Some(opaque(fields::text(one, header::ETAG)?) == opaque(fields::text(other, header::ETAG)?))
}

/// `len` is the length of the reply's body. Without it, a range is ignored and the caller gets the whole.
pub fn wanted(
    request: &HeaderMap,
    status: StatusCode,
    reply: &HeaderMap,
    len: Option<usize>,
) -> Wanted {
    if !status.is_success() {
        return Wanted::Whole;
    }
    if is_unchanged(request, reply) {
        return Wanted::NotModified;
    }
    if let Some(range) = fields::text(request, header::RANGE)
        && let Some(len) = len
        && status == StatusCode::OK
        && range_still_applies(request, reply)
    {
        return part(range, len);
    }
    Wanted::Whole
}

/// Whether the caller has this reply already. `If-None-Match` takes precedence over `If-Modified-Since`.
fn is_unchanged(request: &HeaderMap, reply: &HeaderMap) -> bool {
    if request.contains_key(header::IF_NONE_MATCH) {
        let ours = fields::text(reply, header::ETAG).map(opaque);
        return fields::members(request, header::IF_NONE_MATCH)
            .any(|tag| tag == "*" || Some(opaque(tag)) == ours);
    }
    let Some(since) = fields::date(request, header::IF_MODIFIED_SINCE) else {
        return false;
    };
    match fields::date(reply, header::LAST_MODIFIED) {
        Some(changed) => changed <= since,
        // A write may have come later within the second that `Date` names.
        None => fields::date(reply, header::DATE).is_some_and(|date| date < since),
    }
}

fn range_still_applies(request: &HeaderMap, reply: &HeaderMap) -> bool {
    fields::text(request, header::IF_RANGE).is_none_or(|given| {
        let validator = if given.starts_with('"') {
            header::ETAG
        } else {
            header::LAST_MODIFIED
        };
        fields::text(reply, validator) == Some(given)
    })
}

/// A range that cannot be read is ignored.
fn part(range: &str, len: usize) -> Wanted {
    let Some(range) = ByteRange::parse(range) else {
        return Wanted::Whole;
    };
    let span = range.within(len);
    if span.is_empty() {
        Wanted::OutOfRange
    } else {
        Wanted::Part(span)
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
            fields::value(format!("bytes {range}/{}", whole.len())),
        );
    }
    Reply {
        status,
        headers: reply.headers,
        body: Body::Full(body),
    }
}

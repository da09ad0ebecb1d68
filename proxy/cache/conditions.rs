//! A caller's conditions and ranges, answered from a whole reply (RFC 9110 sections 13 and 14).

use crate::message::fields;
use crate::message::range::ByteRange;
use http::{HeaderMap, StatusCode, header};
use std::ops::Range;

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

/// `len` is the body's length, if it is at hand to be cut.
pub fn wanted(
    request: &HeaderMap,
    status: StatusCode,
    reply: &HeaderMap,
    len: Option<usize>,
) -> Wanted {
    if !status.is_success() {
        return Wanted::Whole;
    }
    let unchanged = if request.contains_key(header::IF_NONE_MATCH) {
        let ours = fields::text(reply, header::ETAG).map(opaque);
        fields::members(request, header::IF_NONE_MATCH)
            .any(|tag| tag == "*" || Some(opaque(tag)) == ours)
    } else {
        fields::date(request, header::IF_MODIFIED_SINCE).is_some_and(|since| {
            // A write may have come later within the second that `Date` names.
            let by_date = || fields::date(reply, header::DATE).is_some_and(|date| date < since);
            fields::date(reply, header::LAST_MODIFIED)
                .map_or_else(by_date, |changed| changed <= since)
        })
    };
    if unchanged {
        return Wanted::NotModified;
    }
    let range = fields::text(request, header::RANGE)
        .filter(|_| status == StatusCode::OK && range_still_applies(request, reply));
    range
        .zip(len)
        .and_then(|(range, len)| part(range, len))
        .unwrap_or(Wanted::Whole)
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

fn part(range: &str, len: usize) -> Option<Wanted> {
    let span = ByteRange::parse(range)?.within(len);
    Some(if span.is_empty() {
        Wanted::OutOfRange
    } else {
        Wanted::Part(span)
    })
}

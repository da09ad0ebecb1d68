//! Asks for a little more than a caller's range, so that a credential which lies across its edge is
//! seen whole and can be masked. The margin is cut off again before the caller gets the reply.

use crate::message::range::ByteRange;
use crate::message::{Body, Call, Reply, fields, value};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use http::{StatusCode, header};
use std::ops::Range;

/// A call with a wider `Range` than its caller sent.
pub struct Widened {
    pub call: Call,
    /// The caller's range. `None` if it is not one plain range of bytes, in which case the whole
    /// body is asked for.
    asked: Option<ByteRange>,
}

impl Widened {
    /// `None` unless `call` asks for bytes. `margin` is the length of the longest credential.
    pub fn of(call: &Call, margin: usize) -> Option<Widened> {
        // Vendors parse `Range` loosely, so any value that mentions bytes counts as a range.
        let lines = call.headers.get_all(header::RANGE);
        let names_bytes = lines.iter().any(|line| {
            let mut words = line.as_bytes().windows(5);
            words.any(|word| word.eq_ignore_ascii_case(b"bytes"))
        });
        if !names_bytes {
            return None;
        }
        let asked = fields::text(&call.headers, header::RANGE).and_then(ByteRange::parse);
        let mut call = call.clone();
        call.headers.remove(header::RANGE);
        if let Some(asked) = asked {
            let more = |count: usize| count.checked_add(margin);
            let wider = match asked {
                ByteRange::From(first, last) => {
                    ByteRange::From(first.saturating_sub(margin), last.and_then(more))
                }
                ByteRange::Last(count) => ByteRange::Last(more(count).unwrap_or(count)),
            };
            call.headers.insert(header::RANGE, value(wider.to_string()));
        }
        Some(Widened { call, asked })
    }

    /// Cuts `reply` down to what the caller's own range would have brought.
    pub fn trim(&self, mut reply: Reply) -> Reply {
        let (Some(asked), Some((got, total))) = (self.asked, content_range(&reply)) else {
            return reply;
        };
        let wanted = asked.within(total.parse().unwrap_or(got.end));
        let shown = wanted.start.max(got.start)..wanted.end.min(got.end);
        if shown.is_empty() {
            let mut refusal = Reply::empty(StatusCode::RANGE_NOT_SATISFIABLE);
            let range = value(format!("bytes */{total}"));
            refusal.headers.insert(header::CONTENT_RANGE, range);
            return refusal;
        }
        let range = format!("bytes {}-{}/{total}", shown.start, shown.end - 1);
        reply.headers.insert(header::CONTENT_RANGE, value(range));
        reply
            .headers
            .insert(header::CONTENT_LENGTH, shown.len().into());
        // These are about the bytes of this message.
        reply.headers.remove("content-digest");
        reply.headers.remove("content-md5");
        let mut at = got.start;
        let mut cut = move |chunk: Bytes| {
            let place = |offset: usize| offset.saturating_sub(at).min(chunk.len());
            let part = chunk.slice(place(shown.start)..place(shown.end));
            at = at.saturating_add(chunk.len());
            part
        };
        reply.body = match reply.body {
            Body::Full(bytes) => Body::Full(cut(bytes)),
            Body::Stream(chunks) => Body::Stream(chunks.map_ok(cut).boxed()),
        };
        reply
    }
}

/// The bytes that a partial reply holds, and the length of the whole as it is written.
fn content_range(reply: &Reply) -> Option<(Range<usize>, String)> {
    if reply.status != StatusCode::PARTIAL_CONTENT {
        return None;
    }
    let (_unit, rest) = fields::text(&reply.headers, header::CONTENT_RANGE)?.split_once(' ')?;
    let (range, total) = rest.split_once('/')?;
    let (first, last) = range.trim().split_once('-')?;
    let end = last.parse::<usize>().ok()?.checked_add(1)?;
    Some((first.parse().ok()?..end, total.to_owned()))
}

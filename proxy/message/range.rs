//! One range of bytes, as `Range` asks for it (RFC 9110, section 14).

use super::fields;
use std::fmt::{self, Display};
use std::ops::Range;

#[derive(Clone, Copy, Debug)]
pub enum ByteRange {
    /// The first byte, and the last if one is named.
    From(usize, Option<usize>),
    /// So many bytes at the end.
    Last(usize),
}

fn number(text: &str) -> Option<usize> {
    Some(usize::try_from(fields::digits(text)?).unwrap_or(usize::MAX))
}

impl ByteRange {
    /// `None` for several ranges, or any that cannot be read. A server may ignore those.
    pub fn parse(header: &str) -> Option<ByteRange> {
        let (unit, range) = header.split_once('=')?;
        if !unit.eq_ignore_ascii_case("bytes") {
            return None;
        }
        match range.trim().split_once('-')? {
            ("", count) => Some(ByteRange::Last(number(count)?)),
            (first, "") => Some(ByteRange::From(number(first)?, None)),
            (first, last) => {
                let (first, last) = (number(first)?, number(last)?);
                if first > last {
                    return None;
                }
                Some(ByteRange::From(first, Some(last)))
            }
        }
    }

    /// Its place in a body of `len` bytes, which is empty if it lies outside.
    pub fn within(self, len: usize) -> Range<usize> {
        match self {
            ByteRange::From(first, None) => first..len,
            ByteRange::From(first, Some(last)) => first..last.saturating_add(1).min(len),
            ByteRange::Last(count) => len.saturating_sub(count)..len,
        }
    }
}

impl Display for ByteRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            ByteRange::From(first, None) => write!(f, "bytes={first}-"),
            ByteRange::From(first, Some(last)) => write!(f, "bytes={first}-{last}"),
            ByteRange::Last(count) => write!(f, "bytes=-{count}"),
        }
    }
}

//! Whether a list is more than its config allows. No I/O.
//!
//! These checks are made after every page, so they only compare numbers. The text of a refusal is made apart.

use crate::config::Size;
use crate::lists::walk::reader::WalkReader;
use crate::problem::{Code, Problem};

/// The limit that a list is over.
#[derive(Clone, Copy)]
pub enum Excess {
    Pages {
        limit: u64,
    },
    /// The first page suggests that the list takes `expected` bytes.
    ExpectedBytes {
        total: u64,
        expected: u64,
        limit: Size,
    },
    Bytes {
        limit: Size,
    },
}

pub fn check_pages(reader: &WalkReader, limit: u64) -> Result<(), Excess> {
    if reader.walk.pages() > limit {
        return Err(Excess::Pages { limit });
    }
    Ok(())
}

pub fn check_bytes(reader: &WalkReader, limit: Size) -> Result<(), Excess> {
    let (walk, bytes) = (&reader.walk, reader.item_bytes());
    let is_at_first_page = walk.reads() == 1 && walk.conclusion().is_none();
    if is_at_first_page && let Some(total) = walk.total() {
        let expected = (bytes as u64).saturating_mul(total) / walk.count().max(1);
        // The first page is only a sample, so it refuses only a list that is well over the limit.
        if expected / 3 * 2 > limit.0 as u64 {
            return Err(Excess::ExpectedBytes {
                total,
                expected,
                limit,
            });
        }
    }
    if bytes > limit.0 {
        return Err(Excess::Bytes { limit });
    }
    Ok(())
}

impl Excess {
    /// For the log.
    pub fn reason(self) -> &'static str {
        match self {
            Excess::Pages { .. } => "pages",
            Excess::ExpectedBytes { .. } => "expected-bytes",
            Excess::Bytes { .. } => "bytes",
        }
    }

    pub fn problem(self, reader: &WalkReader) -> Problem {
        let walk = &reader.walk;
        let (pages, items, calls) = (walk.pages(), walk.count(), walk.reads());
        let size = match self {
            Excess::Pages { limit } => match walk.total() {
                Some(total) => format!(
                    "This list has {total} items, which take {pages} vendor calls; the limit is {limit} pages."
                ),
                None => format!(
                    "This list goes on past {items} items, which took the limit of {limit} vendor calls."
                ),
            },
            Excess::ExpectedBytes {
                total,
                expected,
                limit,
            } => format!(
                "This list has {total} items, about {expected} bytes in {pages} vendor calls; the limit is {limit}."
            ),
            Excess::Bytes { limit } => format!(
                "This list passed the limit of {limit} after {items} items and {calls} vendor calls."
            ),
        };
        Code::ListTooLarge.because(format!(
            "{size} Narrow it with a filter, read single pages, stream it with `Accept: application/x-ndjson`, \
             or raise `lists.max_pages` (`lists.max_stream_pages` for a stream) and `lists.max_bytes`."
        ))
    }
}

//! Where a vendor's reply begins and ends (RFC 9112 sections 6 and 7), with no I/O.
//!
//! httparse does the parsing, as it does inside pingora. Reading replies here is a choice, made for speed:
//! pingora's client builds two header maps for each reply, where one is enough, and header maps were the
//! largest cost of passing a call through. Its chunk decoder also takes a blank size line for the last chunk.

use super::{Failure, loops};
use crate::message::fields;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use httparse::Status::{Complete, Partial};
use std::mem::MaybeUninit;

const MAX_HEADERS: usize = 256;
/// For a head, a chunk's size line, or the trailers.
const MAX_BYTES: usize = 1 << 20;

const NOT_HTTP: Failure = Failure::broken("sent something that is not HTTP");
const TOO_LARGE: Failure =
    Failure::broken("sent more than 256 headers, or more than 1 MiB of them");
const BAD_LENGTH: Failure = Failure::broken("sent a `Content-Length` that is not one number");
const BAD_CODING: Failure =
    Failure::broken("used a `Transfer-Encoding` other than a single `chunked`");
const SWITCHED: Failure = Failure::broken("answered 101, to switch to another protocol");
const BAD_CHUNK: Failure = Failure::broken("sent a body whose chunks are malformed");

/// The status line and headers of a vendor's reply.
pub struct ReplyHead {
    pub status: StatusCode,
    /// End-to-end headers only.
    pub headers: HeaderMap,
    /// The head as it came, which the values in `headers` are slices of.
    pub raw: Bytes,
    pub body: Framing,
    /// Whether another call may follow on the connection.
    pub keep_alive: bool,
}

/// What comes next of a body.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    /// So many more bytes of a body with a `Content-Length`.
    Length(u64),
    /// All that comes until the vendor closes the connection.
    UntilClose,
    /// The line that gives a chunk's size.
    ChunkSize,
    /// So many more bytes of a chunk.
    Chunk(u64),
    /// The line end after a chunk.
    ChunkEnd,
    Trailers,
    Done,
}

impl ReplyHead {
    /// Takes a head off the front of `unread`, if all of it is there.
    pub fn take(unread: &mut &[u8], for_head: bool) -> Result<Option<ReplyHead>, Failure> {
        let mut lines = [const { MaybeUninit::uninit() }; MAX_HEADERS];
        let mut reply = httparse::Response::new(&mut []);
        let parsed = httparse::ParserConfig::default()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .parse_response_with_uninit_headers(&mut reply, unread, &mut lines);
        let raw = match parsed {
            Ok(Complete(len)) if len <= MAX_BYTES => unread.split_off(..len).unwrap_or_default(),
            Ok(Partial) if unread.len() <= MAX_BYTES => return Ok(None),
            Ok(_) | Err(httparse::Error::TooManyHeaders) => return Err(TOO_LARGE),
            Err(_) => return Err(NOT_HTTP),
        };
        let status = reply
            .code
            .and_then(|code| StatusCode::from_u16(code).ok())
            .ok_or(NOT_HTTP)?;
        if status == StatusCode::LOOP_DETECTED && reply.headers.iter().any(loops::is_refusal) {
            return Err(Failure::Loop);
        }
        let mut headers = HeaderMap::with_capacity(reply.headers.len());
        let mut hop = Hop::default();
        let shared = Bytes::copy_from_slice(raw);
        for line in reply.headers {
            let name = HeaderName::from_bytes(line.name.as_bytes()).map_err(|_| NOT_HTTP)?;
            if Hop::is_about_connection(&name) {
                hop.note(&name, line.value)?;
            } else if !fields::is_stopped(name.as_str(), fields::is_stopped_reply_header) {
                headers.append(name, shared_value(line.value, raw, &shared)?);
            }
        }
        for name in &hop.named {
            headers.remove(String::from_utf8_lossy(name).as_ref());
        }
        if let Some(length) = hop.length
            && !hop.chunked
        {
            headers.insert(header::CONTENT_LENGTH, length.into());
        }
        if status == StatusCode::SWITCHING_PROTOCOLS {
            return Err(SWITCHED);
        }
        let is_bodiless =
            for_head || status.is_informational() || matches!(status.as_u16(), 204 | 304);
        let is_http_11 = reply.version == Some(1);
        let body = if is_bodiless {
            Framing::Done
        } else {
            hop.framing()?
        };
        // After a reply whose end is in doubt, nothing more on the connection is trusted.
        let is_end_in_doubt = if is_bodiless {
            // A faulty vendor may yet send the body that it describes, and that would pass for the next reply.
            hop.describes_body(for_head)
        } else {
            hop.has_two_framings(is_http_11)
        };
        let keep_alive =
            hop.stays_open(is_http_11) && !is_end_in_doubt && body != Framing::UntilClose;
        Ok(Some(ReplyHead {
            status,
            headers,
            raw: shared,
            body,
            keep_alive,
        }))
    }

    /// Whether `unread` holds the head of a final reply that is no success.
    pub fn is_refusal(mut unread: &[u8]) -> bool {
        std::iter::from_fn(|| ReplyHead::take(&mut unread, false).ok()?)
            .find(|head| !head.status.is_informational())
            .is_some_and(|head| !head.status.is_success())
    }
}

/// `value` lies within `raw`. This gives the same bytes of `shared`, the copy of `raw`, without a further copy.
fn shared_value(value: &[u8], raw: &[u8], shared: &Bytes) -> Result<HeaderValue, Failure> {
    let offset = value.as_ptr().addr().saturating_sub(raw.as_ptr().addr());
    let start = offset.min(raw.len());
    HeaderValue::from_maybe_shared(shared.slice(start..start + value.len()))
        .or_else(|_| unfolded(value))
}

/// A value that goes on over several lines, as one line.
fn unfolded(value: &[u8]) -> Result<HeaderValue, Failure> {
    let lines: Vec<&[u8]> = value
        .split(|byte| *byte == b'\n')
        .map(<[u8]>::trim_ascii)
        .collect();
    HeaderValue::from_bytes(&lines.join(&b' ')).map_err(|_| NOT_HTTP)
}

/// What a head says about its connection.
#[derive(Default)]
struct Hop<'a> {
    length: Option<u64>,
    chunked: bool,
    /// `Transfer-Encoding` holds something else than a single `chunked`.
    otherwise_coded: bool,
    close: bool,
    keep_alive: bool,
    /// Headers that `Connection` names.
    named: Vec<&'a [u8]>,
}

impl<'a> Hop<'a> {
    fn is_about_connection(name: &HeaderName) -> bool {
        matches!(
            *name,
            header::CONTENT_LENGTH | header::TRANSFER_ENCODING | header::CONNECTION
        )
    }

    /// Takes in one line of a header that [is about the connection](Hop::is_about_connection).
    fn note(&mut self, name: &HeaderName, value: &'a [u8]) -> Result<(), Failure> {
        for member in value.split(|byte| *byte == b',').map(<[u8]>::trim_ascii) {
            match *name {
                header::CONTENT_LENGTH => self.note_length(member)?,
                header::TRANSFER_ENCODING => self.note_coding(member),
                _ => self.note_option(member)?,
            }
        }
        Ok(())
    }

    /// A length may be repeated, but must be the same each time.
    fn note_length(&mut self, member: &[u8]) -> Result<(), Failure> {
        // `parse` would accept a plus sign.
        if member.starts_with(b"+") {
            return Err(BAD_LENGTH);
        }
        let digits = str::from_utf8(member).map_err(|_| BAD_LENGTH)?;
        let length = digits.parse().map_err(|_| BAD_LENGTH)?;
        if self.length.is_some_and(|earlier| earlier != length) {
            return Err(BAD_LENGTH);
        }
        self.length = Some(length);
        Ok(())
    }

    fn note_coding(&mut self, coding: &[u8]) {
        if coding.is_empty() || coding.eq_ignore_ascii_case(b"identity") {
            return;
        }
        if coding.eq_ignore_ascii_case(b"chunked") && !self.chunked {
            self.chunked = true;
        } else {
            self.otherwise_coded = true;
        }
    }

    /// Takes in one member of `Connection`.
    fn note_option(&mut self, option: &'a [u8]) -> Result<(), Failure> {
        if option.eq_ignore_ascii_case(b"close") {
            self.close = true;
        } else if option.eq_ignore_ascii_case(b"keep-alive") {
            self.keep_alive = true;
        } else if !option.is_empty() {
            if self.named.len() >= MAX_HEADERS {
                return Err(TOO_LARGE);
            }
            self.named.push(option);
        }
        Ok(())
    }

    /// How the body begins, for a reply that has one. Chunks take precedence over a length.
    fn framing(&self) -> Result<Framing, Failure> {
        if self.otherwise_coded {
            return Err(BAD_CODING);
        }
        if self.chunked {
            return Ok(Framing::ChunkSize);
        }
        Ok(match self.length {
            Some(0) => Framing::Done,
            Some(length) => Framing::Length(length),
            None => Framing::UntilClose,
        })
    }

    /// A reply to HEAD that states no length describes a body that would last until the connection closes.
    fn describes_body(&self, for_head: bool) -> bool {
        let has_length = match self.length {
            Some(length) => length > 0,
            None => for_head,
        };
        self.chunked || self.otherwise_coded || has_length
    }

    /// Chunks beside a length, or in HTTP/1.0, which has none.
    fn has_two_framings(&self, is_http_11: bool) -> bool {
        self.chunked && (self.length.is_some() || !is_http_11)
    }

    /// Whether the vendor says that it leaves the connection open.
    fn stays_open(&self, is_http_11: bool) -> bool {
        (is_http_11 || self.keep_alive) && !self.close
    }
}

/// The length of the trailers with their blank line, if all of that is there.
fn trailers_len(unread: &[u8]) -> Result<Option<usize>, Failure> {
    let mut start = 0;
    for end in memchr::memchr_iter(b'\n', unread) {
        match &unread[start..end] {
            b"\r" => return Ok(Some(end + 1)),
            // Anything but a field here is data that a damaged size line has cut off.
            line @ [.., b'\r'] if line.contains(&b':') || line.starts_with(b" ") => start = end + 1,
            _ => return Err(BAD_CHUNK),
        }
    }
    Ok(None)
}

impl Framing {
    /// Takes as much of the body as there is off the front of `unread`. Trailers are dropped.
    pub fn take(&mut self, unread: &mut &[u8]) -> Result<Bytes, Failure> {
        let mut body = Vec::new();
        // Copies up to `most` bytes to the body, and returns how many of them are still to come.
        let mut copy = |unread: &mut &[u8], most: u64| {
            let len = unread.len().min(most.try_into().unwrap_or(usize::MAX));
            body.extend_from_slice(unread.split_off(..len).unwrap_or_default());
            most - len as u64
        };
        while let Some(first) = unread.first() {
            let (used, next) = match *self {
                Framing::Done => return Ok(body.into()),
                Framing::UntilClose => {
                    copy(unread, u64::MAX);
                    break;
                }
                Framing::Length(left) => match copy(unread, left) {
                    0 => (0, Framing::Done),
                    left => (0, Framing::Length(left)),
                },
                Framing::Chunk(left) => match copy(unread, left) {
                    0 => (0, Framing::ChunkEnd),
                    left => (0, Framing::Chunk(left)),
                },
                // httparse would read a line with no digit as the last chunk.
                Framing::ChunkSize if !first.is_ascii_hexdigit() => return Err(BAD_CHUNK),
                Framing::ChunkSize => {
                    match httparse::parse_chunk_size(unread).map_err(|_| BAD_CHUNK)? {
                        // httparse would take a bare line feed for part of an extension.
                        Complete((used, _)) if unread[..used - 1].contains(&b'\n') => {
                            return Err(BAD_CHUNK);
                        }
                        Complete((used, 0)) => (used, Framing::Trailers),
                        Complete((used, size)) => (used, Framing::Chunk(size)),
                        Partial => break,
                    }
                }
                Framing::ChunkEnd if unread.starts_with(b"\r\n") => (2, Framing::ChunkSize),
                Framing::ChunkEnd if *unread == b"\r" => break,
                Framing::ChunkEnd => return Err(BAD_CHUNK),
                Framing::Trailers => match trailers_len(unread)? {
                    Some(len) => (len, Framing::Done),
                    None => break,
                },
            };
            *unread = &unread[used..];
            *self = next;
        }
        if unread.len() > MAX_BYTES {
            Err(BAD_CHUNK)
        } else {
            Ok(body.into())
        }
    }
}

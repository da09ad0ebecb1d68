//! Where a vendor's reply begins and ends (RFC 9112 sections 6 and 7), with no I/O.
//!
//! httparse does the parsing, as it does inside pingora. pingora's own client builds three header
//! maps for each call, which was the largest cost of passing one through.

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

pub struct Head {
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
    Length(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers,
    Done,
}

impl Head {
    /// Takes a head off the front of `unread`, if all of it is there.
    pub fn take(unread: &mut &[u8], for_head: bool) -> Result<Option<Head>, Failure> {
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
            if hop.note(&name, line.value)?
                && !fields::is_stopped(name.as_str(), fields::stays_outside)
            {
                let start = line
                    .value
                    .as_ptr()
                    .addr()
                    .saturating_sub(raw.as_ptr().addr())
                    .min(raw.len());
                let value =
                    HeaderValue::from_maybe_shared(shared.slice(start..start + line.value.len()));
                headers.append(name, value.or_else(|_| unfolded(line.value))?);
            }
        }
        for name in hop.named {
            headers.remove(String::from_utf8_lossy(name).as_ref());
        }
        if let Some(length) = hop.length.filter(|_| !hop.chunked) {
            headers.insert(header::CONTENT_LENGTH, length.into());
        }
        let bodiless =
            for_head || status.is_informational() || matches!(status.as_u16(), 204 | 304);
        let body = match hop.length {
            _ if status == StatusCode::SWITCHING_PROTOCOLS => return Err(SWITCHED),
            _ if bodiless => Framing::Done,
            _ if hop.otherwise_coded => return Err(BAD_CODING),
            _ if hop.chunked => Framing::ChunkSize,
            Some(0) => Framing::Done,
            Some(length) => Framing::Length(length),
            None => Framing::UntilClose,
        };
        // After a reply that could be framed in two ways, nothing more on the connection is trusted.
        let modern = reply.version == Some(1);
        // A faulty vendor may yet send the body that it describes, and that would pass for the next reply.
        let describes_body =
            hop.chunked || hop.otherwise_coded || hop.length.map_or(for_head, |length| length > 0);
        let ambiguous = if bodiless {
            describes_body
        } else {
            hop.chunked && (hop.length.is_some() || !modern)
        };
        let stays_open = (modern || hop.keep_alive) && !hop.close;
        let keep_alive = stays_open && !ambiguous && body != Framing::UntilClose;
        Ok(Some(Head {
            status,
            headers,
            raw: shared,
            body,
            keep_alive,
        }))
    }

    /// Whether `unread` holds the head of a final reply that is no success.
    pub fn is_refusal(mut unread: &[u8]) -> bool {
        std::iter::from_fn(|| Head::take(&mut unread, false).ok()?)
            .find(|head| !head.status.is_informational())
            .is_some_and(|head| !head.status.is_success())
    }
}

/// A value that goes on over several lines, as one.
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
    otherwise_coded: bool,
    close: bool,
    keep_alive: bool,
    /// Headers that `Connection` names.
    named: Vec<&'a [u8]>,
}

impl<'a> Hop<'a> {
    /// Returns whether the header is about something else.
    fn note(&mut self, name: &HeaderName, value: &'a [u8]) -> Result<bool, Failure> {
        if !matches!(
            *name,
            header::CONTENT_LENGTH | header::TRANSFER_ENCODING | header::CONNECTION
        ) {
            return Ok(true);
        }
        for member in value.split(|byte| *byte == b',').map(<[u8]>::trim_ascii) {
            let is = |word: &str| member.eq_ignore_ascii_case(word.as_bytes());
            match *name {
                header::CONTENT_LENGTH => {
                    let digits = str::from_utf8(member)
                        .ok()
                        .filter(|text| !text.starts_with('+'));
                    let length = digits
                        .and_then(|digits| digits.parse().ok())
                        .ok_or(BAD_LENGTH)?;
                    if *self.length.get_or_insert(length) != length {
                        return Err(BAD_LENGTH);
                    }
                }
                _ if member.is_empty() => {}
                header::TRANSFER_ENCODING if is("identity") => {}
                header::TRANSFER_ENCODING if is("chunked") && !self.chunked => self.chunked = true,
                header::TRANSFER_ENCODING => self.otherwise_coded = true,
                _ if is("close") => self.close = true,
                _ if is("keep-alive") => self.keep_alive = true,
                _ if self.named.len() < MAX_HEADERS => self.named.push(member),
                _ => return Err(TOO_LARGE),
            }
        }
        Ok(false)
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

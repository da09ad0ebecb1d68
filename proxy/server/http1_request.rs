//! An HTTP/1 request as pingora has read it, held to stricter framing than pingora's own.

use super::request::RequestBody;
use super::wire::Wire;
use crate::problem::{Code, Problem};
use crate::transport::framing::Framing;
use bytes::{Buf, Bytes, BytesMut};
use futures_util::FutureExt;
use http::request::Parts;
use http::{Version, header};
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::ServerSession;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// For a chunk's size line, or the trailers.
const MAX_LINE: usize = 64 << 10;

pub struct Http1Request {
    session: ServerSession,
    wire: Wire,
    chunks: Option<Box<Chunks>>,
}

/// A chunked body that is being decoded.
///
/// pingora takes a blank size line for the last chunk, which cuts a body short in silence. So pingora is
/// made to hand over the bytes as they come, and the decoder of vendors' replies reads them.
struct Chunks {
    framing: Framing,
    unread: BytesMut,
}

impl Http1Request {
    pub fn new(mut session: ServerSession, wire: Wire) -> Http1Request {
        let headers = &session.req_header().headers;
        if !headers.contains_key(header::TRANSFER_ENCODING) {
            return Http1Request {
                session,
                wire,
                chunks: None,
            };
        }
        // pingora chooses its body reader by the headers that it finds when first asked. So it is asked
        // while the head claims an endless length, and then the caller's own head is put back.
        let sent = session.req_header().clone();
        let head = session.req_header_mut();
        head.remove_header(&header::TRANSFER_ENCODING);
        let _ = head.insert_header(header::CONTENT_LENGTH, isize::MAX);
        session.is_body_done();
        *session.req_header_mut() = sent;
        let chunks = Chunks {
            framing: Framing::ChunkSize,
            unread: BytesMut::new(),
        };
        Http1Request {
            session,
            wire,
            chunks: Some(Box::new(chunks)),
        }
    }

    /// Refuses what pingora lets through, but a vendor could take for another request than the caller meant.
    pub fn check_framing(&self) -> Result<(), Problem> {
        let head = self.session.req_header();
        if !head.raw_path_is_utf8() {
            return Err(Code::BadRequest
                .because("The request target must be a path in UTF-8 that starts with `/`."));
        }
        if self.chunks.is_none() {
            return Ok(());
        }
        let mut codings = head.headers.get_all(header::TRANSFER_ENCODING).iter();
        let is_chunked = codings
            .next()
            .is_some_and(|coding| coding.as_bytes().eq_ignore_ascii_case(b"chunked"));
        if !is_chunked || codings.next().is_some() {
            return Err(Code::BadRequest.because(
                "The only `Transfer-Encoding` that is understood is a single `chunked`. Label a compressed body with `Content-Encoding`.",
            ));
        }
        // pingora has taken the length out of the parsed headers.
        let raw = self
            .session
            .as_http1()
            .map(|session| session.get_headers_raw_bytes().to_ascii_lowercase());
        if raw.is_some_and(|raw| memchr::memmem::find(&raw, b"\ncontent-length:").is_some()) {
            return Err(Code::BadRequest.because(
                "The request has both `Transfer-Encoding` and `Content-Length`. Send only one.",
            ));
        }
        Ok(())
    }

    /// Whether another request may follow this one on the connection.
    pub fn is_reusable(&mut self) -> bool {
        self.session.get_keepalive().is_some() && self.is_done()
    }

    /// What is left of a bad body must never be read as the next request.
    pub fn close_afterwards(&mut self) {
        self.session.set_keepalive(None);
    }

    /// Returns when the caller has hung up. A caller that sends its next request is still there.
    pub async fn hung_up(&mut self) {
        let Some(chunks) = &mut self.chunks else {
            let _ = self.session.read_body_or_idle(true).await;
            return;
        };
        if chunks.unread.is_empty() {
            let read = self.wire.read_buf(&mut chunks.unread).await;
            if matches!(read, Ok(0) | Err(_)) {
                return;
            }
        }
        std::future::pending().await
    }

    /// The connection, and what has already been read of the next request. Only a request that was
    /// read to its end gets here, so nothing is waited for, and no future holds a copy of the session.
    pub fn into_rest(self) -> Option<(Stream, Option<BytesMut>)> {
        if let Some(chunks) = self.chunks {
            return Some((self.wire.stream(), Some(chunks.unread)));
        }
        let ServerSession::H1(session) = self.session else {
            return None;
        };
        let Some(Ok(Some(reusable))) = session.reuse().now_or_never() else {
            return None;
        };
        Some(reusable.into_parts())
    }
}

impl RequestBody for Http1Request {
    fn head(&self) -> &Parts {
        self.session.req_header()
    }

    fn is_done(&mut self) -> bool {
        match &self.chunks {
            Some(chunks) => chunks.framing == Framing::Done,
            None => self.session.is_body_done(),
        }
    }

    async fn invite(&mut self) -> Option<()> {
        // HTTP/1.0 has no interim responses (RFC 9110 section 10.1.1). pingora could write this one, if told
        // not to close the connection after it, but it is written here like every other response.
        if self.head().version == Version::HTTP_11 {
            self.wire
                .write_all(b"HTTP/1.1 100 Continue\r\n\r\n")
                .await
                .ok()?;
            self.wire.flush().await.ok()?;
        }
        Some(())
    }

    async fn next_piece(&mut self) -> Option<Bytes> {
        let read = self.session.read_request_body().await.ok()?;
        let Some(chunks) = &mut self.chunks else {
            return Some(read.unwrap_or_default());
        };
        chunks.unread.extend_from_slice(&read?);
        let mut rest = &chunks.unread[..];
        let piece = chunks.framing.take(&mut rest).ok()?;
        chunks.unread.advance(chunks.unread.len() - rest.len());
        // After the body's end, what is unread belongs to the next request.
        if chunks.framing != Framing::Done && chunks.unread.len() > MAX_LINE {
            return None;
        }
        Some(piece)
    }
}

//! Writes an HTTP/1 response. pingora's writer copies every header of a cached reply and replaces
//! `Date`, which a cache has to keep.

use super::http1_request::Http1Request;
use super::request::RequestBody as _;
use super::state::SEND_STEP;
use super::wire::Wire;
use crate::batch;
use crate::clock;
use crate::handler::Delivery;
use crate::message::{Body, Response, Spelling, fields};
use crate::problem::Problem;
use bytes::{Buf, Bytes};
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt};
use http::request::Parts;
use http::{Method, Version};
use std::io::Write;
use std::time::Duration;
use tokio::io::AsyncWriteExt;

/// A body up to this size is copied behind its head, since one plain send is cheaper than a gathered one.
const SMALL: usize = 8 << 10;

/// What becomes of the connection after a request.
#[derive(Clone, Copy, PartialEq)]
pub enum Afterwards {
    KeepAlive,
    Close,
    /// The response was cut short, or never begun.
    Abort,
}

/// How a response's body is framed, and what the response says of the connection.
pub struct Envelope {
    has_body: bool,
    length: Option<u64>,
    chunked: bool,
    keep_alive: bool,
    is_http_11: bool,
}

impl Envelope {
    fn new(request: &Parts, response: &Response, may_keep_alive: bool) -> Envelope {
        let for_head = request.method == Method::HEAD;
        let is_http_11 = request.version == Version::HTTP_11;
        let has_body = response.allows_body() && !for_head;
        let length = response.content_length(for_head);
        let lacks_length = has_body && length.is_none();
        // HTTP/1.0 has no chunks, so there a body without a length ends with the connection.
        let ends_by_closing = lacks_length && !is_http_11;
        Envelope {
            has_body,
            length,
            chunked: lacks_length && is_http_11,
            keep_alive: may_keep_alive && !ends_by_closing,
            is_http_11,
        }
    }

    /// For a connection that has brought no usable request.
    pub fn for_refusal(response: &Response) -> Envelope {
        Envelope {
            has_body: true,
            length: response.content_length(false),
            chunked: false,
            keep_alive: false,
            is_http_11: true,
        }
    }

    /// The value of `Connection`, where one is needed.
    fn connection(&self) -> Option<&'static str> {
        if !self.keep_alive {
            Some("close")
        } else if self.is_http_11 {
            None
        } else {
            Some("keep-alive")
        }
    }
}

pub fn write_head(out: &mut Vec<u8>, response: &Response, envelope: &Envelope) {
    for part in [
        "HTTP/1.1 ",
        response.status.as_str(),
        " ",
        response.status.canonical_reason().unwrap_or_default(),
        "\r\n",
    ] {
        out.extend_from_slice(part.as_bytes());
    }
    out.extend_from_slice(response.head.as_ref().map_or(&[], |head| &head.lines));
    for (name, value) in &response.fields {
        fields::write_line(out, name, value.as_bytes());
    }
    if !response.has_date() {
        let _ = write!(out, "Date: {}\r\n", clock::wall().http_date());
    }
    if let Some(length) = envelope.length {
        fields::write_length(out, length);
    }
    if envelope.chunked {
        out.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
    }
    if let Some(connection) = envelope.connection() {
        fields::write_line(out, &http::header::CONNECTION, connection.as_bytes());
    }
    out.extend_from_slice(b"\r\n");
}

/// `None` if the response was cut short.
pub async fn send(
    request: &mut Http1Request,
    wire: &mut Wire,
    response: Response,
    spelling: Option<&Spelling>,
    keep_alive: bool,
    timeout: Duration,
    delivery: &mut Delivery,
) -> Option<Afterwards> {
    let envelope = Envelope::new(request.head(), &response, keep_alive);
    let body_len = response.body.bytes().map_or(0, Bytes::len);
    batch::join().await;
    let mut head = Vec::with_capacity(body_len.min(SMALL) + 768);
    write_head(&mut head, &response, &envelope);
    if let Some(spelling) = spelling {
        spelling.apply(&mut head);
    }
    let body = if envelope.has_body {
        response.body
    } else {
        Body::Full(Bytes::new())
    };
    match body {
        Body::Full(body) => {
            delivery.bytes = body.len() as u64;
            let mut rest = &body[..];
            if body.len() <= SMALL {
                head.extend_from_slice(&body);
                rest = &[];
            }
            write_all(wire, Buf::chain(&head[..], rest), timeout).await?;
        }
        Body::Stream(chunks) => {
            let streaming = stream(request, wire, &head, chunks, &envelope, timeout, delivery);
            Box::pin(streaming).await?;
        }
    }
    if envelope.keep_alive {
        Some(Afterwards::KeepAlive)
    } else {
        Some(Afterwards::Close)
    }
}

/// Writes `head`, and then each of `chunks` as it comes. `None` if the response was cut short.
async fn stream(
    request: &mut Http1Request,
    wire: &mut Wire,
    head: &[u8],
    mut chunks: BoxStream<'static, Result<Bytes, Problem>>,
    envelope: &Envelope,
    timeout: Duration,
    delivery: &mut Delivery,
) -> Option<()> {
    // Without a length or chunks, a clean close is all that marks the end. Until then any close is a
    // reset, even that of a killed process.
    let ends_by_closing = envelope.length.is_none() && !envelope.chunked;
    if ends_by_closing {
        wire.reset_on_close(true);
    }
    write_all(wire, head, timeout).await?;
    loop {
        let next = tokio::select! {
            biased;
            next = chunks.next() => next,
            () = request.hung_up() => Some(Err(Problem::caller_gone())),
        };
        let Some(chunk) = next else { break };
        let chunk = delivery.count(chunk)?;
        if !envelope.chunked {
            write_all(wire, chunk, timeout).await?;
        } else if !chunk.is_empty() {
            // An empty chunk is left out, since it would end the body.
            let size = format!("{:x}\r\n", chunk.len());
            let framed = Buf::chain(size.as_bytes(), chunk).chain(&b"\r\n"[..]);
            write_all(wire, framed, timeout).await?;
        }
    }
    let end: &[u8] = if envelope.chunked { b"0\r\n\r\n" } else { b"" };
    write_all(wire, end, timeout).await?;
    if ends_by_closing {
        wire.reset_on_close(false);
    }
    Some(())
}

/// Writes and flushes `bytes`. A timer is set only if the socket does not take them all at once. The caller
/// then has `timeout` for each [`SEND_STEP`].
pub async fn write_all(
    wire: &mut Wire,
    mut bytes: impl Buf + Send,
    timeout: Duration,
) -> Option<()> {
    if let Some(written) = wire.write_all_buf(&mut bytes).now_or_never() {
        written.ok()?;
        if let Some(flushed) = wire.flush().now_or_never() {
            return flushed.ok();
        }
    }
    let slowly = async {
        while bytes.has_remaining() {
            let mut step = Buf::take(&mut bytes, SEND_STEP);
            let written = tokio::time::timeout(timeout, wire.write_all_buf(&mut step)).await;
            written.ok()?.ok()?;
        }
        tokio::time::timeout(timeout, wire.flush()).await.ok()?.ok()
    };
    Box::pin(slowly).await
}

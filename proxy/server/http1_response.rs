//! Writes an HTTP/1 response. pingora's writer copies every header of a cached reply and replaces
//! `Date`, which a cache has to keep.

use super::http1_request::Http1Request;
use super::request::Body as _;
use super::shared::SEND_STEP;
use super::wire::Wire;
use crate::batch;
use crate::clock;
use crate::handler::Delivery;
use crate::message::{Body, Response, Spelling, fields};
use crate::problem::Problem;
use bytes::Buf;
use futures_util::{FutureExt, StreamExt};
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

pub fn write_head(
    out: &mut Vec<u8>,
    response: &Response,
    length: Option<u64>,
    chunked: bool,
    connection: Option<&str>,
) {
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
    if let Some(length) = length {
        fields::write_length(out, length);
    }
    if chunked {
        out.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
    }
    if let Some(connection) = connection {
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
    let for_head = request.head().method == Method::HEAD;
    let modern = request.head().version == Version::HTTP_11;
    let length = response.content_length(for_head);
    let has_body = response.allows_body() && !for_head;
    let unframed = has_body && length.is_none();
    let chunked = unframed && modern;
    let keep_alive = keep_alive && (modern || !unframed);
    let afterwards = if keep_alive {
        Afterwards::KeepAlive
    } else {
        Afterwards::Close
    };
    let connection = if keep_alive {
        (!modern).then_some("keep-alive")
    } else {
        Some("close")
    };
    let small = response
        .body
        .bytes()
        .map_or(0, |body| body.len())
        .min(SMALL);
    batch::join().await;
    let mut head = Vec::with_capacity(small + 768);
    write_head(&mut head, &response, length, chunked, connection);
    if let Some(spelling) = spelling {
        spelling.apply(&mut head);
    }
    let mut chunks = match response.body {
        Body::Stream(chunks) if has_body => chunks,
        body => {
            let body = body
                .bytes()
                .filter(|_| has_body)
                .map_or(&[][..], |body| body);
            delivery.bytes = body.len() as u64;
            let (copied, rest) = body.split_at(if body.len() <= SMALL { body.len() } else { 0 });
            head.extend_from_slice(copied);
            write_all(wire, Buf::chain(&head[..], rest), timeout).await?;
            return Some(afterwards);
        }
    };
    // Here a clean close is all that marks the end. Until then any close is a reset, even that of a killed process.
    let ends_by_closing = unframed && !chunked;
    if ends_by_closing {
        wire.reset_on_close(true);
    }
    let streaming = async {
        write_all(wire, &head[..], timeout).await?;
        loop {
            let next = tokio::select! {
                biased;
                next = chunks.next() => next,
                () = request.hung_up() => Some(Err(Problem::caller_gone())),
            };
            let Some(chunk) = next else { break };
            let chunk = delivery.count(chunk)?;
            if !chunked {
                write_all(wire, chunk, timeout).await?;
            } else if !chunk.is_empty() {
                let size = format!("{:x}\r\n", chunk.len());
                write_all(
                    wire,
                    Buf::chain(size.as_bytes(), chunk).chain(&b"\r\n"[..]),
                    timeout,
                )
                .await?;
            }
        }
        write_all(wire, if chunked { &b"0\r\n\r\n"[..] } else { b"" }, timeout).await
    };
    Box::pin(streaming).await?;
    if ends_by_closing {
        wire.reset_on_close(false);
    }
    Some(afterwards)
}

/// A timer is set only if the caller is not ready for it all.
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
            tokio::time::timeout(
                timeout,
                wire.write_all_buf(&mut Buf::take(&mut bytes, SEND_STEP)),
            )
            .await
            .ok()?
            .ok()?;
        }
        tokio::time::timeout(timeout, wire.flush()).await.ok()?.ok()
    };
    Box::pin(slowly).await
}

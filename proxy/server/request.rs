//! What HTTP/1 and HTTP/2 have in common in taking a request.

use crate::config::{self, Size};
use crate::message::{Memory, fields};
use crate::problem::{Code, Problem};
use bytes::Bytes;
use http::header;
use http::request::Parts;
use std::sync::Arc;

/// A request's body as it arrives.
pub trait RequestBody: Send {
    fn head(&self) -> &Parts;

    /// Whether the whole body has been read.
    fn is_done(&mut self) -> bool;

    /// Answers `Expect: 100-continue`. `None` if the caller is gone.
    fn invite(&mut self) -> impl Future<Output = Option<()>> + Send;

    /// The piece may be empty. `None` if the body is cut short or malformed.
    fn next_piece(&mut self) -> impl Future<Output = Option<Bytes>> + Send;
}

pub fn headers_too_large(limits: &config::Server) -> Problem {
    let limit = limits.max_headers;
    Code::HeadersTooLarge.because(format!(
        "The request line and headers are over `server.max_headers` ({limit}), or there are more than 256 headers."
    ))
}

/// `head_len` is the size of the request line and headers.
pub fn check_size(head_len: usize, limits: &config::Server) -> Result<(), Problem> {
    if head_len > limits.max_headers.0 {
        return Err(headers_too_large(limits));
    }
    Ok(())
}

/// Reads the body whole, so that it can be sent again after a 401 or a 429, and so that no part of
/// a damaged body reaches a vendor.
pub async fn read_body(
    body: &mut impl RequestBody,
    limit: usize,
    limits: &config::Server,
    memory: &Arc<Memory>,
) -> Result<Bytes, Problem> {
    if body.is_done() {
        return Ok(Bytes::new());
    }
    let limit = limit.min(limits.max_body.0);
    let too_large = || {
        Code::BodyTooLarge.because(format!(
            "The body is over the limit of {}. Send less, or raise `server.max_body`.",
            Size(limit)
        ))
    };
    let headers = &body.head().headers;
    if fields::number(headers, header::CONTENT_LENGTH).is_some_and(|length| length > limit as u64) {
        return Err(too_large());
    }
    let expects_continue = fields::members(headers, header::EXPECT)
        .any(|expect| expect.eq_ignore_ascii_case("100-continue"));
    let broken =
        || Code::BadRequest.because("The body was cut short, or its chunks are malformed.");
    let reading = async {
        if expects_continue {
            body.invite().await.ok_or_else(broken)?;
        }
        let mut buffer = memory.buffer();
        while !body.is_done() {
            let piece = body.next_piece().await.ok_or_else(broken)?;
            if buffer.len() + piece.len() > limit {
                return Err(too_large());
            }
            buffer.push(&piece)?;
        }
        Ok(buffer.freeze())
    };
    let late = || {
        Code::RequestTimeout.because(format!(
            "The body did not arrive within `server.body_timeout` ({}).",
            limits.body_timeout
        ))
    };
    Box::pin(tokio::time::timeout(limits.body_timeout.0, reading))
        .await
        .unwrap_or_else(|_| Err(late()))
}

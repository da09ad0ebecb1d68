//! What HTTP/1 and HTTP/2 have in common in taking a request.

use crate::config::{self, Size};
use crate::message::{Memory, fields};
use crate::problem::{Code, Problem};
use bytes::Bytes;
use http::header;
use pingora_core::protocols::http::ServerSession;
use std::sync::Arc;

pub fn headers_too_large(limits: &config::Server) -> Problem {
    let limit = limits.max_headers;
    Code::HeadersTooLarge.because(format!(
        "The request line and headers are over `server.max_headers` ({limit}), or there are more than 256 headers."
    ))
}

/// `head_len` is the size of the request line and headers.
pub fn check_head(
    session: &ServerSession,
    head_len: usize,
    limits: &config::Server,
) -> Result<(), Problem> {
    if head_len > limits.max_headers.0 {
        return Err(headers_too_large(limits));
    }
    if !session.req_header().raw_path_is_utf8() {
        return Err(Code::BadRequest
            .because("The request target must be a path in UTF-8 that starts with `/`."));
    }
    Ok(())
}

/// Reads the body whole, so that it can be sent again after a 401 or a 429.
pub async fn read_body(
    session: &mut ServerSession,
    limit: usize,
    limits: &config::Server,
    memory: &Arc<Memory>,
) -> Result<Bytes, Problem> {
    if session.is_body_done() {
        return Ok(Bytes::new());
    }
    let limit = limit.min(limits.max_body.0);
    let too_large = || {
        Code::BodyTooLarge.because(format!(
            "The body is over the limit of {}. Send less, or raise `server.max_body`.",
            Size(limit)
        ))
    };
    let headers = &session.req_header().headers;
    if fields::number(headers, header::CONTENT_LENGTH).is_some_and(|length| length > limit as u64) {
        return Err(too_large());
    }
    let expects = fields::text(headers, header::EXPECT)
        .is_some_and(|expect| expect.eq_ignore_ascii_case("100-continue"));
    let broken =
        |_| Code::BadRequest.because("The body was cut short, or its chunks are malformed.");
    let reading = async {
        if expects {
            session.write_continue_response().await.map_err(broken)?;
        }
        let mut buffer = memory.buffer();
        while let Some(chunk) = session.read_request_body().await.map_err(broken)? {
            if buffer.len() + chunk.len() > limit {
                return Err(too_large());
            }
            buffer.push(&chunk)?;
        }
        Ok(buffer.freeze())
    };
    let late = || {
        Code::RequestTimeout.because(format!(
            "The body did not arrive within `server.body_timeout` ({}).",
            limits.body_timeout
        ))
    };
    let body = Box::pin(tokio::time::timeout(limits.body_timeout.0, reading))
        .await
        .unwrap_or_else(|_| Err(late()));
    if body.is_err() {
        // What is left of a bad body must never be read as the next request.
        session.set_keepalive(None);
    }
    body
}

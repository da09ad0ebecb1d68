//! Reads a request's body whole, so that it can be sent again after a 401 or a 429.

use super::exchange::Exchange;
use crate::config::Size;
use crate::message::{Call, fields, query};
use crate::problem::{Code, Problem};
use bytes::Bytes;
use http::request::Parts;
use http::{Method, header};
use pingora_core::protocols::http::ServerSession;

pub fn is_absent(request: &Parts) -> bool {
    !request.headers.contains_key(header::TRANSFER_ENCODING)
        && request.headers.get(header::CONTENT_LENGTH).is_none_or(|length| length == "0")
}

pub async fn read(session: &mut ServerSession, exchange: &Exchange<'_>, limit: usize) -> Result<Bytes, Problem> {
    if session.is_body_done() {
        return Ok(Bytes::new());
    }
    let server = &exchange.snapshot.config.server;
    let limit = limit.min(server.max_body.0);
    let too_large = || {
        Code::BodyTooLarge
            .because(format!("The body is over the limit of {}. Send less, or raise `server.max_body`.", Size(limit)))
    };
    let headers = &session.req_header().headers;
    if fields::number(headers, header::CONTENT_LENGTH).is_some_and(|length| length > limit as u64) {
        return Err(too_large());
    }
    let expects =
        fields::text(headers, header::EXPECT).is_some_and(|expect| expect.eq_ignore_ascii_case("100-continue"));
    let broken = |_| Code::BadRequest.because("The body was cut short, or its chunks are malformed.");
    let reading = async {
        if expects {
            session.write_continue_response().await.map_err(broken)?;
        }
        let mut buffer = exchange.gateway.commons.memory.buffer();
        while let Some(chunk) = session.read_request_body().await.map_err(broken)? {
            if buffer.len() + chunk.len() > limit {
                return Err(too_large());
            }
            buffer.push(&chunk)?;
        }
        Ok(buffer.freeze())
    };
    let late = || {
        Code::RequestTimeout
            .because(format!("The body did not arrive within `server.body_timeout` ({}).", server.body_timeout))
    };
    let body = Box::pin(tokio::time::timeout(server.body_timeout.0, reading)).await.unwrap_or_else(|_| Err(late()));
    // What is left of a bad body must never be read as the next request.
    body.inspect_err(|_| session.set_keepalive(None))
}

/// Web frameworks let a POST name another method in a `_method` field. The caller must be allowed that one too.
pub fn disguised_method(call: &Call) -> Option<Method> {
    if call.method != Method::POST {
        return None;
    }
    let kind = fields::text(&call.headers, header::CONTENT_TYPE).unwrap_or_default().to_ascii_lowercase();
    let in_form = || {
        let fields =
            form_urlencoded::parse(if kind.is_empty() || kind.contains("urlencoded") { &call.body } else { b"" });
        fields.filter(|(name, _)| name.trim() == "_method").last().map(|(_, method)| method.into_owned())
    };
    let in_multipart = || {
        let at = memchr::memmem::rfind(&call.body, b"_method").filter(|_| kind.contains("multipart"))?;
        let rest = String::from_utf8_lossy(&call.body[at..call.body.len().min(at + 512)]);
        let named = call.body[..at].ends_with(b"name=\"") || call.body[..at].ends_with(b"name=");
        Some(rest.split_once("\r\n\r\n").filter(|_| named)?.1.lines().next()?.to_owned())
    };
    in_form().or_else(in_multipart).or_else(|| query::get(&call.target, "_method"))?.trim().to_uppercase().parse().ok()
}

//! Reads a request's body whole, so that it can be sent again after a 401 or a 429.

use super::exchange::Exchange;
use crate::config::Size;
use crate::message::{Call, fields};
use crate::problem::{Code, Problem};
use bytes::Bytes;
use http::request::Parts;
use http::{Method, header};
use pingora_core::protocols::http::ServerSession;

/// A request with more `_method` fields than this is taken to mean any method.
const MAX_FIELDS: usize = 16;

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
        let mut buffer = exchange.gateway.resources.memory.buffer();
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

/// Web frameworks let a POST name another method in a `_method` field. They differ on which of
/// several counts, so the caller must be allowed every one.
pub fn disguised_methods(call: &Call) -> Vec<Method> {
    if call.method != Method::POST {
        return Vec::new();
    }
    let kind = fields::text(&call.headers, header::CONTENT_TYPE).unwrap_or_default().to_ascii_lowercase();
    let body_if = |is: bool| if is { &call.body[..] } else { &[] };
    let query = call.target.split_once('?').unwrap_or_default().1.as_bytes();
    let forms = [query, body_if(kind.is_empty() || kind.contains("urlencoded"))]
        .into_iter()
        .flat_map(|form| form.split(|byte| *byte == b';'));
    let in_forms = forms
        .flat_map(form_urlencoded::parse)
        .filter(|(name, _)| name.trim() == "_method")
        .map(|(_, method)| method.into_owned());
    let multipart = body_if(kind.contains("multipart"));
    let names = memchr::memmem::find_iter(multipart, b"_method")
        .filter(|at| matches!(multipart[..*at], [.., b'"' | b'=' | b'\'' | b' ']));
    let in_parts = names.map(|at| {
        let rest = String::from_utf8_lossy(&multipart[at..multipart.len().min(at + 512)]);
        rest.split_once("\r\n\r\n").and_then(|(_, content)| content.lines().next()).unwrap_or("?").to_owned()
    });
    // What cannot be read could be anything, and only a rule for `*` allows CONNECT.
    let method = |name: String| name.trim().to_uppercase().parse().ok().unwrap_or(Method::CONNECT);
    let mut methods: Vec<Method> = in_forms.chain(in_parts).map(method).take(MAX_FIELDS + 1).collect();
    methods.extend((methods.len() > MAX_FIELDS).then_some(Method::CONNECT));
    methods
}

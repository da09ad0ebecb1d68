//! An HTTP/2 connection, by TLS or by prior knowledge.

use super::exchange::Exchange;
use super::wire::Wire;
use super::{Peer, SEND_STEP};
use crate::clock;
use crate::message::{Response, Body, Head};
use crate::problem::Problem;
use bytes::Bytes;
use futures_util::StreamExt;
use http::{Method, header};
use pingora_core::protocols::Digest;
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v2::server::{self, H2Accept, HttpSession};
use std::sync::Arc;
use std::time::Duration;

const MAX_STREAMS: u32 = 128;
const MAX_MALFORMED: u32 = 32;

pub async fn serve(peer: Arc<Peer>, wire: Wire) {
    let server = peer.server.gateway.snapshot.load().config.server.clone();
    let mut options = server::default_h2_options();
    // With some room over the limit, most oversized requests get the gateway's own explanation.
    options
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(server.max_headers.0 as u32 * 4)
        .max_send_buffer_size(SEND_STEP);
    let handshake = tokio::time::timeout(server.header_timeout.0, server::handshake(wire.stream(), Some(options)));
    let Ok(Ok(mut connection)) = handshake.await else { return };
    let _flushing = peer.server.http2.token();
    let (digest, open) = (Arc::new(Digest::default()), Arc::new(()));
    let (mut closing, mut malformed, mut idle_since) = (false, 0, clock::now());
    while malformed < MAX_MALFORMED {
        let accepted = tokio::select! {
            accepted = HttpSession::from_h2_conn(&mut connection, digest.clone()) => Some(accepted),
            () = peer.server.draining.cancelled(), if !closing => None,
            () = tokio::time::sleep(server.idle_timeout.0 / 4) => None,
        };
        if Arc::strong_count(&open) > 1 || accepted.is_some() {
            idle_since = clock::now();
        }
        let idle = clock::now().since(idle_since) >= server.idle_timeout.0;
        match accepted {
            Some(Ok(Some(H2Accept::Session(stream)))) => {
                let (peer, open) = (peer.clone(), open.clone());
                tokio::spawn(async move {
                    handle(&peer, ServerSession::new_http2(stream)).await;
                    drop(open);
                });
            }
            Some(Ok(Some(H2Accept::Rejected))) => malformed += 1,
            Some(Ok(None) | Err(_)) => return,
            None if closing && idle => return,
            None if !closing && (idle || peer.server.is_draining()) => {
                connection.graceful_shutdown();
                closing = true;
            }
            None => {}
        }
    }
}

async fn handle(peer: &Peer, mut session: ServerSession) {
    let _active = peer.server.begin_request();
    let (snapshot, request) = (peer.server.gateway.snapshot.load_full(), session.req_header());
    let head_len = request.raw_path().len()
        + request.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum::<usize>();
    let mut exchange = Exchange::begin(peer, &snapshot, request);
    let response = exchange.answer(&mut session, head_len).await;
    if exchange.is_abandoned() || send(&mut exchange, &mut session, response).await.is_none() {
        session.shutdown().await;
    }
    exchange.finish(session.req_header());
}

async fn send(exchange: &mut Exchange<'_>, session: &mut ServerSession, response: Response) -> Option<()> {
    let (for_head, timeout) =
        (session.req_header().method == Method::HEAD, exchange.snapshot.config.server.send_timeout.0);
    let (mut parts, ()) = http::Response::new(()).into_parts();
    parts.status = response.status;
    let stored = response.head.iter().flat_map(|head| &head.headers).filter(|(name, _)| Head::is_fixed(name));
    for (name, value) in stored.chain(response.fields.iter().map(|(name, value)| (name, value))) {
        parts.headers.append(name, value.clone());
    }
    parts.headers.extend(response.content_length(for_head).map(|length| (header::CONTENT_LENGTH, length.into())));
    session.write_response_header(Box::new(parts.into())).await.ok()?;
    match (response.allows_body() && !for_head).then_some(response.body) {
        None => {}
        Some(Body::Full(bytes)) => write(exchange, session, bytes, timeout).await?,
        Some(Body::Stream(mut chunks)) => loop {
            let next = tokio::select! {
                biased;
                next = chunks.next() => next,
                _ = session.read_body_or_idle(true) => Some(Err(Problem::caller_gone())),
            };
            let Some(chunk) = next.transpose().map_err(|problem| exchange.fail(problem)).ok()? else { break };
            write(exchange, session, chunk, timeout).await?;
        },
    }
    session.finish_body().await.ok()
}

async fn write(
    exchange: &mut Exchange<'_>,
    session: &mut ServerSession,
    mut bytes: Bytes,
    timeout: Duration,
) -> Option<()> {
    exchange.bytes += bytes.len() as u64;
    while !bytes.is_empty() {
        let step = bytes.split_to(bytes.len().min(SEND_STEP));
        tokio::time::timeout(timeout, session.write_response_body(step, false)).await.ok()?.ok()?;
    }
    Some(())
}

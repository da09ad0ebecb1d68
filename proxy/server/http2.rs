//! An HTTP/2 connection, by TLS or by prior knowledge.

use super::request;
use super::shared::{Counted, SEND_STEP, Shared};
use super::wire::Wire;
use crate::clock;
use crate::config;
use crate::handler::{Delivery, Exchange, Handler, Peer};
use crate::message::{Body, Head, Response};
use crate::problem::Problem;
use bytes::Bytes;
use futures_util::StreamExt;
use http::request::Parts;
use http::{Method, header};
use pingora_core::protocols::Digest;
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v2::server::{self, H2Accept, HttpSession};
use std::sync::Arc;
use std::time::Duration;

const MAX_STREAMS: u32 = 128;
const MAX_MALFORMED: u32 = 32;

struct Http2Exchange<'a> {
    shared: &'a Shared,
    limits: &'a config::Server,
    session: ServerSession,
    /// The response went out whole.
    finished: bool,
}

impl Exchange for Http2Exchange<'_> {
    fn head(&self) -> &Parts {
        self.session.req_header()
    }

    fn check_head(&self) -> Result<(), Problem> {
        let head = self.session.req_header();
        let lines: usize = head
            .headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len() + 4)
            .sum();
        request::check_head(&self.session, head.raw_path().len() + lines, self.limits)
    }

    async fn read_body(&mut self, limit: usize) -> Result<Bytes, Problem> {
        request::read_body(&mut self.session, limit, self.limits, &self.shared.memory).await
    }

    async fn hung_up(&mut self) {
        let _ = self.session.read_body_or_idle(true).await;
    }

    async fn respond(&mut self, response: Response) -> Delivery {
        let mut delivery = Delivery::default();
        let sent = send(
            &mut self.session,
            response,
            self.limits.send_timeout.0,
            &mut delivery,
        )
        .await;
        self.finished = sent.is_some();
        delivery
    }
}

pub async fn serve(shared: &Arc<Shared>, handler: Arc<impl Handler>, peer: Arc<Peer>, wire: Wire) {
    let server = shared.settings.load().limits.clone();
    let mut options = server::default_h2_options();
    // With some room over the limit, most oversized requests get the gateway's own explanation.
    options
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(server.max_headers.0 as u32 * 4)
        .max_send_buffer_size(SEND_STEP);
    let handshake = tokio::time::timeout(
        server.header_timeout.0,
        server::handshake(wire.stream(), Some(options)),
    );
    let Ok(Ok(mut connection)) = handshake.await else {
        return;
    };
    let _flushing = shared.http2_connections.token();
    let digest = Arc::new(Digest::default());
    let open = Arc::new(());
    let mut closing = false;
    let mut malformed = 0;
    let mut idle_since = clock::now();
    while malformed < MAX_MALFORMED {
        let accepted = tokio::select! {
            accepted = HttpSession::from_h2_conn(&mut connection, digest.clone()) => Some(accepted),
            () = shared.drain.cancelled(), if !closing => None,
            () = tokio::time::sleep(server.idle_timeout.0 / 4) => None,
        };
        if Arc::strong_count(&open) > 1 || accepted.is_some() {
            idle_since = clock::now();
        }
        let idle = clock::now().since(idle_since) >= server.idle_timeout.0;
        match accepted {
            Some(Ok(Some(H2Accept::Session(stream)))) => {
                let serving = serve_stream(shared.clone(), handler.clone(), peer.clone(), stream);
                let open = open.clone();
                tokio::spawn(async move {
                    serving.await;
                    drop(open);
                });
            }
            Some(Ok(Some(H2Accept::Rejected))) => malformed += 1,
            Some(Ok(None) | Err(_)) => return,
            None if closing && idle => return,
            None if !closing && (idle || shared.is_draining()) => {
                connection.graceful_shutdown();
                closing = true;
            }
            None => {}
        }
    }
}

async fn serve_stream(
    shared: Arc<Shared>,
    handler: Arc<impl Handler>,
    peer: Arc<Peer>,
    stream: HttpSession,
) {
    let _in_progress = Counted::new(&shared.requests);
    let settings = shared.settings.load_full();
    let session = ServerSession::new_http2(stream);
    let mut exchange = Http2Exchange {
        shared: &shared,
        limits: &settings.limits,
        session,
        finished: false,
    };
    handler.handle(&peer, &mut exchange).await;
    if !exchange.finished {
        exchange.session.shutdown().await;
    }
}

async fn send(
    session: &mut ServerSession,
    response: Response,
    timeout: Duration,
    delivery: &mut Delivery,
) -> Option<()> {
    let for_head = session.req_header().method == Method::HEAD;
    let (mut parts, ()) = http::Response::new(()).into_parts();
    parts.status = response.status;
    let stored = response
        .head
        .iter()
        .flat_map(|head| &head.headers)
        .filter(|(name, _)| Head::is_fixed(name));
    for (name, value) in stored.chain(response.fields.iter().map(|(name, value)| (name, value))) {
        parts.headers.append(name, value.clone());
    }
    if let Some(length) = response.content_length(for_head) {
        parts.headers.insert(header::CONTENT_LENGTH, length.into());
    }
    session
        .write_response_header(Box::new(parts.into()))
        .await
        .ok()?;
    match (response.allows_body() && !for_head).then_some(response.body) {
        None => {}
        Some(Body::Full(bytes)) => write(session, delivery.count(Ok(bytes))?, timeout).await?,
        Some(Body::Stream(mut chunks)) => loop {
            let next = tokio::select! {
                biased;
                next = chunks.next() => next,
                _ = session.read_body_or_idle(true) => Some(Err(Problem::caller_gone())),
            };
            let Some(chunk) = next else { break };
            write(session, delivery.count(chunk)?, timeout).await?;
        },
    }
    session.finish_body().await.ok()
}

async fn write(session: &mut ServerSession, mut bytes: Bytes, timeout: Duration) -> Option<()> {
    while !bytes.is_empty() {
        let step = bytes.split_to(bytes.len().min(SEND_STEP));
        tokio::time::timeout(timeout, session.write_response_body(step, false))
            .await
            .ok()?
            .ok()?;
    }
    Some(())
}

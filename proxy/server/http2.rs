//! An HTTP/2 connection, by TLS or by prior knowledge. It uses h2 itself, since pingora's session
//! over h2 drops `100 Continue` and replaces `Date`.

use super::request;
use super::state::{CountGuard, SEND_STEP, ServerState};
use super::wire::Wire;
use crate::clock::{self, SECOND};
use crate::config;
use crate::handler::{Delivery, Exchange, Handler, Peer};
use crate::message::{Body, Response, value};
use crate::problem::{Code, Problem};
use crate::transport::loops;
use bytes::Bytes;
use futures_util::StreamExt;
use h2::server::{Connection, SendResponse};
use h2::{Reason, RecvStream, SendStream};
use http::request::Parts;
use http::{HeaderMap, Method, StatusCode, header};
use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::AsyncWriteExt;

const MAX_STREAMS: u32 = 128;
/// Streams that a caller has cancelled before the gateway looked at them. A caller may cancel all that
/// it is offered at once, and h2 ends the connection, with its other requests, beyond this number.
const MAX_EARLY_RESETS: usize = 2 * MAX_STREAMS as usize;
/// What a caller gets to answer a GOAWAY or to close its end, besides the time to take its responses.
const GRACE: Duration = SECOND;

struct Http2Exchange<'a> {
    state: &'a ServerState,
    limits: &'a config::Server,
    head: Parts,
    body: RecvStream,
    /// The stream has ended in good order, which a reset does not count as.
    body_ended: bool,
    responder: SendResponse<Bytes>,
    /// The response went out whole.
    finished: bool,
}

impl request::RequestBody for Http2Exchange<'_> {
    fn head(&self) -> &Parts {
        &self.head
    }

    fn is_done(&mut self) -> bool {
        self.body_ended
    }

    async fn invite(&mut self) -> Option<()> {
        let mut interim = http::Response::new(());
        *interim.status_mut() = StatusCode::CONTINUE;
        self.responder.send_informational(interim).ok()
    }

    async fn next_piece(&mut self) -> Option<Bytes> {
        let Some(piece) = self.body.data().await.transpose().ok()? else {
            self.body_ended = true;
            return Some(Bytes::new());
        };
        let _ = self.body.flow_control().release_capacity(piece.len());
        Some(piece)
    }
}

impl Exchange for Http2Exchange<'_> {
    fn head(&self) -> &Parts {
        &self.head
    }

    fn check_head(&self) -> Result<(), Problem> {
        let Parts { headers, uri, .. } = &self.head;
        let lines: usize = headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len() + 4)
            .sum();
        let target = uri
            .path_and_query()
            .map_or(0, |target| target.as_str().len());
        request::check_size(target + lines, self.limits)?;
        loops::check_request(headers)?;
        if !has_one_length(headers) {
            return Err(Code::BadRequest.because("`Content-Length` is not one number."));
        }
        if !names_one_host(&self.head) {
            return Err(Code::BadRequest.because("The request must name one host, without a user, and the same in `Host` as in `:authority`."));
        }
        Ok(())
    }

    async fn read_body(&mut self, limit: usize) -> Result<Bytes, Problem> {
        let Http2Exchange { state, limits, .. } = *self;
        request::read_body(self, limit, limits, &state.memory).await
    }

    async fn hung_up(&mut self) {
        let _ = poll_fn(|cx| self.responder.poll_reset(cx)).await;
    }

    async fn respond(&mut self, response: Response) -> Delivery {
        let mut delivery = Delivery::default();
        self.finished = self.send(response, &mut delivery).await.is_some();
        delivery
    }
}

/// h2 holds the body to the first `Content-Length` only, so any other must be the same.
fn has_one_length(headers: &HeaderMap) -> bool {
    let first = headers.get(header::CONTENT_LENGTH);
    let mut lengths = headers.get_all(header::CONTENT_LENGTH).iter();
    lengths.all(|length| Some(length) == first)
}

/// Whether `:authority` and every `Host` are the same, and name no user.
fn names_one_host(head: &Parts) -> bool {
    let authority = head
        .uri
        .authority()
        .map(|authority| authority.as_str().as_bytes());
    let lines = head.headers.get_all(header::HOST).iter();
    let mut hosts = authority
        .into_iter()
        .chain(lines.map(|host| host.as_bytes()));
    let Some(first) = hosts.next() else {
        return true;
    };
    !first.contains(&b'@') && hosts.all(|host| host == first)
}

pub async fn serve(
    state: &Arc<ServerState>,
    handler: Arc<impl Handler>,
    peer: Arc<Peer>,
    wire: Wire,
) {
    let limits = state.settings.load().limits.clone();
    let mut options = h2::server::Builder::new();
    // With some room over the limit, most oversized requests get the gateway's own explanation.
    options
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_EARLY_RESETS)
        .max_header_list_size(limits.max_headers.0 as u32 * 4)
        .max_send_buffer_size(SEND_STEP);
    let handshake = tokio::time::timeout(limits.header_timeout.0, options.handshake(wire.clone()));
    let Ok(Ok(connection)) = handshake.await else {
        return;
    };
    let _flushing = state.http2_connections.token();
    let has_ended_in_order = accept_streams(state, handler, peer, connection, &wire, &limits).await;
    if has_ended_in_order {
        linger(wire, &limits).await;
    }
}

/// Whether the caller may still be taking responses that were written.
fn is_delivering(wire: &Wire, limits: &config::Server) -> bool {
    wire.is_delivering(limits.send_timeout.0, GRACE)
}

/// Starts a task for each stream, until the connection ends. When the connection is idle or the server
/// drains, the caller is sent a GOAWAY. Returns false if the connection broke, or was given up on.
async fn accept_streams(
    state: &Arc<ServerState>,
    handler: Arc<impl Handler>,
    peer: Arc<Peer>,
    mut connection: Connection<Wire, Bytes>,
    wire: &Wire,
    limits: &config::Server,
) -> bool {
    // Each open stream holds a reference.
    let streams = Arc::new(());
    let mut closing = false;
    let mut idle_since = clock::now();
    loop {
        let tick = if closing {
            GRACE / 4
        } else {
            limits.idle_timeout.0 / 4
        };
        let accepted = tokio::select! {
            accepted = connection.accept() => Some(accepted),
            () = state.drain.cancelled(), if !closing => None,
            () = tokio::time::sleep(tick) => None,
        };
        let now = clock::now();
        if Arc::strong_count(&streams) > 1 || accepted.is_some() {
            idle_since = now;
        }
        let is_idle = now.since(idle_since) >= limits.idle_timeout.0;
        match accepted {
            Some(Some(Ok(stream))) => {
                tokio::spawn(serve_stream(
                    state.clone(),
                    handler.clone(),
                    peer.clone(),
                    streams.clone(),
                    stream,
                ));
            }
            Some(Some(Err(_))) => return false,
            Some(None) => return true,
            None if closing => {
                let has_had_its_time = now >= idle_since + GRACE && !is_delivering(wire, limits);
                if is_idle || has_had_its_time {
                    return false;
                }
            }
            None => {
                if is_idle || state.is_draining() {
                    connection.graceful_shutdown();
                    closing = true;
                    idle_since = now;
                }
            }
        }
    }
}

/// A caller sends WINDOW_UPDATE while it reads. A closed socket would answer that with a reset, which
/// drops what the caller has not yet taken. So the caller is left to close first.
async fn linger(mut wire: Wire, limits: &config::Server) {
    let watched = wire.clone();
    let closed_by_caller = async {
        wire.shutdown().await?;
        tokio::io::copy(&mut wire, &mut tokio::io::sink()).await
    };
    let delivered = async {
        tokio::time::sleep(GRACE).await;
        while is_delivering(&watched, limits) {
            tokio::time::sleep(GRACE / 4).await;
        }
    };
    tokio::select! {
        _ = closed_by_caller => {}
        _ = tokio::time::timeout(limits.idle_timeout.0, delivered) => {}
    }
}

async fn serve_stream(
    state: Arc<ServerState>,
    handler: Arc<impl Handler>,
    peer: Arc<Peer>,
    _open: Arc<()>,
    (request, responder): (http::Request<RecvStream>, SendResponse<Bytes>),
) {
    let _in_progress = CountGuard::new(&state.requests);
    let settings = state.settings.load_full();
    let (head, body) = request.into_parts();
    let mut exchange = Http2Exchange {
        state: &state,
        limits: &settings.limits,
        head,
        body,
        body_ended: false,
        responder,
        finished: false,
    };
    handler.handle(&peer, &mut exchange).await;
    if !exchange.finished {
        exchange.responder.send_reset(Reason::INTERNAL_ERROR);
    }
}

impl Http2Exchange<'_> {
    /// `None` if the response was cut short.
    async fn send(&mut self, response: Response, delivery: &mut Delivery) -> Option<()> {
        let for_head = self.head.method == Method::HEAD;
        let timeout = self.limits.send_timeout.0;
        let has_body = response.allows_body() && !for_head;
        let mut stream = self
            .responder
            .send_response(head_of(&response, for_head), !has_body)
            .ok()?;
        if !has_body {
            return Some(());
        }
        match response.body {
            Body::Full(bytes) => write(&mut stream, delivery.count(Ok(bytes))?, timeout).await?,
            Body::Stream(mut chunks) => loop {
                let next = tokio::select! {
                    biased;
                    next = chunks.next() => next,
                    _ = poll_fn(|cx| stream.poll_reset(cx)) => Some(Err(Problem::caller_gone())),
                };
                let Some(chunk) = next else { break };
                write(&mut stream, delivery.count(chunk)?, timeout).await?;
            },
        }
        stream.send_data(Bytes::new(), true).ok()
    }
}

fn head_of(response: &Response, for_head: bool) -> http::Response<()> {
    let mut head = http::Response::new(());
    *head.status_mut() = response.status;
    let headers = head.headers_mut();
    let stored = response.head.iter().flat_map(|head| head.fixed());
    let own = response.fields.iter().map(|(name, value)| (name, value));
    for (name, value) in stored.chain(own) {
        headers.append(name, value.clone());
    }
    if !response.has_date() {
        headers.insert(header::DATE, value(clock::wall().http_date()));
    }
    if let Some(length) = response.content_length(for_head) {
        headers.insert(header::CONTENT_LENGTH, length.into());
    }
    head
}

/// Hands h2 only as much as the caller has room for, so that nothing piles up behind a slow caller.
async fn write(stream: &mut SendStream<Bytes>, mut bytes: Bytes, timeout: Duration) -> Option<()> {
    while !bytes.is_empty() {
        let mut step = bytes.split_to(bytes.len().min(SEND_STEP));
        let sending = async {
            while !step.is_empty() {
                stream.reserve_capacity(step.len());
                let room = poll_fn(|cx| stream.poll_capacity(cx)).await?.ok()?;
                stream
                    .send_data(step.split_to(room.min(step.len())), false)
                    .ok()?;
            }
            Some(())
        };
        tokio::time::timeout(timeout, sending).await.ok()??;
    }
    Some(())
}

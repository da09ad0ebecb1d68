//! An HTTP/2 connection, by TLS or by prior knowledge. It uses h2 itself, since pingora's session
//! over h2 drops `100 Continue` and replaces `Date`.

use super::request;
use super::shared::{Counted, SEND_STEP, Shared};
use super::wire::Wire;
use crate::clock::{self, SECOND};
use crate::config;
use crate::handler::{Delivery, Exchange, Handler, Peer};
use crate::message::{Body, Head, Response, value};
use crate::problem::{Code, Problem};
use crate::transport::loops;
use bytes::Bytes;
use futures_util::StreamExt;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::request::Parts;
use http::{Method, StatusCode, header};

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
    shared: &'a Shared,
    limits: &'a config::Server,
    head: Parts,
    body: RecvStream,
    /// The stream has ended in good order, which a reset does not count as.
    body_ended: bool,
    responder: SendResponse<Bytes>,
    /// The response went out whole.
    finished: bool,
}

impl request::Body for Http2Exchange<'_> {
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
        // h2 holds the body to the first length only.
        let length = headers.get(header::CONTENT_LENGTH);
        if headers
            .get_all(header::CONTENT_LENGTH)
            .iter()
            .any(|other| Some(other) != length)
        {
            return Err(Code::BadRequest.because("`Content-Length` is not one number."));
        }
        let authority = uri
            .authority()
            .map(|authority| authority.as_str().as_bytes());
        let mut hosts = authority.into_iter().chain(
            headers
                .get_all(header::HOST)
                .iter()
                .map(|host| host.as_bytes()),
        );
        if hosts
            .next()
            .is_some_and(|first| first.contains(&b'@') || hosts.any(|host| host != first))
        {
            return Err(Code::BadRequest.because("The request must name one host, without a user, and the same in `Host` as in `:authority`."));
        }
        Ok(())
    }

    async fn read_body(&mut self, limit: usize) -> Result<Bytes, Problem> {
        let Http2Exchange { shared, limits, .. } = *self;
        request::read_body(self, limit, limits, &shared.memory).await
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

pub async fn serve(
    shared: &Arc<Shared>,
    handler: Arc<impl Handler>,
    peer: Arc<Peer>,
    mut wire: Wire,
) {
    let server = shared.settings.load().limits.clone();
    let mut options = h2::server::Builder::new();
    // With some room over the limit, most oversized requests get the gateway's own explanation.
    options
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_EARLY_RESETS)
        .max_header_list_size(server.max_headers.0 as u32 * 4)
        .max_send_buffer_size(SEND_STEP);
    let handshake = tokio::time::timeout(server.header_timeout.0, options.handshake(wire.clone()));
    let Ok(Ok(mut connection)) = handshake.await else {
        return;
    };
    let _flushing = shared.http2_connections.token();
    let watched = wire.clone();
    let is_delivering = || watched.is_delivering(server.send_timeout.0, GRACE);

    // Each open stream holds a reference.
    let streams = Arc::new(());
    let mut closing = false;
    let mut idle_since = clock::now();
    loop {
        let tick = if closing {
            GRACE / 4
        } else {
            server.idle_timeout.0 / 4
        };
        let accepted = tokio::select! {
          accepted = connection.accept() => Some(accepted),
          () = shared.drain.cancelled(), if !closing => None,
          () = tokio::time::sleep(tick) => None,
        };
        let now = clock::now();
        if Arc::strong_count(&streams) > 1 || accepted.is_some() {
            idle_since = now;
        }
        let idle = now.since(idle_since) >= server.idle_timeout.0;
        match accepted {
            Some(Some(Ok(stream))) => {
                tokio::spawn(serve_stream(
                    shared.clone(),
                    handler.clone(),
                    peer.clone(),
                    streams.clone(),
                    stream,
                ));
            }
            Some(Some(Err(_))) => return,
            Some(None) => break,
            None if closing && (idle || (now >= idle_since + GRACE && !is_delivering())) => return,
            None if closing => {}
            None if idle || shared.is_draining() => {
                connection.graceful_shutdown();
                closing = true;
                idle_since = now;
            }
            None => {}
        }
    }
    drop(connection);
    // A caller sends WINDOW_UPDATE while it reads. A closed socket would answer that with a reset, which
    // drops what the caller has not yet taken. So the caller is left to close first.

    let lingering = async {
        wire.shutdown().await?;
        tokio::io::copy(&mut wire, &mut tokio::io::sink()).await
    };
    let delivered = async {
        tokio::time::sleep(GRACE).await;
        while is_delivering() {
            tokio::time::sleep(GRACE / 4).await;
        }
    };
    tokio::select! {
        _ = lingering => {}
        _ = tokio::time::timeout(server.idle_timeout.0, delivered) => {}
    }
}

async fn serve_stream(
    shared: Arc<Shared>,
    handler: Arc<impl Handler>,
    peer: Arc<Peer>,
    _open: Arc<()>,
    (request, responder): (http::Request<RecvStream>, SendResponse<Bytes>),
) {
    let _in_progress = Counted::new(&shared.requests);
    let settings = shared.settings.load_full();
    let (head, body) = request.into_parts();
    let mut exchange = Http2Exchange {
        shared: &shared,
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
        match response.body {
            _ if !has_body => return Some(()),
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
    let stored = response
        .head
        .iter()
        .flat_map(|head| &head.headers)
        .filter(|(name, _)| Head::is_fixed(name));
    for (name, value) in stored.chain(response.fields.iter().map(|(name, value)| (name, value))) {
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

/// Hands h2 only as much as the caller has room for, so that nothing piles up behind a slow one.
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

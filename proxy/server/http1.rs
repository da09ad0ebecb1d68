//! An HTTP/1 connection. pingora reads the requests. The responses are written here, because its
//! writer copies every header of a cached reply and replaces `Date`, which a cache has to keep.

use super::exchange::{Exchange, headers_too_large};
use super::wire::Wire;
use super::{Peer, SEND_STEP};
use crate::batch;
use crate::clock::{self, SECOND, Timer};
use crate::message::{Response, Body, fields};
use crate::problem::{Code, Problem};
use bytes::{Buf, BytesMut};
use futures_util::{FutureExt, StreamExt};
use http::{Method, Version};
use pingora_core::protocols::http::ServerSession;
use std::future::poll_fn;
use std::io::Write;
use std::mem::MaybeUninit;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, ReadBuf};
use tokio::time::Sleep;

/// What a caller may go on sending after a refusal. Closing with it unread would reset the
/// connection, and the refusal could be lost.
const LINGER: (Duration, usize) = (Duration::from_secs(2), 64 << 20);

/// A body up to this size is copied behind its head, since one plain send is cheaper than a gathered one.
const SMALL: usize = 8 << 10;

pub async fn serve(peer: &Peer, mut wire: Wire) {
    let (mut stream, mut pipelined) = (wire.stream(), None);
    // One timer for the whole connection, so that a request costs none.
    let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
    loop {
        let start = match pipelined.take() {
            Some(start) => start,
            None => match first_bytes(peer, &mut wire, timer.as_mut()).await {
                Some(start) => start,
                None => return,
            },
        };
        let mut session = ServerSession::new_http1(stream);
        let head_len = match read_head(peer, &mut session, &wire, start).await {
            Ok(Some(len)) => len,
            Ok(None) => return,
            Err(problem) => return Box::pin(refuse(wire, problem)).await,
        };
        let _active = peer.server.begin_request();
        let snapshot = peer.server.gateway.snapshot.load_full();
        let mut exchange = Exchange::begin(peer, &snapshot, session.req_header());
        let response = exchange.answer(&mut session, head_len).await;
        let unread = !session.is_body_done();
        let keep_alive = session.get_keepalive().is_some() && !unread && !peer.server.is_draining();
        let sent = match exchange.is_abandoned() {
            true => None,
            false => send(&mut exchange, &mut session, &mut wire, response, keep_alive).await,
        };
        exchange.finish(session.req_header());
        drop((exchange, _active));
        match sent {
            Some(true) => {}
            Some(false) => return Box::pin(close(wire, unread)).await,
            None => return,
        }
        let ServerSession::H1(session) = session else { return };
        let Ok(Some(reusable)) = session.reuse().await else { return };
        (stream, pipelined) = reusable.into_parts();
    }
}

/// Waits for the next request, or gives `None` if the connection ends or stays idle. Reading on the
/// stack means that an idle connection holds no buffer, and a busy one works in memory that is warm.
async fn first_bytes(peer: &Peer, wire: &mut Wire, mut timer: Pin<&mut Sleep>) -> Option<BytesMut> {
    let mut idle_since = None;
    poll_fn(|cx| {
        let mut space = [MaybeUninit::uninit(); 4096];
        let mut space = ReadBuf::uninit(&mut space);
        if let Poll::Ready(read) = Pin::new(&mut *wire).poll_read(cx, &mut space) {
            return Poll::Ready((read.is_ok() && !space.filled().is_empty()).then(|| space.filled().into()));
        }
        while timer.as_mut().poll(cx).is_ready() {
            let (now, timeout) = (clock::now(), peer.server.gateway.snapshot.load().config.server.idle_timeout.0);
            if now >= *idle_since.get_or_insert(now) + timeout {
                return Poll::Ready(None);
            }
            timer.set(tokio::time::sleep(timeout / 8));
        }
        Poll::Pending
    })
    .await
}

/// The head's length, or `None` for a connection that has ended.
async fn read_head(
    peer: &Peer,
    session: &mut ServerSession,
    wire: &Wire,
    start: BytesMut,
) -> Result<Option<usize>, Problem> {
    let snapshot = &peer.server.gateway.snapshot;
    let (limit, timeout) = {
        let server = &snapshot.load().config.server;
        (server.max_headers.0, server.header_timeout)
    };
    wire.allow(limit.saturating_sub(start.len()));
    session.set_read_timeout(None);
    session.set_pipelining_enabled(true);
    session.set_pipelined_prefix(start);
    let late = || {
        Code::RequestTimeout.because(format!("The headers did not arrive within `server.header_timeout` ({timeout})."))
    };
    let read = Timer::default().within(timeout.0, pin!(session.read_request())).await.ok_or_else(late)?;
    let overflowed = wire.allow_any();
    match read {
        Ok(true) => Ok(session.as_http1().map(|session| session.get_headers_raw_bytes().len())),
        _ if overflowed => Err(headers_too_large(&snapshot.load())),
        Ok(false) => Ok(None),
        Err(error) if error.root_cause().to_string().contains("too many headers") => {
            Err(headers_too_large(&snapshot.load()))
        }
        Err(_) => Err(Code::BadRequest
            .because("This is not a valid HTTP/1 request. If the client speaks TLS, this port does not.")),
    }
}

/// Answers a connection that has brought no usable request, and closes it.
pub async fn refuse(mut wire: Wire, problem: Problem) {
    let (response, mut head) = (Response::from(crate::message::Reply::from(&problem)), Vec::new());
    write_head(&mut head, &response, response.content_length(false), false, Some("close"));
    head.extend_from_slice(response.body.bytes().map_or(&[], |body| body));
    wire.allow_any();
    if write_all(&mut wire, &head[..], SECOND).await.is_some() {
        close(wire, true).await;
    }
}

async fn close(mut wire: Wire, linger: bool) {
    let closing = async {
        wire.shutdown().await?;
        tokio::io::copy(&mut (&mut wire).take(if linger { LINGER.1 as u64 } else { 0 }), &mut tokio::io::sink()).await
    };
    let _ = tokio::time::timeout(LINGER.0, closing).await;
}

fn write_head(out: &mut Vec<u8>, response: &Response, length: Option<u64>, chunked: bool, connection: Option<&str>) {
    for part in ["HTTP/1.1 ", response.status.as_str(), " ", response.status.canonical_reason().unwrap_or_default(), "\r\n"]
    {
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

/// Whether the connection can be used again, or `None` if the response was cut short.
async fn send(
    exchange: &mut Exchange<'_>,
    session: &mut ServerSession,
    wire: &mut Wire,
    response: Response,
    keep_alive: bool,
) -> Option<bool> {
    let (request, timeout) = (session.req_header(), exchange.snapshot.config.server.send_timeout.0);
    let (for_head, modern) = (request.method == Method::HEAD, request.version == Version::HTTP_11);
    let (length, has_body) = (response.content_length(for_head), response.allows_body() && !for_head);
    let unframed = has_body && length.is_none();
    let keep_alive = keep_alive && (modern || !unframed);
    let connection = if keep_alive { (!modern).then_some("keep-alive") } else { Some("close") };
    let small = response.body.bytes().map_or(0, |body| body.len()).min(SMALL);
    let mut head = Vec::with_capacity(small + 768);
    write_head(&mut head, &response, length, unframed && modern, connection);
    let mut chunks = match response.body {
        Body::Stream(chunks) if has_body => chunks,
        body => {
            let body = body.bytes().filter(|_| has_body).map_or(&[][..], |body| body);
            exchange.bytes = body.len() as u64;
            let (copied, rest) = body.split_at(if body.len() <= SMALL { body.len() } else { 0 });
            head.extend_from_slice(copied);
            batch::join().await;
            return write_all(wire, Buf::chain(&head[..], rest), timeout).await.map(|()| keep_alive);
        }
    };
    let streaming = async {
        write_all(wire, &head[..], timeout).await?;
        loop {
            let next = tokio::select! {
                biased;
                next = chunks.next() => next,
                _ = session.read_body_or_idle(true) => Some(Err(Problem::caller_gone())),
            };
            let Some(chunk) = next.transpose().map_err(|problem| exchange.fail(problem)).ok()? else { break };
            exchange.bytes += chunk.len() as u64;
            if !(unframed && modern) {
                write_all(wire, chunk, timeout).await?;
            } else if !chunk.is_empty() {
                let size = format!("{:x}\r\n", chunk.len());
                write_all(wire, Buf::chain(size.as_bytes(), chunk).chain(&b"\r\n"[..]), timeout).await?;
            }
        }
        write_all(wire, if unframed && modern { &b"0\r\n\r\n"[..] } else { b"" }, timeout).await
    };
    Box::pin(streaming).await.map(|()| keep_alive)
}

/// A timer is set only if the caller is not ready for it all.
async fn write_all(wire: &mut Wire, mut bytes: impl Buf + Send, timeout: Duration) -> Option<()> {
    if let Some(written) = wire.write_all_buf(&mut bytes).now_or_never() {
        written.ok()?;
        if let Some(flushed) = wire.flush().now_or_never() {
            return flushed.ok();
        }
    }
    let slowly = async {
        while bytes.has_remaining() {
            tokio::time::timeout(timeout, wire.write_all_buf(&mut Buf::take(&mut bytes, SEND_STEP)))
                .await
                .ok()?
                .ok()?;
        }
        tokio::time::timeout(timeout, wire.flush()).await.ok()?.ok()
    };
    Box::pin(slowly).await
}

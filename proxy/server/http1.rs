//! An HTTP/1 connection. pingora reads the requests.

use super::http1_request::Http1Request;
use super::http1_response::{self, Afterwards, Envelope, write_all, write_head};
use super::request::{self, RequestBody, headers_too_large};
use super::state::{CountGuard, ServerState};
use super::wire::Wire;
use crate::clock::{self, SECOND, Timer};
use crate::config;
use crate::handler::{Delivery, Exchange, Handler, Peer};
use crate::message::{Reply, Response, Spelling};
use crate::problem::{Code, Problem};
use crate::transport::loops;
use bytes::{Buf, Bytes, BytesMut};
use http::request::Parts;
use pingora_core::protocols::http::ServerSession;
use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, ReadBuf};
use tokio::time::Sleep;

/// How long and how much a caller may go on sending after a refusal. Closing with those bytes unread
/// would reset the connection, and the refusal could be lost.
const LINGER_TIME: Duration = Duration::from_secs(2);
const LINGER_BYTES: u64 = 64 << 20;

/// Bytes of line ends between two requests that are ignored (RFC 9112 section 2.2).
const MAX_BLANK: usize = 64;

struct Http1Exchange<'a> {
    state: &'a ServerState,
    limits: &'a config::Server,
    request: &'a mut Http1Request,
    wire: &'a mut Wire,
    head_len: usize,
    spelling: Option<Arc<Spelling>>,
    afterwards: Afterwards,
}

impl Exchange for Http1Exchange<'_> {
    fn head(&self) -> &Parts {
        self.request.head()
    }

    fn check_head(&self) -> Result<(), Problem> {
        request::check_size(self.head_len, self.limits)?;
        self.request.check_framing()?;
        loops::check_request(&self.head().headers)
    }

    async fn read_body(&mut self, limit: usize) -> Result<Bytes, Problem> {
        let body = request::read_body(self.request, limit, self.limits, &self.state.memory).await;
        if body.is_err() {
            self.request.close_afterwards();
        }
        body
    }

    async fn hung_up(&mut self) {
        self.request.hung_up().await;
    }

    fn spell_as(&mut self, spelling: Arc<Spelling>) {
        self.spelling = Some(spelling);
    }

    async fn respond(&mut self, response: Response) -> Delivery {
        let is_reusable = self.request.is_reusable();
        let keep_alive = is_reusable && !self.state.is_draining();
        let timeout = self.limits.send_timeout.0;
        let mut delivery = Delivery::default();
        let sent = http1_response::send(
            self.request,
            self.wire,
            response,
            self.spelling.as_deref(),
            keep_alive,
            timeout,
            &mut delivery,
        )
        .await;
        self.afterwards = sent.unwrap_or(Afterwards::Abort);
        delivery
    }
}

pub async fn serve(state: &ServerState, handler: &impl Handler, peer: &Peer, mut wire: Wire) {
    let mut stream = wire.stream();
    // What was read beyond the end of the last request.
    let mut pipelined = None;
    // One timer for the whole connection, so that a request costs none.
    let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
    loop {
        let mut start = pipelined
            .take()
            .and_then(|bytes| after_line_ends(bytes, &mut 0));
        if start.is_none() {
            start = first_bytes(state, &mut wire, timer.as_mut()).await;
        }
        let Some(start) = start else {
            return;
        };
        let mut session = ServerSession::new_http1(stream);
        let settings = state.settings.load_full();
        let limits = &settings.limits;
        let head_len = match read_head(&mut session, &wire, start, limits).await {
            Ok(Some(len)) => len,
            Ok(None) => return,
            Err(problem) => return Box::pin(refuse(wire, problem)).await,
        };
        let mut request = Http1Request::new(session, wire.clone());
        let in_progress = CountGuard::new(&state.requests);
        let mut exchange = Http1Exchange {
            state,
            limits,
            request: &mut request,
            wire: &mut wire,
            head_len,
            spelling: None,
            afterwards: Afterwards::Abort,
        };
        handler.handle(peer, &mut exchange).await;
        drop(in_progress);
        match exchange.afterwards {
            Afterwards::KeepAlive => {}
            Afterwards::Close => return Box::pin(close(wire, !request.is_done())).await,
            Afterwards::Abort => return,
        }
        let Some(rest) = request.into_rest() else {
            return;
        };
        (stream, pipelined) = rest;
    }
}

/// What follows the line ends that some clients send after a body, if anything. `blank` counts them.
fn after_line_ends(mut bytes: BytesMut, blank: &mut usize) -> Option<BytesMut> {
    while *blank < MAX_BLANK && matches!(bytes.first(), Some(b'\r' | b'\n')) {
        bytes.advance(1);
        *blank += 1;
    }
    if bytes.is_empty() { None } else { Some(bytes) }
}

/// Waits for the next request, or gives `None` if the connection ends or stays idle. Reading on the
/// stack means that an idle connection holds no buffer, and a busy one works in memory that is warm.
async fn first_bytes(
    state: &ServerState,
    wire: &mut Wire,
    mut timer: Pin<&mut Sleep>,
) -> Option<BytesMut> {
    let mut idle_since = None;
    let mut blank = 0;
    poll_fn(|cx| {
        let mut space = [MaybeUninit::uninit(); 4096];
        let mut space = ReadBuf::uninit(&mut space);
        while let Poll::Ready(read) = Pin::new(&mut *wire).poll_read(cx, &mut space) {
            if read.is_err() || space.filled().is_empty() {
                return Poll::Ready(None);
            }
            if let Some(start) = after_line_ends(space.filled().into(), &mut blank) {
                return Poll::Ready(Some(start));
            }
            space.clear();
        }
        // The timer is not reset for each request. It ticks, and the idle time counts from its first tick.
        while timer.as_mut().poll(cx).is_ready() {
            let now = clock::now();
            let timeout = state.settings.load().limits.idle_timeout.0;
            let since = *idle_since.get_or_insert(now);
            if now >= since + timeout {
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
    session: &mut ServerSession,
    wire: &Wire,
    start: BytesMut,
    limits: &config::Server,
) -> Result<Option<usize>, Problem> {
    let timeout = limits.header_timeout;
    wire.allow(limits.max_headers.0.saturating_sub(start.len()));
    session.set_read_timeout(None);
    session.set_pipelining_enabled(true);
    session.set_pipelined_prefix(start);
    let late = || {
        Code::RequestTimeout.because(format!(
            "The headers did not arrive within `server.header_timeout` ({timeout})."
        ))
    };
    let read = Timer::default()
        .within(timeout.0, pin!(session.read_request()))
        .await
        .ok_or_else(late)?;
    let overflowed = wire.allow_any();
    if let Ok(true) = read {
        let session = session.as_http1();
        return Ok(session.map(|session| session.get_headers_raw_bytes().len()));
    }
    if overflowed {
        return Err(headers_too_large(limits));
    }
    let Err(error) = read else {
        return Ok(None);
    };
    if error.root_cause().to_string().contains("too many headers") {
        return Err(headers_too_large(limits));
    }
    Err(Code::BadRequest.because(cause_of(&error)))
}

/// Says in our own words why pingora refused a head, since pingora's may quote the request, and so a
/// caller's key. Only the text of its error tells these causes apart.
fn cause_of(error: &pingora_core::Error) -> &'static str {
    let said = error
        .context
        .as_ref()
        .map_or("", |context| context.as_str());
    if said.starts_with("invalid uri") {
        "The request target holds a character that a URL cannot, such as `\"`, `<` or `>`. Percent-encode it: `\"` is `%22`."
    } else if said.starts_with("buf:") {
        "This is not a valid HTTP/1 request: its first line or a header is malformed. If the client speaks TLS, this port does not."
    } else if said.contains("Transfer-Encoding") {
        "The only `Transfer-Encoding` that is understood is a single `chunked`, in HTTP/1.1."
    } else if said.contains("Content-Length") {
        "`Content-Length` is not one number."
    } else if said.contains("Host") || said.contains("authority") {
        "The request must name one host, without a user, and the same in `Host` as in its target."
    } else {
        "This is not a valid HTTP/1 request."
    }
}

/// Answers a connection that has brought no usable request, and closes it.
pub async fn refuse(mut wire: Wire, problem: Problem) {
    let response = Response::from(Reply::from(&problem));
    let mut head = Vec::new();
    write_head(&mut head, &response, &Envelope::for_refusal(&response));
    head.extend_from_slice(response.body.bytes().map_or(&[], |body| body));
    wire.allow_any();
    if write_all(&mut wire, &head[..], SECOND).await.is_some() {
        close(wire, true).await;
    }
}

/// With `linger`, what the caller is still sending is read and dropped first.
async fn close(mut wire: Wire, linger: bool) {
    let most = if linger { LINGER_BYTES } else { 0 };
    let closing = async {
        wire.shutdown().await?;
        tokio::io::copy(&mut (&mut wire).take(most), &mut tokio::io::sink()).await
    };
    let _ = tokio::time::timeout(LINGER_TIME, closing).await;
}

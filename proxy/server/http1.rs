//! An HTTP/1 connection. pingora reads the requests.

use super::http1_request::Http1Request;
use super::http1_response::{self, Afterwards, write_all, write_head};
use super::request::{self, Body, headers_too_large};
use super::shared::{Counted, Shared};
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

/// What a caller may go on sending after a refusal. Closing with it unread would reset the
/// connection, and the refusal could be lost.
const LINGER: (Duration, usize) = (Duration::from_secs(2), 64 << 20);

/// Bytes of line ends between two requests that are ignored (RFC 9112 section 2.2).
const MAX_BLANK: usize = 64;

struct Http1Exchange<'a> {
    shared: &'a Shared,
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
        let body = request::read_body(self.request, limit, self.limits, &self.shared.memory).await;
        body.inspect_err(|_| self.request.close_afterwards())
    }

    async fn hung_up(&mut self) {
        self.request.hung_up().await;
    }

    fn spell_as(&mut self, spelling: Arc<Spelling>) {
        self.spelling = Some(spelling);
    }

    async fn respond(&mut self, response: Response) -> Delivery {
        let is_reusable = self.request.is_reusable();
        let keep_alive = is_reusable && !self.shared.is_draining();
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

pub async fn serve(shared: &Shared, handler: &impl Handler, peer: &Peer, mut wire: Wire) {
    let mut stream = wire.stream();
    let mut pipelined = None;
    // One timer for the whole connection, so that a request costs none.
    let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
    loop {
        let mut blank = 0;
        let start = match pipelined
            .take()
            .and_then(|start| after_line_ends(start, &mut blank))
        {
            Some(start) => start,
            None => match first_bytes(shared, &mut wire, timer.as_mut()).await {
                Some(start) => start,
                None => return,
            },
        };
        let mut session = ServerSession::new_http1(stream);
        let settings = shared.settings.load_full();
        let limits = &settings.limits;
        let head_len = match read_head(&mut session, &wire, start, limits).await {
            Ok(Some(len)) => len,
            Ok(None) => return,
            Err(problem) => return Box::pin(refuse(wire, problem)).await,
        };
        let mut request = Http1Request::new(session, wire.clone());
        let in_progress = Counted::new(&shared.requests);
        let mut exchange = Http1Exchange {
            shared,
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
    (!bytes.is_empty()).then_some(bytes)
}

/// Waits for the next request, or gives `None` if the connection ends or stays idle. Reading on the
/// stack means that an idle connection holds no buffer, and a busy one works in memory that is warm.
async fn first_bytes(
    shared: &Shared,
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
        while timer.as_mut().poll(cx).is_ready() {
            let now = clock::now();
            let timeout = shared.settings.load().limits.idle_timeout.0;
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
    match read {
        Ok(true) => Ok(session
            .as_http1()
            .map(|session| session.get_headers_raw_bytes().len())),
        _ if overflowed => Err(headers_too_large(limits)),
        Ok(false) => Ok(None),
        Err(error) if error.root_cause().to_string().contains("too many headers") => {
            Err(headers_too_large(limits))
        }
        Err(error) => Err(Code::BadRequest.because(cause_of(&error))),
    }
}

/// pingora's own words may quote the request, and so a caller's key.
fn cause_of(error: &pingora_core::Error) -> &'static str {
    let said = error
        .context
        .as_ref()
        .map_or("", |context| context.as_str());
    match said {
        _ if said.starts_with("invalid uri") => {
            "The request target holds a character that a URL cannot, such as `\"`, `<` or `>`. Percent-encode it: `\"` is `%22`."
        }
        _ if said.starts_with("buf:") => {
            "This is not a valid HTTP/1 request: its first line or a header is malformed. If the client speaks TLS, this port does not."
        }
        _ if said.contains("Transfer-Encoding") => {
            "The only `Transfer-Encoding` that is understood is a single `chunked`, in HTTP/1.1."
        }
        _ if said.contains("Content-Length") => "`Content-Length` is not one number.",
        _ if said.contains("Host") || said.contains("authority") => {
            "The request must name one host, without a user, and the same in `Host` as in its target."
        }
        _ => "This is not a valid HTTP/1 request.",
    }
}

/// Answers a connection that has brought no usable request, and closes it.
pub async fn refuse(mut wire: Wire, problem: Problem) {
    let response = Response::from(Reply::from(&problem));
    let mut head = Vec::new();
    write_head(
        &mut head,
        &response,
        response.content_length(false),
        false,
        Some("close"),
    );
    head.extend_from_slice(response.body.bytes().map_or(&[], |body| body));
    wire.allow_any();
    if write_all(&mut wire, &head[..], SECOND).await.is_some() {
        close(wire, true).await;
    }
}

async fn close(mut wire: Wire, linger: bool) {
    let closing = async {
        wire.shutdown().await?;
        tokio::io::copy(
            &mut (&mut wire).take(if linger { LINGER.1 as u64 } else { 0 }),
            &mut tokio::io::sink(),
        )
        .await
    };
    let _ = tokio::time::timeout(LINGER.0, closing).await;
}

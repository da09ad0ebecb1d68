//! One call on an open connection: the request out, and the reply in.

use super::dialer::Dialer;
use super::framing::{Framing, ReplyHead};
use super::home::Home;
use super::socket::Socket;
use super::{Failure, Incoming, Transport, loops};
use crate::batch;
use crate::clock::{Moment, Timer};
use crate::message::{Call, fields};
use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, header};
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, ReadBuf};

const MAX_INTERIM_REPLIES: usize = 16;
/// The buffer that a connection keeps between calls, and the one into which it reads a long body.
const SMALL_READ: usize = 4 << 10;
const LARGE_READ: usize = 64 << 10;
/// How long a reply is waited for after the call could not be written in full.
const EARLY_REPLY_WAIT: Duration = Duration::from_millis(250);

/// RFC 9112 section 9.8.
const NO_CLOSE_NOTIFY: Failure = Failure::broken(
    "ended a reply of no stated length without TLS's `close_notify`, so it may have been cut short",
);

/// A call's headers as they are sent.
pub type Lines<'a> = Vec<(&'a HeaderName, &'a HeaderValue)>;

/// The part of a connection that lasts from one call to the next.
pub(super) struct PooledSocket {
    socket: Socket,
    /// Bytes that have arrived and are not yet parsed.
    unread: Vec<u8>,
    timer: Timer,
    pub opened: Moment,
    pub home: Home,
}

/// A connection that is out of the pool for one call. Dropping it closes it.
pub struct Connection {
    pub(super) transport: Arc<Transport>,
    pub(super) pooled: Box<PooledSocket>,
    /// Whether it came from the pool, in which case the vendor may just have closed it as idle.
    pub(super) reused: bool,
}

impl PooledSocket {
    pub fn new(socket: Socket, opened: Moment) -> Box<PooledSocket> {
        Box::new(PooledSocket {
            socket,
            unread: Vec::new(),
            timer: Timer::default(),
            opened,
            home: Home::here(),
        })
    }

    /// Whether an idle connection is still open, with nothing unasked-for waiting on it.
    pub fn is_quiet(&mut self) -> bool {
        let mut context = Context::from_waker(Waker::noop());
        Pin::new(&mut self.socket)
            .poll_read(&mut context, &mut ReadBuf::new(&mut [0]))
            .is_pending()
    }
}

/// [`Failure::Broken`] says what `stale` means.
fn cut_short(stale: bool) -> Failure {
    Failure::Broken {
        what: "closed the connection before its reply was complete",
        stale,
    }
}

/// Lets `taker` use up the start of `buffer`.
fn take_from<T>(buffer: &mut Vec<u8>, taker: impl FnOnce(&mut &[u8]) -> T) -> T {
    let mut unread = &buffer[..];
    let taken = taker(&mut unread);
    buffer.drain(..buffer.len() - unread.len());
    taken
}

/// Gives up on `body` if the vendor refuses the call without taking it all (RFC 9112 section 9.5).
async fn write_large(socket: &mut Socket, body: &[u8], unread: &mut Vec<u8>) -> io::Result<()> {
    let (mut reader, mut writer) = tokio::io::split(socket);
    let writing = async {
        writer.write_all(body).await?;
        writer.flush().await
    };
    let refused = async {
        unread.reserve(SMALL_READ);
        while unread.len() < LARGE_READ && reader.read_buf(unread).await? > 0 {
            if ReplyHead::is_refusal(unread) {
                return Err(io::ErrorKind::Interrupted.into());
            }
        }
        Ok(())
    };
    tokio::select! {
        biased;
        written = writing => written,
        Err(error) = refused => Err(error),
    }
}

/// A space, a control character or `#` would end the target early, or break the request line.
fn is_valid_target(target: &str) -> bool {
    let is_forbidden = |byte| matches!(byte, 0..=b' ' | b'#' | 0x7f);
    target.starts_with('/') && !target.bytes().any(is_forbidden)
}

/// The request line and headers of `call`. `Host` and the framing are always the gateway's own.
fn write_head(out: &mut Vec<u8>, call: &Call, host: &HeaderValue, lines: Lines<'_>) {
    for part in [call.method.as_str(), " ", &call.target, " HTTP/1.1\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }
    fields::write_line(out, &header::HOST, host.as_bytes());
    for (name, value) in lines {
        let is_ours = matches!(
            *name,
            header::HOST | header::CONTENT_LENGTH | header::TRANSFER_ENCODING
        );
        if !is_ours {
            fields::write_line(out, name, value.as_bytes());
        }
    }
    for part in ["CDN-Loop: ", loops::mark(), "\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }
    let expects_body = matches!(call.method, Method::POST | Method::PUT | Method::PATCH);
    if expects_body || !call.body.is_empty() {
        fields::write_length(out, call.body.len() as u64);
    }
    out.extend_from_slice(b"\r\n");
}

/// Why a socket failed before any reply. In TLS 1.3, a new connection's first call is also where the
/// vendor's refusal of our certificate shows.
fn explain(error: &io::Error, reused: bool, dialer: &Dialer) -> Failure {
    if reused {
        return cut_short(true);
    }
    dialer.late_refusal(error).unwrap_or(cut_short(false))
}

impl Connection {
    /// Returns a connection on which nothing is under way to the pool. Bytes beyond a reply's end
    /// would be read as the next call's reply, so a connection that has any is closed.
    pub fn release(mut self) {
        if self.pooled.unread.is_empty() {
            self.pooled.unread.shrink_to(SMALL_READ);
            self.transport.pool.put_back(self.pooled);
        }
    }

    /// Writes the whole of `call`, with the headers `lines`, before any successful reply is read.
    pub async fn write(
        &mut self,
        call: &Call,
        lines: Lines<'_>,
        timeout: Duration,
    ) -> Result<(), Failure> {
        if !is_valid_target(&call.target) {
            return Err(Failure::broken(
                "gave a link or token that is not valid in a URL",
            ));
        }
        // A write cannot be repeated, so it goes while the connection is known to be open.
        if !call.is_write() {
            batch::join().await;
        }
        // A small body is copied behind the head, so that one send takes both.
        let (small, large): (&[u8], &[u8]) = if call.body.len() <= SMALL_READ {
            (&call.body, &[])
        } else {
            (&[], &call.body)
        };
        let mut head = Vec::with_capacity(512 + small.len());
        write_head(&mut head, call, &self.transport.origin().authority, lines);
        head.extend_from_slice(small);
        let PooledSocket {
            socket,
            unread,
            timer,
            ..
        } = &mut *self.pooled;
        let writing = async {
            socket.write_all(&head).await?;
            if large.is_empty() {
                socket.flush().await
            } else {
                Box::pin(write_large(socket, large, unread)).await
            }
        };
        let written = timer
            .within(timeout, pin!(writing))
            .await
            .ok_or(Failure::Timeout(timeout))?;
        written.map_err(|error| explain(&error, self.reused, &self.transport.dialer))
    }

    /// Reads the head of the final reply, and passes over interim ones.
    ///
    /// A vendor may answer 401 and hang up before it has taken a large body, so its reply is looked
    /// for even when `written` is a failure.
    pub async fn read(
        mut self,
        call: &Call,
        written: Result<(), Failure>,
        timeout: Duration,
    ) -> Result<Incoming, Failure> {
        let PooledSocket {
            socket,
            unread,
            timer,
            ..
        } = &mut *self.pooled;
        let reused = self.reused;
        let for_head = call.method == Method::HEAD;
        let dialer = &self.transport.dialer;
        let reading = async {
            let mut interim = 0;
            while interim < MAX_INTERIM_REPLIES {
                if !unread.is_empty()
                    && let Some(head) =
                        take_from(unread, |unread| ReplyHead::take(unread, for_head))?
                {
                    if !head.status.is_informational() {
                        return Ok(head);
                    }
                    interim += 1;
                    continue;
                }
                unread.reserve(SMALL_READ);
                match socket.read_buf(unread).await {
                    Ok(0) => return Err(cut_short(reused)),
                    Ok(_) => {}
                    Err(error) => return Err(explain(&error, reused, dialer)),
                }
            }
            Err(Failure::broken("sent only interim replies"))
        };
        let patience = if written.is_ok() {
            timeout
        } else {
            EARLY_REPLY_WAIT
        };
        let read = timer.within(patience, pin!(reading)).await;
        match read.unwrap_or(Err(Failure::Timeout(timeout))) {
            Ok(mut head) => {
                // The vendor may still be waiting for the rest of a call that was not written in full.
                if written.is_err() {
                    head.keep_alive = false;
                }
                Ok(Incoming::new(self, head, timeout))
            }
            // These two say more than a failed write does.
            Err(Failure::Loop) => Err(Failure::Loop),
            Err(failure) if failure.refuses_our_certificate() => Err(failure),
            Err(failure) => Err(written.err().unwrap_or(failure)),
        }
    }

    /// The next piece of a body. It is empty only at the end.
    pub(super) async fn read_body(
        &mut self,
        framing: &mut Framing,
        timeout: Duration,
    ) -> Result<Bytes, Failure> {
        let PooledSocket {
            socket,
            unread,
            timer,
            ..
        } = &mut *self.pooled;
        let reading = async {
            loop {
                let piece = take_from(unread, |unread| framing.take(unread))?;
                if !piece.is_empty() || *framing == Framing::Done {
                    return Ok(piece);
                }
                unread.reserve(LARGE_READ);
                match socket.read_buf(unread).await {
                    Ok(1..) => {}
                    Ok(0) if *framing == Framing::UntilClose => *framing = Framing::Done,
                    Err(error)
                        if *framing == Framing::UntilClose
                            && error.kind() == io::ErrorKind::UnexpectedEof =>
                    {
                        return Err(NO_CLOSE_NOTIFY);
                    }
                    _ => return Err(cut_short(false)),
                }
            }
        };
        timer
            .within(timeout, pin!(reading))
            .await
            .ok_or(Failure::Timeout(timeout))?
    }
}

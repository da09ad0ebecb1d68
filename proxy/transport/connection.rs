//! One call on an open connection: the request out, and the reply in.

use super::dialer::STAGGER;
use super::framing::{Framing, Head};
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

/// RFC 9112 section 9.8.
const UNSEALED: Failure = Failure::broken(
    "ended a reply of no stated length without TLS's `close_notify`, so it may have been cut short",
);

/// A call's headers as they are sent.
pub type Lines<'a> = Vec<(&'a HeaderName, &'a HeaderValue)>;

/// What a connection keeps from one call to the next.
pub(super) struct PooledSocket {
    socket: Socket,
    unread: Vec<u8>,
    timer: Timer,
    pub opened: Moment,
    pub home: Home,
}

pub struct Connection {
    pub(super) transport: Arc<Transport>,
    pub(super) pooled: Box<PooledSocket>,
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
            if Head::is_refusal(unread) {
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

impl Connection {
    /// Returns a connection on which nothing is under way to the pool. Bytes beyond a reply's end
    /// would be read as the next call's reply, so a connection that has any is closed.
    pub fn release(mut self) {
        if self.pooled.unread.is_empty() {
            self.pooled.unread.shrink_to(SMALL_READ);
            self.transport.pool.keep(self.pooled);
        }
    }

    pub async fn write(
        &mut self,
        call: &Call,
        lines: Lines<'_>,
        timeout: Duration,
    ) -> Result<(), Failure> {
        if !call.target.starts_with('/')
            || call
                .target
                .bytes()
                .any(|byte| matches!(byte, 0..=b' ' | b'#' | 0x7f))
        {
            return Err(Failure::broken(
                "gave a link or token that is not valid in a URL",
            ));
        }
        // A write cannot be repeated, so it goes while the connection is known to be open.
        if !call.is_write() {
            batch::join().await;
        }
        let (small, large) = call.body.split_at(if call.body.len() <= SMALL_READ {
            call.body.len()
        } else {
            0
        });
        let mut head = Vec::with_capacity(512 + small.len());
        for part in [call.method.as_str(), " ", &call.target, " HTTP/1.1\r\n"] {
            head.extend_from_slice(part.as_bytes());
        }
        fields::write_line(
            &mut head,
            &header::HOST,
            self.transport.origin().authority.as_bytes(),
        );
        for (name, value) in lines {
            if !matches!(
                *name,
                header::HOST | header::CONTENT_LENGTH | header::TRANSFER_ENCODING
            ) {
                fields::write_line(&mut head, name, value.as_bytes());
            }
        }
        for part in ["CDN-Loop: ", loops::mark(), "\r\n"] {
            head.extend_from_slice(part.as_bytes());
        }
        if !call.body.is_empty()
            || matches!(call.method, Method::POST | Method::PUT | Method::PATCH)
        {
            fields::write_length(&mut head, call.body.len() as u64);
        }
        head.extend_from_slice(b"\r\n");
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
        written.map_err(|error| {
            let refusal = self
                .transport
                .dialer
                .late_refusal(&error)
                .filter(|_| !self.reused);
            refusal.unwrap_or(cut_short(self.reused))
        })
    }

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
        let dialer = &self.transport.dialer;
        let reading = async {
            let mut interim = 0;
            while interim < MAX_INTERIM_REPLIES {
                if !unread.is_empty() {
                    match take_from(unread, |unread| {
                        Head::take(unread, call.method == Method::HEAD)
                    })? {
                        Some(head) if !head.status.is_informational() => return Ok(head),
                        Some(_) => {
                            interim += 1;
                            continue;
                        }
                        None => {}
                    }
                }
                unread.reserve(SMALL_READ);
                match socket.read_buf(unread).await {
                    Ok(1..) => {}
                    Err(error) if !reused => {
                        return Err(dialer.late_refusal(&error).unwrap_or(cut_short(false)));
                    }
                    _ => return Err(cut_short(reused)),
                }
            }
            Err(Failure::broken("sent only interim replies"))
        };
        let patience = if written.is_ok() { timeout } else { STAGGER };
        let read = timer.within(patience, pin!(reading)).await;
        match read.unwrap_or(Err(Failure::Timeout(timeout))) {
            Ok(head) => Ok(Incoming::new(
                self,
                Head {
                    keep_alive: head.keep_alive && written.is_ok(),
                    ..head
                },
                timeout,
            )),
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
                        return Err(UNSEALED);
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

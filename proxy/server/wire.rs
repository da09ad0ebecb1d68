//! A caller's TCP or TLS connection in the shape that pingora's HTTP sessions read from.
//!
//! That the gateway opens its own sockets is a choice: pingora's listeners could swap a certificate too.
//! With its own, it can stop reading a request's head at `server.max_headers`, where pingora's limit is fixed
//! at 1 MiB, and can write responses on the socket that pingora reads from.

use crate::clock;
use parking_lot::Mutex;
use pingora_core::protocols as pingora;
use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;

pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send {
    fn tcp(&self) -> &TcpStream;
}

impl Socket for TcpStream {
    fn tcp(&self) -> &TcpStream {
        self
    }
}

impl Socket for tokio_rustls::server::TlsStream<TcpStream> {
    fn tcp(&self) -> &TcpStream {
        self.get_ref().0
    }
}

/// Clones share the connection. One task uses them all, so the lock is never contended.
#[derive(Clone)]
pub struct Wire(Arc<Mutex<WireState>>);

struct WireState {
    socket: Box<dyn Socket>,
    /// How many more bytes may be read.
    allowance: usize,
    /// Whether a read has failed because the allowance was spent.
    overflowed: bool,
}

impl Wire {
    pub fn new(socket: impl Socket + 'static) -> Wire {
        Wire(Arc::new(Mutex::new(WireState {
            socket: Box::new(socket),
            allowance: usize::MAX,
            overflowed: false,
        })))
    }

    pub fn stream(&self) -> pingora::Stream {
        Box::new(self.clone())
    }

    /// Chooses whether closing the socket resets the connection, or ends it in good order.
    #[expect(deprecated, reason = "only a linger above zero blocks the thread")]
    pub fn reset_on_close(&self, reset: bool) {
        let linger = if reset { Some(Duration::ZERO) } else { None };
        let _ = self.0.lock().socket.tcp().set_linger(linger);
    }

    /// Whether the caller may still be taking what was written. The socket's buffer can hold megabytes.
    /// While it holds any, there must have been traffic within `stall`, and once it is empty, within `quiet`.
    /// Only Linux has these figures, so elsewhere the answer is no.
    pub fn is_delivering(&self, stall: Duration, quiet: Duration) -> bool {
        let socket = self.0.lock().socket.tcp().as_raw_fd();
        let Ok(info) = pingora::l4::ext::get_tcp_info(socket) else {
            return false;
        };
        let ago = |millis: u32| Duration::from_millis(millis.into());
        let is_buffered = info.tcpi_unacked > 0 || info.tcpi_notsent_bytes > 0;
        let last_traffic = ago(info.tcpi_last_data_sent.min(info.tcpi_last_data_recv));
        let patience = if is_buffered { stall } else { quiet };
        info.tcpi_state != 0 && last_traffic < patience
    }

    /// Reads fail once `bytes` more have come.
    pub fn allow(&self, bytes: usize) {
        self.0.lock().allowance = bytes;
    }

    /// Lifts the allowance, and says whether a read ran into it.
    pub fn allow_any(&self) -> bool {
        let mut inner = self.0.lock();
        inner.allowance = usize::MAX;
        inner.overflowed
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let WireState {
            socket,
            allowance,
            overflowed,
        } = &mut *self.0.lock();
        if *allowance == 0 {
            *overflowed = true;
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        let before = buf.filled().len();
        ready!(Pin::new(socket).poll_read(cx, buf))?;
        *allowance = allowance.saturating_sub(buf.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0.lock().socket).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let socket = &mut self.0.lock().socket;
        match bufs {
            [one] => Pin::new(socket).poll_write(cx, one),
            several => Pin::new(socket).poll_write_vectored(cx, several),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().socket).poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().socket).poll_shutdown(cx)
    }
}

impl std::fmt::Debug for Wire {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Wire")
    }
}

// pingora asks these traits of any stream that it reads from.

#[async_trait::async_trait]
impl pingora::Shutdown for Wire {
    async fn shutdown(&mut self) {
        let _ = tokio::time::timeout(clock::SECOND, AsyncWriteExt::shutdown(self)).await;
    }
}

impl pingora::UniqueID for Wire {
    fn id(&self) -> pingora::UniqueIDType {
        0
    }
}

impl pingora::Ssl for Wire {}

impl pingora::Peek for Wire {}

impl pingora::GetTimingDigest for Wire {
    fn get_timing_digest(&self) -> Vec<Option<pingora::TimingDigest>> {
        Vec::new()
    }
}

impl pingora::GetProxyDigest for Wire {
    fn get_proxy_digest(&self) -> Option<Arc<pingora::raw_connect::ProxyDigest>> {
        None
    }
}

impl pingora::GetSocketDigest for Wire {
    fn get_socket_digest(&self) -> Option<Arc<pingora::SocketDigest>> {
        None
    }
}

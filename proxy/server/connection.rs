//! A new connection: whether there is room for it, TLS, and which HTTP version it speaks.

use super::state::{CountGuard, ServerState};
use super::wire::Wire;
use super::{http1, http2};
use crate::clock::SECOND;
use crate::handler::{Handler, Peer, Port, Role};
use crate::problem::Code;
use crate::telemetry::metrics::METRICS;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

/// The admin listener has its own limit, so that health checks get through a flood.
const MAX_ADMIN_CONNECTIONS: usize = 256;

/// How long a client may take over the first four bytes of HTTP/2's preface: so many looks, with a pause after each.
const PREFACE_LOOKS: u32 = 50;
const PREFACE_PAUSE: Duration = Duration::from_millis(20);

enum Protocol {
    Http1,
    Http2,
}

/// Serves one connection until it ends. A connection over the limit is told so if it speaks HTTP/1, and
/// is closed at once if too many others are being told.
pub async fn serve(
    state: Arc<ServerState>,
    handler: Arc<impl Handler>,
    port: Port,
    tcp: TcpStream,
    from: SocketAddr,
) {
    let settings = state.settings.load_full();
    let acceptor = settings.acceptor(port.role);
    let header_timeout = settings.limits.header_timeout.0;
    // A client's pool may open a plain connection well before it has a request.
    let patience = if acceptor.is_some() {
        header_timeout
    } else {
        settings.limits.idle_timeout.0
    };
    let (count, limit) = match port.role {
        Role::Admin => (&state.admin_connections, MAX_ADMIN_CONNECTIONS),
        _ => (&state.activity.caller_connections, settings.room.callers),
    };
    let refusing = settings.room.refusing;
    drop(settings);
    let counted = CountGuard::new(count);
    let has_room = counted.others < limit;
    if !has_room {
        METRICS.refused_connections.inc();
    }
    if counted.others >= limit + refusing {
        return;
    }
    let peer = Peer {
        port,
        address: from.ip().to_canonical().to_string(),
        tls: acceptor.is_some(),
    };
    let opening = tokio::time::timeout(patience, open(tcp, acceptor, has_room));
    let Ok(Some((protocol, wire))) = Box::pin(opening).await else {
        return;
    };
    match protocol {
        Protocol::Http1 if has_room => http1::serve(&state, &*handler, &peer, wire).await,
        Protocol::Http1 => Box::pin(refuse(wire, header_timeout)).await,
        Protocol::Http2 if has_room => {
            Box::pin(http2::serve(&state, handler, Arc::new(peer), wire)).await
        }
        Protocol::Http2 => {}
    }
}

/// Does the TLS handshake, if there is one, and finds out the protocol. `None` if the connection fails.
async fn open(
    tcp: TcpStream,
    acceptor: Option<TlsAcceptor>,
    has_room: bool,
) -> Option<(Protocol, Wire)> {
    let _ = tcp.set_nodelay(true);
    let Some(acceptor) = acceptor else {
        // A connection that will be refused is not worth waiting for.
        let protocol = if has_room {
            protocol_of(&tcp).await?
        } else {
            Protocol::Http1
        };
        return Some((protocol, Wire::new(tcp)));
    };
    let stream = acceptor.accept(tcp).await.ok()?;
    let (_, session) = stream.get_ref();
    let protocol = match session.alpn_protocol() {
        Some(b"h2") => Protocol::Http2,
        _ => Protocol::Http1,
    };
    Some((protocol, Wire::new(stream)))
}

/// Looks for HTTP/2's preface without consuming anything. `None` if the connection ends first.
async fn protocol_of(tcp: &TcpStream) -> Option<Protocol> {
    let mut start = [0; 4];
    for _ in 0..PREFACE_LOOKS {
        let len = tcp.peek(&mut start).await.ok()?;
        if len == 0 {
            return None;
        }
        let is_decided = len == start.len() || !b"PRI ".starts_with(&start[..len]);
        if is_decided {
            break;
        }
        tokio::time::sleep(PREFACE_PAUSE).await;
    }
    if start == *b"PRI " {
        Some(Protocol::Http2)
    } else {
        Some(Protocol::Http1)
    }
}

async fn refuse(mut wire: Wire, header_timeout: Duration) {
    // A client takes a response that comes before its request for a protocol error.
    let _ = tokio::time::timeout(header_timeout, wire.read_u8()).await;
    let problem = Code::Overloaded
        .because("The gateway has `server.max_connections` open, or all that its limit on open files allows. Try again shortly.");
    http1::refuse(wire, problem.retry_after(SECOND)).await;
}

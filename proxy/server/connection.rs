//! A new connection: whether there is room for it, TLS, and which HTTP version it speaks.

use super::shared::{Counted, Shared};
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

enum Protocol {
    Http1,
    Http2,
}

pub async fn serve(
    shared: Arc<Shared>,
    handler: Arc<impl Handler>,
    port: Port,
    tcp: TcpStream,
    from: SocketAddr,
) {
    let settings = shared.settings.load_full();
    let acceptor = settings.acceptor(port.role);
    let header_timeout = settings.limits.header_timeout.0;
    // A client's pool may open a plain connection well before it has a request.
    let patience = if acceptor.is_some() {
        header_timeout
    } else {
        settings.limits.idle_timeout.0
    };
    let (count, limit) = match port.role {
        Role::Admin => (&shared.admin_connections, MAX_ADMIN_CONNECTIONS),
        _ => (&shared.activity.caller_connections, settings.room.callers),
    };
    let refusing = settings.room.refusing;
    drop(settings);
    let counted = Counted::new(count);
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
        Protocol::Http1 if has_room => http1::serve(&shared, &*handler, &peer, wire).await,
        Protocol::Http1 => Box::pin(refuse(wire, header_timeout)).await,
        Protocol::Http2 if has_room => {
            Box::pin(http2::serve(&shared, handler, Arc::new(peer), wire)).await
        }
        Protocol::Http2 => {}
    }
}

async fn open(
    tcp: TcpStream,
    acceptor: Option<TlsAcceptor>,
    has_room: bool,
) -> Option<(Protocol, Wire)> {
    let _ = tcp.set_nodelay(true);
    let protocol = |is_http2| {
        if is_http2 {
            Protocol::Http2
        } else {
            Protocol::Http1
        }
    };
    let Some(acceptor) = acceptor else {
        return Some((
            protocol(has_room && speaks_http2(&tcp).await?),
            Wire::new(tcp),
        ));
    };
    let stream = acceptor.accept(tcp).await.ok()?;
    Some((
        protocol(stream.get_ref().1.alpn_protocol() == Some(b"h2")),
        Wire::new(stream),
    ))
}

/// Looks for HTTP/2's preface without consuming anything.
async fn speaks_http2(tcp: &TcpStream) -> Option<bool> {
    let mut start = [0; 4];
    for _ in 0..50 {
        let len = tcp.peek(&mut start).await.ok().filter(|len| *len > 0)?;
        if len == start.len() || !b"PRI ".starts_with(&start[..len]) {
            break;
        }
        tokio::time::sleep(SECOND / 50).await;
    }
    Some(start == *b"PRI ")
}

async fn refuse(mut wire: Wire, header_timeout: Duration) {
    // A client takes a response that comes before its request for a protocol error.
    let _ = tokio::time::timeout(header_timeout, wire.read_u8()).await;
    let problem = Code::Overloaded
        .because("The gateway has `server.max_connections` open, or all that its limit on open files allows. Try again shortly.");
    http1::refuse(wire, problem.retry_after(SECOND)).await;
}

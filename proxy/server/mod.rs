//! Listens, bounds connections, and drains them at shutdown.

mod body;
mod exchange;
mod http1;
mod http2;
mod request;
mod rewrite;
mod tls;
mod wire;

pub use tls::acceptor;

use crate::callers::browser;
use crate::clock::{self, SECOND};
use crate::config::Address;
use crate::gateway::{Gateway, Snapshot};
use crate::problem::{Code, Problem};
use crate::telemetry::metrics::METRICS;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use wire::Wire;

/// A caller has `server.send_timeout` to take each step of this size.
const SEND_STEP: usize = 256 << 10;
/// The admin listener has its own limit, so that health checks get through a flood.
const MAX_ADMIN_CONNECTIONS: usize = 256;
/// Connections over the limit that are told why. Any more are just closed.
const MAX_REFUSING: usize = 256;
const TICK: Duration = Duration::from_millis(20);

pub struct Server {
    pub gateway: Arc<Gateway>,
    /// Open connections of callers, and of the admin listener.
    connections: [AtomicUsize; 2],
    active: AtomicUsize,
    /// The same as `draining`, for the request path, which should take no lock.
    stopping: AtomicBool,
    draining: CancellationToken,
    http2: TaskTracker,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Main,
    Admin,
    /// One of `[[listeners]]`.
    Only(usize),
}

#[derive(Clone, Copy)]
pub struct Port {
    pub role: Role,
    pub address: SocketAddr,
}

/// One connection.
pub struct Peer {
    server: Arc<Server>,
    port: Port,
    address: String,
    tls: bool,
}

struct Counted<'a>(&'a AtomicUsize);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Port {
    pub fn is_loopback(&self) -> bool {
        Address(self.address).is_loopback()
    }

    /// For requests that bring no credentials.
    pub fn keep_browsers_out(&self, request: &http::request::Parts, snapshot: &Snapshot) -> Result<(), Problem> {
        let server = &snapshot.config.server;
        if self.is_loopback() && (self.role == Role::Admin || !server.allow_anonymous) {
            browser::check_host(request, &server.hosts)?;
        }
        browser::check_origin(request)
    }

    /// Its place in [`Snapshot::acceptors`].
    pub fn index(&self) -> usize {
        match self.role {
            Role::Main => 0,
            Role::Admin => 1,
            Role::Only(index) => 2 + index,
        }
    }
}

fn bind(Address(address): Address) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.set_nodelay(true)?;
    socket.bind(address)?;
    socket.listen(4096)
}

impl Server {
    /// Binds every port before serving any.
    pub fn start(gateway: Arc<Gateway>) -> Result<(Arc<Server>, Vec<Port>), String> {
        let config = &gateway.snapshot.load_full().config;
        let own =
            [(Role::Main, "server.listen", config.server.listen), (Role::Admin, "server.admin", config.server.admin)];
        let extra = config
            .listeners
            .iter()
            .enumerate()
            .map(|(index, listener)| (Role::Only(index), "listeners.listen", listener.listen));
        let mut bound = Vec::new();
        for (role, key, address) in own.into_iter().chain(extra) {
            let listener =
                bind(address).and_then(|listener| Ok((Port { role, address: listener.local_addr()? }, listener)));
            bound.push(listener.map_err(|error| {
                format!("{key}: cannot listen on {address}: {error}; free that port, or choose another")
            })?);
        }
        let server = Arc::new(Server {
            gateway,
            connections: Default::default(),
            active: 0.into(),
            stopping: false.into(),
            draining: CancellationToken::new(),
            http2: TaskTracker::new(),
        });
        let ports = bound.iter().map(|(port, _)| *port).collect();
        for (port, listener) in bound {
            tokio::spawn(server.clone().accept(port, listener));
        }
        Ok((server, ports))
    }

    pub fn is_draining(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    pub fn open_connections(&self) -> usize {
        self.connections[0].load(SeqCst)
    }

    fn begin_request(&self) -> Counted<'_> {
        self.active.fetch_add(1, SeqCst);
        Counted(&self.active)
    }

    /// Stops taking connections, and returns as soon as no request is in progress.
    pub async fn drain(&self) {
        self.stopping.store(true, SeqCst);
        self.draining.cancel();
        let deadline = clock::now() + self.gateway.snapshot.load().config.server.drain_timeout.0;
        // The first tick lets requests that are already on the wire begin.
        loop {
            tokio::time::sleep(TICK).await;
            match self.active.load(SeqCst) {
                0 => break,
                requests if clock::now() >= deadline => {
                    return tracing::warn!(requests, "server.drain_timeout has passed");
                }
                _ => {}
            }
        }
        self.http2.close();
        let _ = tokio::time::timeout(SECOND, self.http2.wait()).await;
    }

    async fn accept(self: Arc<Self>, port: Port, listener: TcpListener) {
        loop {
            let accepted = tokio::select! {
                biased;
                accepted = listener.accept() => accepted,
                () = self.draining.cancelled(), if port.role != Role::Admin => return,
            };
            match accepted {
                Ok((tcp, from)) => drop(tokio::spawn(self.clone().connection(port, tcp, from))),
                Err(error) => {
                    tracing::error!(%error, "cannot accept a connection");
                    tokio::time::sleep(SECOND / 10).await;
                }
            }
        }
    }

    async fn connection(self: Arc<Self>, port: Port, tcp: TcpStream, from: SocketAddr) {
        let (acceptor, limit, timeout) = {
            let snapshot = self.gateway.snapshot.load();
            let limit =
                if port.role == Role::Admin { MAX_ADMIN_CONNECTIONS } else { snapshot.config.server.max_connections };
            (snapshot.acceptors.get(port.index()).cloned().flatten(), limit, snapshot.config.server.header_timeout.0)
        };
        let counter = &self.connections[usize::from(port.role == Role::Admin)];
        let (others, _counted) = (counter.fetch_add(1, SeqCst), Counted(counter));
        if others >= limit {
            METRICS.refused_connections.inc();
        }
        let tls = acceptor.is_some();
        let _ = tcp.set_nodelay(true);
        let opening = async {
            match acceptor {
                _ if others >= limit + MAX_REFUSING => None,
                Some(acceptor) => {
                    let stream = acceptor.accept(tcp).await.ok()?;
                    Some((stream.get_ref().1.alpn_protocol() == Some(b"h2"), Wire::new(stream)))
                }
                None => Some((others < limit && speaks_http2(&tcp).await?, Wire::new(tcp))),
            }
        };
        // A client's pool may open a plain connection well before it has a request.
        let patience = if tls { timeout } else { self.gateway.snapshot.load().config.server.idle_timeout.0 };
        let Ok(Some((is_http2, mut wire))) = Box::pin(tokio::time::timeout(patience, opening)).await else { return };
        let peer = Peer { server: self.clone(), port, address: from.ip().to_canonical().to_string(), tls };
        match is_http2 {
            true if others >= limit => {}
            true => Box::pin(http2::serve(Arc::new(peer), wire)).await,
            false if others >= limit => {
                // A client takes a response that comes before its request for a protocol error.
                let _ = Box::pin(tokio::time::timeout(timeout, wire.read_u8())).await;
                let problem =
                    Code::Overloaded.because("The gateway has `server.max_connections` open. Try again shortly.");
                Box::pin(http1::refuse(wire, problem.retry_after(SECOND))).await;
            }
            false => http1::serve(&peer, wire).await,
        }
    }
}

/// Looks for HTTP/2's preface without consuming anything.
async fn speaks_http2(tcp: &TcpStream) -> Option<bool> {
    let mut start = [0; 4];
    for _ in 0..50 {
        let len = tcp.peek(&mut start).await.ok().filter(|len| *len > 0)?;
        if len == start.len() || !b"PRI ".starts_with(&start[..len]) {
            break;
        }
        tokio::time::sleep(TICK).await;
    }
    Some(start == *b"PRI ")
}

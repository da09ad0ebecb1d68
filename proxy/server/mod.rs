//! Sockets and HTTP: listens, bounds connections, and drains them at shutdown. Of the rest of the
//! gateway it knows only a [`Handler`], which gets each request as an *exchange*.
//!
//! # Invariants
//!
//! - A request's body is read whole before any of it is sent on.
//! - A response that is cut short never looks whole: it lacks its last chunk, or ends in a reset.
//! - What is left of a bad request is never read as the next one.
//! - A connection stays on the thread that it was given, so one HTTP/2 connection uses one core. The main
//!   thread accepts connections, answers the admin port and runs the background tasks. With
//!   `server.threads = 1` it serves callers too.
//!
//! # Files
//!
//! | File | Job |
//! |---|---|
//! | `workers` | The threads that serve callers |
//! | `connection` | A new connection: room, TLS and the HTTP version |
//! | `http1`, `http1_request`, `http1_response` | An HTTP/1 connection, its requests and its responses |
//! | `http2` | An HTTP/2 connection |
//! | `request` | The limits on a request's head and body, in both versions |
//! | `wire` | A caller's socket, in the shape that pingora reads from |
//! | `state`, `descriptors`, `tls` | What connections share: settings, counts, room and certificates |

mod connection;
mod descriptors;
mod http1;
mod http1_request;
mod http1_response;
mod http2;
mod request;
mod state;
mod tls;
mod wire;
mod workers;

pub use descriptors::Room;
pub use state::Settings;
pub use tls::acceptor;

use crate::clock::{self, SECOND};
use crate::config::{Address, Config};
use crate::handler::{Activity, Handler, Port, Role};
use crate::message::Memory;
use arc_swap::ArcSwap;
use state::ServerState;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use tokio::net::{TcpListener, TcpSocket};
use workers::Workers;

/// How often a drain looks whether the last request has ended.
const TICK: Duration = Duration::from_millis(20);

pub struct Server {
    state: Arc<ServerState>,
    workers: Workers,
}

/// A port that is bound, and not yet served.
pub struct Listener {
    pub port: Port,
    socket: TcpListener,
}

/// Binds every port of `config`.
pub fn bind(config: &Config) -> Result<Vec<Listener>, String> {
    let mut wanted = vec![
        (Role::Main, "server.listen", config.server.listen),
        (Role::Admin, "server.admin", config.server.admin),
    ];
    for (index, listener) in config.listeners.iter().enumerate() {
        wanted.push((Role::Only(index), "listeners.listen", listener.listen));
    }
    let bound = wanted.into_iter().map(|(role, key, address)| {
        listen(role, address).map_err(|error| {
            format!("{key}: cannot listen on {address}: {error}; free that port, or choose another")
        })
    });
    bound.collect()
}

fn listen(role: Role, Address(address): Address) -> std::io::Result<Listener> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    socket.set_reuseaddr(true)?;
    socket.set_nodelay(true)?;
    socket.bind(address)?;
    let socket = socket.listen(4096)?;
    Ok(Listener {
        port: Port {
            role,
            address: socket.local_addr()?,
        },
        socket,
    })
}

impl Server {
    pub fn new(
        settings: Arc<ArcSwap<Settings>>,
        memory: Arc<Memory>,
        activity: Arc<Activity>,
    ) -> Result<Server, String> {
        let workers = Workers::start(settings.load().limits.threads)
            .map_err(|error| format!("server.threads: cannot start them: {error}; set fewer"))?;
        let state = Arc::new(ServerState {
            settings,
            memory,
            activity,
            admin_connections: 0.into(),
            requests: 0.into(),
            drain: Default::default(),
            http2_connections: Default::default(),
        });
        Ok(Server { state, workers })
    }

    /// Accepts connections on `listener` in the background. The admin port stays open during a drain.
    pub fn serve(&self, listener: Listener, handler: Arc<impl Handler>) {
        // Ops are answered on this thread, however busy the workers are.
        let workers = match listener.port.role {
            Role::Admin => Workers::default(),
            Role::Main | Role::Only(_) => self.workers.clone(),
        };
        tokio::spawn(accept(self.state.clone(), workers, listener, handler));
    }

    /// Stops taking connections, and returns as soon as no request is in progress and every HTTP/2
    /// caller has had time to take its responses.
    pub async fn drain(&self) {
        let state = &self.state;
        state.activity.draining.store(true, SeqCst);
        state.drain.cancel();
        let deadline = clock::now() + state.settings.load().limits.drain_timeout.0;
        // The first tick lets requests that are already on the wire begin.
        loop {
            tokio::time::sleep(TICK).await;
            let requests = state.requests.load(SeqCst);
            if requests == 0 {
                break;
            }
            if clock::now() >= deadline {
                tracing::warn!(requests, "server.drain_timeout has passed");
                return;
            }
        }
        state.http2_connections.close();
        let left = deadline.since(clock::now());
        let _ = tokio::time::timeout(left, state.http2_connections.wait()).await;
    }
}

async fn accept(
    state: Arc<ServerState>,
    workers: Workers,
    Listener { port, socket }: Listener,
    handler: Arc<impl Handler>,
) {
    loop {
        let accepted = tokio::select! {
            biased;
            accepted = socket.accept() => accepted,
            () = state.drain.cancelled(), if port.role != Role::Admin => return,
        };
        let assigned = accepted.and_then(|(tcp, from)| {
            let state = state.clone();
            let handler = handler.clone();
            workers.assign(tcp, move |tcp| {
                connection::serve(state, handler, port, tcp, from)
            })
        });
        if let Err(error) = assigned {
            tracing::error!(%error, "cannot accept a connection");
            tokio::time::sleep(SECOND / 10).await;
        }
    }
}

//! What the server and a handler know of each other.

use crate::config::Address;
use crate::message::{Response, Spelling};
use crate::problem::Problem;
use bytes::Bytes;
use http::request::Parts;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize};

pub trait Handler: Send + Sync + 'static {
    /// Serves one request. Returning without a response closes the connection or stream.
    fn handle(&self, peer: &Peer, exchange: &mut impl Exchange) -> impl Future<Output = ()> + Send;
}

/// One request and the way to answer it, whichever HTTP version carries it.
pub trait Exchange: Send {
    fn head(&self) -> &Parts;

    /// Fails for a head that could be parsed but must not be served.
    fn check_head(&self) -> Result<(), Problem>;

    /// Reads the whole body, up to `limit` or `server.max_body`.
    fn read_body(&mut self, limit: usize) -> impl Future<Output = Result<Bytes, Problem>> + Send;

    /// Returns when the caller has hung up. The body must have been read.
    fn hung_up(&mut self) -> impl Future<Output = ()> + Send;

    /// Has the response's header names written in this way. HTTP/2 allows only lower case, and ignores it.
    fn spell_as(&mut self, _spelling: Arc<Spelling>) {}

    fn respond(&mut self, response: Response) -> impl Future<Output = Delivery> + Send;
}

/// How much of a response's body went out, and why a stream was aborted.
#[derive(Default)]
pub struct Delivery {
    pub bytes: u64,
    pub failure: Option<Problem>,
}

/// The far end of one connection.
pub struct Peer {
    pub port: Port,
    pub address: String,
    pub tls: bool,
}

/// A port that the gateway listens on.
#[derive(Clone, Copy)]
pub struct Port {
    pub role: Role,
    pub address: SocketAddr,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// `server.listen`.
    Main,
    /// `server.admin`.
    Admin,
    /// The one of `[[listeners]]` with this index.
    Only(usize),
}

/// What the server is doing, for health checks and the status page.
#[derive(Default)]
pub struct Activity {
    pub caller_connections: AtomicUsize,
    pub draining: AtomicBool,
}

impl Delivery {
    /// Counts the next chunk of a stream, or notes why there is none.
    pub fn count(&mut self, chunk: Result<Bytes, Problem>) -> Option<Bytes> {
        match chunk {
            Ok(chunk) => {
                self.bytes += chunk.len() as u64;
                Some(chunk)
            }
            Err(problem) => {
                self.failure = Some(problem);
                None
            }
        }
    }
}

impl Port {
    pub fn is_loopback(&self) -> bool {
        Address(self.address).is_loopback()
    }
}

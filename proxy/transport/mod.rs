//! Pooled HTTP/1.1 connections to one *origin*, which is a scheme, host and port.
//!
//! [`Transport::connect`] gives a [`Connection`]. The stage above writes one call on it, and reads the reply as an
//! [`Incoming`]. The connection goes back to the pool when the reply's body has been read to its end.
//!
//! # Invariants
//!
//! - Nothing of a call is written before the vendor's certificate has been accepted. So a failure to connect
//!   costs no budget, and even a write may be tried again.
//! - Bytes that are left on a connection would be read as the next call's reply. So a connection is closed if it
//!   has any, if its reply could be framed in two ways, or if a reply that must have no body announced one.
//! - A reply that is cut short is a [`Failure`], and never a shorter reply.
//!
//! # Why this is not pingora's client
//!
//! That is mostly a choice: a pin could be checked after pingora's handshake too. But pingora's rustls
//! connector takes no verifier of ours, which X.509 version 1 certificates need, and its own proxy support
//! reaches a proxy only by a Unix socket. `framing` gives the reason for reading replies here.
//!
//! # Files
//!
//! | File | Job |
//! |---|---|
//! | `connection` | Writes one call, and reads the head of its reply |
//! | `incoming`, `framing` | The reply's body with gzip undone, and where a reply ends |
//! | `pool`, `home` | Idle connections, and the thread that each belongs to |
//! | `dialer`, `proxy`, `socket` | Opens a connection: the name, TCP and any proxy's tunnel |
//! | `handshake`, `trust`, `identity` | TLS: the handshake, the vendor's certificate, and our own |
//! | `loops` | Notices a vendor's name that leads back to the gateway |
//! | `origin`, `failure` | Where an upstream is, and what can go wrong on the way there |

mod connection;
mod dialer;
mod failure;
pub(crate) mod framing;
mod handshake;
mod home;
mod identity;
mod incoming;
pub mod loops;
mod origin;
mod pool;
mod proxy;
mod socket;
mod trust;

pub use connection::{Connection, Lines};
#[cfg(test)]
pub use dialer::SIMULATED;
pub use dialer::{DialSettings, Dialer};
pub use failure::Failure;
pub use identity::read_identity;
pub use incoming::Incoming;
pub use origin::Origin;
pub use trust::{PROVIDER, fingerprint};

use crate::clock;
use crate::config::{Faults, Files};
use connection::PooledSocket;
use pool::Pool;
use std::sync::Arc;

pub struct Transport {
    pub dialer: Dialer,
    pool: Pool,
}

impl Transport {
    pub fn new(
        origin: Origin,
        settings: DialSettings,
        files: &mut Files,
    ) -> Result<Arc<Transport>, Faults> {
        Ok(Arc::new(Transport {
            dialer: Dialer::new(origin, settings, files)?,
            pool: Pool::default(),
        }))
    }

    pub fn origin(&self) -> &Origin {
        &self.dialer.origin
    }

    /// Takes an idle connection, or opens one. Without `reuse`, it always opens one.
    pub async fn connect(
        self: &Arc<Self>,
        for_write: bool,
        reuse: bool,
    ) -> Result<Connection, Failure> {
        let pooled = if reuse {
            self.pool.take(for_write)
        } else {
            None
        };
        let reused = pooled.is_some();
        let pooled = match pooled {
            Some(pooled) => pooled,
            None => PooledSocket::new(Box::pin(self.dialer.open()).await?, clock::now()),
        };
        Ok(Connection {
            transport: self.clone(),
            pooled,
            reused,
        })
    }

    /// Closes connections that are idle for too long, or that the vendor has closed.
    pub fn tidy(&self) {
        self.pool.tidy();
    }
}

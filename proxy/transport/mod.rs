//! Pooled HTTP/1.1 connections to one origin.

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
use crate::config::{Fault, Files};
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
    ) -> Result<Arc<Transport>, Fault> {
        Ok(Arc::new(Transport {
            dialer: Dialer::new(origin, settings, files)?,
            pool: Pool::default(),
        }))
    }

    pub fn origin(&self) -> &Origin {
        &self.dialer.origin
    }

    pub async fn connect(
        self: &Arc<Self>,
        for_write: bool,
        reuse: bool,
    ) -> Result<Connection, Failure> {
        let pooled = reuse.then(|| self.pool.take(for_write)).flatten();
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

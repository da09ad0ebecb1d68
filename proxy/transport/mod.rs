//! Pooled HTTP/1.1 connections to one origin.

mod connection;
mod failure;
pub(crate) mod framing;
mod home;
mod incoming;
mod origin;
mod pool;
mod trust;

pub use connection::{Connection, Lines};
pub use failure::Failure;
pub use incoming::Incoming;
pub use origin::Origin;
pub use trust::PROVIDER;

use crate::clock;
use crate::config::{self, Fault, Files};
use connection::{PooledSocket, Socket};
use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use pool::Pool;
use rustls::pki_types::ServerName;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

/// The head start that each address gets over the next (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);

#[cfg(test)]
type Dialer = Box<dyn Fn() -> tokio::io::DuplexStream>;

#[cfg(test)]
thread_local! {
    /// Where this thread's connections lead in a simulation.
    pub static SIMULATED: std::cell::RefCell<Option<Dialer>> = const { std::cell::RefCell::new(None) };
}

pub struct Transport {
    origin: Origin,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    connect_timeout: Duration,
    pool: Pool,
    /// Used when the name does not resolve.
    last_addresses: Mutex<Vec<SocketAddr>>,
}

impl Transport {
    pub fn new(
        origin: Origin,
        tls: &config::Tls,
        connect_timeout: Duration,
        files: &mut Files,
    ) -> Result<Arc<Transport>, Fault> {
        let config = trust::client_config(tls, files).map_err(|fault| fault.under(&["tls"]))?;
        let name = ServerName::try_from(origin.host.clone())
            .map_err(|_| Fault::at("url", "this is not a valid host name"))?;
        let tls = origin.tls.then(|| (TlsConnector::from(config), name));
        Ok(Arc::new(Transport {
            origin,
            tls,
            connect_timeout,
            pool: Pool::default(),
            last_addresses: Mutex::default(),
        }))
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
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
            None => PooledSocket::new(
                Box::pin(async { self.dial(&self.resolve().await?).await })
                    .await?
                    .0,
                clock::now(),
            ),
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

    pub async fn resolve(&self) -> Result<Vec<SocketAddr>, Failure> {
        let Origin { host, port, .. } = &self.origin;
        let cause = match tokio::time::timeout(
            self.connect_timeout,
            tokio::net::lookup_host((host.as_str(), *port)),
        )
        .await
        {
            Ok(Ok(addresses)) => {
                *self.last_addresses.lock() = addresses.collect();
                "no address".to_owned()
            }
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer in time".to_owned(),
        };
        let addresses = self.last_addresses.lock().clone();
        if addresses.is_empty() {
            Err(Failure::Name {
                host: host.clone(),
                cause,
            })
        } else {
            Ok(addresses)
        }
    }

    /// Tries every address until one works. Also returns the certificate's fingerprint.
    pub async fn dial(
        &self,
        addresses: &[SocketAddr],
    ) -> Result<(Socket, Option<String>), Failure> {
        let address = format!("{}:{}", self.origin.host, self.origin.port);
        let mut failure = None;
        let racing = async {
            let mut untried = addresses.iter();
            let mut attempts = FuturesUnordered::new();
            loop {
                attempts.extend(untried.next().map(|address| self.attempt(*address)));
                match tokio::time::timeout(STAGGER, attempts.next()).await {
                    Ok(Some(Ok(opened))) => return Some(opened),
                    // A server that answered says more than an address at which there is none.
                    Ok(Some(Err(Failure::Connect { .. }))) if failure.is_some() => {}
                    Ok(Some(Err(latest))) => failure = Some(latest),
                    Ok(None) => return None,
                    Err(_) => {}
                }
            }
        };
        let opened = tokio::time::timeout(self.connect_timeout, racing)
            .await
            .ok()
            .flatten();
        let cause = format!("no answer within {}", config::Span(self.connect_timeout));
        opened.ok_or(failure.unwrap_or(Failure::Connect { address, cause }))
    }

    async fn attempt(&self, address: SocketAddr) -> Result<(Socket, Option<String>), Failure> {
        #[cfg(test)]
        if let Some(stream) = SIMULATED.with_borrow(|dialer| dialer.as_ref().map(|dial| dial())) {
            return Ok((Socket::Right(Box::new(stream)), None));
        }
        let connected = TcpStream::connect(address)
            .await
            .and_then(|tcp| tcp.set_nodelay(true).map(|()| tcp));
        let tcp = connected.map_err(|error| Failure::Connect {
            address: address.to_string(),
            cause: error.kind().to_string(),
        })?;
        let Some((connector, name)) = &self.tls else {
            return Ok((Socket::Left(tcp), None));
        };
        let stream = connector
            .connect(name.clone(), tcp)
            .await
            .map_err(
                |error| match error.get_ref().and_then(|inner| inner.downcast_ref()) {
                    Some(rustls::Error::General(refusal)) => Failure::Certificate(refusal.clone()),
                    _ => Failure::Handshake(error.to_string()),
                },
            )?;
        let leaf = stream
            .get_ref()
            .1
            .peer_certificates()
            .and_then(|chain| chain.first());
        let fingerprint = leaf.map(|leaf| trust::fingerprint(leaf));
        Ok((Socket::Right(Box::new(stream)), fingerprint))
    }
}

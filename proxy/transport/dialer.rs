//! Opens a connection to one origin: the name, TCP, any proxy's tunnel, and TLS.

use super::handshake::{Handshake, Secured};
use super::proxy::Proxy;
use super::socket::Socket;
use super::{Failure, Origin};
use crate::clock::SECOND;
use crate::config::{self, Fault, Faults, Files, ProxyUrl, Span};
use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

/// The head start that each address gets over the next (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);
const REDIAL_PAUSE: Duration = Duration::from_millis(100);

#[cfg(test)]
type Simulated = Box<dyn Fn() -> tokio::io::DuplexStream>;

#[cfg(test)]
thread_local! {
    /// Where this thread's connections lead in a simulation.
    pub static SIMULATED: std::cell::RefCell<Option<Simulated>> = const { std::cell::RefCell::new(None) };
}

/// How an origin is reached.
#[derive(Clone, Copy)]
pub struct DialSettings<'a> {
    pub tls: &'a config::Tls,
    pub proxy: Option<&'a ProxyUrl>,
    pub timeout: Duration,
    /// Further tries after a handshake that was broken off.
    pub retries: u32,
    /// From [`super::loops::own_certificates`].
    pub own_certificates: &'a [String],
}

pub struct Dialer {
    pub(super) origin: Origin,
    tls: Option<Handshake>,
    /// With the handshake of a proxy that is itself reached over TLS.
    proxy: Option<(Proxy, Option<Handshake>)>,
    timeout: Duration,
    retries: u32,
    /// The addresses that the name had last, which are used when it does not resolve.
    last_addresses: Mutex<Vec<SocketAddr>>,
}

/// A new connection. `tls` is `None` for plain HTTP.
pub struct Dialed {
    pub socket: Socket,
    pub tls: Option<Secured>,
}

impl Dialer {
    pub fn new(
        origin: Origin,
        settings: DialSettings,
        files: &mut Files,
    ) -> Result<Dialer, Faults> {
        let mut faults = Faults::default();
        let tls = faults.record(Handshake::new(
            &origin,
            settings.tls,
            settings.own_certificates,
            files,
        ));
        let mut proxy = None;
        if let Some(url) = settings.proxy.and_then(ProxyUrl::expose) {
            let checked = checked_proxy(url, files).map_err(|error| Fault::at("proxy", error));
            proxy = faults.record(checked);
        }
        let tls = faults.or_value(tls)?;
        Ok(Dialer {
            origin,
            tls,
            proxy,
            timeout: settings.timeout,
            retries: settings.retries,
            last_addresses: Mutex::default(),
        })
    }

    pub fn proxy(&self) -> Option<&Origin> {
        self.proxy.as_ref().map(|(proxy, _)| &proxy.origin)
    }

    /// The fingerprint of the client certificate.
    pub fn client_certificate(&self) -> Option<&str> {
        self.tls.as_ref()?.client_fingerprint.as_deref()
    }

    /// Nothing has been sent when a handshake breaks off, so even a write may try again.
    pub(super) async fn open(&self) -> Result<Socket, Failure> {
        let addresses = self.resolve().await?;
        let mut retries = 0;
        loop {
            match self.dial(&addresses).await {
                Err(Failure::Interrupted { .. }) if retries < self.retries => {
                    tracing::debug!(origin = %self.origin, "the TLS handshake broke off, and is tried again");
                    retries += 1;
                }
                outcome => return outcome.map(|dialed| dialed.socket),
            }
            let jitter = 1.0 + fastrand::f64() / 2.0;
            tokio::time::sleep((REDIAL_PAUSE * retries).mul_f64(jitter)).await;
        }
    }

    /// The addresses of the proxy if there is one, and else the vendor's.
    pub async fn resolve(&self) -> Result<Vec<SocketAddr>, Failure> {
        let Origin { host, port, .. } = self.proxy().unwrap_or(&self.origin);
        let looking = tokio::net::lookup_host((host.as_str(), *port));
        let cause = match tokio::time::timeout(self.timeout, looking).await {
            Ok(Ok(addresses)) => {
                *self.last_addresses.lock() = addresses.collect();
                "no address".to_owned()
            }
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer in time".to_owned(),
        };
        let addresses = self.last_addresses.lock().clone();
        if !addresses.is_empty() {
            return Ok(addresses);
        }
        match &self.proxy {
            Some((proxy, _)) => Err(proxy.failure(format!(
                "has a name that does not resolve ({cause}). Check `proxy` and this machine's DNS"
            ))),
            None => Err(Failure::Name {
                host: host.clone(),
                cause,
            }),
        }
    }

    /// Tries every address until one works. An attempt that takes long goes on while the next one begins.
    pub async fn dial(&self, addresses: &[SocketAddr]) -> Result<Dialed, Failure> {
        let mut unreached = None;
        let mut refusal = None;
        let racing = async {
            let mut untried = addresses.iter();
            let mut attempts = FuturesUnordered::new();
            loop {
                if let Some(address) = untried.next() {
                    attempts.push(self.attempt(*address));
                }
                match tokio::time::timeout(STAGGER, attempts.next()).await {
                    Ok(Some(Ok(dialed))) => return Some(dialed),
                    Ok(Some(Err(Failure::Connect { address, cause }))) => {
                        unreached.get_or_insert((address, cause));
                    }
                    Ok(Some(Err(latest))) => refusal = Some(latest),
                    // Every attempt has failed.
                    Ok(None) => return None,
                    // The head start is over.
                    Err(_) => {}
                }
            }
        };
        if let Ok(Some(dialed)) = tokio::time::timeout(self.timeout, racing).await {
            return Ok(dialed);
        }
        // A server that answered says more than an address at which there is none.
        if let Some(refusal) = refusal {
            return Err(refusal);
        }
        let (address, cause) = unreached.unwrap_or_else(|| {
            let cause = format!("no answer within {}", Span(self.timeout));
            (self.origin.address(), cause)
        });
        match &self.proxy {
            Some((proxy, _)) => Err(proxy.failure(format!(
                "gave no connection to {} ({cause}). Check `proxy`, and that it is up and can reach the vendor",
                self.origin.address()
            ))),
            None => Err(Failure::Connect { address, cause }),
        }
    }

    /// Connects to one address, and goes through any proxy's tunnel and TLS.
    async fn attempt(&self, address: SocketAddr) -> Result<Dialed, Failure> {
        #[cfg(test)]
        if let Some(stream) = SIMULATED.with_borrow(|dialer| dialer.as_ref().map(|dial| dial())) {
            return Ok(Dialed {
                socket: Socket::Right(Box::new(stream)),
                tls: None,
            });
        }
        let connected = TcpStream::connect(address)
            .await
            .and_then(|tcp| tcp.set_nodelay(true).map(|()| tcp));
        let tcp = connected.map_err(|error| Failure::Connect {
            address: address.to_string(),
            cause: error.kind().to_string(),
        })?;
        let mut socket = Socket::Left(tcp);
        if let Some((proxy, tls)) = &self.proxy {
            if let Some(tls) = tls {
                (socket, _) = tls
                    .run(socket)
                    .await
                    .map_err(|failure| proxy.failure(proxy_handshake_advice(failure)))?;
            }
            proxy.tunnel(&mut socket, &self.origin).await?;
        }
        let Some(tls) = &self.tls else {
            return Ok(Dialed { socket, tls: None });
        };
        let (socket, secured) = tls.run(socket).await?;
        Ok(Dialed {
            socket,
            tls: Some(secured),
        })
    }

    /// The refusal of our certificate, if that is why a read failed.
    pub(super) fn late_refusal(&self, error: &io::Error) -> Option<Failure> {
        self.tls.as_ref()?.late_refusal(error)
    }

    /// For `check`: gives a server that asked for a certificate a moment to refuse, without making a call.
    pub async fn await_verdict(&self, mut socket: Socket) -> Result<(), Failure> {
        match tokio::time::timeout(SECOND, socket.read_u8()).await {
            Ok(Err(error)) => self.late_refusal(&error).map_or(Ok(()), Err),
            _ => Ok(()),
        }
    }
}

/// The proxy at `url`, with the handshake that it needs if it is reached by TLS.
///
/// Such a proxy is checked against the system's roots. The upstream's `tls` keys are about the vendor
/// alone.
fn checked_proxy(url: &str, files: &mut Files) -> Result<(Proxy, Option<Handshake>), String> {
    let proxy = Proxy::parse(url)?;
    let tls = Handshake::new(&proxy.origin, &config::Tls::default(), &[], files);
    Ok((proxy, tls.map_err(|faults| faults.messages())?))
}

/// The usual remedies name `tls` keys, which say nothing about a proxy.
fn proxy_handshake_advice(failure: Failure) -> String {
    match failure {
        Failure::Certificate { cause, fingerprint } => format!("is not trusted: its certificate {cause}, and has the SHA-256 {fingerprint}. Add its authority to the system's roots, or to the file that SSL_CERT_FILE names"),
        Failure::CertificateDemanded => "demands a client certificate, which the gateway shows only to vendors. Use a password".into(),
        Failure::SmallKey(bits) => format!("has an RSA key of only {bits} bits. Give it one of 2048 or more"),
        _ => "did not complete a TLS handshake. Most proxies are written http://, even for https:// vendors; check `proxy`".into(),
    }
}

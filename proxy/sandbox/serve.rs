//! Puts a stand-in on a socket.

use super::exchange::add;
use super::vendors;
use super::{Asked, World};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use std::io::{self, Write};
use std::sync::Arc;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

const MAX_BODY: usize = 64 << 20;

pub struct Identity {
    pub certificate: CertificateDer<'static>,
    pub key: PrivateKeyDer<'static>,
}

impl Identity {
    /// As on a real firewall, the name in it is not the one by which it is reached.
    pub fn self_signed() -> io::Result<Identity> {
        let made = rcgen::generate_simple_self_signed(["firewall.invalid".to_owned()])
            .map_err(io::Error::other)?;
        Ok(Identity {
            certificate: made.cert.der().clone(),
            key: PrivateKeyDer::Pkcs8(made.signing_key.serialize_der().into()),
        })
    }

    pub(super) fn into_parts(self) -> io::Result<(String, TlsAcceptor)> {
        let pin = hex::encode(aws_lc_rs::digest::digest(
            &aws_lc_rs::digest::SHA256,
            &self.certificate,
        ));
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let key = provider
            .key_provider
            .load_private_key(self.key)
            .map_err(io::Error::other)?;
        let resolver = Arc::new(SingleCertAndKey::from(CertifiedKey::new(
            vec![self.certificate],
            key,
        )));
        let builder = rustls::ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?;
        Ok((
            pin,
            Arc::new(builder.with_no_client_auth().with_cert_resolver(resolver)).into(),
        ))
    }
}

pub async fn accept(
    listener: TcpListener,
    acceptor: Option<TlsAcceptor>,
    world: Arc<Mutex<World>>,
) {
    // Dropping the set closes the connections too, so that a stand-in that stops is really down.
    let mut connections = tokio::task::JoinSet::new();
    while let Ok((tcp, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let acceptor = acceptor.clone();
        let world = world.clone();
        connections.spawn(async move {
            tcp.set_nodelay(true)?;
            match acceptor {
                Some(acceptor) => connection(acceptor.accept(tcp).await?, world).await,
                None => connection(tcp, world).await,
            }
        });
    }
}

pub async fn connection(
    stream: impl tokio::io::AsyncRead + tokio::io::AsyncWrite + Unpin,
    world: Arc<Mutex<World>>,
) -> io::Result<()> {
    // A call that has been sent is carried out even if its sender hangs up.
    let service = hyper::service::service_fn(|request| {
        let call = tokio::spawn(call(world.clone(), request));
        async { call.await? }
    });
    let mut http = hyper::server::conn::http1::Builder::new();
    // The vendor has a clock of its own.
    http.auto_date_header(false);
    http.serve_connection(TokioIo::new(stream), service)
        .await
        .map_err(io::Error::other)
}

async fn call(
    world: Arc<Mutex<World>>,
    request: http::Request<hyper::body::Incoming>,
) -> io::Result<http::Response<Full<Bytes>>> {
    let (head, body) = request.into_parts();
    let body = Limited::new(body, MAX_BODY)
        .collect()
        .await
        .map_err(io::Error::other)?
        .to_bytes();
    let jitter = world.lock().jitter;
    if !jitter.is_zero() {
        tokio::time::sleep(jitter.mul_f64(fastrand::f64())).await;
    }
    let is_write = !head.method.is_safe() && !head.uri.path().contains("token");
    let count = |world: &mut World, change: isize| {
        for [now, most] in [&mut world.seen.open]
            .into_iter()
            .chain(is_write.then_some(&mut world.seen.open_writes))
        {
            *now = now.saturating_add_signed(change);
            *most = (*most).max(*now);
        }
    };
    let (mut answer, latency, zip) = {
        let world = &mut *world.lock();
        count(world, 1);
        let asked = Asked {
            method: head.method,
            target: head.uri.to_string(),
            headers: head.headers,
            body,
            at: world.now(),
        };
        (
            vendors::handle(world, &asked),
            world.latency,
            asked.header("accept-encoding").contains("gzip"),
        )
    };
    if zip && answer.body().len() > 1024 && !answer.headers().contains_key("content-encoding") {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(answer.body())?;
        *answer.body_mut() = encoder.finish()?.into();
        add(&mut answer, "content-encoding", "gzip");
    }
    if !latency.is_zero() {
        tokio::time::sleep(latency).await;
    }
    count(&mut world.lock(), -1);
    Ok(answer.map(Full::new))
}

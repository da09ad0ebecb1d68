//! A listener's certificate.

use crate::config::{Certificate, Files};
use crate::transport::{PROVIDER, read_identity};
use rustls::ServerConfig;
use rustls::sign::SingleCertAndKey;
use std::sync::Arc;
use tokio_rustls::TlsAcceptor;

pub fn acceptor(certificate: &Certificate, files: &mut Files) -> Result<TlsAcceptor, String> {
    let identity = read_identity(&certificate.cert, &certificate.key, files)?;
    let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

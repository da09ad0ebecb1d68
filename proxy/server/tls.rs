//! A listener's certificate.

use crate::config::{Certificate, Files};
use crate::transport::PROVIDER;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use std::sync::Arc;
use tokio_rustls::TlsAcceptor;

pub fn acceptor(certificate: &Certificate, files: &mut Files) -> Result<TlsAcceptor, String> {
    let chain = files.read_pem(&certificate.cert);
    let key = files.read_pem(&certificate.key);
    let chain: Vec<_> = CertificateDer::pem_slice_iter(&chain?).flatten().collect();
    if chain.is_empty() {
        return Err(format!(
            "{} holds no PEM certificate",
            certificate.cert.display()
        ));
    }
    let key = PrivateKeyDer::from_pem_slice(&key?).map_err(|_| {
        format!(
            "{} holds no unencrypted PEM private key",
            certificate.key.display()
        )
    })?;
    let builder =
        ServerConfig::builder_with_provider(PROVIDER.clone()).with_safe_default_protocol_versions();
    let config =
        builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    let mut config = config
        .map_err(|error| format!("this certificate and key do not work together ({error})"))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

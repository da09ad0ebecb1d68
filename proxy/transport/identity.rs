//! A certificate with its key, as the gateway presents it to a vendor or to a caller.

use super::trust::PROVIDER;
use crate::config::Files;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use std::path::Path;
use std::sync::Arc;

/// `cert` holds the certificate and then its chain, and `key` its unencrypted key, both in PEM. They may be one file.
pub fn read_identity(
    cert: &Path,
    key: &Path,
    files: &mut Files,
) -> Result<Arc<CertifiedKey>, String> {
    // Both are read before either can fail, so that both are watched.
    let (chain, private) = (files.read_pem(cert), files.read_pem(key));
    let chain: Vec<_> = CertificateDer::pem_slice_iter(&chain?).flatten().collect();
    if chain.is_empty() {
        return Err(format!("{} holds no PEM certificate", cert.display()));
    }
    let private = PrivateKeyDer::from_pem_slice(&private?)
        .map_err(|_| format!("{} holds no unencrypted PEM private key", key.display()))?;
    let private = PROVIDER.key_provider.load_private_key(private).map_err(|_| {
        format!("{} holds a key that cannot be used; use RSA of 2048 bits or more, ECDSA or Ed25519", key.display())
    })?;
    let identity = CertifiedKey::new(chain, private);
    // A version 1 certificate, as `openssl x509 -req` makes, cannot be compared with its key here.
    match identity.keys_match() {
        Err(error @ rustls::Error::InconsistentKeys(rustls::InconsistentKeys::KeyMismatch)) => Err(
            format!("this certificate and key do not work together ({error})"),
        ),
        _ => Ok(Arc::new(identity)),
    }
}

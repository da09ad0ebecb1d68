//! Which certificates an upstream may present. A refusal ends the handshake, before anything is written.

use super::Failure;
use crate::config::{self, Fault, Files, ensure};
use crate::digest::sha256;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    CertificateError, DigitallySignedStruct, Error, OtherError, RootCertStore, SignatureScheme,
};
use std::sync::{Arc, LazyLock};

/// The least with which the provider verifies a signature.
const MIN_RSA_BITS: usize = 2048;

pub static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(crypto::aws_lc_rs::default_provider()));

static SYSTEM_ROOTS: LazyLock<Option<Arc<WebPkiServerVerifier>>> =
    LazyLock::new(|| verifier_for(rustls_native_certs::load_native_certs().certs));

#[derive(Debug)]
struct CertificateVerifier {
    trust: Trust,
    /// The fingerprints of the gateway's own certificates.
    own: Vec<String>,
}

#[derive(Debug)]
enum Trust {
    /// The system's root certificates.
    System,
    /// `tls.ca_file`, and the certificates in it.
    Authorities(Arc<WebPkiServerVerifier>, Vec<CertificateDer<'static>>),
    /// `tls.pin_sha256`.
    Pins(Vec<[u8; 32]>),
    /// `tls.verify = false`. An RSA key that is too small is still refused.
    Anything,
}

fn verifier_for(certificates: Vec<CertificateDer<'static>>) -> Option<Arc<WebPkiServerVerifier>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    WebPkiServerVerifier::builder_with_provider(Arc::new(roots), PROVIDER.clone())
        .build()
        .ok()
}

pub fn fingerprint(certificate: &[u8]) -> String {
    sha256(certificate)
        .map(|byte| format!("{byte:02X}"))
        .join(":")
}

/// Takes the hex alone, or the line that `openssl x509 -fingerprint -sha256` prints.
fn parse_pin(text: &str) -> Result<[u8; 32], Fault> {
    let digits = text
        .rsplit('=')
        .next()
        .unwrap_or_default()
        .replace([':', ' '], "");
    let pin = hex::decode(digits)
        .ok()
        .and_then(|bytes| bytes.try_into().ok());
    pin.ok_or(Fault::at(
        "pin_sha256",
        "expected 64 hex digits; `sluicegate check --connect` prints them",
    ))
}

/// `own` has the fingerprints of the gateway's own certificates.
pub fn verifier(
    tls: &config::Tls,
    own: &[String],
    files: &mut Files,
) -> Result<Arc<dyn ServerCertVerifier>, Fault> {
    let trust = trust_of(tls, files)?;
    let own = own.to_vec();
    Ok(Arc::new(CertificateVerifier { trust, own }))
}

fn trust_of(tls: &config::Tls, files: &mut Files) -> Result<Trust, Fault> {
    let unchecked = tls.verify == Some(false);
    let ways = [tls.ca_file.is_some(), tls.pin_sha256.is_some(), unchecked]
        .iter()
        .filter(|given| **given)
        .count();
    ensure(
        ways <= 1,
        "",
        "give only one of `ca_file`, `pin_sha256` and `verify = false`",
    )?;
    if let Some(pins) = &tls.pin_sha256 {
        let pins = pins.as_slice().iter().map(|pin| parse_pin(pin));
        return Ok(Trust::Pins(pins.collect::<Result<_, _>>()?));
    }
    if let Some(path) = &tls.ca_file {
        let pem = files
            .read_pem(path)
            .map_err(|error| Fault::at("ca_file", error))?;
        let certificates: Vec<_> = CertificateDer::pem_slice_iter(&pem).flatten().collect();
        let verifier = verifier_for(certificates.clone())
            .ok_or(Fault::at("ca_file", "this file holds no PEM certificate"))?;
        return Ok(Trust::Authorities(verifier, certificates));
    }
    Ok(if unchecked {
        Trust::Anything
    } else {
        Trust::System
    })
}

/// Carries `failure` out through rustls.
fn refusal(failure: Failure) -> Error {
    Error::Other(OtherError(Arc::new(failure)))
}

fn rsa_bits(certificate: &[u8]) -> Option<usize> {
    let (_, certificate) = x509_parser::parse_x509_certificate(certificate).ok()?;
    match certificate.public_key().parsed().ok()? {
        x509_parser::public_key::PublicKey::RSA(key) => {
            Some(key.modulus.iter().skip_while(|byte| **byte == 0).count() * 8)
        }
        _ => None,
    }
}

/// Completes "its certificate …".
fn describe(error: &Error) -> String {
    match error {
        Error::InvalidCertificate(CertificateError::UnknownIssuer) => {
            "is not signed by a trusted authority".into()
        }
        Error::InvalidCertificate(CertificateError::Other(other)) => {
            format!("is not acceptable to an authority check ({other})")
        }
        Error::InvalidCertificate(error) => format!("is not valid ({error})"),
        error => format!("cannot be checked ({error})"),
    }
}

/// What a server has shown in a handshake, and the name and time that it must be valid for.
struct ServerChain<'a> {
    leaf: &'a CertificateDer<'a>,
    intermediates: &'a [CertificateDer<'a>],
    name: &'a ServerName<'a>,
    ocsp: &'a [u8],
    now: UnixTime,
}

impl ServerChain<'_> {
    fn check_with(&self, verifier: &WebPkiServerVerifier) -> Result<(), Error> {
        verifier.verify_server_cert(
            self.leaf,
            self.intermediates,
            self.name,
            self.ocsp,
            self.now,
        )?;
        Ok(())
    }

    /// `openssl req -x509` marks a certificate as an authority, which webpki refuses in a server, after
    /// checking its dates. When that certificate is itself one of the `trusted`, only its name is left to check.
    fn check_with_file(
        &self,
        verifier: &WebPkiServerVerifier,
        trusted: &[CertificateDer<'_>],
    ) -> Result<(), Error> {
        let Err(error) = self.check_with(verifier) else {
            return Ok(());
        };
        // rustls has no variant of its own for this error of webpki's.
        let is_authority = format!("{error:?}").contains("CaUsedAsEndEntity");
        if !is_authority || !trusted.contains(self.leaf) {
            return Err(error);
        }
        let leaf = rustls::server::ParsedCertificate::try_from(self.leaf)?;
        rustls::client::verify_server_name(&leaf, self.name)
    }
}

impl Trust {
    fn judge(&self, chain: &ServerChain) -> Result<(), Failure> {
        let leaf = chain.leaf;
        if let Some(bits) = rsa_bits(leaf)
            && bits < MIN_RSA_BITS
        {
            return Err(Failure::SmallKey(bits));
        }
        let untrusted = |cause: &str| Failure::Certificate {
            cause: cause.to_owned(),
            fingerprint: fingerprint(leaf),
        };
        let checked = match self {
            Trust::Anything => Ok(()),
            Trust::Pins(pins) if pins.contains(&sha256(leaf)) => Ok(()),
            Trust::Pins(_) => return Err(Failure::PinChanged(fingerprint(leaf))),
            Trust::Authorities(verifier, trusted) => chain.check_with_file(verifier, trusted),
            Trust::System => {
                let Some(verifier) = &*SYSTEM_ROOTS else {
                    return Err(untrusted(
                        "cannot be checked, as this system has no root certificates",
                    ));
                };
                chain.check_with(verifier)
            }
        };
        checked.map_err(|error| untrusted(&describe(&error)))
    }
}

impl ServerCertVerifier for CertificateVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let chain = ServerChain {
            leaf,
            intermediates,
            name,
            ocsp,
            now,
        };
        let Err(failure) = self.trust.judge(&chain) else {
            return Ok(ServerCertVerified::assertion());
        };
        // The usual advice, to trust the certificate, would only close the loop.
        if self.own.contains(&fingerprint(leaf)) {
            return Err(refusal(Failure::OwnCertificate));
        }
        Err(refusal(failure))
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified {
        crypto::verify_tls12_signature(
            message,
            leaf,
            signed,
            &PROVIDER.signature_verification_algorithms,
        )
        .or_else(|error| verify_by_key(message, leaf, signed).ok_or(error))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified {
        crypto::verify_tls13_signature(
            message,
            leaf,
            signed,
            &PROVIDER.signature_verification_algorithms,
        )
        .or_else(|error| verify_by_key(message, leaf, signed).ok_or(error))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER
            .signature_verification_algorithms
            .supported_schemes()
    }
}

type Verified = Result<HandshakeSignatureValid, Error>;

/// Appliances make X.509 version 1 certificates, which webpki will not parse. The handshake's
/// signature is then checked against the certificate's bare key.
fn verify_by_key(
    message: &[u8],
    leaf: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
) -> Option<HandshakeSignatureValid> {
    if rustls::server::ParsedCertificate::try_from(leaf).is_ok() {
        return None;
    }
    let (_, certificate) = x509_parser::parse_x509_certificate(leaf).ok()?;
    let key = &certificate.public_key().subject_public_key.data;
    let (_, algorithms) = PROVIDER
        .signature_verification_algorithms
        .mapping
        .iter()
        .find(|(scheme, _)| *scheme == signed.scheme)?;
    let valid = algorithms.iter().any(|algorithm| {
        algorithm
            .verify_signature(key, message, signed.signature())
            .is_ok()
    });
    if !valid {
        return None;
    }
    Some(HandshakeSignatureValid::assertion())
}

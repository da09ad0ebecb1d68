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
struct Verifier {
    trust: Trust,
    /// The fingerprints of the gateway's own certificates.
    own: Vec<String>,
}

#[derive(Debug)]
enum Trust {
    System,
    Authorities(Arc<WebPkiServerVerifier>, Vec<CertificateDer<'static>>),
    Pins(Vec<[u8; 32]>),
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

pub fn verifier(
    tls: &config::Tls,
    own: &[String],
    files: &mut Files,
) -> Result<Arc<dyn ServerCertVerifier>, Fault> {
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
    let trust = if let Some(pins) = &tls.pin_sha256 {
        Trust::Pins(
            pins.as_slice()
                .iter()
                .map(|pin| parse_pin(pin))
                .collect::<Result<_, _>>()?,
        )
    } else if let Some(path) = &tls.ca_file {
        let pem = files
            .read_pem(path)
            .map_err(|error| Fault::at("ca_file", error))?;
        let certificates: Vec<_> = CertificateDer::pem_slice_iter(&pem).flatten().collect();
        let verifier = verifier_for(certificates.clone())
            .ok_or(Fault::at("ca_file", "this file holds no PEM certificate"))?;
        Trust::Authorities(verifier, certificates)
    } else if unchecked {
        Trust::Anything
    } else {
        Trust::System
    };
    let own = own.to_vec();
    Ok(Arc::new(Verifier { trust, own }))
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

impl Trust {
    fn judge(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(bits) = rsa_bits(leaf).filter(|bits| *bits < MIN_RSA_BITS) {
            return Err(refusal(Failure::SmallKey(bits)));
        }
        let check = |verifier: &WebPkiServerVerifier| {
            verifier
                .verify_server_cert(leaf, chain, name, ocsp, now)
                .map(drop)
        };
        let verdict = match self {
            Trust::Anything => Ok(()),
            Trust::Pins(pins) if pins.contains(&sha256(leaf)) => Ok(()),
            Trust::Pins(_) => return Err(refusal(Failure::PinChanged(fingerprint(leaf)))),
            Trust::System => match &*SYSTEM_ROOTS {
                Some(verifier) => check(verifier).map_err(|error| describe(&error)),
                None => {
                    Err("cannot be checked, as this system has no root certificates".to_owned())
                }
            },
            Trust::Authorities(verifier, own) => match check(verifier) {
                // `openssl req -x509` marks a certificate as an authority, which webpki refuses in a
                // server, after checking its dates. When it is the trusted file itself, only the name is left.
                Err(error)
                    if own.contains(leaf) && format!("{error:?}").contains("CaUsedAsEndEntity") =>
                {
                    rustls::server::ParsedCertificate::try_from(leaf)
                        .and_then(|leaf| rustls::client::verify_server_name(&leaf, name))
                }
                outcome => outcome,
            }
            .map_err(|error| describe(&error)),
        };
        let untrusted = |cause| {
            refusal(Failure::Certificate(format!(
                "its certificate {cause}, and has the SHA-256 {}",
                fingerprint(leaf)
            )))
        };
        verdict
            .map(|()| ServerCertVerified::assertion())
            .map_err(untrusted)
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verdict = self.trust.judge(leaf, chain, name, ocsp, now);
        // The usual advice, to trust the certificate, would only close the loop.
        if verdict.is_err() && self.own.contains(&fingerprint(leaf)) {
            return Err(refusal(Failure::OwnCertificate));
        }
        verdict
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
    valid.then(HandshakeSignatureValid::assertion)
}

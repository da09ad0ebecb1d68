//! How a vendor call can fail short of a reply.

use crate::config::Span;
use crate::problem::{Code, Problem};
use std::time::Duration;

pub(super) const LOOP_REMEDY: &str = "Have the gateway resolve that name to the vendor, and only applications resolve it to the gateway: check `url`, /etc/hosts and DNS.";

#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error("The name {host} does not resolve ({cause}). Check `url` and this machine's DNS.")]
    Name { host: String, cause: String },
    #[error(
        "Cannot connect to {address} ({cause}). Check `url`, and that the vendor is up and reachable."
    )]
    Connect { address: String, cause: String },
    #[error(
        "The vendor is not trusted: its certificate {cause}, and has the SHA-256 {fingerprint}. If that is the right certificate, set `tls.pin_sha256` to it, or `tls.ca_file`."
    )]
    Certificate { cause: String, fingerprint: String },
    #[error(
        "The vendor is not trusted: its certificate does not match `tls.pin_sha256`, and has the SHA-256 {0}. If its owner confirms that it was replaced, pin the new one; if not, something stands between."
    )]
    PinChanged(String),
    #[error(
        "The vendor's certificate has an RSA key of {0} bits, which is too small to trust, even under a pin. Give the vendor a certificate with RSA of 2048 bits or more, or with ECDSA."
    )]
    SmallKey(usize),
    #[error("The vendor demands a client certificate. Set `tls.cert` and `tls.key`.")]
    CertificateDemanded,
    #[error(
        "The vendor refused the client certificate ({0}). Check that `tls.cert` is in date, holds its whole chain, and is from an authority that the vendor trusts."
    )]
    CertificateRefused(String),
    #[error("The vendor's name leads back to the gateway. {LOOP_REMEDY}")]
    Loop,
    #[error(
        "The vendor's name leads back to the gateway: what answered has the certificate of one of the gateway's own listeners. {LOOP_REMEDY} If it is another server with the same certificate, set `tls.ca_file` or `tls.pin_sha256`."
    )]
    OwnCertificate,
    #[error("The TLS handshake failed: {0}.")]
    Handshake(&'static str),
    #[error(
        "The TLS handshake failed ({0}). Check the scheme and port in `url`; the vendor must speak TLS 1.2 or 1.3 with an ECDHE and AEAD cipher."
    )]
    Tls(String),
    #[error("The vendor closed the connection during the TLS handshake. {remedy}.")]
    Interrupted { remedy: &'static str },
    #[error("The proxy {address} {what}.")]
    Proxy { address: String, what: String },
    #[error("The vendor did not answer in full within {}. Raise `timeout` if it needs longer.", Span(*.0))]
    Timeout(Duration),
    /// `stale` says that a pooled connection died before any reply, as happens when the vendor closes it as idle.
    #[error("The vendor {what}.")]
    Broken { what: &'static str, stale: bool },
    #[error("{0}")]
    NoRoom(Problem),
}

impl Failure {
    /// `after_write` tells the caller that its write may have been carried out.
    pub fn problem(&self, after_write: bool) -> Problem {
        let code = match self {
            Failure::NoRoom(problem) => return problem.clone(),
            Failure::Timeout(_) => Code::UpstreamTimeout,
            Failure::Loop | Failure::OwnCertificate => Code::LoopDetected,
            _ => Code::UpstreamUnreachable,
        };
        let is_unsent = self.refuses_our_certificate() || code == Code::LoopDetected;
        if after_write && !is_unsent {
            return code.because(format!(
                "{self} The write was sent, so it may have been carried out; check before sending it again."
            ));
        }
        code.because(self.to_string())
    }

    /// Whether the vendor refused the client certificate, in which case it has read nothing of the call.
    pub fn refuses_our_certificate(&self) -> bool {
        matches!(
            self,
            Failure::CertificateDemanded | Failure::CertificateRefused(_)
        )
    }

    pub(super) const fn broken(what: &'static str) -> Failure {
        Failure::Broken { what, stale: false }
    }
}

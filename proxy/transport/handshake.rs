//! The TLS handshake with one server, and what it means when that fails.

use super::identity::read_identity;
use super::socket::Socket;
use super::trust::{self, PROVIDER};
use super::{Failure, Origin};
use crate::config::{self, Fault, Faults, Files};
use rustls::client::ResolvesClientCert;
use rustls::pki_types::ServerName;
use rustls::sign::CertifiedKey;
use rustls::{AlertDescription as Alert, ClientConfig, Error, SignatureScheme};
use std::cell::Cell;
use std::io;
use std::sync::Arc;
use tokio_rustls::TlsConnector;

const NO_CIPHER: Failure = Failure::Handshake(
    "the vendor and the gateway share no cipher. Enable an ECDHE cipher with AES-GCM or ChaCha20 at the vendor",
);
const NO_VERSION: Failure =
    Failure::Handshake("the vendor offers neither TLS 1.2 nor 1.3. Enable one of them there");
const NOT_TLS: Failure =
    Failure::Handshake("what answered does not speak TLS. Check the scheme and port in `url`");
const UNKNOWN_NAME: Failure =
    Failure::Handshake("the server does not serve this host name. Check the host in `url`");
const BAD_SIGNATURE: Failure = Failure::Handshake(
    "the server did not prove that it has its certificate's key. Check the certificate and key at the vendor, and what stands between",
);

tokio::task_local! {
    /// Whether the server has asked for a certificate in this handshake. In TLS 1.2 nothing else
    /// tells its refusal of ours from a lack of shared ciphers.
    static WAS_ASKED: Cell<bool>;
}

#[derive(Debug)]
struct ClientCertificate(Option<Arc<CertifiedKey>>);

impl ResolvesClientCert for ClientCertificate {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        let _ = WAS_ASKED.try_with(|asked| asked.set(true));
        self.0.clone()
    }

    fn has_certs(&self) -> bool {
        self.0.is_some()
    }
}

pub struct Handshake {
    connector: TlsConnector,
    name: ServerName<'static>,
    /// The fingerprint of our own certificate.
    pub client_fingerprint: Option<String>,
}

/// What a handshake showed of the server.
pub struct Secured {
    pub fingerprint: String,
    pub asked_for_certificate: bool,
}

impl Handshake {
    /// `None` for plain HTTP, whose `tls` is checked all the same.
    pub fn new(
        origin: &Origin,
        tls: &config::Tls,
        own_certificates: &[String],
        files: &mut Files,
    ) -> Result<Option<Handshake>, Faults> {
        let mut faults = Faults::default();
        let verifier = faults.record_under(&["tls"], trust::verifier(tls, own_certificates, files));
        let identity = faults.record(client_identity(origin, tls, files)).flatten();
        let verifier = faults.or_value(verifier)?;
        let name = ServerName::try_from(origin.host.clone())
            .map_err(|_| Fault::at("url", "this is not a valid host name"))?;
        let client_fingerprint = identity
            .as_ref()
            .and_then(|identity| identity.cert.first())
            .map(|leaf| trust::fingerprint(leaf));
        let config = ClientConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| Fault::at("tls", error))?
            .dangerous()
            .with_custom_certificate_verifier(verifier)
            .with_client_cert_resolver(Arc::new(ClientCertificate(identity)));
        if !origin.tls {
            return Ok(None);
        }
        Ok(Some(Handshake {
            connector: Arc::new(config).into(),
            name,
            client_fingerprint,
        }))
    }

    pub async fn run(&self, socket: Socket) -> Result<(Socket, Secured), Failure> {
        let connecting = async {
            let stream = self.connector.connect(self.name.clone(), socket).await;
            (stream, WAS_ASKED.with(Cell::get))
        };
        let (stream, asked_for_certificate) = WAS_ASKED.scope(Cell::new(false), connecting).await;
        let stream = stream.map_err(|error| self.explain(&error, asked_for_certificate))?;
        let (_, session) = stream.get_ref();
        let fingerprint = match session.peer_certificates() {
            Some([leaf, ..]) => trust::fingerprint(leaf),
            _ => String::new(),
        };
        let secured = Secured {
            fingerprint,
            asked_for_certificate,
        };
        Ok((Socket::Right(Box::new(stream)), secured))
    }

    /// Turns a failed handshake into its cause and remedy. `was_asked` is whether the server asked for a certificate.
    fn explain(&self, error: &io::Error, was_asked: bool) -> Failure {
        let Some(cause) = tls_error(error) else {
            let remedy = if !was_asked {
                "If it keeps happening, check the port in `url`, any firewall between, and that the vendor has TLS 1.2 or 1.3 with an ECDHE cipher"
            } else if self.client_fingerprint.is_some() {
                "It had asked for a client certificate, so check that it accepts `tls.cert`"
            } else {
                "It had asked for a client certificate, so set `tls.cert` and `tls.key`"
            };
            return Failure::Interrupted { remedy };
        };
        // Our own verifier has refused the certificate.
        if let Error::Other(other) = cause
            && let Some(refusal) = other.0.downcast_ref::<Failure>()
        {
            return refusal.clone();
        }
        match cause {
            Error::AlertReceived(alert) if was_asked => self.refused_certificate(*alert),
            Error::AlertReceived(Alert::HandshakeFailure | Alert::InsufficientSecurity) => {
                NO_CIPHER
            }
            Error::AlertReceived(Alert::ProtocolVersion)
            | Error::PeerIncompatible(rustls::PeerIncompatible::ServerDoesNotSupportTls12Or13) => {
                NO_VERSION
            }
            Error::AlertReceived(Alert::UnrecognisedName) => UNKNOWN_NAME,
            Error::InvalidMessage(_) => NOT_TLS,
            Error::InvalidCertificate(_) => BAD_SIGNATURE,
            other => Failure::Tls(other.to_string()),
        }
    }

    /// In TLS 1.3 the server's verdict on our certificate comes after the handshake, in place of a reply.
    pub fn late_refusal(&self, error: &io::Error) -> Option<Failure> {
        match tls_error(error)? {
            Error::AlertReceived(
                alert @ (Alert::CertificateRequired
                | Alert::BadCertificate
                | Alert::UnsupportedCertificate
                | Alert::CertificateRevoked
                | Alert::CertificateExpired
                | Alert::CertificateUnknown
                | Alert::UnknownCA
                | Alert::AccessDenied
                | Alert::DecryptError
                | Alert::HandshakeFailure),
            ) => Some(self.refused_certificate(*alert)),
            _ => None,
        }
    }

    fn refused_certificate(&self, alert: Alert) -> Failure {
        if self.client_fingerprint.is_some() {
            Failure::CertificateRefused(format!("{alert:?}"))
        } else {
            Failure::CertificateDemanded
        }
    }
}

/// The client certificate that `tls` names, if it names one.
fn client_identity(
    origin: &Origin,
    tls: &config::Tls,
    files: &mut Files,
) -> Result<Option<Arc<CertifiedKey>>, Fault> {
    if tls.cert.is_none() && tls.key.is_none() {
        return Ok(None);
    }
    let (Some(cert), Some(key)) = (&tls.cert, &tls.key) else {
        return Err(Fault::at(
            "tls",
            "give both `cert` and `key`, which may be one file",
        ));
    };
    if !origin.tls {
        return Err(Fault::at(
            "tls.cert",
            "a client certificate needs an https:// URL",
        ));
    }
    let identity = read_identity(cert, key, files).map_err(|error| Fault::at("tls.cert", error))?;
    Ok(Some(identity))
}

fn tls_error(error: &io::Error) -> Option<&Error> {
    error.get_ref()?.downcast_ref()
}

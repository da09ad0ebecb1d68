//! A tunnel through a company's HTTP proxy (RFC 9110 section 9.3.6).
//!
//! Every connection is a `CONNECT`, also to an `http://` vendor. TLS runs inside the tunnel, so
//! certificates and pins are checked end to end.

use super::framing::ReplyHead;
use super::socket::Socket;
use super::{Failure, Origin};
use crate::message::fields;
use http::StatusCode;
use percent_encoding::percent_decode_str;
use secrecy::{ExposeSecret, SecretString};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use url::{Position, Url};

const MAX_HEAD: usize = 16 << 10;

pub struct Proxy {
    pub origin: Origin,
    /// A whole header line, or nothing.
    credentials: SecretString,
}

impl Proxy {
    /// The error never quotes `text`, which may hold a password.
    pub fn parse(text: &str) -> Result<Proxy, &'static str> {
        let shape = "expected http://HOST:PORT or https://USER:PASSWORD@HOST:PORT, with any of `/?#@` in the password percent-encoded";
        // Without a scheme it is `http://`, as curl reads `HTTPS_PROXY`.
        let scheme = if text.contains("://") { "" } else { "http://" };
        let url = Url::parse(&format!("{scheme}{}", text.trim())).map_err(|_| shape)?;
        // With a `/` in the password, the user would pass for the host and be shown.
        if &url[Position::BeforePath..] != "/" {
            return Err(shape);
        }
        let bare = format!(
            "{}://{}",
            url.scheme(),
            &url[Position::BeforeHost..Position::AfterPort]
        );
        let (origin, _) = Origin::parse(&bare, true).map_err(|_| shape)?;
        let [user, password] = [url.username(), url.password().unwrap_or_default()]
            .map(|part| percent_decode_str(part).decode_utf8_lossy());
        let credentials = if user.is_empty() && password.is_empty() {
            String::new()
        } else {
            format!(
                "Proxy-Authorization: {}\r\n",
                fields::basic(&user, &password)
            )
        };
        Ok(Proxy {
            origin,
            credentials: credentials.into(),
        })
    }

    pub fn failure(&self, what: impl Into<String>) -> Failure {
        Failure::Proxy {
            address: self.origin.address(),
            what: what.into(),
        }
    }

    /// Turns a connection to the proxy into one to `vendor`. The proxy resolves the name.
    pub async fn tunnel(&self, socket: &mut Socket, vendor: &Origin) -> Result<(), Failure> {
        let target = vendor.address();
        let credentials = self.credentials.expose_secret();
        let request = format!(
            "CONNECT {target} HTTP/1.1\r\nHost: {target}\r\nUser-Agent: sluicegate\r\n{credentials}\r\n"
        );
        let closed = |_| {
            self.failure(format!("closed the connection when asked for a tunnel to {target}. Check the scheme and port in `proxy`"))
        };
        socket.write_all(request.as_bytes()).await.map_err(closed)?;
        socket.flush().await.map_err(closed)?;
        // A byte at a time, since whatever follows the head is the vendor's.
        let mut read = Vec::new();
        let mut start = 0;
        while read.len() < MAX_HEAD {
            read.push(socket.read_u8().await.map_err(closed)?);
            if !read.ends_with(b"\n") {
                continue;
            }
            match ReplyHead::take(&mut &read[start..], true) {
                Ok(None) => {}
                Ok(Some(head)) if head.status.is_informational() => start = read.len(),
                Ok(Some(head)) if head.status.is_success() => return Ok(()),
                Ok(Some(head)) => return Err(self.refusal(head.status, &target)),
                Err(_) => break,
            }
        }
        Err(self.failure("does not answer as an HTTP proxy. Check the scheme and port in `proxy`"))
    }

    /// Only the status is quoted: a proxy's error page may repeat the request, credentials and all.
    fn refusal(&self, status: StatusCode, target: &str) -> Failure {
        let code = status.as_u16();
        self.failure(match code {
            401 | 407 if self.credentials.expose_secret().is_empty() => {
                format!("wants a login ({code}). Write `proxy` as http://USER:PASSWORD@HOST:PORT")
            }
            401 | 407 => format!("refused the user and password in `proxy` ({code}). Check them, and that it takes Basic authentication"),
            500.. => format!("could not open a tunnel to {target} ({code}). Check `url`, and that the proxy can reach the vendor"),
            _ => format!("refused a tunnel to {target} ({code}). Have CONNECT allowed to that host and port"),
        })
    }
}

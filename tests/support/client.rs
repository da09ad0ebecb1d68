//! A caller: one connection a request, through an HTTP library that the gateway does not use.

use super::{PATIENCE, Value, pki};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

type Error = Box<dyn std::error::Error + Send + Sync>;

/// Awaiting it sends it.
#[derive(Clone)]
pub struct Ask {
    address: String,
    request: Request<Bytes>,
    http2: bool,
    authority: Option<String>,
}

#[derive(Debug)]
pub struct Got {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// The body did not come to its proper end.
    pub aborted: bool,
}

impl Ask {
    pub fn new(method: &str, address: &str, target: &str) -> Ask {
        let request = Request::builder()
            .method(method)
            .uri(target)
            .header("host", address)
            .body(Bytes::new())
            .unwrap();
        Ask::of(address, request)
    }

    pub fn of(address: &str, request: Request<Bytes>) -> Ask {
        Ask {
            address: address.to_owned(),
            request,
            http2: false,
            authority: None,
        }
    }

    pub fn header(mut self, name: &'static str, value: &str) -> Ask {
        self.request
            .headers_mut()
            .insert(name, value.parse().unwrap());
        self
    }

    pub fn key(self, key: &str) -> Ask {
        self.header("authorization", &format!("Bearer {key}"))
    }

    pub fn basic(self, user: &str, password: &str) -> Ask {
        use base64::prelude::*;
        self.header(
            "authorization",
            &format!(
                "Basic {}",
                BASE64_STANDARD.encode(format!("{user}:{password}"))
            ),
        )
    }

    pub fn body(mut self, kind: &str, body: impl Into<Bytes>) -> Ask {
        *self.request.body_mut() = body.into();
        self.header("content-type", kind)
    }

    pub fn json(self, body: Value) -> Ask {
        self.body("application/json", body.to_string())
    }

    pub fn http2(self) -> Ask {
        Ask {
            http2: true,
            ..self
        }
    }

    /// Over TLS, trusting only this authority (PEM).
    pub fn tls(self, authority: &str) -> Ask {
        Ask {
            authority: Some(authority.to_owned()),
            ..self
        }
    }

    /// Returns as soon as the response's head is there.
    pub async fn open(self) -> Result<Response<Incoming>, Error> {
        let tcp = TcpStream::connect(&self.address).await?;
        tcp.set_nodelay(true)?;
        match &self.authority {
            Some(authority) => {
                let stream = pki::connector(authority, self.http2)
                    .connect("127.0.0.1".try_into()?, tcp)
                    .await?;
                self.over(stream).await
            }
            None => self.over(tcp).await,
        }
    }

    async fn over(
        self,
        io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Result<Response<Incoming>, Error> {
        let mut request = self.request.map(Full::new);
        if self.http2 {
            request.headers_mut().remove("host");
            *request.uri_mut() = format!("http://{}{}", self.address, request.uri()).parse()?;
            let (mut sender, connection) =
                hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(io))
                    .await?;
            tokio::spawn(connection);
            return Ok(sender.send_request(request).await?);
        }
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(io)).await?;
        tokio::spawn(connection);
        Ok(sender.send_request(request).await?)
    }

    pub async fn try_send(self) -> Result<Got, Error> {
        let exchange = async {
            let (head, mut incoming) = self.open().await?.into_parts();
            let mut body = Vec::new();
            let mut aborted = false;
            while !aborted && let Some(frame) = incoming.frame().await {
                aborted = frame.is_err();
                body.extend_from_slice(
                    &frame
                        .ok()
                        .and_then(|frame| frame.into_data().ok())
                        .unwrap_or_default(),
                );
            }
            Ok(Got {
                status: head.status.as_u16(),
                headers: head.headers,
                body: body.into(),
                aborted,
            })
        };
        tokio::time::timeout(PATIENCE, exchange)
            .await
            .expect("the request hangs")
    }

    /// Sends it now, in the background. Aborting the task hangs up.
    pub fn spawn(self) -> tokio::task::JoinHandle<Got> {
        tokio::spawn(self.into_future())
    }
}

impl IntoFuture for Ask {
    type Output = Got;
    type IntoFuture = BoxFuture<'static, Got>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.try_send().await.unwrap() })
    }
}

impl Got {
    /// All its lines, joined. Empty if there is none.
    pub fn header(&self, name: &str) -> String {
        self.headers
            .get_all(name)
            .iter()
            .map(|value| value.to_str().unwrap())
            .collect::<Vec<_>>()
            .join(", ")
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// A list's items, in any vendor's envelope.
    #[track_caller]
    pub fn items(&self) -> Vec<Value> {
        let body = self.is(200).json();
        [&body, &body["list"], &body["items"], &body["data"]]
            .iter()
            .find_map(|value| value.as_array())
            .cloned()
            .unwrap_or_default()
    }

    pub fn calls(&self) -> u32 {
        self.header("sluicegate-calls").parse().unwrap()
    }

    /// `Cache-Status` without the gateway's name, and without what explains a fetch: `stored` and its `detail`.
    pub fn cache(&self) -> String {
        let status = self.header("cache-status").replace("sluicegate; ", "");
        match status.split_once("; stored") {
            Some((start, _)) => start.split("; detail=").next().unwrap().to_owned(),
            None => status,
        }
    }

    #[track_caller]
    pub fn is(&self, status: u16) -> &Got {
        assert_eq!(
            self.status,
            status,
            "the status of {:.2000}",
            format!("{self:?}")
        );
        assert!(
            !self.aborted,
            "the body was cut short: {:.2000}",
            format!("{self:?}")
        );
        self
    }

    /// Checks that it is one of the gateway's own errors, and that its detail says `cause`.
    #[track_caller]
    pub fn is_problem(&self, status: u16, code: &str, cause: &str) -> &Got {
        let body = self.is(status).json();
        assert_eq!(body["code"], code, "{body}");
        assert_eq!(body["status"], status, "{body}");
        assert!(body["detail"].as_str().unwrap().contains(cause), "{body}");
        assert_eq!(self.header("content-type"), "application/problem+json");
        let proxy_status = self.header("proxy-status");
        assert!(
            proxy_status.starts_with("sluicegate; error="),
            "Proxy-Status is {proxy_status:?}"
        );
        if status == 429 {
            let wait = self.header("retry-after");
            assert!(wait.parse::<u32>().is_ok(), "Retry-After is {wait:?}");
        }
        self
    }
}

/// Writes bytes as they are, and returns all that comes back until the gateway closes.
pub async fn raw(address: &str, request: impl AsRef<[u8]>) -> String {
    let mut stream = TcpStream::connect(address).await.unwrap();
    let mut reply = Vec::new();
    stream.write_all(request.as_ref()).await.unwrap();
    let _ = tokio::time::timeout(PATIENCE, stream.read_to_end(&mut reply))
        .await
        .expect("the connection stays open");
    String::from_utf8_lossy(&reply).into_owned()
}

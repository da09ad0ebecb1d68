//! A vendor's reply as it arrives, with gzip undone a bounded step at a time.
//!
//! Vendors change the `ETag` of what they compress, and then refuse that tag in `If-Match`. So the gateway asks
//! for gzip only on a list's later pages, whose tags no caller sees, or where `headers.Accept-Encoding` says so.

use super::framing::{Framing, ReplyHead};
use super::{Connection, Failure};
use crate::message::fields;
use bytes::{Buf, Bytes};
use flate2::write::MultiGzDecoder;
use http::{HeaderMap, StatusCode, header};
use std::io::Write;
use std::time::Duration;

pub struct Incoming {
    pub status: StatusCode,
    /// End-to-end headers only.
    pub headers: HeaderMap,
    /// The head as the vendor wrote it.
    pub raw_head: Bytes,
    pub timeout: Duration,
    /// `None` once the vendor has sent everything.
    connection: Option<Connection>,
    framing: Framing,
    keep_alive: bool,
    gzip: Option<Box<Gzip>>,
    /// What the call holds in the budget, for as long as the vendor is sending.
    permit: Option<Box<dyn Send>>,
}

struct Gzip {
    decoder: MultiGzDecoder<Vec<u8>>,
    /// Compressed bytes that the decoder has not yet been given.
    pending: Bytes,
    /// Whether any byte has come. An empty body is no gzip stream, but it is whole.
    begun: bool,
}

/// Whether gzip is the body's one coding. A part of a gzip stream cannot be undone.
fn is_gzipped(status: StatusCode, headers: &HeaderMap) -> bool {
    let coding = fields::text(headers, header::CONTENT_ENCODING).unwrap_or_default();
    if !coding.eq_ignore_ascii_case("gzip") && !coding.eq_ignore_ascii_case("x-gzip") {
        return false;
    }
    let lines = headers.get_all(header::CONTENT_ENCODING).iter().count();
    lines == 1 && status != StatusCode::PARTIAL_CONTENT
}

fn corrupt(_: std::io::Error) -> Failure {
    Failure::broken("sent gzip that is corrupt or cut short")
}

impl Gzip {
    fn new() -> Box<Gzip> {
        Box::new(Gzip {
            decoder: MultiGzDecoder::new(Vec::new()),
            pending: Bytes::new(),
            begun: false,
        })
    }

    /// Inflates the start of what is pending. One step gives at most the decoder's 32 KiB buffer, however
    /// well the input was packed. The result may be empty.
    async fn step(&mut self) -> Result<Bytes, Failure> {
        let used = self.decoder.write(&self.pending).map_err(corrupt)?;
        if used == 0 {
            return Err(corrupt(std::io::ErrorKind::WriteZero.into()));
        }
        self.pending.advance(used);
        if self.pending.is_empty() {
            self.decoder.flush().map_err(corrupt)?;
        } else {
            // A megabyte that has arrived may inflate for a long time without waiting on the socket.
            tokio::task::yield_now().await;
        }
        Ok(std::mem::take(self.decoder.get_mut()).into())
    }

    /// The rest of the plain body, at the end of the compressed one. This is where a cut shows.
    fn finish(self) -> Result<Option<Bytes>, Failure> {
        if !self.begun {
            return Ok(None);
        }
        let rest = self.decoder.finish().map_err(corrupt)?;
        Ok(Some(rest.into()))
    }
}

impl Incoming {
    pub(super) fn new(connection: Connection, head: ReplyHead, timeout: Duration) -> Incoming {
        let ReplyHead {
            status,
            mut headers,
            raw: raw_head,
            body: framing,
            keep_alive,
        } = head;
        let mut gzip = None;
        if is_gzipped(status, &headers) {
            headers.remove(header::CONTENT_ENCODING);
            headers.remove(header::CONTENT_LENGTH);
            // These are about the packed bytes, which no caller sees.
            for name in fields::DIGESTS.into_iter().chain(["accept-ranges"]) {
                headers.remove(name);
            }
            if framing != Framing::Done {
                gzip = Some(Gzip::new());
            }
        }
        Incoming {
            status,
            headers,
            raw_head,
            timeout,
            connection: Some(connection),
            framing,
            keep_alive,
            gzip,
            permit: None,
        }
    }

    /// Holds `permit` until the vendor has sent everything.
    pub fn hold(&mut self, permit: impl Send + 'static) {
        self.permit = Some(Box::new(permit));
    }

    /// Whether the vendor has no more of the body to send.
    pub fn is_empty(&self) -> bool {
        self.framing == Framing::Done
    }

    /// Whether [`Incoming::chunk`] has given out the whole body.
    pub fn is_done(&self) -> bool {
        self.connection.is_none() && self.gzip.is_none()
    }

    /// The next piece of the body, or `None` at its end.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            let Some(gzip) = &mut self.gzip else {
                return self.raw_chunk().await;
            };
            if !gzip.pending.is_empty() {
                let plain = gzip.step().await?;
                if plain.is_empty() {
                    continue;
                }
                return Ok(Some(plain));
            }
            let Some(packed) = self.raw_chunk().await? else {
                return self.gzip.take().map_or(Ok(None), |gzip| gzip.finish());
            };
            if let Some(gzip) = &mut self.gzip {
                gzip.pending = packed;
                gzip.begun = true;
            }
        }
    }

    /// The next piece as the vendor sent it. After the last, the connection goes back to the pool or is closed.
    async fn raw_chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        let Some(connection) = &mut self.connection else {
            return Ok(None);
        };
        let chunk = connection
            .read_body(&mut self.framing, self.timeout)
            .await?;
        if self.framing == Framing::Done {
            if let Some(connection) = self.connection.take()
                && self.keep_alive
            {
                connection.release();
            }
            self.permit = None;
        }
        if chunk.is_empty() {
            return Ok(None);
        }
        Ok(Some(chunk))
    }
}

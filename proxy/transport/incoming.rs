//! A vendor's reply as it arrives, with gzip undone a bounded step at a time.

use super::framing::{Framing, Head};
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
    connection: Option<Connection>,
    framing: Framing,
    keep_alive: bool,
    gzip: Option<Box<Gzip>>,
    held: Option<Box<dyn Send>>,
}

struct Gzip {
    decoder: MultiGzDecoder<Vec<u8>>,
    pending: Bytes,
    /// An empty body is no gzip stream, but it is whole.
    begun: bool,
}

impl Incoming {
    pub(super) fn new(connection: Connection, head: Head, timeout: Duration) -> Incoming {
        let Head {
            status,
            mut headers,
            raw: raw_head,
            body: framing,
            keep_alive,
        } = head;
        let coding = fields::text(&headers, header::CONTENT_ENCODING).unwrap_or_default();
        let zipped = ["gzip", "x-gzip"]
            .iter()
            .any(|name| name.eq_ignore_ascii_case(coding))
            && headers.get_all(header::CONTENT_ENCODING).iter().count() == 1
            && status != StatusCode::PARTIAL_CONTENT;
        if zipped {
            headers.remove(header::CONTENT_ENCODING);
            headers.remove(header::CONTENT_LENGTH);
            // These are about the packed bytes, which no caller sees.
            for name in fields::DIGESTS.into_iter().chain(["accept-ranges"]) {
                headers.remove(name);
            }
        }
        let gzip = (zipped && framing != Framing::Done).then(|| {
            Box::new(Gzip {
                decoder: MultiGzDecoder::new(Vec::new()),
                pending: Bytes::new(),
                begun: false,
            })
        });
        Incoming {
            status,
            headers,
            raw_head,
            timeout,
            connection: Some(connection),
            framing,
            keep_alive,
            gzip,
            held: None,
        }
    }

    /// Keeps `permit` until the vendor has sent everything.
    pub fn hold(&mut self, permit: impl Send + 'static) {
        self.held = Some(Box::new(permit));
    }

    pub fn is_empty(&self) -> bool {
        self.framing == Framing::Done
    }

    pub fn is_done(&self) -> bool {
        self.connection.is_none() && self.gzip.is_none()
    }

    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        let corrupt = |_| Failure::broken("sent gzip that is corrupt or cut short");
        loop {
            let Some(gzip) = &mut self.gzip else {
                return self.raw_chunk().await;
            };
            if gzip.pending.is_empty() {
                let next = self.raw_chunk().await?;
                let Some(mut gzip) = self.gzip.take().filter(|gzip| gzip.begun || next.is_some())
                else {
                    return Ok(None);
                };
                let Some(next) = next else {
                    return gzip
                        .decoder
                        .finish()
                        .map(|rest| Some(rest.into()))
                        .map_err(corrupt);
                };
                gzip.pending = next;
                gzip.begun = true;
                self.gzip = Some(gzip);
                continue;
            }
            // One `write` inflates at most the decoder's 32 KiB buffer, however well the input was packed.
            match gzip.decoder.write(&gzip.pending).map_err(corrupt)? {
                0 => return Err(corrupt(std::io::ErrorKind::WriteZero.into())),
                used => gzip.pending.advance(used),
            }
            if gzip.pending.is_empty() {
                gzip.decoder.flush().map_err(corrupt)?;
            }
            // A megabyte that has arrived may inflate for a long time without waiting on the socket.
            if !gzip.pending.is_empty() {
                tokio::task::yield_now().await;
            }
            if !gzip.decoder.get_ref().is_empty() {
                return Ok(Some(std::mem::take(gzip.decoder.get_mut()).into()));
            }
        }
    }

    async fn raw_chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        let Some(connection) = &mut self.connection else {
            return Ok(None);
        };
        let chunk = connection
            .read_body(&mut self.framing, self.timeout)
            .await?;
        if self.framing == Framing::Done {
            if let Some(connection) = self.connection.take().filter(|_| self.keep_alive) {
                connection.release();
            }
            self.held = None;
        }
        Ok(Some(chunk).filter(|chunk| !chunk.is_empty()))
    }
}

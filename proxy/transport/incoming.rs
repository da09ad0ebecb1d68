//! A vendor's reply as it arrives, with gzip undone a bounded step at a time.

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
    pub timeout: Duration,
    connection: Option<Connection>,
    reusable: bool,
    gzip: Option<Box<Gzip>>,
    held: Option<Box<dyn Send>>,
}

struct Gzip {
    decoder: MultiGzDecoder<Vec<u8>>,
    pending: Bytes,
}

impl Incoming {
    pub(super) fn new(mut connection: Connection, reusable: bool, timeout: Duration) -> Incoming {
        let session = &mut connection.session;
        let status = session.get_status().unwrap_or(StatusCode::BAD_GATEWAY);
        let head = session.resp_header();
        let mut headers = head.map(|head| fields::passing(&head.headers, fields::stays_outside)).unwrap_or_default();
        let coding = fields::text(&headers, header::CONTENT_ENCODING).unwrap_or_default();
        let zipped = ["gzip", "x-gzip"].iter().any(|name| name.eq_ignore_ascii_case(coding))
            && status != StatusCode::PARTIAL_CONTENT;
        if zipped {
            headers.remove(header::CONTENT_ENCODING);
            headers.remove(header::CONTENT_LENGTH);
        }
        let gzip = (zipped && !session.is_body_done())
            .then(|| Box::new(Gzip { decoder: MultiGzDecoder::new(Vec::new()), pending: Bytes::new() }));
        Incoming { status, headers, timeout, connection: Some(connection), reusable, gzip, held: None }
    }

    /// Keeps `permit` until the vendor has sent everything.
    pub fn hold(&mut self, permit: impl Send + 'static) {
        self.held = Some(Box::new(permit));
    }

    pub fn is_empty(&mut self) -> bool {
        self.connection.as_mut().is_none_or(|connection| connection.session.is_body_done())
    }

    pub fn is_done(&self) -> bool {
        self.connection.is_none() && self.gzip.is_none()
    }

    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        let corrupt = |_| Failure::Broken { what: "sent gzip that is corrupt or cut short", stale: false };
        loop {
            let Some(gzip) = &mut self.gzip else { return self.raw_chunk().await };
            if gzip.pending.is_empty() {
                let next = self.raw_chunk().await?;
                let Some(mut gzip) = self.gzip.take() else { return Ok(None) };
                let Some(next) = next else {
                    return gzip.decoder.finish().map(|rest| Some(rest.into())).map_err(corrupt);
                };
                gzip.pending = next;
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
            if !gzip.decoder.get_ref().is_empty() {
                return Ok(Some(std::mem::take(gzip.decoder.get_mut()).into()));
            }
        }
    }

    async fn raw_chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        let Some(Connection { session, .. }) = &mut self.connection else { return Ok(None) };
        let read = crate::clock::within(self.timeout, std::pin::pin!(session.read_body_bytes())).await;
        let chunk = read.ok_or(Failure::Timeout(self.timeout))?.map_err(|e| Failure::of(&e, self.timeout, false))?;
        if chunk.is_none() || session.is_body_done() {
            session.respect_keepalive();
            let reusable = self.reusable && session.will_keepalive();
            if let Some(connection) = self.connection.take().filter(|_| reusable) {
                connection.release();
            }
            self.held = None;
        }
        Ok(chunk)
    }
}

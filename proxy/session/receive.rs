//! Turns an arriving reply into one that is held whole, or one that streams.

use super::Session;
use super::mask::Mask;
use crate::message::{Body, Reply, fields};
use crate::transport::{Failure, Incoming};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::header;
use std::sync::Arc;

/// Errors, and replies that say they are this small, are always read whole.
const SMALL: usize = 64 << 10;

impl Session {
    /// Reads up to `limit` bytes ahead, and streams if there are more. When memory is short, a
    /// reply that `must_arrive` streams too; any other fails.
    pub(super) async fn receive(
        &self,
        mut incoming: Incoming,
        limit: usize,
        mask: Option<Arc<Mask>>,
        must_arrive: bool,
    ) -> Result<Reply, Failure> {
        let status = incoming.status;
        let timeout = incoming.timeout;
        let mut headers = std::mem::take(&mut incoming.headers);
        if let Some(mask) = &mask {
            headers.remove(&self.plan.header);
            mask.headers(status, &mut headers);
        }
        let declared = fields::number(&headers, header::CONTENT_LENGTH);
        let limit = if declared.is_some() || status.as_u16() >= 400 {
            limit.max(SMALL)
        } else {
            limit
        };
        let mut ahead = Vec::new();
        if incoming.is_empty()
            || (limit > 0 && declared.is_none_or(|length| length <= limit as u64))
        {
            let mut chunk = incoming.chunk().await?.unwrap_or_default();
            if !incoming.is_done() {
                // One timeout for it all, or a trickle could hold memory and joined callers without end.
                let gathering = self.gather(&mut incoming, chunk, limit, must_arrive);
                (chunk, ahead) = Box::pin(tokio::time::timeout(timeout, gathering))
                    .await
                    .map_err(|_| Failure::Timeout(timeout))??;
            }
            if incoming.is_done() && ahead.is_empty() {
                let body = mask.map_or(chunk.clone(), |mask| mask.body(status, chunk));
                return Ok(Reply {
                    status,
                    headers,
                    body: Body::Full(body),
                });
            }
            ahead.insert(0, chunk);
        }
        let rest = stream::try_unfold(
            (incoming, ahead.into_iter(), Bytes::new()),
            move |(mut incoming, mut ahead, mut held)| {
                let mask = mask.clone();
                async move {
                    let next = match ahead.next() {
                        None => incoming
                            .chunk()
                            .await
                            .map_err(|failure| failure.problem(false))?,
                        read => read,
                    };
                    let chunk = match (next, mask) {
                        (Some(chunk), Some(mask)) => mask.chunk(status, &mut held, chunk),
                        (Some(chunk), None) => chunk,
                        (None, _) if held.is_empty() => return Ok(None),
                        (None, _) => std::mem::take(&mut held),
                    };
                    Ok(Some((chunk, (incoming, ahead, held))))
                }
            },
        );
        Ok(Reply {
            status,
            headers,
            body: Body::Stream(rest.boxed()),
        })
    }

    /// What fitted, and the chunk that did not.
    async fn gather(
        &self,
        incoming: &mut Incoming,
        first: Bytes,
        limit: usize,
        must_arrive: bool,
    ) -> Result<(Bytes, Vec<Bytes>), Failure> {
        let mut buffer = self.memory.buffer();
        let mut next = Some(first);
        while let Some(chunk) = next {
            match (buffer.len() + chunk.len() <= limit).then(|| buffer.push(&chunk)) {
                Some(Ok(())) => next = incoming.chunk().await?,
                Some(Err(problem)) if !must_arrive => return Err(Failure::NoRoom(problem)),
                _ => return Ok((buffer.freeze(), vec![chunk])),
            }
        }
        Ok((buffer.freeze(), Vec::new()))
    }
}

//! Turns an arriving reply into one that is held whole, or one that streams.

use super::mask::{Mask, is_compressed};
use super::speller::Speller;
use crate::message::{Body, Memory, Reply, coding, fields};
use crate::session::document;
use crate::session::plan::AuthPlan;
use crate::transport::{Failure, Incoming};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, StatusCode, header};
use std::sync::Arc;
use std::time::Duration;

/// Errors, and replies that say they are this small, are always read whole.
pub const SMALL: usize = 64 << 10;
const MAX_LOGIN_REPLY: usize = 1 << 20;
/// How long the body of a refusal is waited for. Its status line has said what matters.
const REFUSAL_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Receiver {
    pub plan: Arc<AuthPlan>,
    pub memory: Arc<Memory>,
    /// Only where a caller is `transparent`.
    pub speller: Option<Arc<Speller>>,
}

impl Receiver {
    /// Reads up to `limit` bytes ahead, and streams the body if it has more.
    ///
    /// When memory is short, a read fails. The reply to a write `must_arrive`, because the write
    /// cannot be repeated, and so it streams.
    pub async fn reply(
        &self,
        mut incoming: Incoming,
        limit: usize,
        mask: Option<Arc<Mask>>,
        must_arrive: bool,
    ) -> Result<Reply, Failure> {
        let status = incoming.status;
        let timeout = incoming.timeout;
        let mut headers = std::mem::take(&mut incoming.headers);
        if mask.is_some() {
            headers.remove(&self.plan.header);
        }
        let declared = fields::number(&headers, header::CONTENT_LENGTH);
        let limit = raised_limit(limit, status, &headers, declared, mask.is_some());
        let may_fit = limit > 0 && declared.is_none_or(|length| length <= limit as u64);
        let mut ahead = Vec::new();
        if incoming.is_empty() || may_fit {
            let mut chunk = incoming.chunk().await?.unwrap_or_default();
            if !incoming.is_done() {
                // One timeout for it all, or a trickle could hold memory and joined callers without end.
                let gathering = self.gather(&mut incoming, chunk, limit, must_arrive);
                (chunk, ahead) = Box::pin(tokio::time::timeout(timeout, gathering))
                    .await
                    .map_err(|_| Failure::Timeout(timeout))??;
            }
            if incoming.is_done() && ahead.is_empty() {
                let mut reply = Reply {
                    status,
                    headers,
                    body: Body::Full(chunk),
                };
                if let Some(mask) = &mask {
                    mask.reply(&mut reply).await;
                }
                return Ok(reply);
            }
            ahead.insert(0, chunk);
        }
        if let Some(mask) = &mask {
            mask.headers(status, &mut headers);
        }
        Ok(Reply {
            status,
            headers,
            body: masked_stream(incoming, ahead, mask),
        })
    }

    /// Reads a reply whose status has said what matters, such as a 401 or 429. It counts however
    /// its body ends, so a body that is not whole is left out.
    pub async fn refusal(&self, incoming: Incoming, mask: Option<&Arc<Mask>>) -> Reply {
        let patience = incoming.timeout.min(REFUSAL_PATIENCE);
        let (mut reply, _) = salvage(incoming, MAX_LOGIN_REPLY, patience).await;
        if let Some(mask) = mask {
            reply.headers.remove(&self.plan.header);
            mask.reply(&mut reply).await;
        }
        reply
    }

    /// Reads a login's reply. Fails only if the status promised a token, and neither the head nor
    /// the body brought the token whole.
    pub async fn login(&self, incoming: Incoming) -> Result<Reply, Failure> {
        if !incoming.status.is_success() {
            return Ok(self.refusal(incoming, None).await);
        }
        let token_header = self.plan.auth.login.token_header.as_ref();
        let has_token = token_header.is_some_and(|name| incoming.headers.contains_key(name));
        let patience = incoming.timeout;
        match salvage(incoming, MAX_LOGIN_REPLY, patience).await {
            (_, Some(failure)) if !has_token => Err(failure),
            (reply, _) => Ok(reply),
        }
    }

    /// Reads the body from its `first` chunk on, up to `limit` bytes. Returns the bytes that
    /// fitted, and the chunk that did not, if any.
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
            if buffer.len() + chunk.len() > limit {
                return Ok((buffer.freeze(), vec![chunk]));
            }
            match buffer.push(&chunk) {
                Ok(()) => next = incoming.chunk().await?,
                Err(_) if must_arrive => return Ok((buffer.freeze(), vec![chunk])),
                Err(problem) => return Err(Failure::NoRoom(problem)),
            }
        }
        Ok((buffer.freeze(), Vec::new()))
    }
}

/// How far to read ahead in a reply for which `limit` bytes were asked. `declared` is its
/// `Content-Length`.
fn raised_limit(
    limit: usize,
    status: StatusCode,
    headers: &HeaderMap,
    declared: Option<u64>,
    is_masked: bool,
) -> usize {
    if is_masked && is_compressed(status, headers) {
        // A credential shows only once the whole body is unpacked.
        limit.max(coding::MAX_DECODED)
    } else if declared.is_some() || status.as_u16() >= 400 {
        limit.max(SMALL)
    } else {
        limit
    }
}

/// A body of the chunks that were read `ahead`, and then of the rest of `incoming`.
fn masked_stream(incoming: Incoming, ahead: Vec<Bytes>, mask: Option<Arc<Mask>>) -> Body {
    let status = incoming.status;
    let chunks = stream::try_unfold(
        (incoming, ahead.into_iter(), Bytes::new()),
        move |(mut incoming, mut ahead, mut held)| {
            let mask = mask.clone();
            async move {
                let next = match ahead.next() {
                    Some(chunk) => Some(chunk),
                    None => incoming
                        .chunk()
                        .await
                        .map_err(|failure| failure.problem(false))?,
                };
                let chunk = match (next, mask) {
                    (Some(chunk), Some(mask)) => mask.chunk(status, &mut held, chunk),
                    (Some(chunk), None) => chunk,
                    (None, _) if held.is_empty() => return Ok(None),
                    (None, _) => Mask::end(status, std::mem::take(&mut held)),
                };
                Ok(Some((chunk, (incoming, ahead, held))))
            }
        },
    );
    Body::Stream(chunks.boxed())
}

/// Reads a small reply. If its body is not whole, returns the reply without a body, and the reason.
async fn salvage(
    mut incoming: Incoming,
    limit: usize,
    patience: Duration,
) -> (Reply, Option<Failure>) {
    let mut headers = std::mem::take(&mut incoming.headers);
    let mut body = Vec::new();
    let reading = async {
        while let Some(chunk) = incoming.chunk().await? {
            if body.len() + chunk.len() > limit {
                return Err(Failure::Broken {
                    what: "sent a reply of over 1 MiB",
                    stale: false,
                });
            }
            body.extend_from_slice(&chunk);
        }
        Ok(())
    };
    let outcome = tokio::time::timeout(patience, reading).await;
    let mut failure = outcome.unwrap_or(Err(Failure::Timeout(patience))).err();
    if failure.is_some() {
        headers.remove(header::CONTENT_LENGTH);
        // A JSON object shows by itself that it is whole, whatever became of the connection.
        if document::parse(&body).is_object() {
            failure = None;
        }
    }
    if failure.is_some() {
        headers.remove(header::CONTENT_ENCODING);
        body.clear();
    }
    let reply = Reply {
        status: incoming.status,
        headers,
        body: Body::Full(body.into()),
    };
    (reply, failure)
}

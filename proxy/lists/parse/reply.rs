//! A vendor's reply on its way to a walk: decoded, and then parsed. A large one is done on another thread.

use super::page::Page;
use super::recognize;
use crate::config::Lists;
use crate::lists::MAX_PAGE_BYTES;
use crate::message::{Reply, coding};
use crate::offload;
use crate::problem::Problem;
use bytes::Bytes;
use http::{HeaderMap, header};
use std::sync::Arc;

/// `body` is `None` if it was too large to hold.
#[derive(Clone)]
pub struct PageReply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Option<Bytes>,
}

/// Parses the later pages of one walk, in any order.
#[derive(Clone)]
pub struct PageParser {
    pub config: Arc<Lists>,
    pub first: Arc<Page>,
}

pub struct ParsedReply {
    pub reply: PageReply,
    /// `None` unless the status is 200. The error completes "the next page …".
    pub page: Option<Result<Page, String>>,
}

impl PageReply {
    /// The error completes "the page …".
    pub fn decoded(reply: &Reply) -> impl Future<Output = Result<PageReply, String>> + use<> {
        let status = reply.status.as_u16();
        let mut headers = reply.headers.clone();
        let body = reply.body.bytes().filter(|_| status == 200).cloned();
        // A few packed bytes may unpack to many megabytes.
        let most_bytes = if body.is_some() && headers.contains_key(header::CONTENT_ENCODING) {
            MAX_PAGE_BYTES
        } else {
            0
        };
        let decoding = offload::if_large(most_bytes, move || {
            let body = body
                .map(|body| coding::decode(&mut headers, body))
                .transpose()?;
            Ok(PageReply {
                status,
                headers,
                body,
            })
        });
        async { decoding.await.map_err(|_| "could not be decoded")? }
    }

    /// Runs `work`, which takes time in proportion to the body.
    pub async fn parse_with<R: Send + 'static>(
        &self,
        work: impl FnOnce(PageReply) -> R + Send + 'static,
    ) -> Result<R, Problem> {
        let reply = self.clone();
        let bytes = self.body.as_ref().map_or(0, Bytes::len);
        offload::if_large(bytes, move || work(reply)).await
    }
}

impl PageParser {
    pub fn parse(&self, reply: PageReply) -> ParsedReply {
        let page = (reply.status == 200).then(|| {
            recognize::later_page(
                &self.config,
                &self.first,
                &reply.headers,
                reply.body.as_ref(),
            )
        });
        ParsedReply { reply, page }
    }
}

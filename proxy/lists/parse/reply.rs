//! A vendor's reply on its way to a walk: decoded, and then parsed. A large reply goes to another thread.

use super::json;
use super::page::{Item, Page, text_of, value_at};
use super::recognize;
use crate::config::Lists;
use crate::lists::MAX_PAGE_BYTES;
use crate::message::{Memory, Reply, coding, fields};
use crate::offload;
use crate::problem::{Code, Problem};
use bytes::Bytes;
use http::{HeaderMap, header};
use std::sync::Arc;

/// What an item takes beside its text. It has an [`Item`] in its page and another in its batch. Its id in
/// the walk's table and its part in the merge together take as much as a third.
pub const BYTES_PER_ITEM: usize = 3 * size_of::<Item>();

/// A reply with its body unpacked. `body` is `None` if the status is not 200, or if it was too large to hold.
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

/// Vendors label JSON carelessly, so only a type that says otherwise rules it out.
pub fn may_be_json(headers: &HeaderMap) -> bool {
    let kind = fields::text(headers, header::CONTENT_TYPE)
        .unwrap_or("text/plain")
        .to_ascii_lowercase();
    fields::is_json(headers) || kind.starts_with("text/plain") || kind.starts_with("text/html")
}

impl PageReply {
    /// Unpacks the body and counts the page against `server.max_buffered`. The detail of a
    /// `list_incomplete` completes "the page …".
    pub fn decoded(
        reply: &Reply,
        config: &Arc<Lists>,
        memory: &Arc<Memory>,
    ) -> impl Future<Output = Result<PageReply, Problem>> + use<> {
        let body = if reply.status == 200 {
            reply.body.bytes().cloned()
        } else {
            None
        };
        let is_packed = reply.headers.contains_key(header::CONTENT_ENCODING);
        let most_bytes = match &body {
            // A few packed bytes may unpack to many megabytes.
            Some(_) if is_packed => MAX_PAGE_BYTES,
            Some(body) => body.len(),
            None => 0,
        };
        let mut page = PageReply {
            status: reply.status.as_u16(),
            headers: reply.headers.clone(),
            body,
        };
        let (config, memory) = (config.clone(), memory.clone());
        let decoding = offload::if_large(most_bytes, move || {
            if let Some(body) = page.body.take() {
                let body = coding::decode(&mut page.headers, body);
                let body = body.map_err(|cause| Code::ListIncomplete.because(cause))?;
                let uncounted = if is_packed { body.len() } else { 0 };
                page.body = Some(counted(body, uncounted, &config, &memory)?);
            }
            Ok(page)
        });
        async { decoding.await? }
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

/// Counts memory against `server.max_buffered` for as long as any part of `body` is held: `more` bytes,
/// and [`BYTES_PER_ITEM`] for each of its items. The items are counted before anything is allocated for them.
pub fn counted(
    body: Bytes,
    more: usize,
    config: &Lists,
    memory: &Arc<Memory>,
) -> Result<Bytes, Problem> {
    let text = text_of(&body).unwrap_or_default();
    let envelope = json::members(text).unwrap_or_default();
    let paths = config.items.as_slice().iter().chain(&config.unite);
    let arrays = paths.filter_map(|path| value_at(text, &envelope, path));
    let items: usize = arrays.map(json::count).sum();
    let bytes = more + items * BYTES_PER_ITEM;
    if bytes > memory.limit() {
        return Err(Code::ListTooLarge.because(format!(
            "A page of this list has {items} items, which take more memory than `server.max_buffered` allows. \
             Read it as it is with `Sluicegate-Flatten: off`."
        )));
    }
    Ok(memory.count(bytes)?.attach(body))
}

impl PageParser {
    pub fn parse(&self, reply: PageReply) -> ParsedReply {
        if reply.status != 200 {
            return ParsedReply { reply, page: None };
        }
        let body = reply.body.as_ref();
        let page = Some(recognize::later_page(
            &self.config,
            &self.first,
            &reply.headers,
            body,
        ));
        ParsedReply { reply, page }
    }
}

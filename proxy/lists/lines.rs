//! A list as NDJSON: one item a line, read only as fast as the caller takes it.

use super::merge::without_paging;
use super::page::{Item, Page};
use super::walk::Walk;
use crate::config::Lists;
use crate::message::{Body, Reply};
use crate::problem::Code;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, StatusCode, header};

pub const NDJSON: &str = "application/x-ndjson";

/// A line break in JSON can only be white space, so it is safe to drop.
fn lines(items: &[Item]) -> Bytes {
    let mut out = Vec::with_capacity(items.iter().map(|item| item.bytes.len() + 1).sum());
    for item in items {
        match memchr::memchr2(b'\n', b'\r', &item.bytes) {
            Some(_) => out.extend(
                item.bytes
                    .iter()
                    .filter(|byte| !matches!(byte, b'\n' | b'\r')),
            ),
            None => out.extend_from_slice(&item.bytes),
        }
        out.push(b'\n');
    }
    out.into()
}

fn reply(mut headers: HeaderMap, body: Body) -> Reply {
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(NDJSON));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.remove(header::ETAG);
    headers.remove(header::CONTENT_LENGTH);
    Reply {
        status: StatusCode::OK,
        headers,
        body,
    }
}

pub fn of_page(page: &Page) -> Reply {
    reply(page.headers.clone(), Body::Full(lines(&page.items)))
}

/// The headers go first, so a list that fails or shifts can say so only by aborting the response.
pub fn of_walk(config: &Lists, walk: Walk, first: &[Item], memo_key: Option<String>) -> Reply {
    let headers = without_paging(config, &walk.source.first.headers);
    let rest = stream::try_unfold((walk, memo_key), |(mut walk, memo_key)| async move {
        let problem = match walk.next().await {
            Ok(Some((_, items))) => return Ok(Some((lines(&items), (walk, memo_key)))),
            Ok(None) => {
                let complete = walk.walker.is_complete();
                walk.source.lists.count(&walk.walker);
                let shifted = Code::ListIncomplete
                    .because("The list changed under the walk, and may lack items.");
                return if complete { Ok(None) } else { Err(shifted) };
            }
            Err(problem) => problem,
        };
        walk.keep_pages(memo_key).await;
        Err(problem)
    });
    reply(
        headers,
        Body::Stream(stream::iter([Ok(lines(first))]).chain(rest).boxed()),
    )
}

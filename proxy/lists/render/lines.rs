//! A list as NDJSON: one item a line, read only as fast as the caller takes it.
//!
//! The items come from the cached or kept list if that is fresh, and then cost no call. Otherwise they are
//! sent as pages arrive, with no `Sluicegate-List`, since the verdict is not known yet. A stream that stays
//! within `lists.max_pages` and `lists.max_bytes` can be cached as the whole list.

use crate::cache::Entry;
use crate::config::Lists;
use crate::lists::parse::index::ItemIndex;
use crate::lists::parse::page::Item;
use crate::lists::parse::recognize::{self, Recognized};
use crate::lists::parse::reply::PageReply;
use crate::lists::slot::Ticket;
use crate::lists::walk::feed::Subscription;
use crate::message::{Body, Reply};
use crate::problem::Problem;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use std::sync::Arc;

pub const NDJSON: &str = "application/x-ndjson";

/// A line break in JSON can only be white space, so it is safe to drop.
fn lines<'a>(items: impl Iterator<Item = &'a [u8]>) -> Bytes {
    let mut out = Vec::new();
    for item in items {
        match memchr::memchr2(b'\n', b'\r', item) {
            Some(_) => out.extend(item.iter().filter(|byte| !matches!(byte, b'\n' | b'\r'))),
            None => out.extend_from_slice(item),
        }
        out.push(b'\n');
    }
    out.into()
}

fn lines_of(items: &[Item]) -> Bytes {
    lines(items.iter().map(|item| &item.bytes[..]))
}

/// `headers` are those of the list or page that the lines are made of.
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

/// A list that is at hand goes out in pieces, so that no copy of it is held.
pub fn of_whole(list: &Entry, index: Arc<ItemIndex>) -> Reply {
    const ITEMS_AT_ONCE: usize = 100;
    let mut headers = list.head.headers.clone();
    headers.remove(header::VARY);
    let body = list.body.clone();
    let starts = (0..index.count()).step_by(ITEMS_AT_ONCE);
    let chunks =
        starts.map(move |start| Ok(lines(index.items(&body, start..start + ITEMS_AT_ONCE))));
    reply(headers, Body::Stream(stream::iter(chunks).boxed()))
}

/// A list that is still being walked. The headers go first, so a list that fails or shifts can say
/// so only by aborting the response.
pub fn of_feed(subscription: Arc<Subscription>, ticket: Ticket) -> Reply {
    let headers = subscription.headers();
    let chunks = stream::try_unfold(
        (subscription, ticket),
        |(subscription, ticket)| async move {
            let batch = subscription.next(|| ticket.ask_for_more()).await?;
            Ok(batch.map(|batch| (lines_of(&batch.items), (subscription, ticket))))
        },
    );
    reply(headers, Body::Stream(chunks.boxed()))
}

/// One page from the vendor. `None` if the reply is no page.
pub async fn of_page(page: &PageReply, config: &Arc<Lists>) -> Result<Option<Reply>, Problem> {
    if page.status != 200 {
        return Ok(None);
    }
    let config = config.clone();
    let parsing = page
        .parse_with(move |page| recognize::first_page(&config, &page.headers, page.body.as_ref()));
    let Recognized::List(page) = parsing.await? else {
        return Ok(None);
    };
    if page.items_at.is_none() || page.has_own_id {
        return Ok(None);
    }
    Ok(Some(reply(page.headers, Body::Full(lines_of(&page.items)))))
}

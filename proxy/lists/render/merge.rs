//! Builds the whole list in the vendor's own envelope, as if it had been one page. No I/O.
//!
//! The envelope is the first page's, with its counts corrected, `next` set to `null` and `has_more` to
//! `false`. A list that proves to be one page retains its whole body and the vendor's `ETag`.

use super::envelope::{Envelope, PageFigures};
use super::unite;
use crate::config::Lists;
use crate::digest::sha256;
use crate::lists::parse::index::ItemIndex;
use crate::lists::parse::page::{Item, Page, text_of};
use crate::lists::parse::signs::SignKind;
use crate::lists::walk::collected::ItemBatch;
use crate::lists::walk::verdict::ListVerdict;
use crate::message::{Body, Memory, Reply, link, names, value};
use crate::problem::{Code, Problem};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use indexmap::IndexSet;
use std::sync::Arc;

/// How many different `Cache-Control` lines of its pages a whole list repeats.
const MAX_CACHE_CONTROLS: usize = 8;
/// Headers that describe one page's bytes.
pub const OF_THE_BODY: [&str; 8] = [
    "etag",
    "last-modified",
    "content-length",
    "content-md5",
    "content-digest",
    "repr-digest",
    "digest",
    "content-location",
];

/// The whole list. `batches` are all that a walk took, in order.
pub fn whole(
    config: &Lists,
    batches: &[ItemBatch],
    verdict: &ListVerdict,
    memory: &Arc<Memory>,
) -> Result<Reply, Problem> {
    let nothing = Page::default();
    let mut pages = batches.iter().map(|batch| &*batch.page);
    let first = pages.clone().next().unwrap_or(&nothing);
    let count = batches.iter().map(|batch| batch.items.len() as u64).sum();

    let mut headers = without_paging(config, first);
    let body = if is_whole_as_it_is(first, count, verdict) {
        // The vendor's validators still hold, and `If-Match` needs them.
        for name in OF_THE_BODY {
            if let Some(line) = first.headers.get(name) {
                headers.insert(name, line.clone());
            }
        }
        first.body.clone()
    } else {
        let model = pages.find(|page| page.items_at.is_some()).unwrap_or(first);
        merged_body(config, model, batches, count, memory)?
    };
    for (name, figure) in as_only_page(config, first, count).headers(config, &first.headers) {
        headers.insert(name, figure);
    }
    headers.entry(header::ETAG).or_insert_with(|| tag_of(&body));
    add_verdict(&mut headers, verdict, batches);
    Ok(Reply {
        status: StatusCode::OK,
        headers,
        body: Body::Full(body),
    })
}

/// Whether `first` holds all `count` items, and its body does not wrongly say that there are more.
fn is_whole_as_it_is(first: &Page, count: u64, verdict: &ListVerdict) -> bool {
    let has_sign_in_body = first.signs.of_more().is_some_and(|sign| !sign.in_header());
    let says_more = first.more.unwrap_or(has_sign_in_body);
    let misleads = says_more && matches!(verdict, ListVerdict::Complete(..));
    count == first.len() && !misleads
}

/// The figures that `page` would give if it held all `count` items.
fn as_only_page(config: &Lists, page: &Page, count: u64) -> PageFigures {
    let position = page.position.unwrap_or(config.first_position());
    PageFigures::of_whole(count, Some(position))
}

/// Says whether the list is whole, and how it may be cached.
fn add_verdict(headers: &mut HeaderMap, verdict: &ListVerdict, batches: &[ItemBatch]) {
    headers.remove(header::CACHE_CONTROL);
    match verdict {
        ListVerdict::Complete(..) => {
            headers.insert(names::LIST, HeaderValue::from_static("complete"));
            // What any page forbids is forbidden for the whole list.
            let lines: IndexSet<&HeaderValue> = batches
                .iter()
                .flat_map(|batch| batch.page.headers.get_all(header::CACHE_CONTROL))
                .collect();
            for line in lines.into_iter().take(MAX_CACHE_CONTROLS) {
                headers.append(header::CACHE_CONTROL, line.clone());
            }
        }
        ListVerdict::Shifted(doubt) => {
            headers.insert(names::LIST, HeaderValue::from_static("shifted"));
            headers.insert(names::LIST_REASON, value(doubt.to_string()));
            headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
    }
}

/// The `count` items of `batches` in the envelope of `model`.
fn merged_body(
    config: &Lists,
    model: &Page,
    batches: &[ItemBatch],
    count: u64,
    memory: &Arc<Memory>,
) -> Result<Bytes, Problem> {
    let front = batches.iter().rev().filter(|batch| batch.at_front);
    let rest = batches.iter().filter(|batch| !batch.at_front);
    let items = front.chain(rest).flat_map(|batch| &*batch.items);
    let united: Vec<(&String, String)> = config
        .unite
        .iter()
        .filter_map(|path| Some((path, unite::united(path, batches)?)))
        .collect();

    let mut envelope = envelope_with(model, items);
    for (path, json) in &united {
        envelope.put(path, json);
    }
    for path in &config.omit {
        envelope.omit(path);
    }
    envelope.set_figures(config, as_only_page(config, model, count));
    envelope.replace(&config.cursor_field, "null");
    envelope.replace(&config.more_field, false);
    // A client may go by a usual sign that the config does not name.
    for sign in model.signs.iter() {
        if sign.in_header() || sign.value.is_none() {
            continue;
        }
        match sign.kind {
            SignKind::Next => envelope.replace([&sign.name], "null"),
            SignKind::More => envelope.replace([&sign.name], false),
            _ => {}
        }
    }
    envelope.write(memory)
}

fn envelope_with<'a>(page: &'a Page, items: impl Iterator<Item = &'a Item>) -> Envelope<'a> {
    let body = text_of(&page.body).unwrap_or_default();
    let items_at = page.items_at.as_deref().unwrap_or_default();
    Envelope::with_items(body, items_at, items.map(|item| &item.bytes[..]))
}

/// The whole list that `headers` and `index` describe, with other `items` in place of its own.
/// It is bounded by `lists.max_bytes`, and does not count against `server.max_buffered`.
pub fn with_items<'a>(
    config: &Lists,
    headers: &mut HeaderMap,
    index: &ItemIndex,
    items_at: &str,
    items: impl Iterator<Item = &'a [u8]> + Clone,
) -> Result<Bytes, Problem> {
    let limit = config.max_bytes;
    let bytes: usize = items.clone().map(|item| item.len() + 1).sum();
    if bytes > limit.0 {
        return Err(Code::ListTooLarge.because(format!(
            "This list has grown past `lists.max_bytes`, which is {limit}."
        )));
    }
    let figures = PageFigures::of_whole(items.clone().count() as u64, None);
    figures.correct(config, headers);
    let mut envelope = Envelope::with_items(index.envelope(), items_at, items);
    envelope.set_figures(config, figures);
    envelope.write(&Memory::new(isize::MAX as usize))
}

/// `page` with other `items` in place of its own. It is still the same page of the same list.
pub fn page_with(
    config: &Lists,
    page: &Page,
    items: &[Item],
    memory: &Arc<Memory>,
) -> Result<Reply, Problem> {
    let mut envelope = envelope_with(page, items.iter());
    envelope.replace(&config.size_field, items.len());
    Ok(reply_with(page.headers.clone(), envelope.write(memory)?))
}

/// A reply with a `body` that the gateway has written, and `headers` that were made for another body.
pub(super) fn reply_with(mut headers: HeaderMap, body: Bytes) -> Reply {
    for name in OF_THE_BODY {
        headers.remove(name);
    }
    headers.insert(header::ETAG, tag_of(&body));
    Reply {
        status: StatusCode::OK,
        headers,
        body: Body::Full(body),
    }
}

fn tag_of(body: &[u8]) -> HeaderValue {
    value(format!("\"{}\"", hex::encode(&sha256(body)[..16])))
}

/// Whether a whole list has a field of `lists.unite`.
pub fn is_united(config: &Lists, body: &[u8]) -> bool {
    let is_there = |path: &String| unite::field_in(body, path).is_some();
    config.unite.iter().any(is_there)
}

/// The first page's headers, less those that are true only of that page.
pub fn without_paging(config: &Lists, first: &Page) -> HeaderMap {
    let mut headers = first.headers.clone();
    for (_, name) in config.headers() {
        headers.remove(name);
    }
    for sign in first.signs.iter() {
        if sign.in_header() && matches!(sign.kind, SignKind::Next | SignKind::More) {
            headers.remove(&sign.name);
        }
    }
    for name in OF_THE_BODY {
        headers.remove(name);
    }
    headers.remove(header::LINK);
    headers.remove(header::CONTENT_RANGE);
    for link in link::all(&first.headers).filter(|link| !link.is_paging()) {
        let line = format!("<{}>{}", link.target, link.parameters);
        headers.append(header::LINK, value(line));
    }
    headers
}

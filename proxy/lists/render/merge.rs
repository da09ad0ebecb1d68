//! Builds the whole list in the vendor's own envelope, as if it had been one page.

use super::envelope::{self as edit, Edit};
use crate::config::Lists;
use crate::digest::sha256;
use crate::lists::parse::index::ItemIndex;
use crate::lists::parse::json::{self, quoted};
use crate::lists::parse::page::{Item, Page, text_of};
use crate::lists::parse::signs::Kind;
use crate::lists::walk::collected::Batch;
use crate::lists::walk::verdict::Verdict;
use crate::message::{Body, Memory, Reply, link, names, value};
use crate::problem::{Code, Problem};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use indexmap::IndexMap;
use std::sync::Arc;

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

/// `batches` are all that a walk took, in order.
pub fn whole(
    config: &Lists,
    batches: &[Batch],
    verdict: &Verdict,
    memory: &Arc<Memory>,
) -> Result<Reply, Problem> {
    let nothing = Page::default();
    let mut pages = batches.iter().map(|batch| &*batch.page);
    let first = pages.clone().next().unwrap_or(&nothing);
    let count = batches.iter().map(|batch| batch.items.len() as u64).sum();
    let is_complete = matches!(verdict, Verdict::Complete(..));
    let says_more_in_body = first
        .more
        .unwrap_or(first.signs.of_more().is_some_and(|sign| !sign.in_header));
    let is_one_page = count == first.len() && !(is_complete && says_more_in_body);
    let mut headers = headers(config, first, count, is_one_page);
    let body = if is_one_page {
        first.body.clone()
    } else {
        let model = pages.find(|page| page.items_at.is_some()).unwrap_or(first);
        body(config, model, batches, count, memory)?
    };
    headers.entry(header::ETAG).or_insert_with(|| tag_of(&body));
    headers.remove(header::CACHE_CONTROL);
    match verdict {
        Verdict::Complete(..) => {
            headers.insert(names::LIST, HeaderValue::from_static("complete"));
            let said = batches
                .iter()
                .flat_map(|batch| batch.page.headers.get_all(header::CACHE_CONTROL));
            for line in said
                .collect::<indexmap::IndexSet<_>>()
                .into_iter()
                .take(MAX_CACHE_CONTROLS)
            {
                headers.append(header::CACHE_CONTROL, line.clone());
            }
        }
        Verdict::Shifted(doubt) => {
            headers.insert(names::LIST, HeaderValue::from_static("shifted"));
            headers.insert(names::LIST_REASON, value(doubt.to_string()));
            headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
    }
    Ok(Reply {
        status: StatusCode::OK,
        headers,
        body: Body::Full(body),
    })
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
    if items.clone().map(|item| item.len() + 1).sum::<usize>() > limit.0 {
        return Err(Code::ListTooLarge.because(format!(
            "This list has grown past `lists.max_bytes`, which is {limit}."
        )));
    }
    let count = items.clone().count();
    // Clients divide by the page size.
    for (name, number) in [
        (&config.total_header, count),
        (&config.size_header, count.max(1)),
    ] {
        if let Some(line) = name.as_ref().and_then(|name| headers.get_mut(name)) {
            *line = number.into();
        }
    }
    let mut edits = vec![(items_at, edit::array(items))];
    let counts = config.total_field.iter().chain(&config.size_field);
    edits.extend(counts.map(|path| (&**path, Edit::Replace(count.to_string()))));
    let mut body = Memory::new(isize::MAX as usize).buffer();
    edit::write(&mut body, index.envelope(), &edits)?;
    Ok(body.freeze())
}

/// `page` with other `items` in place of its own.
pub fn page_with(
    config: &Lists,
    page: &Page,
    items: &[Item],
    memory: &Arc<Memory>,
) -> Result<Reply, Problem> {
    let items_at = page.items_at.as_deref().unwrap_or_default();
    let mut edits = vec![(
        items_at,
        edit::array(items.iter().map(|item| &item.bytes[..])),
    )];
    edits.extend(
        (config.size_field.as_deref()).map(|path| (path, Edit::Replace(items.len().to_string()))),
    );
    let mut body = memory.buffer();
    edit::write(&mut body, text_of(&page.body).unwrap_or_default(), &edits)?;
    let mut headers = page.headers.clone();
    for name in OF_THE_BODY {
        headers.remove(name);
    }
    headers.insert(header::ETAG, tag_of(body.as_ref()));
    Ok(Reply {
        status: StatusCode::OK,
        headers,
        body: Body::Full(body.freeze()),
    })
}

pub fn tag_of(body: &[u8]) -> HeaderValue {
    value(format!("\"{}\"", hex::encode(&sha256(body)[..16])))
}

fn body(
    config: &Lists,
    model: &Page,
    batches: &[Batch],
    count: u64,
    memory: &Arc<Memory>,
) -> Result<Bytes, Problem> {
    let front = batches.iter().rev().filter(|batch| batch.at_front);
    let ordered = front.chain(batches.iter().filter(|batch| !batch.at_front));
    let items = ordered
        .flat_map(|batch| &*batch.items)
        .map(|item| &item.bytes[..]);
    let united: Vec<(&str, String)> = config
        .unite
        .iter()
        .filter_map(|path| Some((&**path, unite(path, batches)?)))
        .collect();
    let mut edits = vec![(
        model.items_at.as_deref().unwrap_or_default(),
        edit::array(items),
    )];
    edits.extend(
        united
            .iter()
            .map(|(path, text)| (*path, Edit::Put(vec![text.as_bytes()]))),
    );
    edits.extend(config.omit.iter().map(|path| (&**path, Edit::Omit)));
    edits.extend(as_only_page(config, model, count));
    let mut out = memory.buffer();
    edit::write(&mut out, text_of(&model.body).unwrap_or_default(), &edits)?;
    Ok(out.freeze())
}

/// What makes `page`'s paging fields true of a page that holds all `count` items.
pub fn as_only_page<'a>(
    config: &'a Lists,
    page: &'a Page,
    count: u64,
) -> Vec<(&'a str, Edit<'static>)> {
    let configured = config.fields().map(|(key, path)| match key {
        "total_field" | "size_field" => (path, count.to_string()),
        "position_field" => (
            path,
            page.position.unwrap_or(config.first_position()).to_string(),
        ),
        "more_field" => (path, "false".into()),
        _ => (path, "null".into()),
    });
    let in_body = page
        .signs
        .0
        .iter()
        .filter(|sign| !sign.in_header && sign.value.is_some());
    let usual = in_body.filter_map(|sign| match sign.kind {
        Kind::Next => Some((&*sign.name, "null".to_owned())),
        Kind::More => Some((&*sign.name, "false".to_owned())),
        _ => None,
    });
    configured
        .chain(usual)
        .map(|(path, text)| (path, Edit::Replace(text)))
        .collect()
}

/// Whether a whole list has a field of `lists.unite`.
pub fn is_united(config: &Lists, body: &[u8]) -> bool {
    let envelope = || text_of(body).and_then(json::members).unwrap_or_default();
    config
        .unite
        .iter()
        .any(|path| json::find(&envelope(), path).is_some())
}

/// A map's members or an array's elements from all pages, each once.
fn unite(path: &str, batches: &[Batch]) -> Option<String> {
    let mut parts: IndexMap<String, String> = IndexMap::new();
    let mut brackets = None;
    for batch in batches {
        let envelope = text_of(&batch.page.body)
            .and_then(json::members)
            .unwrap_or_default();
        let found = json::find(&envelope, path).unwrap_or_default();
        let (kind, more): (_, Vec<(String, String)>) = if let Some(members) = json::members(found) {
            (
                ('{', '}'),
                members
                    .iter()
                    .map(|(name, value)| (name.to_string(), format!("{}:{value}", quoted(name))))
                    .collect(),
            )
        } else if let Some(elements) = json::elements(found) {
            (
                ('[', ']'),
                elements
                    .iter()
                    .map(|element| (identity(element), (*element).to_owned()))
                    .collect(),
            )
        } else {
            continue;
        };
        if *brackets.get_or_insert(kind) == kind {
            for (key, part) in more {
                parts.entry(key).or_insert(part);
            }
        }
    }
    let (open, close) = brackets?;
    Some(format!(
        "{open}{}{close}",
        parts.into_values().collect::<Vec<_>>().join(",")
    ))
}

/// JSON:API names a resource by type and id. Anything else is the same only if its text is.
fn identity(element: &str) -> String {
    let named = json::members(element).and_then(|members| {
        Some(format!(
            "{} {}",
            json::find(&members, "type")?,
            json::find(&members, "id")?
        ))
    });
    named.unwrap_or_else(|| element.to_owned())
}

/// A body that is left as it was keeps the vendor's validators, which `If-Match` needs.
pub fn headers(config: &Lists, first: &Page, count: u64, keeps_body: bool) -> HeaderMap {
    let mut headers = without_paging(config, first);
    for name in OF_THE_BODY.into_iter().filter(|_| keeps_body) {
        if let Some(line) = first.headers.get(name) {
            headers.insert(name, line.clone());
        }
    }
    for (key, name) in config
        .headers()
        .filter(|(_, name)| first.headers.contains_key(*name))
    {
        let number = match key {
            "total_header" => count,
            // Clients divide by the page size.
            "size_header" => count.max(1),
            "position_header" => first.position.unwrap_or(config.first_position()),
            _ => continue,
        };
        if let Ok(name) = name.parse::<HeaderName>() {
            headers.insert(name, number.into());
        }
    }
    headers
}

/// The first page's headers, less those that are true only of that page.
pub fn without_paging(config: &Lists, first: &Page) -> HeaderMap {
    let mut headers = first.headers.clone();
    let usual = first
        .signs
        .0
        .iter()
        .filter(|sign| sign.in_header && matches!(sign.kind, Kind::Next | Kind::More));
    let paging = config
        .headers()
        .map(|(_, name)| name)
        .chain(usual.map(|sign| &*sign.name));
    for name in paging.chain(OF_THE_BODY).chain(["link", "content-range"]) {
        headers.remove(name);
    }
    for link in link::all(&first.headers).filter(|link| !link.is_paging()) {
        headers.append(
            header::LINK,
            value(format!("<{}>{}", link.target, link.parameters)),
        );
    }
    headers
}

//! Is it a list? Only when the items are where the config says, or the paging shows more. No I/O.

use super::json::{self, Members};
use super::page::{Page, Unreadable, envelope_of, text_of};
use super::signs::{self, Kind, Signs};
use crate::config::Lists;
use crate::message::{fields, link};
use bytes::Bytes;
use http::HeaderMap;

pub const TOO_LARGE: &str = "is larger than 16 MiB";

pub enum Recognized {
    List(Box<Page>),
    /// It is passed on as it is.
    Other,
    /// A part of a list that cannot be joined. The text completes "The first page …".
    Unusable(String),
}

/// For a 200. `body` is `None` if it was too large to hold, or of a type that is no JSON.
pub fn first_page(config: &Lists, headers: &HeaderMap, body: Option<&Bytes>) -> Recognized {
    let unusable = |cause: &str| Recognized::Unusable(cause.to_owned());
    // Where the paging is told in the body, a body that cannot be read may be hiding it.
    let pages_in_body = config.fields().next().is_some() || config.cursor_item_field.is_some();
    let Some(body) = body else {
        return if pages_in_body && fields::is_json(headers) {
            unusable(TOO_LARGE)
        } else if headers_show_more(config, headers) {
            unusable("is not JSON, or is larger than 16 MiB")
        } else {
            Recognized::Other
        };
    };
    match Page::read(config, headers, body, None) {
        Ok(page) => classify(config, page),
        Err(Unreadable::NotJson) if pages_in_body && names_the_items(config, body) => {
            unusable("is not JSON")
        }
        Err(unreadable) if headers_show_more(config, headers) => unusable(unreadable.cause()),
        Err(_) => Recognized::Other,
    }
}

fn headers_show_more(config: &Lists, headers: &HeaderMap) -> bool {
    let number = |name: &Option<String>| fields::number(headers, name.as_deref()?);
    let short = number(&config.total_header)
        .zip(number(&config.size_header))
        .is_some_and(|(total, size)| total > size);
    let has_cursor = config
        .cursor_header
        .as_ref()
        .is_some_and(|name| headers.contains_key(name));
    short || has_cursor || link::next(headers) != Ok(None)
}

fn names_the_items(config: &Lists, body: &[u8]) -> bool {
    let mut keys = config
        .items
        .as_slice()
        .iter()
        .filter_map(|place| place.rsplit('.').next());
    body.trim_ascii_start().starts_with(b"{")
        && keys.any(|key| memchr::memmem::find(body, format!("\"{key}\"").as_bytes()).is_some())
}

fn classify(config: &Lists, page: Page) -> Recognized {
    if !page.items.is_empty() {
        return Recognized::List(page.into());
    }
    let text = text_of(&page.body).unwrap_or_default();
    let envelope = envelope_of(text).unwrap_or_default();
    let is_record = page.has_own_id && !(page.items_at.is_some() && page.says_more());
    if is_record || error_field(&envelope).is_some() {
        return Recognized::Other;
    }
    if page.items_at.is_some() {
        return Recognized::List(page.into());
    }
    match largest_array(text) {
        Some((place, len)) if len > 0 && shows_more_than(len, config, &page) => {
            let found = if place.is_empty() {
                "is a bare array".into()
            } else {
                format!("has its items in `{}`", fields::quotable(&place))
            };
            Recognized::Unusable(format!("{found}, and none where `lists.items` says"))
        }
        // It may be an empty page that leaves its items out. The next page will tell.
        _ if page.next.is_some() && page.says_more() => Recognized::List(page.into()),
        _ => Recognized::Other,
    }
}

fn shows_more_than(len: u64, config: &Lists, page: &Page) -> bool {
    let is_larger = page
        .total
        .or(page.signs.total().map(|(total, _)| total))
        .is_some_and(|total| total > len);
    // A record may have a count and an array too, so a total in the body needs a full page beside it.
    page.says_more() || (is_larger && (page.is_paged_by_headers() || config.page_size == Some(len)))
}

/// The dotted path and length of the longest array in a body, at most two objects deep.
pub fn largest_array(text: &str) -> Option<(String, u64)> {
    fn search(path: String, value: &str, depth: u8) -> Option<(String, u64)> {
        if value.starts_with('[') {
            return Some((path, json::elements(value)?.len() as u64));
        }
        let members = json::members(value).filter(|_| depth > 0)?;
        let dot = if path.is_empty() { "" } else { "." };
        let found = members
            .iter()
            .rev()
            .filter_map(|(name, value)| search(format!("{path}{dot}{name}"), value, depth - 1));
        found.max_by_key(|(_, len)| *len)
    }
    search(String::new(), text, 2)
}

/// The field by which a body says that it is an error.
fn error_field<'a>(envelope: &'a Members) -> Option<&'a str> {
    let says_so = |name: &str, value: &str| match &*name.to_ascii_lowercase() {
        "success" | "ok" => value == "false",
        "error" | "errors" | "error_code" | "errorcode" => signs::meaningful(value).is_some(),
        "status" | "result" => ["\"error\"", "\"fail\"", "\"failed\"", "\"failure\""]
            .contains(&&*value.to_ascii_lowercase()),
        _ => false,
    };
    envelope
        .iter()
        .find(|(name, value)| says_so(name, value))
        .map(|(name, _)| &**name)
}

/// For a 200 that should be a further page of the list that `first` began. The error completes "the next page …".
pub fn later_page(
    config: &Lists,
    first: &Page,
    headers: &HeaderMap,
    body: Option<&Bytes>,
) -> Result<Page, String> {
    let page = Page::read(
        config,
        headers,
        body.ok_or(TOO_LARGE)?,
        first.items_at.as_ref(),
    );
    let page = page.map_err(|unreadable| unreadable.cause())?;
    let text = text_of(&page.body).unwrap_or_default();
    let envelope = envelope_of(text).unwrap_or_default();
    let known = text_of(&first.body)
        .and_then(envelope_of)
        .unwrap_or_default();
    let in_first = |name: &str| {
        known
            .iter()
            .find(|(other, _)| other == name)
            .map(|(_, value)| *value)
    };
    if page.items_at.is_none() {
        let signs = Signs::of(&HeaderMap::new(), &envelope);
        let is_paging = |name: &str| {
            signs.0.iter().any(|sign| {
                sign.name == name && !matches!(sign.kind, Kind::Total | Kind::OfThisPage)
            })
        };
        let has_strange_field = envelope
            .iter()
            .any(|(name, _)| in_first(name).is_none() && !is_paging(name));
        let has_other_value = first
            .items_at
            .as_ref()
            .is_some_and(|at| at.is_empty() || json::find(&envelope, at).is_some());
        let has_other_list = largest_array(text).is_some_and(|(_, len)| len > 0);
        if has_strange_field || has_other_value || has_other_list || text.starts_with('[') {
            return Err("has no list where `lists.items` says".into());
        }
    }
    // Without items, an outcome that differs from the first page's is an error too.
    let is_outcome = |name: &str| {
        matches!(name, "code" | "status" | "errcode")
            || (page.items_at.is_none() && matches!(name, "message" | "msg" | "detail"))
    };
    let differing = envelope
        .iter()
        .find(|(name, value)| is_outcome(name) && in_first(name) != Some(*value));
    let differing = differing
        .map(|(name, _)| &**name)
        .filter(|_| page.items.is_empty());
    let new_error = error_field(&envelope)
        .filter(|name| page.items.is_empty() || error_field(&known) != Some(*name));
    match new_error.or(differing) {
        Some(name) => Err(format!(
            "is an error, by its field `{}`",
            fields::quotable(name)
        )),
        None => Ok(page),
    }
}

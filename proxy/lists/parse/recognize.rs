//! Says whether a reply is a page of a list. No I/O.
//!
//! A first reply is a list when it has an array where `lists.items` says. All else is passed on as it
//! is, unless it shows that there are more pages: to pass that on would cut a list short in silence, so
//! it is *unusable*. A later reply must be a page. An error fails the list, also when its status is 200.

use super::json::{self, Members};
use super::page::{Page, UnreadablePage, envelope_of, text_of};
use super::signs::{self, SignKind, Signs};
use crate::config::Lists;
use crate::message::{fields, link};
use bytes::Bytes;
use http::HeaderMap;

const TOO_LARGE: &str = "is larger than 16 MiB";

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
    let unreadable = match Page::read(config, headers, body, None) {
        Ok(page) => return classify(config, page),
        Err(unreadable) => unreadable,
    };
    let may_hide_paging = pages_in_body && unreadable == UnreadablePage::NotJson;
    let is_broken_page = may_hide_paging && names_the_items(config, body);
    if is_broken_page || headers_show_more(config, headers) {
        unusable(unreadable.cause())
    } else {
        Recognized::Other
    }
}

fn headers_show_more(config: &Lists, headers: &HeaderMap) -> bool {
    let number = |name: &Option<String>| fields::number(headers, name.as_deref()?);
    let total_exceeds_page = match (number(&config.total_header), number(&config.size_header)) {
        (Some(total), Some(size)) => total > size,
        _ => false,
    };
    let cursor_header = config.cursor_header.as_ref();
    let has_cursor = cursor_header.is_some_and(|name| headers.contains_key(name));
    let may_have_next_link = link::next(headers) != Ok(None);
    total_exceeds_page || has_cursor || may_have_next_link
}

/// Whether a body that cannot be parsed looks like an object with the items' field in it.
fn names_the_items(config: &Lists, body: &[u8]) -> bool {
    let is_named = |path: &String| {
        let name = path.rsplit('.').next().unwrap_or(path);
        memchr::memmem::find(body, format!("\"{name}\"").as_bytes()).is_some()
    };
    body.trim_ascii_start().starts_with(b"{") && config.items.as_slice().iter().any(is_named)
}

/// For a first reply that is JSON.
fn classify(config: &Lists, page: Page) -> Recognized {
    if !page.items.is_empty() {
        return Recognized::List(page.into());
    }
    let text = text_of(&page.body).unwrap_or_default();
    let envelope = envelope_of(text).unwrap_or_default();
    let is_empty_page_with_more = page.items_at.is_some() && page.says_more();
    let is_record = page.has_own_id && !is_empty_page_with_more;
    if is_record || error_field(&envelope).is_some() {
        return Recognized::Other;
    }
    if page.items_at.is_some() {
        return Recognized::List(page.into());
    }
    if let Some((place, len @ 1..)) = largest_array(text)
        && shows_more_than(len, config, &page)
    {
        let found = if place.is_empty() {
            "is a bare array".into()
        } else {
            format!("has its items in `{}`", fields::quotable(&place))
        };
        return Recognized::Unusable(format!("{found}, and none where `lists.items` says"));
    }
    // It may be an empty page that leaves its items out. The next page will tell.
    if page.next.is_some() && page.says_more() {
        return Recognized::List(page.into());
    }
    Recognized::Other
}

/// Whether `page`, which has an array of `len` elements, is part of something longer.
fn shows_more_than(len: u64, config: &Lists, page: &Page) -> bool {
    let has_larger_total = page.any_total().is_some_and(|total| total > len);
    // A record may have a count and an array too, so a total in the body needs a full page beside it.
    let looks_paged = page.is_paged_by_headers() || config.page_size == Some(len);
    page.says_more() || (has_larger_total && looks_paged)
}

/// The dotted path and length of the longest array in a body, at most two objects deep.
pub fn largest_array(text: &str) -> Option<(String, u64)> {
    largest_array_in(String::new(), text, 2)
}

/// `value` stands at `path`. Of arrays that are equally long, the first is chosen.
fn largest_array_in(path: String, value: &str, depth: u8) -> Option<(String, u64)> {
    if value.starts_with('[') {
        return Some((path, json::elements(value)?.len() as u64));
    }
    if depth == 0 {
        return None;
    }
    let dot = if path.is_empty() { "" } else { "." };
    json::members(value)?
        .iter()
        .rev()
        .filter_map(|(name, value)| {
            largest_array_in(format!("{path}{dot}{name}"), value, depth - 1)
        })
        .max_by_key(|(_, len)| *len)
}

/// The field by which a body says that it is an error.
///
/// That is a `success` or `ok` that is false, an `error`, `errors` or error code that holds something, or a
/// `status` or `result` that names a failure.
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
    let body = body.ok_or(TOO_LARGE)?;
    let page = Page::read(config, headers, body, first.items_at.as_ref())
        .map_err(|unreadable| unreadable.cause())?;
    let text = text_of(body).unwrap_or_default();
    let envelopes = Envelopes {
        first: text_of(&first.body)
            .and_then(envelope_of)
            .unwrap_or_default(),
        later: envelope_of(text).unwrap_or_default(),
    };
    if page.items_at.is_none() && !envelopes.is_empty_page(first, text) {
        return Err("has no list where `lists.items` says".into());
    }
    if let Some(name) = envelopes
        .new_error(&page)
        .or_else(|| envelopes.other_outcome(&page))
    {
        let name = fields::quotable(name);
        return Err(format!("is an error, by its field `{name}`"));
    }
    Ok(page)
}

/// A later page's envelope, beside the first page's, which shows what is usual for this list.
struct Envelopes<'a> {
    first: Members<'a>,
    later: Members<'a>,
}

impl Envelopes<'_> {
    fn in_first(&self, name: &str) -> Option<&str> {
        let (_, value) = self.first.iter().find(|(other, _)| other == name)?;
        Some(value)
    }

    /// Some vendors leave the items' field out of an empty page. `text`, which lacks that field, passes
    /// for such a page only if it has nothing in their place, and no field that is new apart from paging.
    fn is_empty_page(&self, first: &Page, text: &str) -> bool {
        let has_other_value = match first.items_at.as_deref() {
            Some("") => true,
            Some(path) => json::find(&self.later, path).is_some(),
            None => false,
        };
        let has_other_list =
            text.starts_with('[') || largest_array(text).is_some_and(|(_, len)| len > 0);
        if has_other_value || has_other_list {
            return false;
        }
        let signs = Signs::of(&HeaderMap::new(), &self.later);
        let is_paging = |name: &str| {
            let mut named = signs.iter().filter(|sign| sign.name == name);
            named.any(|sign| !matches!(sign.kind, SignKind::Total | SignKind::OfThisPage))
        };
        let is_usual = |name: &str| self.in_first(name).is_some() || is_paging(name);
        self.later.iter().all(|(name, _)| is_usual(name))
    }

    /// The field that says that `page` is an error. Beside items, a field that the first page had too does not count.
    fn new_error(&self, page: &Page) -> Option<&str> {
        let name = error_field(&self.later)?;
        let is_usual = !page.items.is_empty() && error_field(&self.first) == Some(name);
        if is_usual { None } else { Some(name) }
    }

    /// In a page without items, an outcome that differs from the first page's is an error too.
    fn other_outcome(&self, page: &Page) -> Option<&str> {
        if !page.items.is_empty() {
            return None;
        }
        let is_outcome = |name: &str| match name {
            "code" | "status" | "errcode" => true,
            "message" | "msg" | "detail" => page.items_at.is_none(),
            _ => false,
        };
        let mut outcomes = self.later.iter().filter(|(name, _)| is_outcome(name));
        let (name, _) = outcomes.find(|(name, value)| self.in_first(name) != Some(*value))?;
        Some(name)
    }
}

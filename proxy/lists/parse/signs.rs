//! What APIs usually say about paging, whether or not the config names it. No I/O.
//!
//! Names are compared by their [`letters`], so `has_more`, `hasMore` and `X-Has-More` are one name.
//! A new name goes into [`kind_of`], and its test into `tests/lists/completeness.rs`.

use super::json::{self, Members};
use crate::message::{fields, link};
use http::{HeaderMap, header};

/// Larger objects beside the items are data, and are not searched.
const MAX_NESTED_BYTES: usize = 4096;
/// How many objects deep the envelope is searched.
const MAX_DEPTH: u8 = 2;

/// Taken off a header's name, in this order.
const HEADER_PREFIXES: [&str; 5] = ["x-", "wp-", "ms-", "pagination-", "paging-"];
/// What may follow `next` or `previous` in a name, with or without `page` in between.
const POINTER_SUFFIXES: [&str; 14] = [
    "",
    "url",
    "uri",
    "link",
    "href",
    "token",
    "cursor",
    "offset",
    "marker",
    "number",
    "start",
    "key",
    "recordsurl",
    "continuationtoken",
];
/// Flags that say that a reply was cut short. A reply that was not may still have a next page.
const TRUNCATION_FLAGS: [&str; 2] = ["truncated", "istruncated"];
/// Names of numbers and flags that differ from page to page.
const PAGE_FIGURES: [&str; 17] = [
    "limit",
    "offset",
    "size",
    "skip",
    "take",
    "start",
    "end",
    "from",
    "to",
    "first",
    "last",
    "startat",
    "startindex",
    "maxresults",
    "returned",
    "number",
    "numberofelements",
];
/// A URL with one of these leads to some page.
const PAGE_LINK_PARTS: [&str; 3] = ["page=", "offset=", "limit="];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SignKind {
    /// A link, cursor or number of the next page.
    Next,
    Previous,
    /// A flag such as `has_more`.
    More,
    Total,
    /// Some cursor, which may also be this page's own.
    Cursor,
    /// Something else that differs with the page or its size, such as `total_pages`.
    OfThisPage,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SignPlace {
    Field,
    LinkHeader,
    ContentRange,
    OtherHeader,
}

#[derive(Clone, Debug)]
pub struct PagingSign {
    pub kind: SignKind,
    pub place: SignPlace,
    /// A header's name, or a field's dotted path.
    pub name: String,
    /// `None` where it is null, false, zero or empty.
    pub value: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Signs {
    all: Vec<PagingSign>,
    /// There is a flag such as `has_more`, which has the last word on whether there is another page.
    has_deciding_flag: bool,
}

/// `name` in lower case, without digits or punctuation.
pub fn letters(name: &str) -> String {
    name.chars()
        .filter(char::is_ascii_alphabetic)
        .map(|c| c.to_ascii_lowercase())
        .collect()
}

/// A JSON value or a header's text, unless it is one of the ways to say "none".
pub fn meaningful(value: &str) -> Option<String> {
    let text = json::scalar(value).unwrap_or_else(|| value.to_owned());
    match &*text {
        "" | "null" | "false" | "False" | "0" | "-1" | "{}" | "[]" => None,
        _ => Some(text),
    }
}

/// The kind of sign that a name stands for, whatever its value. `name` is made of [`letters`].
fn kind_of(name: &str) -> Option<SignKind> {
    if TRUNCATION_FLAGS.contains(&name) {
        return Some(SignKind::More);
    }
    if is_pointer(name, "next") {
        return Some(SignKind::Next);
    }
    if is_pointer(name, "previous") || is_pointer(name, "prev") {
        return Some(SignKind::Previous);
    }
    match name {
        "more" | "hasmore" | "hasmorepages" | "hasmoreresults" | "hasnext" | "hasnextpage"
        | "moreresults" => Some(SignKind::More),
        "total" | "count" | "totalcount" | "totalresults" | "totalitems" | "totalentries"
        | "totalelements" | "totalrecords" | "totalsize" => Some(SignKind::Total),
        "continuation" | "continuationtoken" | "continue" | "lastevaluatedkey" => {
            Some(SignKind::Next)
        }
        "cursor" | "after" | "endcursor" | "marker" | "pagetoken" | "bookmark" => {
            Some(SignKind::Cursor)
        }
        _ => None,
    }
}

/// Whether `name` points to the page in `direction`, as `nextpagetoken` does and `nextpayment` does not.
fn is_pointer(name: &str, direction: &str) -> bool {
    let Some(rest) = name.strip_prefix(direction) else {
        return false;
    };
    POINTER_SUFFIXES.contains(&rest.strip_prefix("page").unwrap_or(rest))
}

/// `name` is made of [`letters`], and `value` is JSON or a header's text.
fn is_of_this_page(name: &str, value: &str) -> bool {
    let bare = value.trim_matches('"');
    let is_page_link = PAGE_LINK_PARTS.iter().any(|part| bare.contains(part));
    let is_figure = bare.parse::<f64>().is_ok() || matches!(bare, "true" | "false");
    let has_usual_name = name.contains("page") || PAGE_FIGURES.contains(&name);
    is_page_link || (is_figure && has_usual_name)
}

impl PagingSign {
    pub fn in_header(&self) -> bool {
        self.place != SignPlace::Field
    }
}

impl Signs {
    pub fn of(headers: &HeaderMap, envelope: &Members) -> Signs {
        let mut signs = Signs::default();
        signs.read_headers(headers);
        signs.read_fields("", envelope, MAX_DEPTH);
        signs
    }

    fn read_headers(&mut self, headers: &HeaderMap) {
        if let Ok(Some(next)) = link::next(headers) {
            self.add(SignKind::Next, SignPlace::LinkHeader, "Link", Some(next));
        }
        for name in headers.keys().filter(|name| *name != header::LINK) {
            let text = fields::text(headers, name).unwrap_or_default();
            if name == header::CONTENT_RANGE {
                let total = text.rsplit('/').next().and_then(meaningful);
                self.add(
                    SignKind::Total,
                    SignPlace::ContentRange,
                    name.as_str(),
                    total,
                );
                continue;
            }
            let mut short = name.as_str();
            for prefix in HEADER_PREFIXES {
                short = short.strip_prefix(prefix).unwrap_or(short);
            }
            let short = letters(short);
            if let Some(kind) = self.note_name(&short) {
                self.add(
                    kind,
                    SignPlace::OtherHeader,
                    name.as_str(),
                    meaningful(text),
                );
            } else if is_of_this_page(&short, text) {
                self.add(
                    SignKind::OfThisPage,
                    SignPlace::OtherHeader,
                    name.as_str(),
                    None,
                );
            }
        }
    }

    /// `parent` is the path of `object`, with a dot at its end.
    fn read_fields(&mut self, parent: &str, object: &Members, depth: u8) {
        for (name, value) in object.iter().filter(|(_, value)| !value.starts_with('[')) {
            let path = format!("{parent}{name}");
            let short = letters(name);
            if let Some(kind) = self.note_name(&short) {
                self.add(kind, SignPlace::Field, &path, meaningful(value));
            } else if value.starts_with('{') {
                if depth > 0 && value.len() <= MAX_NESTED_BYTES {
                    let inner = json::members(value).unwrap_or_default();
                    self.read_fields(&format!("{path}."), &inner, depth - 1);
                }
            } else if is_of_this_page(&short, value) {
                self.add(
                    SignKind::OfThisPage,
                    SignPlace::Field,
                    &path,
                    meaningful(value),
                );
            }
        }
    }

    /// The kind of sign that `name` stands for. Notes whether it is a deciding flag.
    fn note_name(&mut self, name: &str) -> Option<SignKind> {
        let name = name.strip_prefix("odata").unwrap_or(name);
        let kind = kind_of(name)?;
        if kind == SignKind::More && !TRUNCATION_FLAGS.contains(&name) {
            self.has_deciding_flag = true;
        }
        Some(kind)
    }

    fn add(&mut self, kind: SignKind, place: SignPlace, name: &str, value: Option<String>) {
        self.all.push(PagingSign {
            kind,
            place,
            name: name.to_owned(),
            value,
        });
    }

    pub fn iter(&self) -> impl Iterator<Item = &PagingSign> {
        self.all.iter()
    }

    /// The first sign of its kind that has a value.
    pub fn given(&self, kind: SignKind) -> Option<&PagingSign> {
        self.iter()
            .find(|sign| sign.kind == kind && sign.value.is_some())
    }

    /// The sign that says there is another page. A flag that says there is none outweighs a cursor.
    pub fn of_more(&self) -> Option<&PagingSign> {
        let flag = self.given(SignKind::More);
        if self.has_deciding_flag {
            flag
        } else {
            flag.or(self.given(SignKind::Next))
        }
    }

    /// The largest total.
    pub fn total(&self) -> Option<u64> {
        self.total_with_sign().map(|(total, _)| total)
    }

    /// The largest total, and where it stands.
    pub fn total_with_sign(&self) -> Option<(u64, &PagingSign)> {
        let totals = self.iter().filter(|sign| sign.kind == SignKind::Total);
        totals
            .filter_map(|sign| Some((sign.value.as_ref()?.parse().ok()?, sign)))
            .max_by_key(|(total, _)| *total)
    }
}

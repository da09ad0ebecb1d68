//! What APIs usually say about paging, whether or not the config names it.

use super::json::{self, Members};
use crate::message::{fields, link};
use http::HeaderMap;

/// Larger objects beside the items are data, and are not searched.
const MAX_NESTED: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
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

#[derive(Clone, Debug)]
pub struct Sign {
    pub kind: Kind,
    /// A header's name, or a field's dotted path.
    pub name: String,
    pub in_header: bool,
    /// `None` where it is null, false, zero or empty.
    pub value: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Signs(pub Vec<Sign>);

/// `name` is in lower case, without punctuation.
fn kind_of(name: &str) -> Option<Kind> {
    let is_about_paging = |rest: &str| {
        let rest = rest.strip_prefix("page").unwrap_or(rest);
        let usual = [
            "", "url", "uri", "link", "href", "token", "cursor", "offset", "marker", "number",
            "start", "key",
        ];
        usual.contains(&rest) || matches!(rest, "recordsurl" | "continuationtoken")
    };
    let name = name.strip_prefix("odata").unwrap_or(name);
    Some(match name {
        "more" | "hasmore" | "hasmorepages" | "hasmoreresults" | "hasnext" | "hasnextpage"
        | "moreresults" | "truncated" | "istruncated" => Kind::More,
        "total" | "count" | "totalcount" | "totalresults" | "totalitems" | "totalentries"
        | "totalelements" | "totalrecords" | "totalsize" => Kind::Total,
        "continuation" | "continuationtoken" | "continue" | "lastevaluatedkey" => Kind::Next,
        "cursor" | "after" | "endcursor" | "marker" | "pagetoken" | "bookmark" => Kind::Cursor,
        _ if name.strip_prefix("next").is_some_and(is_about_paging) => Kind::Next,
        _ if name
            .strip_prefix("previous")
            .or(name.strip_prefix("prev"))
            .is_some_and(is_about_paging) =>
        {
            Kind::Previous
        }
        _ => return None,
    })
}

/// `name` is as for [`kind_of`], and `value` is JSON or a header's text.
fn is_of_this_page(name: &str, value: &str) -> bool {
    let bare = value.trim_matches('"');
    let is_figure = bare.parse::<f64>().is_ok() || matches!(bare, "true" | "false");
    let usual = [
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
    let is_page_link = ["page=", "offset=", "limit="]
        .iter()
        .any(|parameter| bare.contains(parameter));
    is_page_link || (is_figure && (name.contains("page") || usual.contains(&name)))
}

fn letters(name: &str) -> String {
    name.chars()
        .filter(char::is_ascii_alphabetic)
        .map(|c| c.to_ascii_lowercase())
        .collect()
}

/// A JSON value or a header's text, unless it is one of the ways to say "none".
pub fn meaningful(value: &str) -> Option<String> {
    let text = json::scalar(value).unwrap_or_else(|| value.to_owned());
    let is_none = matches!(
        &*text,
        "" | "null" | "false" | "False" | "0" | "-1" | "{}" | "[]"
    );
    (!is_none).then_some(text)
}

impl Signs {
    pub fn of(headers: &HeaderMap, envelope: &Members) -> Signs {
        let mut signs = Signs::default();
        signs.read_headers(headers);
        signs.read_fields("", envelope, 2);
        signs
    }

    fn read_headers(&mut self, headers: &HeaderMap) {
        let mut add = |kind, name: &str, value| {
            self.0.push(Sign {
                kind,
                name: name.to_owned(),
                in_header: true,
                value,
            })
        };
        if let Ok(Some(next)) = link::next(headers) {
            add(Kind::Next, "Link", Some(next));
        }
        for name in headers.keys() {
            let text = fields::text(headers, name).unwrap_or_default();
            if name == http::header::CONTENT_RANGE {
                add(
                    Kind::Total,
                    name.as_str(),
                    text.rsplit('/').next().and_then(meaningful),
                );
                continue;
            }
            let mut short = name.as_str();
            for prefix in ["x-", "wp-", "ms-", "pagination-", "paging-"] {
                short = short.strip_prefix(prefix).unwrap_or(short);
            }
            let short = letters(short);
            if let Some(kind) = kind_of(&short) {
                add(kind, name.as_str(), meaningful(text));
            } else if name != http::header::LINK && is_of_this_page(&short, text) {
                add(Kind::OfThisPage, name.as_str(), None);
            }
        }
    }

    fn read_fields(&mut self, parent: &str, object: &Members, depth: u8) {
        for (name, value) in object.iter().filter(|(_, value)| !value.starts_with('[')) {
            let path = format!("{parent}{name}");
            let short = letters(name);
            let of_this_page = || {
                (!value.starts_with('{') && is_of_this_page(&short, value))
                    .then_some(Kind::OfThisPage)
            };
            match kind_of(&short).or_else(of_this_page) {
                Some(kind) => self.0.push(Sign {
                    kind,
                    name: path,
                    in_header: false,
                    value: meaningful(value),
                }),
                None if depth > 0 && value.starts_with('{') && value.len() <= MAX_NESTED => {
                    self.read_fields(
                        &format!("{path}."),
                        &json::members(value).unwrap_or_default(),
                        depth - 1,
                    );
                }
                None => {}
            }
        }
    }

    /// The first of its kind that has a value.
    pub fn given(&self, kind: Kind) -> Option<&Sign> {
        self.0
            .iter()
            .find(|sign| sign.kind == kind && sign.value.is_some())
    }

    /// The one that says there is another page. A flag that says there is none outweighs a cursor.
    pub fn of_more(&self) -> Option<&Sign> {
        let denies = self
            .0
            .iter()
            .any(|sign| sign.kind == Kind::More && !sign.name.contains("runcated"));
        self.given(Kind::More)
            .or(self.given(Kind::Next).filter(|_| !denies))
    }

    /// The largest total, and where it stands.
    pub fn total(&self) -> Option<(u64, &Sign)> {
        let totals = self.0.iter().filter(|sign| sign.kind == Kind::Total);
        totals
            .filter_map(|sign| Some((sign.value.as_ref()?.parse().ok()?, sign)))
            .max_by_key(|(total, _)| *total)
    }
}

//! The `lists` lines that fit a reply, for an upstream that has none yet. No I/O.

use super::json::quoted;
use super::page::{Page, text_of};
use super::recognize::largest_array;
use super::signs::{PagingSign, SignKind, SignPlace};
use crate::config::{Lists, OneOrMany};
use crate::lists::walk::pager::Unit;
use crate::lists::walk::positions::{Disguised, disguised, is_size_name};
use crate::message::fields::quotable;
use crate::message::{link, query};
use bytes::Bytes;
use http::HeaderMap;

const ID_NAMES: [&str; 6] = ["id", "uuid", "objectId", "_id", "key", "name"];
const GUESS: &str = "   # a guess: see the API's documents";

#[derive(Default)]
struct ConfigLines(Vec<String>);

impl ConfigLines {
    /// `value` is TOML, and may have a comment after it.
    fn push(&mut self, key: &str, value: impl std::fmt::Display) {
        self.0.push(format!("lists.{key} = {value}"));
    }

    /// `text` may be the vendor's.
    fn set(&mut self, key: &str, text: &str) {
        self.push(key, quoted(&quotable(text)));
    }

    fn guess(&mut self, key: &str, text: &str) {
        self.push(key, format!("{}{GUESS}", quoted(text)));
    }

    /// Sets `{what}_header` or `{what}_field` to where `sign` stands.
    fn set_place(&mut self, what: &str, sign: &PagingSign) {
        let place = if sign.in_header() { "header" } else { "field" };
        self.set(&format!("{what}_{place}"), &sign.name);
    }
}

/// `None` if the reply to `target` holds no array, or shows no paging.
pub fn lines(target: &str, headers: &HeaderMap, body: &Bytes) -> Option<Vec<String>> {
    let (place, _) = largest_array(text_of(body)?)?;
    let config = Lists {
        items: OneOrMany::One(place.clone()),
        ..Lists::default()
    };
    let page = Page::read(&config, headers, body, None).ok()?;
    let id = ID_NAMES.into_iter().find(|name| {
        !page.items.is_empty() && page.items.iter().all(|item| item.field(name).is_some())
    });
    let signs = &page.signs;
    let total = match signs.total_with_sign() {
        Some((total, sign)) if total > page.len() => Some(sign),
        _ => None,
    };
    let more = signs.given(SignKind::More).filter(|sign| !sign.in_header());
    let next = signs
        .given(SignKind::Next)
        .or(signs.given(SignKind::Cursor));

    let mut lines = ConfigLines::default();
    if let Some(next) = next {
        describe_next(&mut lines, target, &page, next, id.unwrap_or("id"));
    } else if total.is_some() {
        lines.guess("paging", "page");
        lines.guess("position_param", "page");
    } else if more.is_some() {
        lines.set("paging", "cursor");
        lines.guess("cursor_item_field", id.unwrap_or("id"));
        lines.guess("position_param", "starting_after");
    } else {
        return None;
    }
    if !place.is_empty() {
        lines.set("items", &place);
    }
    if let Some(total) = total {
        lines.set_place("total", total);
    }
    if let Some(more) = more {
        lines.set_place("more", more);
    }
    if let Some(id) = id {
        lines.set("id_field", id);
    }
    Some(lines.0)
}

/// For a `page`, read at `from`, whose sign `next` leads to the next page.
fn describe_next(lines: &mut ConfigLines, from: &str, page: &Page, next: &PagingSign, id: &str) {
    let value = next.value.as_deref().unwrap_or_default();
    let looks_like_url = value.contains("://") || value.starts_with(['/', '?']);
    let is_url = looks_like_url || next.place == SignPlace::LinkHeader;
    let target = match link::resolve(from, value) {
        Some(target) if is_url => target,
        _ => return describe_cursor(lines, page, next, value),
    };
    let added: Vec<String> = query::pairs(&target)
        .map(|(name, _)| name.into_owned())
        .filter(|name| query::get(from, name).is_none())
        .collect();
    match disguised(from, &target, page, id) {
        Some(position) if position.is_free => describe_position(lines, &position),
        _ => describe_link(lines, next, &added),
    }
    if let Some(name) = added.iter().find(|name| is_size_name(name)) {
        lines.set("size_param", name);
        let size = page.len().max(1);
        lines.push(
            "page_size",
            format!("{size}   # raise this to the largest that the API gives"),
        );
    }
}

/// The reply does not show which parameter takes the `cursor`, so its value has to hint at that.
fn describe_cursor(lines: &mut ConfigLines, page: &Page, next: &PagingSign, cursor: &str) {
    let parameter = match cursor.parse::<u64>() {
        Ok(2) => "page",
        Ok(number) if number == page.len() => "offset",
        _ => "cursor",
    };
    lines.guess("position_param", parameter);
    lines.set("paging", "cursor");
    lines.set_place("cursor", next);
}

fn describe_position(lines: &mut ConfigLines, position: &Disguised) {
    let (paging, usual_origin) = match position.unit {
        Unit::Page => ("page", 1),
        Unit::Item => ("offset", 0),
    };
    lines.set("paging", paging);
    lines.set("position_param", &position.name);
    if position.origin != usual_origin {
        lines.push("first_page", position.origin);
    }
}

/// For an opaque URL, which has the parameters `added` beside the caller's.
fn describe_link(lines: &mut ConfigLines, next: &PagingSign, added: &[String]) {
    if next.place == SignPlace::LinkHeader {
        lines.set("paging", "link");
    } else {
        lines.set("paging", "cursor");
        lines.set_place("cursor", next);
    }
    let names: Vec<String> = added.iter().map(|name| quoted(&quotable(name))).collect();
    lines.push("params", format!("[{}]", names.join(", ")));
}

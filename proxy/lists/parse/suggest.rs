//! The `lists` lines that fit a reply, for an upstream that has none yet. No I/O.

use super::json::quoted;
use super::page::{Page, text_of};
use super::recognize::largest_array;
use super::signs::{Kind, Sign};
use crate::config::{Lists, OneOrMany};
use crate::lists::walk::pager::Unit;
use crate::lists::walk::positions::{disguised, is_size_name};
use crate::message::fields::quotable;
use crate::message::{link, query};
use bytes::Bytes;
use http::HeaderMap;

const ID_NAMES: [&str; 6] = ["id", "uuid", "objectId", "_id", "key", "name"];
const GUESS: &str = "   # a guess: see the API's documents";

#[derive(Default)]
struct Lines(Vec<String>);

impl Lines {
    fn set(&mut self, key: &str, text: &str) {
        self.0
            .push(format!("lists.{key} = {}", quoted(&quotable(text))));
    }

    fn guess(&mut self, key: &str, text: &str) {
        self.0
            .push(format!("lists.{key} = {}{GUESS}", quoted(text)));
    }

    fn set_place(&mut self, what: &str, sign: &Sign) {
        self.set(
            &format!("{what}_{}", if sign.in_header { "header" } else { "field" }),
            &sign.name,
        );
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
    let total = page
        .signs
        .total()
        .filter(|(total, _)| *total > page.len())
        .map(|(_, sign)| sign);
    let more = page.signs.given(Kind::More).filter(|sign| !sign.in_header);
    let mut lines = Lines::default();
    match page
        .signs
        .given(Kind::Next)
        .or(page.signs.given(Kind::Cursor))
    {
        Some(next) => describe_next(&mut lines, target, &page, next, id.unwrap_or("id")),
        None if more.is_some() && total.is_none() => {
            lines.set("paging", "cursor");
            lines.guess("cursor_item_field", id.unwrap_or("id"));
            lines.guess("position_param", "starting_after");
        }
        None => {
            total?;
            lines.guess("paging", "page");
            lines.guess("position_param", "page");
        }
    }
    if !place.is_empty() {
        lines.set("items", &place);
    }
    for (what, sign) in [("total", total), ("more", more)] {
        if let Some(sign) = sign {
            lines.set_place(what, sign);
        }
    }
    if let Some(id) = id {
        lines.set("id_field", id);
    }
    Some(lines.0)
}

fn describe_next(lines: &mut Lines, from: &str, page: &Page, next: &Sign, id: &str) {
    let value = next.value.as_deref().unwrap_or_default();
    let is_url = value.contains("://") || value.starts_with(['/', '?']);
    let Some(target) = link::resolve(from, value).filter(|_| is_url || next.name == "Link") else {
        match value.parse::<u64>() {
            Ok(2) => lines.guess("position_param", "page"),
            Ok(number) if number == page.len() => lines.guess("position_param", "offset"),
            _ => lines.guess("position_param", "cursor"),
        }
        lines.set("paging", "cursor");
        return lines.set_place("cursor", next);
    };
    let added: Vec<String> = query::pairs(&target)
        .map(|(name, _)| name.into_owned())
        .filter(|name| query::get(from, name).is_none())
        .collect();
    match disguised(from, &target, page, id).filter(|found| found.is_free) {
        Some(found) => {
            lines.set(
                "paging",
                if found.unit == Unit::Page {
                    "page"
                } else {
                    "offset"
                },
            );
            lines.set("position_param", &found.name);
            if found.origin != u64::from(found.unit == Unit::Page) {
                lines.0.push(format!("lists.first_page = {}", found.origin));
            }
        }
        None => {
            lines.set(
                "paging",
                if next.name == "Link" {
                    "link"
                } else {
                    "cursor"
                },
            );
            if next.name != "Link" {
                lines.set_place("cursor", next);
            }
            let names: Vec<String> = added.iter().map(|name| quoted(&quotable(name))).collect();
            lines
                .0
                .push(format!("lists.params = [{}]", names.join(", ")));
        }
    }
    if let Some(name) = added.iter().find(|name| is_size_name(name)) {
        lines.set("size_param", name);
        lines.0.push(format!(
            "lists.page_size = {}   # raise this to the largest that the API gives",
            page.len().max(1)
        ));
    }
}

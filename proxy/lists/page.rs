//! One page of a list, and what it says about the rest.

use super::json;
use crate::config::{Lists, Paging};
use crate::message::{fields, link};
use bytes::Bytes;
use http::{HeaderMap, header};
use std::hash::BuildHasher;

pub struct Page {
    pub headers: HeaderMap,
    pub body: Bytes,
    /// Where in the body the items are.
    pub items_at: String,
    /// Whether they were there at all. Some vendors leave an empty list out.
    pub has_items: bool,
    pub items: Vec<Item>,
    pub total: Option<u64>,
    /// The page size in force, if the vendor says.
    pub size: Option<u64>,
    /// The page number or offset, if the vendor echoes it.
    pub position: Option<u64>,
    /// The next link or cursor.
    pub next: Option<String>,
}

#[derive(Clone)]
pub struct Item {
    pub bytes: Bytes,
    /// A hash of the id, so that a million of them are cheap to keep.
    pub id: Option<u64>,
}

#[derive(Debug, PartialEq)]
pub enum Unfit {
    NotJson,
    NotAList,
    BadLink,
}

impl Unfit {
    pub fn cause(&self) -> &'static str {
        match self {
            Unfit::NotJson => "is not JSON",
            Unfit::NotAList => "has no list where `lists.items` says",
            Unfit::BadLink => "has a Link header that cannot be read",
        }
    }
}

pub fn text_of(body: &[u8]) -> Option<&str> {
    std::str::from_utf8(body)
        .ok()
        .map(|text| text.trim_start_matches('\u{feff}').trim_ascii())
}

/// Whether the headers alone show that a reply is only part of a list.
pub fn announces_more(config: &Lists, headers: &HeaderMap) -> bool {
    let number = |name: &Option<String>| fields::number(headers, name.as_deref()?);
    let short = number(&config.total_header)
        .zip(number(&config.size_header))
        .is_some_and(|(total, size)| total > size);
    short || link::next(headers) != Ok(None)
}

impl Page {
    /// `first` is the list's first page, when this is a later one.
    pub fn read(
        config: &Lists,
        headers: &HeaderMap,
        body: &Bytes,
        first: Option<&Page>,
    ) -> Result<Page, Unfit> {
        let text = text_of(body).ok_or(Unfit::NotJson)?;
        let envelope = if text.starts_with('[') {
            Vec::new()
        } else {
            json::members(text).ok_or(Unfit::NotJson)?
        };
        let field = |path: &Option<String>| json::scalar(json::find(&envelope, path.as_deref()?)?);
        let number = |header: &Option<String>, path: &Option<String>| {
            header
                .as_deref()
                .and_then(|name| fields::number(headers, name))
                .or_else(|| field(path)?.parse().ok())
        };
        let next = match config.paging {
            Paging::Cursor => field(&config.cursor_field).filter(|cursor| !cursor.is_empty()),
            Paging::Link => link::next(headers).map_err(|_| Unfit::BadLink)?,
            _ => link::next(headers).unwrap_or_default(),
        };
        let total = number(&config.total_header, &config.total_field);
        let places = first.map_or(config.items.as_slice(), |first| {
            std::slice::from_ref(&first.items_at)
        });
        // A plain object may happen to have a field of the same name as another format's list.
        let is_other_format = total.is_some()
            || next.is_some()
            || fields::text(headers, header::CONTENT_TYPE)
                .is_some_and(|kind| kind.contains("+json"));
        let found = places
            .iter()
            .take(if is_other_format { usize::MAX } else { 1 })
            .find_map(|place| {
                let value = if place.is_empty() {
                    Some(text)
                } else {
                    json::find(&envelope, place)
                };
                Some((
                    place,
                    value.filter(|value| value.starts_with('[') || *value == "null")?,
                ))
            });
        let (items_at, items) = match found {
            Some((place, "null")) => (place, Vec::new()),
            Some((place, array)) => (place, json::elements(array).ok_or(Unfit::NotJson)?),
            None => {
                // An object with keys of its own is more likely an error that was sent as 200.
                let place = places
                    .first()
                    .filter(|place| !place.is_empty() && json::find(&envelope, place).is_none());
                let is_empty_page =
                    match first.and_then(|first| json::members(text_of(&first.body)?)) {
                        Some(known) => envelope
                            .iter()
                            .all(|(name, _)| known.iter().any(|(other, _)| other == name)),
                        None => next.is_some() || total.is_some(),
                    };
                (
                    place
                        .filter(|_| is_empty_page && text.starts_with('{'))
                        .ok_or(Unfit::NotAList)?,
                    Vec::new(),
                )
            }
        };
        let id_of = |item: &str| {
            let path = config.id_field.as_deref()?;
            let id = json::find(&json::members(item)?, path)
                .filter(|id| !matches!(*id, "null" | "\"\""))?;
            Some(foldhash::quality::FixedState::default().hash_one(id))
        };
        Ok(Page {
            items: items
                .into_iter()
                .map(|item| Item {
                    bytes: body.slice_ref(item.as_bytes()),
                    id: id_of(item),
                })
                .collect(),
            items_at: items_at.clone(),
            has_items: found.is_some(),
            size: number(&config.size_header, &None).filter(|size| *size > 0),
            position: number(&config.position_header, &config.position_field),
            total,
            next,
            headers: headers.clone(),
            body: body.clone(),
        })
    }
}

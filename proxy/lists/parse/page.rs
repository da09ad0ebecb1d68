//! One page of a list, and what it says about the rest.

use super::json::{self, Members};
use super::signs::{self, Kind, Signs};
use crate::config::{Lists, Paging};
use crate::message::{fields, link};
use bytes::Bytes;
use http::{HeaderMap, header};
use std::hash::BuildHasher;

#[derive(Default)]
pub struct Page {
    pub headers: HeaderMap,
    pub body: Bytes,
    /// Where in the body the items are. Some vendors leave an empty list out.
    pub items_at: Option<String>,
    pub items: Vec<Item>,
    pub total: Option<u64>,
    /// The page size in force, if the vendor says.
    pub size: Option<u64>,
    /// How many items the page says it holds.
    pub claimed_len: Option<u64>,
    /// The page number or offset, if the vendor echoes it.
    pub position: Option<u64>,
    /// The next link or cursor, where the config says.
    pub next: Option<String>,
    /// `next` is a field of the last item, which the last page has too.
    pub next_is_inferred: bool,
    /// What `lists.more_field` says.
    pub more: Option<bool>,
    /// The keys of the config whose header or field is there.
    pub matched: Vec<&'static str>,
    pub signs: Signs,
    /// The body has an id of its own, as a record has.
    pub has_own_id: bool,
    /// The status with which the vendor said that there is no such page.
    pub missing: Option<u16>,
}

#[derive(Clone)]
pub struct Item {
    pub bytes: Bytes,
    /// A hash of the id, or of the bytes if there is none, so that a million are cheap to keep.
    pub key: u64,
    pub has_id: bool,
}

#[derive(Debug, PartialEq)]
pub enum Unreadable {
    NotJson,
    BadLink,
}

impl Unreadable {
    pub fn cause(&self) -> &'static str {
        match self {
            Unreadable::NotJson => "is not JSON",
            Unreadable::BadLink => "has a Link header that cannot be read",
        }
    }
}

pub fn text_of(body: &[u8]) -> Option<&str> {
    std::str::from_utf8(body)
        .ok()
        .map(|text| text.trim_start_matches('\u{feff}').trim_ascii())
}

/// The members of a body that is an object, and none for an array.
pub fn envelope_of(text: &str) -> Option<Members<'_>> {
    if text.starts_with('[') {
        Some(Vec::new())
    } else {
        json::members(text)
    }
}

impl Item {
    pub fn new(bytes: Bytes, id_field: Option<&str>) -> Item {
        let id = id_field
            .and_then(|path| field_of(&bytes, path))
            .filter(|id| !matches!(*id, "null" | "\"\""));
        // One id can be escaped in several ways.
        let unescaped = id
            .filter(|id| id.contains('\\'))
            .and_then(json::scalar)
            .map(|id| json::quoted(&id));
        let key = key_of(
            unescaped
                .as_deref()
                .or(id)
                .map_or(&bytes[..], str::as_bytes),
        );
        Item {
            key,
            has_id: id.is_some(),
            bytes,
        }
    }

    /// The keys that an item with this id may have: as a number, and as a string.
    pub fn keys_of(id: &str) -> [u64; 2] {
        [key_of(id.as_bytes()), key_of(json::quoted(id).as_bytes())]
    }

    /// A string's content or a number's digits.
    pub fn field(&self, path: &str) -> Option<String> {
        json::scalar(field_of(&self.bytes, path)?)
    }
}

fn key_of(text: &[u8]) -> u64 {
    foldhash::quality::FixedState::default().hash_one(text)
}

fn field_of<'a>(item: &'a [u8], path: &str) -> Option<&'a str> {
    json::find(&json::members(std::str::from_utf8(item).ok()?)?, path)
}

impl Page {
    /// `items_at` is where an earlier page of the list had its items.
    pub fn read(
        config: &Lists,
        headers: &HeaderMap,
        body: &Bytes,
        items_at: Option<&String>,
    ) -> Result<Page, Unreadable> {
        let text = text_of(body).ok_or(Unreadable::NotJson)?;
        let envelope = envelope_of(text).ok_or(Unreadable::NotJson)?;
        let raw = |path: &Option<String>| json::find(&envelope, path.as_deref()?);
        let header = |name: &Option<String>| fields::text(headers, name.as_deref()?);
        let number = |name: &Option<String>, path: &Option<String>| {
            header(name)
                .and_then(|text| text.parse().ok())
                .or_else(|| json::scalar(raw(path)?)?.parse().ok())
        };
        let in_headers = config
            .headers()
            .filter(|(_, name)| headers.contains_key(*name));
        let in_body = config
            .fields()
            .filter(|(_, path)| json::find(&envelope, path).is_some());
        let own_id = |name: &str| name == "id" || config.id_field.as_deref() == Some(name);
        let mut page = Page {
            total: number(&config.total_header, &config.total_field),
            size: number(&config.size_header, &None).filter(|size| *size > 0),
            claimed_len: number(&None, &config.size_field),
            position: number(&config.position_header, &config.position_field),
            more: raw(&config.more_field).map(|value| signs::meaningful(value).is_some()),
            matched: in_headers.chain(in_body).map(|(key, _)| key).collect(),
            signs: Signs::of(headers, &envelope),
            next_is_inferred: config.cursor_item_field.is_some(),
            has_own_id: envelope.iter().any(|(name, _)| own_id(name)),
            headers: headers.clone(),
            body: body.clone(),
            ..Page::default()
        };
        let places = items_at.map_or(page.places(config), std::slice::from_ref);
        let found = places.iter().find_map(|place| {
            let value = if place.is_empty() {
                text
            } else {
                json::find(&envelope, place)?
            };
            (value.starts_with('[') || value == "null").then_some((place, value))
        });
        if let Some((place, array)) = found {
            let elements = if array == "null" {
                Vec::new()
            } else {
                json::elements(array).ok_or(Unreadable::NotJson)?
            };
            let item =
                |text: &str| Item::new(body.slice_ref(text.as_bytes()), config.id_field.as_deref());
            page.items = elements.into_iter().map(item).collect();
            page.items_at = Some(place.clone());
        }
        page.next = match config.paging {
            Paging::Link => link::next(headers).map_err(|_| Unreadable::BadLink)?,
            Paging::Cursor => {
                let in_item = || {
                    page.items
                        .last()?
                        .field(config.cursor_item_field.as_deref()?)
                };
                let given = header(&config.cursor_header).map(str::to_owned);
                let cursor = given
                    .or_else(|| json::scalar(raw(&config.cursor_field)?))
                    .or_else(in_item);
                cursor.filter(|cursor| !cursor.is_empty())
            }
            _ => None,
        };
        Ok(page)
    }

    /// A plain object may happen to have a field of the same name as another format's list.
    fn places<'a>(&self, config: &'a Lists) -> &'a [String] {
        let is_typed = fields::text(&self.headers, header::CONTENT_TYPE)
            .is_some_and(|kind| kind.contains("+json"));
        let is_paged = !self.matched.is_empty() || self.signs.of_more().is_some();
        let all = config.items.as_slice();
        if is_typed || is_paged {
            all
        } else {
            &all[..all.len().min(1)]
        }
    }

    pub fn missing(status: u16) -> Page {
        Page {
            missing: Some(status),
            ..Page::default()
        }
    }

    pub fn len(&self) -> u64 {
        self.items.len() as u64
    }

    pub fn has_ids(&self) -> bool {
        self.items.iter().all(|item| item.has_id)
    }

    /// Whether it says that another page follows, in a way that the config names or in a usual one.
    pub fn says_more(&self) -> bool {
        let has_next = self.next.is_some() && !self.next_is_inferred;
        self.more
            .unwrap_or(has_next || self.signs.of_more().is_some())
    }

    /// Whether its headers show paging, which no field of a record can do.
    pub fn is_paged_by_headers(&self) -> bool {
        let mut signs = self.signs.0.iter();
        signs.any(|sign| sign.in_header && sign.kind != Kind::OfThisPage)
            || self.matched.iter().any(|key| key.ends_with("_header"))
    }

    /// Whether it is as long as a page can be. Where no size is known, a round number is suspect.
    pub fn is_full(&self, config: &Lists) -> bool {
        let known = self.size.into_iter().chain(config.page_size).min();
        !self.items.is_empty()
            && known.map_or(self.len().is_multiple_of(10), |size| self.len() >= size)
    }

    /// Whether its items are the first ones of `other`.
    pub fn repeats(&self, other: &Page) -> bool {
        let mut pairs = self.items.iter().zip(&other.items);
        // Items without ids may be equal by chance, on pages that lead to different places.
        let is_other_page = !self.has_ids() && self.next != other.next;
        !is_other_page
            && (1..=other.len()).contains(&self.len())
            && pairs.all(|(ours, theirs)| ours.key == theirs.key)
    }

    pub fn last_key(&self) -> Option<u64> {
        self.items.last().map(|item| item.key)
    }
}

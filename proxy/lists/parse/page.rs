//! One page of a list, and what it says about the rest. No I/O.

use super::json::{self, Members};
use super::signs::{self, SignKind, Signs};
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
    /// It has one of the headers that the config names.
    pub has_named_header: bool,
    /// It has the header or field that the config names for the cursor, though that may be empty.
    pub has_cursor_place: bool,
    /// That place is a field of the body.
    pub has_cursor_field: bool,
    pub signs: Signs,
    /// The body has an id of its own, as a record has.
    pub has_own_id: bool,
    /// The status with which the vendor said that there is no such page.
    pub missing: Option<u16>,
}

#[derive(Clone)]
pub struct Item {
    pub bytes: Bytes,
    /// A hash of the id, or of the bytes if there is none, so that a million are cheap to hold.
    pub key: u64,
    pub has_id: bool,
}

#[derive(Debug, PartialEq)]
pub enum UnreadablePage {
    NotJson,
    BadLink,
}

impl UnreadablePage {
    /// Completes "the page …".
    pub fn cause(&self) -> &'static str {
        match self {
            UnreadablePage::NotJson => "is not JSON",
            UnreadablePage::BadLink => "has a Link header that cannot be read",
        }
    }
}

/// A body as text, without a byte order mark or white space around it.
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

/// The JSON at `path` in the body `text`, which has the members `envelope`. The path "" is the whole body.
pub fn value_at<'a>(text: &'a str, envelope: &Members<'a>, path: &str) -> Option<&'a str> {
    if path.is_empty() {
        Some(text)
    } else {
        json::find(envelope, path)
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
        let key = match unescaped.as_deref().or(id) {
            Some(id) => key_of(id.as_bytes()),
            None => key_of(&bytes),
        };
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

/// A reply, in which the config's headers and fields are looked up. A name that is not set finds nothing.
struct PageSource<'a> {
    headers: &'a HeaderMap,
    text: &'a str,
    envelope: Members<'a>,
}

impl<'a> PageSource<'a> {
    fn header(&self, name: &Option<String>) -> Option<&'a str> {
        fields::text(self.headers, name.as_deref()?)
    }

    /// A field's JSON.
    fn field(&self, path: &Option<String>) -> Option<&'a str> {
        json::find(&self.envelope, path.as_deref()?)
    }

    fn header_number(&self, name: &Option<String>) -> Option<u64> {
        self.header(name)?.parse().ok()
    }

    fn field_number(&self, path: &Option<String>) -> Option<u64> {
        json::scalar(self.field(path)?)?.parse().ok()
    }

    /// The first of `places` that holds an array or null, and its JSON.
    fn array_at<'p>(&self, places: &'p [String]) -> Option<(&'p String, &'a str)> {
        for place in places {
            if let Some(value) = value_at(self.text, &self.envelope, place)
                && (value.starts_with('[') || value == "null")
            {
                return Some((place, value));
            }
        }
        None
    }

    /// The next link or cursor of a page with `items`.
    fn next(&self, config: &Lists, items: &[Item]) -> Result<Option<String>, UnreadablePage> {
        match config.paging {
            Paging::Link => link::next(self.headers).map_err(|_| UnreadablePage::BadLink),
            Paging::Cursor => {
                let in_header = self.header(&config.cursor_header).map(str::to_owned);
                let in_field = || json::scalar(self.field(&config.cursor_field)?);
                let in_item = || items.last()?.field(config.cursor_item_field.as_deref()?);
                let cursor = in_header.or_else(in_field).or_else(in_item);
                Ok(cursor.filter(|cursor| !cursor.is_empty()))
            }
            Paging::Page | Paging::Offset | Paging::None => Ok(None),
        }
    }
}

impl Page {
    /// `items_at` is where an earlier page of the list had its items.
    pub fn read(
        config: &Lists,
        headers: &HeaderMap,
        body: &Bytes,
        items_at: Option<&String>,
    ) -> Result<Page, UnreadablePage> {
        let text = text_of(body).ok_or(UnreadablePage::NotJson)?;
        let source = PageSource {
            headers,
            text,
            envelope: envelope_of(text).ok_or(UnreadablePage::NotJson)?,
        };
        let mut page = Page::without_items(config, &source, body);
        let places = items_at.map_or(page.places(config), std::slice::from_ref);
        if let Some((place, array)) = source.array_at(places) {
            let elements = if array == "null" {
                Vec::new()
            } else {
                json::elements(array).ok_or(UnreadablePage::NotJson)?
            };
            let item =
                |text: &str| Item::new(body.slice_ref(text.as_bytes()), config.id_field.as_deref());
            page.items = elements.into_iter().map(item).collect();
            page.items_at = Some(place.clone());
        }
        page.next = source.next(config, &page.items)?;
        Ok(page)
    }

    /// All that the headers and the envelope say.
    fn without_items(config: &Lists, source: &PageSource, body: &Bytes) -> Page {
        let PageSource {
            headers, envelope, ..
        } = source;
        let number = |name, path| {
            source
                .header_number(name)
                .or_else(|| source.field_number(path))
        };
        let named_headers = || {
            config
                .headers()
                .filter(|(_, name)| headers.contains_key(*name))
        };
        let named_fields = config
            .fields()
            .filter(|(_, path)| json::find(envelope, path).is_some());
        let cursor_header = config.cursor_header.as_ref();
        let has_cursor_header = cursor_header.is_some_and(|name| headers.contains_key(name));
        let has_cursor_field = source.field(&config.cursor_field).is_some();
        let is_id = |name: &str| name == "id" || config.id_field.as_deref() == Some(name);
        let more = source.field(&config.more_field);
        Page {
            total: number(&config.total_header, &config.total_field),
            size: source
                .header_number(&config.size_header)
                .filter(|size| *size > 0),
            claimed_len: source.field_number(&config.size_field),
            position: number(&config.position_header, &config.position_field),
            more: more.map(|value| signs::meaningful(value).is_some()),
            matched: named_headers()
                .chain(named_fields)
                .map(|(key, _)| key)
                .collect(),
            has_named_header: named_headers().next().is_some(),
            has_cursor_place: has_cursor_header || has_cursor_field,
            has_cursor_field,
            signs: Signs::of(headers, envelope),
            next_is_inferred: config.cursor_item_field.is_some(),
            has_own_id: envelope.iter().any(|(name, _)| is_id(name)),
            headers: HeaderMap::clone(headers),
            body: body.clone(),
            ..Page::default()
        }
    }

    /// Where the items may be. A plain object may happen to have a field of the same name as another
    /// format's list, so all but the first of `lists.items` need some other hint that this is a list.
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

    /// Stands for a page of which the vendor said, with `status`, that it does not exist.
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

    /// The total where the config says, or else in a usual place.
    pub fn any_total(&self) -> Option<u64> {
        self.total.or(self.signs.total())
    }

    /// Whether it says that another page follows, in a way that the config names or in a usual one.
    pub fn says_more(&self) -> bool {
        let has_next = self.next.is_some() && !self.next_is_inferred;
        self.more
            .unwrap_or(has_next || self.signs.of_more().is_some())
    }

    /// Whether its headers show paging, which no field of a record can do.
    pub fn is_paged_by_headers(&self) -> bool {
        let mut in_headers = self.signs.iter().filter(|sign| sign.in_header());
        self.has_named_header || in_headers.any(|sign| sign.kind != SignKind::OfThisPage)
    }

    /// How long a page can be, by the vendor's word or the config's, whichever is less.
    pub fn known_size(&self, config: &Lists) -> Option<u64> {
        self.size.into_iter().chain(config.page_size).min()
    }

    /// Whether it is known to be shorter than a page can be.
    pub fn is_short(&self, config: &Lists) -> bool {
        self.known_size(config)
            .is_some_and(|size| self.len() < size)
    }

    /// Whether it is as long as a page can be. Where no size is known, a round number is suspect.
    pub fn is_full(&self, config: &Lists) -> bool {
        if self.items.is_empty() {
            return false;
        }
        match self.known_size(config) {
            Some(size) => self.len() >= size,
            None => self.len().is_multiple_of(10),
        }
    }

    /// Whether it has items, and they are the first items of `other`.
    pub fn repeats(&self, other: &Page) -> bool {
        if self.items.is_empty() || self.len() > other.len() {
            return false;
        }
        // Items without ids may be equal by chance, on pages that lead to different places.
        if !self.has_ids() && self.next != other.next {
            return false;
        }
        let mut pairs = self.items.iter().zip(&other.items);
        pairs.all(|(ours, theirs)| ours.key == theirs.key)
    }

    pub fn last_key(&self) -> Option<u64> {
        self.items.last().map(|item| item.key)
    }
}

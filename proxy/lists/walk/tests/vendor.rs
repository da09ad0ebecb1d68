//! A generated vendor that pages in any way, and whose list changes between reads.

use crate::config::Lists;
use crate::lists::parse::reply::PageReply;
use crate::message::query;
use http::HeaderMap;
use proptest::prelude::*;
use serde_json::{Value, json};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    Page,
    Offset,
    /// Links that carry a page number or an offset.
    PageLink,
    OffsetLink,
    OpaqueLink,
    CursorField,
    CursorHeader,
    CursorItem,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Total {
    None,
    Header,
    Field,
    /// It counts the items of this page.
    OfThePage,
    TooLarge,
}

#[derive(Clone, Debug)]
pub struct Habits {
    pub style: Style,
    pub total: Total,
    pub clamp: usize,
    pub heeds_size: bool,
    pub past_the_end_is_404: bool,
}

pub const STYLES: [Style; 8] = [
    Style::Page,
    Style::Offset,
    Style::PageLink,
    Style::OffsetLink,
    Style::OpaqueLink,
    Style::CursorField,
    Style::CursorHeader,
    Style::CursorItem,
];

pub fn habits(totals: &'static [Total]) -> impl Strategy<Value = Habits> {
    let clamp = prop_oneof![Just(100), 1..100_usize];
    (
        prop::sample::select(&STYLES[..]),
        prop::sample::select(totals),
        clamp,
        prop::bool::weighted(0.8),
        any::<bool>(),
    )
        .prop_map(
            |(style, total, clamp, heeds_size, past_the_end_is_404)| Habits {
                style,
                total,
                clamp,
                heeds_size,
                past_the_end_is_404,
            },
        )
}

/// Ids are in rising order, so that one can serve as a cursor.
pub struct PagingVendor {
    pub habits: Habits,
    pub ids: Vec<u64>,
    pub deleted: Vec<u64>,
    /// New items go only to the front.
    pub at_front: bool,
    /// The call that gets an error in a 200.
    pub failing_call: Option<usize>,
    pub calls: usize,
    pub rng: fastrand::Rng,
}

impl Habits {
    /// With a `misspelt`th name that is wrong, if there are that many.
    pub fn config(&self, misspelt: Option<usize>) -> Lists {
        let (paging, mut names) = match self.style {
            Style::Page => ("page", vec![("position_param", "page")]),
            Style::Offset => ("offset", vec![("position_param", "offset")]),
            Style::PageLink | Style::OffsetLink | Style::OpaqueLink => ("link", vec![]),
            Style::CursorField => (
                "cursor",
                vec![("position_param", "after"), ("cursor_field", "meta.next")],
            ),
            Style::CursorHeader => (
                "cursor",
                vec![("position_param", "after"), ("cursor_header", "X-Next")],
            ),
            Style::CursorItem => (
                "cursor",
                vec![
                    ("position_param", "after"),
                    ("cursor_item_field", "id"),
                    ("more_field", "has_more"),
                ],
            ),
        };
        names.extend([
            ("items", "data"),
            ("id_field", "id"),
            ("size_param", "size"),
        ]);
        match self.total {
            Total::None => {}
            Total::Field => names.push(("total_field", "total")),
            _ => names.push(("total_header", "X-Total")),
        }
        let mut table = json!({ "paging": paging, "page_size": 100 });
        for (index, (key, name)) in names.into_iter().enumerate() {
            table[key] = if misspelt == Some(index) {
                format!("{name}x")
            } else {
                name.to_owned()
            }
            .into();
        }
        serde_json::from_value(table).unwrap()
    }
}

impl PagingVendor {
    pub fn new(habits: Habits, len: u64, seed: u64) -> PagingVendor {
        let ids = (1..=len).map(|n| n << 32).collect();
        PagingVendor {
            habits,
            ids,
            deleted: Vec::new(),
            at_front: false,
            failing_call: None,
            calls: 0,
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// One insert or deletion, anywhere.
    pub fn change(&mut self) {
        let at = self.rng.usize(..=self.ids.len());
        if self.rng.bool() && at < self.ids.len() {
            self.deleted.push(self.ids.remove(at));
            return;
        }
        let at = if self.at_front { 0 } else { at };
        let id = self
            .ids
            .get(at)
            .map_or(self.ids.last().unwrap_or(&0) + (1 << 20), |next| next - 1);
        if !self.deleted.contains(&id) && !self.ids.contains(&id) {
            self.ids.insert(at, id);
        }
    }

    pub fn answer(&mut self, target: &str) -> PageReply {
        self.calls += 1;
        let Habits {
            style,
            total,
            clamp,
            heeds_size,
            past_the_end_is_404,
        } = self.habits;
        let number = |name| {
            query::get(target, name)
                .and_then(|text| text.trim_start_matches('c').parse::<usize>().ok())
        };
        let size = match number("size") {
            Some(asked) if heeds_size => asked.min(clamp),
            _ => clamp,
        };
        let page = number("page").unwrap_or(1);
        let start = match style {
            Style::Page | Style::PageLink => (page - 1) * size,
            Style::Offset | Style::OffsetLink => number("offset").unwrap_or(0),
            _ => self
                .ids
                .partition_point(|id| *id as usize <= number("after").unwrap_or(0)),
        };
        let ids: Vec<u64> = self.ids.iter().copied().skip(start).take(size).collect();
        let more = start + size < self.ids.len();
        let cursor = match ids.last() {
            Some(id) if more => Some(format!("c{id}")),
            _ => None,
        };
        let mut headers = HeaderMap::new();
        let mut add = |name, text: String| {
            headers.insert(http::HeaderName::from_static(name), text.parse().unwrap());
        };
        let mut body = json!({ "success": true, "data": ids.iter().map(|id| json!({ "id": id })).collect::<Value>() });
        match (style, cursor) {
            (Style::CursorField, cursor) => body["meta"] = json!({ "next": cursor }),
            (Style::CursorItem, _) => body["has_more"] = more.into(),
            (Style::PageLink, Some(_)) => add(
                "link",
                format!("<?page={}&size={size}>; rel=next", page + 1),
            ),
            (Style::OffsetLink, Some(_)) => {
                add("link", format!("<?offset={}>; rel=next", start + size))
            }
            (Style::OpaqueLink, Some(cursor)) => {
                add("link", format!("<?after={cursor}>; rel=next"))
            }
            (Style::CursorHeader, Some(cursor)) => add("x-next", cursor),
            _ => {}
        }
        match total {
            Total::None => {}
            Total::Field => body["total"] = self.ids.len().into(),
            Total::Header => add("x-total", self.ids.len().to_string()),
            Total::OfThePage => add("x-total", ids.len().to_string()),
            Total::TooLarge => add("x-total", (self.ids.len() + 7).to_string()),
        }
        if self.failing_call == Some(self.calls) {
            body = json!({ "success": false, "data": [] });
        }
        let is_past_the_end =
            matches!(style, Style::Page | Style::PageLink) && page > 1 && ids.is_empty();
        let status = if is_past_the_end && past_the_end_is_404 {
            404
        } else {
            200
        };
        PageReply {
            status,
            headers,
            body: Some(body.to_string().into()),
        }
    }
}

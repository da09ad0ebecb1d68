//! What must hold of the parsers of `lists`, whatever a vendor sends.

use super::{INTRA, preset};
use crate::config::{Changes, Lists, Upstream};
use crate::lists::ItemIndex;
use crate::lists::parse::page::Page;
use crate::lists::parse::suggest;
use crate::lists::sync::order::ItemOrder;
use crate::lists::sync::refresh::stamp_of;
use crate::lists::walk::address::PageAddress;
use http::{HeaderMap, HeaderValue, header};
use serde_json::Value;
use std::sync::{Arc, LazyLock};

/// The items that are cut from a whole list are those that a JSON reader finds there.
pub fn item_places(text: &str) {
    let body = text.as_bytes();
    let items = |items_at| {
        let index = ItemIndex::of(body, items_at)?;
        let read = |item| serde_json::from_slice(item).ok();
        index
            .items(body, 0..usize::MAX)
            .map(read)
            .collect::<Option<Vec<Value>>>()
    };
    let (at_top, within) = (items(""), items("page.items"));
    if let Ok(Value::Array(expected)) = serde_json::from_str(text) {
        assert_eq!((at_top, within), (Some(expected), None));
    }
}

/// The lines that are suggested for a `Link` and a body can be pasted into a config.
pub fn suggestions(text: &str) {
    let (link, body) = text.split_once('\n').unwrap_or(("", text));
    let link = HeaderValue::from_str(link)
        .ok()
        .filter(|link| !link.is_empty());
    let headers: HeaderMap = link.map(|link| (header::LINK, link)).into_iter().collect();
    if let Some(lines) = suggest::lines("/list", &headers, &body.to_owned().into()) {
        let table = lines.join("\n");
        assert!(toml::from_str::<Upstream>(&table).is_ok(), "{table}");
    }
}

/// Any item has a time of change or none, and an order that holds for neighbours holds for every pair.
pub fn changes(text: &str) {
    static LISTS: LazyLock<Lists> = LazyLock::new(|| preset(INTRA).lists);
    static CHANGES: LazyLock<Changes> =
        LazyLock::new(|| toml::from_str("field = 'updated_at'\norder = ['position']").unwrap());
    let Ok(page) = Page::read(&LISTS, &HeaderMap::new(), &text.to_owned().into(), None) else {
        return;
    };
    for item in &page.items {
        stamp_of(item, &CHANGES);
    }
    let Some(order) = ItemOrder::shown_by(page.items.iter(), &CHANGES, "id", "/list") else {
        return;
    };
    let ranks: Vec<_> = page
        .items
        .iter()
        .map(|item| order.rank(&item.bytes))
        .collect();
    for (at, one) in ranks.iter().enumerate() {
        assert!(
            ranks[at + 1..]
                .iter()
                .all(|later| order.compare(later, one).is_gt())
        );
    }
}

/// Whether it is a link or a cursor, what a page says comes next makes a target that can be sent.
pub fn next_targets(text: &str) {
    static STYLES: LazyLock<[Arc<Lists>; 2]> = LazyLock::new(|| {
        let shared = "items = 'items', size_param = 'limit', page_size = 9";
        [
            "paging = 'cursor', cursor_field = 'next'",
            "paging = 'cursor', cursor_field = 'next', position_param = 'cursor'",
        ]
        .map(|style| Arc::new(preset(&format!("lists = {{ {shared}, {style} }}")).lists))
    });
    let can_be_sent = |target: &str| {
        target.starts_with('/')
            && !target.contains(|c: char| c.is_ascii_control() || c == ' ' || c == '#')
    };
    let Some((target, body)) = text
        .split_once('\n')
        .filter(|(target, _)| can_be_sent(target))
    else {
        return;
    };
    for config in STYLES.iter() {
        let Ok(page) = Page::read(config, &HeaderMap::new(), &body.to_owned().into(), None) else {
            continue;
        };
        let address = PageAddress::new(config.clone(), target);
        if let Ok(Some(next)) = address.next_of(&page, &address.first()) {
            let target = address.follow(&next);
            assert!(can_be_sent(&target), "{target:?}");
        }
    }
}

//! A record is never rewritten, and a list is `complete` only on evidence.

use super::{CURSOR, JSON, NUMBERED, SIZED, assert_list, get, items, number};
use crate::support::script::reply;
use crate::support::*;
use std::ops::Range;

/// The ids of the numbered page that is asked for, in a list of `len`.
fn numbered(asked: &Asked, len: u64) -> Range<u64> {
    let size = number(asked, "size", 100);
    let start = (number(asked, "page", 1) - 1) * size;
    start.min(len)..(start + size).min(len)
}

#[tokio::test]
async fn a_record_with_fields_named_like_a_pages_keeps_its_bytes_and_its_etag() {
    let table = format!("{NUMBERED}lists.items = 'results'\nlists.total_field = 'count'");
    for record in [
        r#"{"id":1, "count":7}"#,
        r#"{"count": 7}"#,
        r#"{"id":1,"count":7,"results":[1, 2]}"#,
        r#"{"count":7,"results":[1, 2]}"#,
    ] {
        let got = get(&table, move |_| {
            reply(&format!("{JSON}|ETag: \"v1\""), record)
        })
        .await;
        assert_eq!(got.is(200).text(), record, "{record}");
        assert_eq!(got.header("etag"), "\"v1\"", "{record}");
        assert!(got.calls() <= 3, "{record}");
        assert_ne!(got.header("sluicegate-list"), "complete", "{record}");
    }
}

#[tokio::test]
async fn items_that_are_elsewhere_are_an_error_that_names_their_key() {
    let page = json!({ "users": items(0..100), "next": 100 }).to_string();
    let (_script, gateway) = Script::behind(
        &format!("{CURSOR}lists.cursor_field = 'next'"),
        move |_, _| reply(JSON, &page),
    )
    .await;
    for accept in ["application/json", "application/x-ndjson"] {
        gateway.up("/a").header("accept", accept).await.is_problem(
            502,
            "list_incomplete",
            "`users`",
        );
    }
}

#[tokio::test]
async fn only_an_empty_page_ends_a_list_without_a_total() {
    for table in [NUMBERED.to_owned(), format!("{NUMBERED}{SIZED}")] {
        let visible = |asked: &Asked| {
            numbered(asked, 350)
                .filter(|id| *id != 150)
                .map(|id| json!({ "id": id }))
                .collect::<Value>()
        };
        assert_list(
            &get(&table, move |asked| reply(JSON, visible(asked).to_string())).await,
            349,
            "",
        );
        let ends_in_404 = |asked: &Asked| match number(asked, "page", 1) {
            1 => reply(JSON, items(0..30).to_string()),
            _ => reply("404", ""),
        };
        assert_list(&get(&table, ends_in_404).await, 30, "");
    }
}

#[tokio::test]
async fn a_later_page_that_is_an_error_in_a_200_fails_the_list() {
    for error in [
        json!({ "success": false, "errors": [] }),
        json!({ "success": false, "errors": [], "data": [] }),
        json!({ "code": 7, "data": null }),
    ] {
        let first = json!({ "success": true, "code": 0, "errors": [], "data": items(0..100) });
        let play = move |asked: &Asked| {
            reply(
                JSON,
                if asked.param("page").is_none() {
                    &first
                } else {
                    &error
                }
                .to_string(),
            )
        };
        get(&format!("{NUMBERED}lists.items = 'data'"), play)
            .await
            .is_problem(502, "list_incomplete", "is an error");
    }
}

#[tokio::test]
async fn a_usual_sign_of_more_withholds_complete_when_the_cursor_is_misspelt() {
    for (len, more, head, reason) in [
        (100, json!({}), "", "no-cursor"),
        (7, json!({ "next": "abc" }), "", "`next`"),
        (
            7,
            json!({ "meta": { "has_more": true } }),
            "",
            "`meta.has_more`",
        ),
        (7, json!({ "truncated": true }), "", "`truncated`"),
        (7, json!({}), "|X-Total-Count: 9", "total is 9"),
        (7, json!({ "next": null, "has_more": false }), "", ""),
    ] {
        let mut page = more;
        page["data"] = items(0..len);
        let got = get(&format!("{CURSOR}lists.cursor_field = 'nxet'"), move |_| {
            reply(&format!("{JSON}{head}"), page.to_string())
        })
        .await;
        assert_list(&got, len as usize, reason);
    }
}

#[tokio::test]
async fn a_total_that_a_full_first_page_just_reaches_is_confirmed() {
    for (len, calls) in [(100, 2), (250, 5)] {
        let play = move |asked: &Asked| {
            reply(
                &format!("{JSON}|X-Total: 100"),
                items(numbered(asked, len)).to_string(),
            )
        };
        let got = get(
            &format!("{NUMBERED}{SIZED}lists.total_header = 'X-Total'"),
            play,
        )
        .await;
        assert_list(&got, len as usize, "");
        assert!(got.calls() <= calls, "{} calls", got.calls());
    }
}

#[tokio::test]
async fn a_page_that_repeats_items_in_place_of_others_is_not_complete() {
    for (param, first_repeat) in [("page", 0), ("page", 95), ("token", 0), ("token", 95)] {
        let play = move |asked: &Asked| {
            let page = asked.param(param).map_or(1, |text| {
                text.trim_start_matches('t').parse::<u64>().unwrap()
            });
            let ids = ((page - 1) * 100..250.min(page * 100)).map(|id| {
                if (100..105).contains(&id) {
                    id - 100 + first_repeat
                } else {
                    id
                }
            });
            let prefix = if param == "token" { "t" } else { "" };
            let link = if page < 3 {
                format!("|Link: <?{param}={prefix}{}>; rel=next", page + 1)
            } else {
                String::new()
            };
            reply(
                &format!("{JSON}{link}"),
                ids.map(|id| json!({ "id": id }))
                    .collect::<Value>()
                    .to_string(),
            )
        };
        assert_list(
            &get("lists = { paging = 'link', id_field = 'id' }", play).await,
            245,
            "order",
        );
    }
}

#[tokio::test]
async fn at_42_a_list_that_may_gain_items_anywhere_is_overlapped() {
    const EVENTS: &str = "/v2/campus/1/events";
    for (path, entering) in [(EVENTS, 180), (USERS, 0)] {
        let (vendor, gateway) = pair(Kind::Intra, "").await;
        vendor
            .world()
            .lists
            .insert(path.into(), items(0..900).as_array().unwrap().clone());
        let leaving = if entering == 0 { 899 } else { 4 };
        let mut is_due = true;
        hook(&vendor, move |world, asked| {
            if asked.param("page").is_some() && std::mem::take(&mut is_due) {
                let list = world.lists.get_mut(path).unwrap();
                list.remove(leaving);
                list.insert(entering, json!({ "id": 9000 }));
            }
            None
        });
        let got = gateway.up(path).await;
        assert_eq!(got.header("sluicegate-list"), "complete", "{path}");
        assert_eq!(gateway.up(path).await.cache(), "hit", "{path}");
        assert!(
            vendor.world().lists[path]
                .iter()
                .all(|item| got.items().contains(item)),
            "{path}"
        );
    }
}

#[tokio::test]
async fn a_304_for_a_page_that_is_capped_in_silence_renews_nothing() {
    let len = std::sync::Arc::new(parking_lot::Mutex::new(50));
    let vendor_len = len.clone();
    let play = move |asked: &Asked, _| {
        let len = *vendor_len.lock();
        let size = number(asked, "per_page", 30);
        let start = ((number(asked, "page", 1) - 1) * size.min(50)).min(len);
        let ids = start..(start + size.min(50)).min(len);
        match format!("W/\"{ids:?}\"") {
            tag if tag == asked.header("if-none-match") => reply("304", ""),
            tag => reply(
                &format!("{JSON}|ETag: {tag}|X-Total: {len}|X-Per-Page: {size}"),
                items(ids).to_string(),
            ),
        }
    };
    let (_script, gateway) = Script::behind(
        "preset = '42'\nauth.type = 'none'\nbudget.limits = []\ncache.ttl = '0s'",
        play,
    )
    .await;
    for (now, target) in [(50, "/v2/a"), (70, "/v2/a"), (170, "/v2/a?sort=id")] {
        *len.lock() = now;
        assert_list(&gateway.up(target).await, now as usize, "");
    }
}

#[tokio::test]
async fn a_page_is_cut_from_the_list_only_if_all_that_depends_on_the_page_is_known() {
    let table = format!("{NUMBERED}{SIZED}lists.items = 'data'\ncache.ttl = '1h'");
    for (header, field, calls) in [
        ("X-Other", "version", 0),
        ("X-WP-TotalPages", "version", 1),
        ("X-Other", "total_pages", 1),
    ] {
        let (_script, gateway) = Script::behind(&table, move |asked, _| {
            let pages = 250_u64.div_ceil(number(asked, "size", 100));
            let body = json!({ field: pages, "data": items(numbered(asked, 250)) });
            reply(&format!("{JSON}|{header}: {pages}"), body.to_string())
        })
        .await;
        assert_eq!(
            gateway.up("/a").await.json()["data"],
            items(0..250),
            "{header}, {field}"
        );
        let page = gateway.up("/a?page=2&size=10").await;
        assert_eq!(page.json()["data"], items(10..20), "{header}, {field}");
        assert_eq!(page.calls(), calls, "{header}, {field}");
    }
}

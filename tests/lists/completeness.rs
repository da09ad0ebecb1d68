//! A record is never rewritten, and a list is `complete` only on evidence.

use crate::support::script::reply;
use crate::support::*;
use std::io::Write;
use std::ops::Range;

const JSON: &str = "200|Content-Type: application/json";
const NUMBERED: &str =
    "lists.paging = 'page'\nlists.position_param = 'page'\nlists.id_field = 'id'\n";
const SIZED: &str = "lists.size_param = 'size'\nlists.page_size = 100\n";
const CURSOR: &str = "lists.paging = 'cursor'\nlists.items = 'data'\nlists.position_param = 'after'\nlists.page_size = 100\n";

fn items(ids: Range<u64>) -> Value {
    ids.map(|id| json!({ "id": id })).collect()
}

fn number(asked: &Asked, name: &str, default: u64) -> u64 {
    asked
        .param(name)
        .map_or(default, |text| text.parse().unwrap())
}

/// The ids of the numbered page that is asked for, in a list of `len`.
fn numbered(asked: &Asked, len: u64) -> Range<u64> {
    let size = number(asked, "size", 100);
    let start = (number(asked, "page", 1) - 1) * size;
    start.min(len)..(start + size).min(len)
}

fn after(asked: &Asked, len: u64) -> Range<u64> {
    let start = asked
        .param("after")
        .map_or(0, |id| id.parse::<u64>().unwrap() + 1);
    start..(start + 100).min(len)
}

async fn get(table: &str, play: impl Fn(&Asked) -> Vec<Act> + Send + Sync + 'static) -> Got {
    let (_script, gateway) = Script::behind(table, move |asked, _| play(asked)).await;
    gateway.up("/a").await
}

#[track_caller]
fn assert_list(got: &Got, len: usize, reason: &str) {
    let label = if reason.is_empty() {
        "complete"
    } else {
        "shifted"
    };
    assert_eq!(
        (got.items().len(), &*got.header("sluicegate-list")),
        (len, label),
        "{:?}",
        got.headers
    );
    assert!(
        got.header("sluicegate-list-reason").contains(reason),
        "{:?}",
        got.headers
    );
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
        assert_eq!(
            (&*got.is(200).text(), &*got.header("etag")),
            (record, "\"v1\"")
        );
        assert!(got.calls() <= 3 && got.header("sluicegate-list") != "complete");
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
        assert_eq!(
            (
                got.header("sluicegate-list"),
                gateway.up(path).await.cache()
            ),
            ("complete".into(), "hit".into())
        );
        assert!(
            vendor.world().lists[path]
                .iter()
                .all(|item| got.items().contains(item))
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
async fn no_parameter_of_ours_leaks_into_a_redirect() {
    let play = |asked: &Asked, _| {
        reply(
            &format!("301|Location: {}#top", asked.target.replace("old", "new")),
            "",
        )
    };
    let (_script, gateway) = Script::behind(
        &format!("{NUMBERED}{SIZED}lists.position_on_first_page = true"),
        play,
    )
    .await;
    for query in ["", "?kind=a"] {
        assert_eq!(
            gateway.up(&format!("/old{query}")).await.header("location"),
            format!("/up/new{query}#top")
        );
    }
}

fn compressed(coding: &str, plain: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    let level = flate2::Compression::fast();
    match coding {
        "deflate" => flate2::write::ZlibEncoder::new(&mut out, level).write_all(plain),
        "Deflate" => flate2::write::DeflateEncoder::new(&mut out, level).write_all(plain),
        "br" => brotli::CompressorWriter::new(&mut out, 4096, 1, 20).write_all(plain),
        _ => zstd::stream::copy_encode(plain, &mut out, 1),
    }
    .unwrap();
    out
}

fn with_large_window(mut plain: &[u8]) -> Vec<u8> {
    let params = brotli::enc::BrotliEncoderParams {
        large_window: true,
        lgwin: 25,
        quality: 3,
        ..Default::default()
    };
    let mut out = Vec::new();
    brotli::BrotliCompress(&mut plain, &mut out, &params).unwrap();
    out
}

#[tokio::test]
async fn compressed_pages_are_undone_within_the_size_limit_or_refused() {
    let table = format!(
        "{CURSOR}lists.cursor_field = 'next'\nheaders.Accept-Encoding = 'gzip, deflate, br, zstd'"
    );
    for coding in ["deflate", "Deflate", "br", "zstd"] {
        let play = move |asked: &Asked| {
            let ids = after(asked, 250);
            let page =
                json!({ "next": (ids.end < 250).then_some(ids.end - 1), "data": items(ids) });
            reply(
                &format!("{JSON}|Content-Encoding: {coding}"),
                compressed(coding, page.to_string().as_bytes()),
            )
        };
        assert_list(&get(&table, play).await, 250, "");
    }
    for (coding, body, cause) in [
        (
            "zstd",
            compressed("zstd", &vec![b' '; 17 << 20]),
            "larger than 16 MiB",
        ),
        ("br", vec![1, 2], "corrupt"),
        ("br", with_large_window(br#"{"data":[]}"#), "larger window"),
        ("lzma", vec![1], "lzma"),
    ] {
        let play = move |_: &Asked| reply(&format!("{JSON}|Content-Encoding: {coding}"), &body);
        get(&table, play)
            .await
            .is_problem(502, "list_incomplete", cause);
    }
}

#[tokio::test]
async fn cursors_in_a_header_and_in_the_last_item() {
    let play = |asked: &Asked| {
        let ids = after(asked, 250);
        let head = if ids.end < 250 {
            format!("{JSON}|X-After: {}", ids.end - 1)
        } else {
            JSON.into()
        };
        reply(
            &head,
            json!({ "has_more": ids.end < 250, "data": items(ids) }).to_string(),
        )
    };
    for keys in [
        "lists.cursor_header = 'X-After'",
        "lists.cursor_item_field = 'id'\nlists.more_field = 'has_more'",
    ] {
        let got = get(&format!("{CURSOR}{keys}"), play).await;
        assert_list(&got, 250, "");
        assert_eq!((got.calls(), &got.json()["has_more"]), (3, &json!(false)));
    }
}

#[tokio::test]
async fn a_retry_starts_again_after_a_cursor_has_expired() {
    for refusal in ["400", JSON] {
        let table = format!("{CURSOR}lists.cursor_field = 'next'\ncache.ttl = '1h'");
        let (_script, gateway) = Script::behind(&table, move |asked, n| {
            let body = match asked.param("after").as_deref() {
                None => json!({ "data": items(0..100), "next": format!("cursor{n}") }),
                Some("cursor0") => {
                    return reply(refusal, r#"{"ok":false,"error":"invalid_cursor"}"#);
                }
                Some(_) => json!({ "data": items(100..150), "next": null }),
            };
            reply(JSON, body.to_string())
        })
        .await;
        gateway.up("/a").await.is(502);
        assert_list(&gateway.up("/a").await, 150, "");
    }
}

#[tokio::test]
async fn a_cursor_whose_item_is_deleted_does_not_end_the_list() {
    let table = format!("{CURSOR}lists.cursor_item_field = 'id'\nlists.more_field = 'has_more'");
    let got = get(&table, |asked| {
        let is_first = asked.param("after").is_none();
        let data = items(0..if is_first { 100 } else { 0 });
        reply(
            JSON,
            json!({ "has_more": is_first, "data": data }).to_string(),
        )
    })
    .await;
    assert_list(&got, 100, "cursor");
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
        assert_eq!(gateway.up("/a").await.json()["data"], items(0..250));
        let page = gateway.up("/a?page=2&size=10").await;
        assert_eq!(page.json()["data"], items(10..20));
        assert_eq!(page.calls(), calls, "{header}, {field}");
    }
}

#[tokio::test]
async fn an_empty_last_page_may_link_to_itself() {
    for second in ["page=2", "token=abc"] {
        let play = move |asked: &Asked| {
            let len = if asked.target.contains(second) { 0 } else { 5 };
            reply(
                &format!("{JSON}|Link: <?{second}>; rel=next"),
                items(0..len).to_string(),
            )
        };
        assert_list(
            &get("lists = { paging = 'link', id_field = 'id' }", play).await,
            5,
            "",
        );
    }
}

#[tokio::test]
async fn a_link_is_followed_bare_when_the_vendor_refuses_what_we_add() {
    let play = |asked: &Asked, _| match asked.param("info").as_deref() {
        Some(_) if asked.query().len() > 1 => reply("400", ""),
        Some("b") => reply(JSON, "[3]"),
        Some(_) => reply(&format!("{JSON}|Link: <?info=b>; rel=next"), "[2]"),
        None => reply(&format!("{JSON}|Link: <?info=a>; rel=next"), "[1]"),
    };
    let (script, gateway) = Script::behind("lists.paging = 'link'", play).await;
    assert_list(&gateway.up("/orders?status=any").await, 3, "");
    assert_eq!(
        script.targets()[1..],
        [
            "/orders?info=a&status=any",
            "/orders?info=a",
            "/orders?info=b"
        ]
    );
}

#[tokio::test]
async fn offsets_may_count_from_one_and_a_route_may_override_any_key() {
    let route = "[[upstreams.up.routes]]\npath = '/a'\nlists = { paging = 'offset', position_param = 'start', first_page = 1, id_field = '', position_on_first_page = true }";
    let play = |asked: &Asked| match number(asked, "start", 0) {
        0 => reply("400", ""),
        start => reply(
            JSON,
            items((start - 1).min(250)..(start + 99).min(250)).to_string(),
        ),
    };
    assert_eq!(
        get(&format!("{NUMBERED}{route}"), play).await.json(),
        items(0..250)
    );
    let site = Site::new(
        "[upstreams.up]\nurl = 'http://127.0.0.1:1'\n[[upstreams.up.routes]]\npath = '/a'\nlists.pageing = 'page'",
    );
    assert!(
        site.run(&["check"])
            .await
            .1
            .contains("routes.0.lists.pageing: unknown key; did you mean `paging`?")
    );
}

#[tokio::test]
async fn the_firewalls_odd_collections_cost_one_call() {
    let miscounted =
        json!({ "rangeInfo": { "offset": 0, "limit": 5, "total": 5 }, "items": items(0..2) });
    for (page, len, reason) in [
        (miscounted, 2, "total is 5"),
        (json!({ "items": items(0..101) }), 101, ""),
    ] {
        let (vendor, gateway) = pair(Kind::Firewall, "auth.type = 'basic'").await;
        let body = page.to_string();
        hook(&vendor, move |_, asked| {
            answer(if asked.query().is_empty() { 200 } else { 400 }, &body)
        });
        let got = gateway.up("/api/odd").await;
        assert_list(&got, len, reason);
        assert_eq!((got.calls(), got.text()), (1, page.to_string()));
    }
}

#[tokio::test]
async fn oktas_bare_arrays_are_paged_by_limit_and_after() {
    let (vendor, gateway) = pair(Kind::Okta, "").await;
    hook(&vendor, |_, asked| {
        let is_last = asked.param("after").is_some();
        let mut page =
            answer(200, if is_last { "[3]" } else { "[1,2]" }).filter(|_| asked.method == "GET")?;
        if !is_last {
            page.headers_mut()
                .insert("link", "<?limit=2&after=x>; rel=next".parse().unwrap());
        }
        Some(page)
    });
    assert_eq!(
        gateway
            .up("/v1/service_accounts?limit=2")
            .await
            .is(200)
            .text(),
        "[1,2]"
    );
    assert_list(&gateway.up("/v1/service_accounts").await, 3, "");
}

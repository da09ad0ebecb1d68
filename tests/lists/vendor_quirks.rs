//! Vendors whose cursors, links, offsets or codings are out of the ordinary.

use super::{CURSOR, JSON, NUMBERED, SIZED, assert_list, get, items, number};
use crate::support::script::reply;
use crate::support::*;
use std::io::Write;
use std::ops::Range;

fn after(asked: &Asked, len: u64) -> Range<u64> {
    let start = asked
        .param("after")
        .map_or(0, |id| id.parse::<u64>().unwrap() + 1);
    start..(start + 100).min(len)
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
            format!("/up/new{query}#top"),
            "query {query:?}"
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
        assert_eq!(got.calls(), 3, "{keys:?}");
        assert_eq!(got.json()["has_more"], false, "{keys:?}");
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
        assert_eq!(got.calls(), 1, "{reason}");
        assert_eq!(got.text(), page.to_string(), "{reason}");
    }
}

#[tokio::test]
async fn oktas_bare_arrays_are_paged_by_limit_and_after() {
    let (vendor, gateway) = pair(Kind::Okta, "").await;
    hook(&vendor, |_, asked| {
        if asked.method != "GET" {
            return None;
        }
        let is_last = asked.param("after").is_some();
        let mut page = answer(200, if is_last { "[3]" } else { "[1,2]" })?;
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

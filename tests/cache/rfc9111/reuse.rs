//! Section 4: when a stored reply is used, validated or invalidated.

use super::{FRESH, ask, origin, stored};
use crate::support::script::reply;
use crate::support::*;

const LONG_AGO: &str = "Wed, 01 Jan 2020 00:00:00 GMT";

#[tokio::test]
async fn section_4_a_hit_has_an_age_and_keeps_its_date() {
    let (_origin, gateway) = origin("").await;
    ask(
        &gateway,
        "/a",
        &format!("{FRESH}|Age: 100|Cache-Status: cdn; hit"),
    )
    .await;
    let hit = gateway.up("/a").await;
    assert!((100..160).contains(&hit.header("age").parse::<u32>().unwrap()));
    assert_eq!(hit.header("cache-status"), "cdn; hit, sluicegate; hit");
    ask(
        &gateway,
        "/b",
        &format!("200|Cache-Control: max-age=2000000000|Date: {LONG_AGO}"),
    )
    .await;
    assert_eq!(gateway.up("/b").await.header("date"), LONG_AGO);
}

#[tokio::test]
async fn section_4_1_vary_selects_by_request_headers_and_a_star_never_matches() {
    let (_origin, gateway) = origin("").await;
    let head = format!("{FRESH}|Vary: X-A|Vary: x-b");
    for (a, b, body) in [
        ("1, 2", "1", "body 0"),
        ("1,2", "1", "body 0"),
        ("1, 2", "2", "body 1"),
        ("2,1", "1", "body 2"),
        ("1,2", "2", "body 1"),
    ] {
        assert_eq!(
            ask(&gateway, "/a", &head)
                .header("x-a", a)
                .header("x-b", b)
                .await
                .text(),
            body,
            "{a:?} and {b:?}"
        );
    }
    assert_eq!(
        ask(&gateway, "/a", &head).header("x-a", "1,2").await.text(),
        "body 3"
    );
    stored(
        "",
        &[
            (&format!("{FRESH}|Vary: *"), false),
            (&format!("{FRESH}|Vary: X-A, *"), false),
        ],
    )
    .await;
}

#[tokio::test]
async fn section_4_2_2_only_some_statuses_get_a_heuristic() {
    let head = |start: &str| format!("{start}|Last-Modified: {LONG_AGO}");
    stored(
        "",
        &[
            (&head("200"), true),
            (&head("410"), true),
            (&head("201"), false),
            (&head("403"), false),
            (&head("403|Cache-Control: public"), true),
        ],
    )
    .await;
}

#[tokio::test]
async fn section_4_3_1_a_stale_entry_is_validated_with_its_own_validators() {
    let (origin, gateway) = origin("").await;
    ask(
        &gateway,
        "/a",
        &format!("200|Cache-Control: max-age=0|ETag: W/\"1\"|Last-Modified: {LONG_AGO}"),
    )
    .await;
    assert_eq!(
        ask(&gateway, "/a", "304")
            .header("if-none-match", "\"the caller's\"")
            .await
            .is(200)
            .text(),
        "body 0"
    );
    assert_eq!(
        ["if-none-match", "if-modified-since"]
            .map(|name| origin.asked()[1].header(name).to_owned()),
        ["W/\"1\"", LONG_AGO]
    );
}

#[tokio::test]
async fn section_4_3_2_a_callers_conditions_are_answered_from_the_cache() {
    let (_origin, gateway) = origin("").await;
    let head = format!("{FRESH}|ETag: \"a,b\"|Last-Modified: {LONG_AGO}");
    ask(&gateway, "/a", &head).await;
    for (name, value, status, calls) in [
        ("if-none-match", "\"x\", W/\"a,b\"", 304, 0),
        ("if-none-match", "*", 304, 0),
        ("if-none-match", "\"a\"", 200, 0),
        ("if-modified-since", LONG_AGO, 304, 0),
        ("if-modified-since", "Tue, 31 Dec 2019 00:00:00 GMT", 200, 0),
        ("if-match", "\"x\"", 412, 1),
        ("if-unmodified-since", LONG_AGO, 412, 1),
    ] {
        let got = ask(&gateway, "/a", "412").header(name, value).await;
        assert_eq!(got.status, status, "{name}: {value}");
        assert_eq!(got.calls(), calls, "{name}: {value}");
    }
    gateway
        .up("/a")
        .header("if-none-match", "\"x\"")
        .header("if-modified-since", LONG_AGO)
        .await
        .is(200);
}

#[tokio::test]
async fn section_4_3_3_a_full_reply_replaces_the_entry_and_an_error_passes() {
    let (_origin, gateway) = origin("").await;
    ask(&gateway, "/a", "200|Cache-Control: max-age=0|ETag: \"1\"").await;
    ask(&gateway, "/a", "503").await.is(503);
    assert_eq!(ask(&gateway, "/a", FRESH).await.cache(), "fwd=stale");
    assert_eq!(gateway.up("/a").await.text(), "body 2");
}

#[tokio::test]
async fn section_4_3_4_a_304_for_another_tag_freshens_nothing() {
    let play = |_: &Asked, n: usize| {
        if n == 1 {
            reply("304|ETag: \"2\"", "")
        } else {
            reply("200|ETag: \"1\"", n.to_string())
        }
    };
    let (_origin, gateway) = Script::behind("", play).await;
    gateway.up("/a").await;
    assert_eq!(gateway.up("/a").await.text(), "2");
}

#[tokio::test]
async fn section_4_3_5_a_head_that_shows_a_change_drops_the_entry() {
    let (_origin, gateway) = origin("").await;
    ask(&gateway, "/a", &format!("{FRESH}|ETag: \"1\"")).await;
    gateway
        .ask("HEAD", "/up/a")
        .header("x-reply", "200|ETag: \"2\"")
        .header("cache-control", "no-cache")
        .await
        .is(200);
    assert_eq!(ask(&gateway, "/a", FRESH).await.cache(), "fwd=miss");
}

#[tokio::test]
async fn section_4_4_unsafe_methods_invalidate_the_target_and_the_places_named() {
    let (origin, gateway) = origin("").await;
    let paths = ["/x/target", "/x/location", "/content", "/foreign"];
    for (method, head, expected) in [
        (
            "POST",
            format!(
                "201|Location: location|Content-Location: {}/content",
                origin.url
            ),
            [false, false, false, true],
        ),
        (
            "M-UNKNOWN",
            "200|Location: http://elsewhere.example/foreign".into(),
            [false, true, true, true],
        ),
        ("DELETE", "404".into(), [true; 4]),
        ("OPTIONS", "200".into(), [true; 4]),
    ] {
        together(paths.map(|path| ask(&gateway, path, FRESH))).await;
        gateway
            .ask(method, "/up/x/target")
            .header("x-reply", &head)
            .await;
        let hits: Vec<bool> = together(paths.map(|path| ask(&gateway, path, FRESH)))
            .await
            .iter()
            .map(|got| got.calls() == 0)
            .collect();
        assert_eq!(hits, expected, "{method}");
    }
}

//! A shared cache, section by section of RFC 9111. The rules that need time to pass are tested on
//! a simulated clock, in `proxy/cache/tests.rs`.

use crate::support::script::reply;
use crate::support::*;

const FRESH: &str = "200|Cache-Control: max-age=600";
const LONG_AGO: &str = "Wed, 01 Jan 2020 00:00:00 GMT";

/// An origin that answers with the head in the request's `X-Reply`, and with its count of requests as the body.
async fn origin(more: &str) -> (Script, Gateway) {
    let play = |asked: &Asked, n: usize| {
        let head = asked.header("x-reply");
        let empty = asked.method == "HEAD" || head.starts_with("304") || head.starts_with("204");
        reply(
            head,
            if empty {
                String::new()
            } else {
                format!("body {n}")
            },
        )
    };
    Script::behind(&format!("retries = 0\n{more}"), play).await
}

fn ask(gateway: &Gateway, path: &str, head: &str) -> Ask {
    gateway.up(path).header("x-reply", head)
}

/// Checks for each head whether a second request is served from the cache.
async fn stored(more: &str, cases: &[(&str, bool)]) {
    let (_origin, gateway) = origin(more).await;
    for (n, (head, expected)) in cases.iter().enumerate() {
        ask(&gateway, &format!("/{n}"), head).await;
        assert_eq!(
            ask(&gateway, &format!("/{n}"), head).await.cache() == "hit",
            *expected,
            "{head}"
        );
    }
}

#[tokio::test]
async fn section_3_any_final_status_is_stored_with_explicit_freshness() {
    let heads = [200, 204, 302, 400, 404, 500, 599]
        .map(|status| format!("{status}|Cache-Control: max-age=600"));
    stored("", &heads.each_ref().map(|head| (&**head, true))).await;
    stored(
        "",
        &[
            ("200", false),
            ("206|Cache-Control: max-age=600", false),
            ("431|Cache-Control: max-age=600", false),
        ],
    )
    .await;
}

#[tokio::test]
async fn section_3_only_get_is_stored() {
    let (origin, gateway) = origin("").await;
    for method in ["POST", "PUT", "DELETE", "OPTIONS", "HEAD", "GET"] {
        gateway
            .ask(method, "/up/a")
            .header("x-reply", FRESH)
            .await
            .is(200);
    }
    ask(&gateway, "/a", FRESH)
        .body("text/plain", "a query in the body")
        .await
        .is(200);
    assert_eq!(
        (origin.count(), &*gateway.ask("HEAD", "/up/a").await.cache()),
        (7, "hit")
    );
}

#[tokio::test]
async fn section_3_1_headers_are_stored_but_for_the_connections_and_the_withheld() {
    let (_origin, gateway) = origin("").await;
    let head = format!(
        "{FRESH}, private=\"X-A\", no-cache=\"X-B, X-C\"|X-A: 1|X-C: 1|Connection: X-D|X-D: 1|Proxy-Authenticate: x|X-E: 1|X-E: 2"
    );
    assert_eq!(
        ask(&gateway, "/a", &head).await.header("x-a"),
        "1",
        "the caller who fetched it gets them all"
    );
    for hit in [gateway.up("/a").await, gateway.up("/a").http2().await] {
        assert_eq!(
            ["x-a", "x-c", "x-d", "proxy-authenticate", "x-e"].map(|name| hit.header(name)),
            ["", "", "", "", "1, 2"]
        );
    }
}

#[tokio::test]
async fn section_3_2_a_304_updates_the_stored_headers_but_not_the_length() {
    let (_origin, gateway) = origin("").await;
    ask(
        &gateway,
        "/a",
        "200|ETag: \"1\"|Cache-Control: max-age=0|X-Old: 1|X-Both: old",
    )
    .await;
    ask(
        &gateway,
        "/a",
        "304|ETag: \"1\"|Cache-Control: max-age=600|X-Both: new",
    )
    .await
    .is(200);
    let hit = gateway.up("/a").await;
    assert_eq!(
        [
            hit.cache(),
            hit.text(),
            hit.header("x-old"),
            hit.header("x-both")
        ],
        ["hit", "body 0", "1", "new"]
    );
}

#[tokio::test]
async fn section_3_3_ranges_are_cut_from_a_whole_entry_or_passed_on() {
    let (origin, gateway) = origin("").await;
    ask(
        &gateway,
        "/a",
        "206|Cache-Control: max-age=600|Content-Range: bytes 0-5/99",
    )
    .header("range", "bytes=0-5")
    .await
    .is(206);
    assert_eq!(origin.asked()[0].header("range"), "bytes=0-5");
    assert_eq!(
        ask(&gateway, "/a", &format!("{FRESH}|ETag: \"1\""))
            .await
            .text(),
        "body 1"
    );
    for (range, if_range, status, body, content_range) in [
        ("bytes=1-2", "\"1\"", 206, "od", "bytes 1-2/6"),
        ("bytes=4-", "\"1\"", 206, " 1", "bytes 4-5/6"),
        ("bytes=-99", "\"1\"", 206, "body 1", "bytes 0-5/6"),
        ("bytes=6-", "\"1\"", 416, "", "bytes */6"),
        ("bytes=1-2", "\"2\"", 200, "body 1", ""),
        ("bytes=1-2", "W/\"1\"", 200, "body 1", ""),
        ("bytes=0-1,3-4", "\"1\"", 200, "body 1", ""),
        ("bytes=3-1", "\"1\"", 200, "body 1", ""),
    ] {
        let got = gateway
            .up("/a")
            .header("range", range)
            .header("if-range", if_range)
            .await;
        assert_eq!(
            (
                got.status,
                &*got.text(),
                &*got.header("content-range"),
                got.calls()
            ),
            (status, body, content_range, 0),
            "{range}"
        );
    }
}

#[tokio::test]
async fn section_3_5_a_reply_to_credentials_is_stored_only_if_it_says_so() {
    let cases = [
        (FRESH, false),
        (&format!("{FRESH}, public"), true),
        (&format!("{FRESH}, must-revalidate"), true),
        ("200|Cache-Control: s-maxage=600", true),
    ];
    stored("auth = { username = 'a', password = 'b' }", &cases).await;
}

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
            body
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
        assert_eq!(
            (got.status, got.calls()),
            (status, calls),
            "{name}: {value}"
        );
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

#[tokio::test]
async fn section_5_2_1_no_cache_no_store_and_only_if_cached_in_a_request() {
    let (_origin, gateway) = origin("").await;
    let with = |directive| ask(&gateway, "/a", FRESH).header("cache-control", directive);
    with("only-if-cached")
        .await
        .is_problem(504, "not_cached", "only-if-cached");
    assert_eq!(
        [
            with("no-store").await.text(),
            with("x").await.text(),
            with("only-if-cached").await.text()
        ],
        ["body 0", "body 1", "body 1"]
    );
    assert_eq!(
        [
            with("no-cache").await.cache(),
            with("max-age=0").await.cache(),
            with("x").await.text()
        ],
        ["fwd=request", "fwd=request", "body 3"]
    );
}

#[tokio::test]
async fn section_5_2_2_response_directives_that_limit_storing() {
    let heads = [
        ("no-store", false),
        ("NO-STORE", false),
        ("private", false),
        ("no-cache", false),
        ("must-revalidate", true),
        ("no-store, must-understand", true),
    ];
    let heads =
        heads.map(|(directive, stored)| (format!("{FRESH}|Cache-Control: {directive}"), stored));
    stored(
        "",
        &heads.each_ref().map(|(head, stored)| (&**head, *stored)),
    )
    .await;
    stored(
        "",
        &[(
            "599|Cache-Control: max-age=600, no-store, must-understand",
            false,
        )],
    )
    .await;
}

#[tokio::test]
async fn section_5_2_2_6_no_transform_is_not_compressed() {
    let head = "200|Content-Type: application/json|Cache-Control: max-age=600, no-transform";
    let (_origin, gateway) = Script::behind("", move |_, _| {
        reply(head, format!("\"{}\"", "x".repeat(9000)))
    })
    .await;
    assert_eq!(
        gateway
            .up("/a")
            .header("accept-encoding", "gzip")
            .await
            .body
            .len(),
        9002
    );
}

#[tokio::test]
async fn section_5_4_pragma_counts_only_without_cache_control() {
    let (_origin, gateway) = origin("").await;
    ask(&gateway, "/a", FRESH).await;
    assert_eq!(
        ask(&gateway, "/a", FRESH)
            .header("pragma", "no-cache")
            .await
            .calls(),
        1
    );
    assert_eq!(
        ask(&gateway, "/a", FRESH)
            .header("pragma", "no-cache")
            .header("cache-control", "max-age=99")
            .await
            .calls(),
        0
    );
}

#[tokio::test]
async fn rfc_5861_the_vendors_own_stale_directives_are_obeyed() {
    let (origin, gateway) = origin("").await;
    ask(
        &gateway,
        "/a",
        "200|Cache-Control: max-age=10, stale-if-error=600|Age: 20",
    )
    .await;
    assert_eq!(ask(&gateway, "/a", "500").await.is(200).text(), "body 0");
    ask(&gateway, "/a", "429|Retry-After: 0|Cache-Control: no-store")
        .await
        .is(200);
    ask(&gateway, "/a", "404").await.is(404);
    ask(
        &gateway,
        "/b",
        "200|Cache-Control: max-age=10, stale-while-revalidate=600|Age: 20",
    )
    .await;
    assert_eq!(ask(&gateway, "/b", FRESH).await.text(), "body 9");
    origin.until_asked(11).await;
}

#[tokio::test]
async fn section_5_2_a_directive_counts_whatever_bytes_stand_beside_it() {
    for odd in ["é".as_bytes(), b"\xe9"] {
        let head = [
            b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nCache-Control: max-age=60\r\nCache-Control: no-store, x=",
            odd,
            b"\r\n\r\n",
        ];
        let head = head.concat();
        let (origin, gateway) =
            Script::behind("", move |_, _| vec![Act::Write(head.clone())]).await;
        gateway.up("/a").await;
        gateway.up("/a").await;
        assert_eq!(origin.count(), 2);
    }
}

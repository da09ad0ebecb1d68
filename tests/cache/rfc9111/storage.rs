//! Section 3: what is stored.

use super::{FRESH, ask, origin, stored};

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
    assert_eq!(origin.count(), 7);
    assert_eq!(gateway.ask("HEAD", "/up/a").await.cache(), "hit");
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
    for (case, hit) in [gateway.up("/a").await, gateway.up("/a").http2().await]
        .into_iter()
        .enumerate()
    {
        assert_eq!(
            ["x-a", "x-c", "x-d", "proxy-authenticate", "x-e"].map(|name| hit.header(name)),
            ["", "", "", "", "1, 2"],
            "case {case}"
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
    assert_eq!(hit.cache(), "hit");
    assert_eq!(hit.text(), "body 0");
    assert_eq!(hit.header("x-old"), "1");
    assert_eq!(hit.header("x-both"), "new");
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
        assert_eq!(got.status, status, "{range}");
        assert_eq!(got.text(), body, "{range}");
        assert_eq!(got.header("content-range"), content_range, "{range}");
        assert_eq!(got.calls(), 0, "{range}");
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

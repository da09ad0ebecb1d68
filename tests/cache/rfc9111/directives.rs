//! Section 5 and RFC 5861: the directives of requests and replies.

use super::{FRESH, ask, origin, stored};
use crate::support::script::reply;
use crate::support::*;

#[tokio::test]
async fn section_5_2_1_no_cache_no_store_and_only_if_cached_in_a_request() {
    let (_origin, gateway) = origin("").await;
    let with = |directive| ask(&gateway, "/a", FRESH).header("cache-control", directive);
    with("only-if-cached")
        .await
        .is_problem(504, "not_cached", "only-if-cached");
    assert_eq!(with("no-store").await.text(), "body 0");
    assert_eq!(with("x").await.text(), "body 1");
    assert_eq!(with("only-if-cached").await.text(), "body 1");
    assert_eq!(with("no-cache").await.cache(), "fwd=request");
    assert_eq!(with("max-age=0").await.cache(), "fwd=request");
    assert_eq!(with("x").await.text(), "body 3");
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
        assert_eq!(origin.count(), 2, "{odd:?}");
    }
}

//! What the gateway does to a body never breaks a validator or digest that the caller then uses.

use super::TTL;
use crate::support::script::{gzip, reply};
use crate::support::*;
use std::io::Read;

const JSON: &str = "200|Content-Type: application/json";

fn large() -> String {
    format!("\"{}\"", "x".repeat(9000))
}

#[tokio::test]
async fn a_tag_works_in_if_match_at_a_vendor_that_changes_it_when_it_gzips() {
    // As nginx does, and as Apache does.
    for changed in ["W/\"v1\"", "\"v1-gzip\""] {
        for more in ["", "cache.ttl = '1h'"] {
            let play = move |asked: &Asked, _| match asked.method.as_str() {
                "GET" if asked.header("accept-encoding").contains("gzip") => reply(
                    &format!("{JSON}|Content-Encoding: gzip|ETag: {changed}"),
                    gzip(large().as_bytes()),
                ),
                "GET" => reply(&format!("{JSON}|ETag: \"v1\""), large()),
                _ => {
                    let is_current = asked.header("if-match") == "\"v1\"";
                    reply(if is_current { "200" } else { "412" }, "")
                }
            };
            let (_script, gateway) = Script::behind(more, play).await;
            for coding in ["identity", "gzip"] {
                let tag = gateway
                    .up("/a")
                    .header("accept-encoding", coding)
                    .await
                    .header("etag");
                gateway
                    .ask("PUT", "/up/a")
                    .header("if-match", &tag)
                    .await
                    .is(200);
            }
        }
    }
}

#[tokio::test]
async fn a_digest_reaches_the_caller_only_with_the_bytes_that_it_is_of() {
    const DIGESTS: &str =
        "Content-Digest: sha-256=:a:|Repr-Digest: sha-256=:a:|Digest: sha-256=a|Content-MD5: a";
    let play = |asked: &Asked, _| match asked.path() {
        "/packed" => reply(
            &format!("{JSON}|{DIGESTS}|Content-Encoding: gzip"),
            gzip(large().as_bytes()),
        ),
        _ => reply(&format!("{JSON}|{DIGESTS}"), large()),
    };
    let (_script, gateway) = Script::behind("cache.ttl = '1h'", play).await;
    let digests = |got: &Got| {
        ["content-digest", "content-md5", "repr-digest", "digest"]
            .map(|name| got.headers.contains_key(name))
    };
    let unpacked = gateway.up("/packed").await;
    assert_eq!(unpacked.text(), large());
    assert_eq!(digests(&unpacked), [false; 4]);
    let plain = gateway.up("/plain").header("accept-encoding", "gzip").await;
    assert_eq!(plain.text(), large());
    assert_eq!(digests(&plain), [true; 4]);
    let part = gateway.up("/plain").header("range", "bytes=0-9").await;
    assert_eq!(digests(part.is(206)), [false, false, true, true]);
}

#[tokio::test]
async fn a_compressed_download_is_not_resumed_with_plain_bytes() {
    let date = "Wed, 01 Jan 2020 00:00:00 GMT";
    let (_script, gateway) = Script::behind("cache.ttl = '1h'", move |_, _| {
        reply(
            &format!("{JSON}|ETag: \"v1\"|Last-Modified: {date}"),
            large(),
        )
    })
    .await;
    let read = gateway.up("/a").header("accept-encoding", "gzip");
    let first = read.clone().await;
    for validator in [date, &first.header("etag")] {
        let resumed = read
            .clone()
            .header("range", "bytes=10-")
            .header("if-range", validator)
            .await;
        assert_eq!(resumed.is(200).body, first.body, "{validator}");
    }
}

#[tokio::test]
async fn only_the_later_pages_of_a_list_are_asked_for_in_gzip() {
    let (vendor, gateway) = pair(Kind::Intra, "").await;
    assert_eq!(gateway.up(USERS).await.items().len(), 250);
    let world = vendor.world();
    let pages = world.log.iter().filter(|asked| asked.path() == USERS);
    let codings: Vec<String> = pages
        .map(|asked| asked.header("accept-encoding").to_owned())
        .collect();
    assert_eq!(codings[..2], ["", "gzip"]);
}

#[tokio::test]
async fn an_expires_that_is_not_exactly_one_date_is_already_stale() {
    for (expires, calls) in [
        ("Thu, 01 Jan 2099 02:00:00 GMT", 1),
        ("Thu, 01  Jan  2099 02:00:00 GMT", 2),
        ("Thu, 01 Jan 2099 2:00:00 GMT", 2),
        (
            "Thu, 01 Jan 2099 02:00:00 GMT|Expires: Thu, 01 Jan 2099 02:00:01 GMT",
            2,
        ),
    ] {
        let (script, gateway) = Script::behind("", move |_, _| {
            reply(&format!("200|Expires: {expires}"), "")
        })
        .await;
        gateway.up("/a").await.is(200);
        gateway.up("/a").await.is(200);
        assert_eq!(script.count(), calls, "{expires}");
    }
}

#[tokio::test]
async fn a_hit_keeps_the_vendors_date_in_http2_too() {
    let date = "Wed, 01 Jan 2020 00:00:00 GMT";
    let (_script, gateway) = Script::behind("cache.ttl = '1h'", move |_, _| {
        reply(&format!("200|Date: {date}"), "")
    })
    .await;
    for _ in 0..2 {
        assert_eq!(gateway.up("/a").http2().await.header("date"), date);
    }
}

#[tokio::test]
async fn large_json_is_compressed_for_those_who_ask() {
    let (_vendor, gateway) = pair(Kind::Intra, "").await;
    let plain = gateway
        .up(USERS)
        .header("accept-encoding", "gzip;q=0, br")
        .await;
    let before = gateway.metric("sluicegate_cache_bytes", &[]).await;
    let answers = together(vec![
        gateway.up(USERS).header("accept-encoding", "br, GZIP");
        5
    ])
    .await;
    for zipped in &answers {
        let mut text = String::new();
        flate2::read::GzDecoder::new(&zipped.body[..])
            .read_to_string(&mut text)
            .unwrap();
        assert_eq!(text, plain.text());
        assert_eq!(
            zipped.header("etag"),
            plain.header("etag")[..33].to_owned() + "+sluicegate-gzip\""
        );
        assert_eq!(zipped.header("vary"), "Accept-Encoding");
    }
    assert_eq!(
        gateway.metric("sluicegate_cache_bytes", &[]).await - before,
        answers[0].body.len() as f64,
        "it is kept with the entry"
    );
    assert_eq!(
        gateway
            .up("/v2/users/1")
            .header("accept-encoding", "gzip")
            .await
            .json()["id"],
        1
    );
}

#[tokio::test]
async fn the_tag_of_a_compressed_reply_works_in_every_condition() {
    let body = format!("\"{}\"", "x".repeat(9000));
    let (script, gateway) = Script::behind(TTL, move |_, _| {
        reply("200|Content-Type: application/json|ETag: \"v1\"", &body)
    })
    .await;
    let read = gateway.up("/a").header("accept-encoding", "gzip");
    let tag = read.clone().await.header("etag");
    assert_eq!(
        read.header("if-none-match", &tag)
            .await
            .is(304)
            .header("etag"),
        tag
    );
    gateway
        .post("/a", json!({}))
        .header("if-match", &tag)
        .await
        .is(200);
    assert_eq!(script.asked()[1].header("if-match"), "\"v1\"");
    assert_ne!(tag, "\"v1\"");
}

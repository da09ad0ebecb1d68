//! A list as a stream of lines.

use super::{NDJSON, is_first, meddle};
use crate::support::*;
use http_body_util::BodyExt;

#[tokio::test]
async fn ndjson_has_one_item_a_line_and_its_own_page_limit() {
    for kind in KINDS {
        let (vendor, gateway) = pair(kind, "").await;
        let got = gateway.up(list_of(kind)).header("accept", NDJSON).await;
        let items: Vec<Value> = got
            .is(200)
            .text()
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect();
        assert_eq!(items, vendor.world().lists[list_of(kind)], "{kind:?}");
        assert_eq!(got.header("content-type"), NDJSON, "{kind:?}");
    }
    let (_vendor, gateway) = pair(Kind::Intra, "lists.max_stream_pages = 2").await;
    gateway.up(USERS).header("accept", NDJSON).await.is(422);
    assert_eq!(
        gateway
            .up("/v2/users?page=2")
            .header("accept", NDJSON)
            .await
            .text()
            .lines()
            .count(),
        30
    );
    assert_eq!(
        gateway
            .up("/v2/users/7")
            .header("accept", NDJSON)
            .await
            .json()["id"],
        7
    );
}

#[tokio::test]
async fn ndjson_comes_from_a_cached_list_while_that_is_fresh() {
    for kind in [Kind::Intra, Kind::Okta, Kind::Firewall] {
        let (vendor, gateway) = pair(kind, "").await;
        let items = gateway.up(list_of(kind)).await.items();
        let stream = || gateway.up(list_of(kind)).header("accept", NDJSON);
        let spent = targets(&vendor).len();
        let got = stream().await;
        let lines: Vec<Value> = got
            .text()
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect();
        assert_eq!(lines, items, "{kind:?}");
        assert_eq!(got.cache(), "hit", "{kind:?}");
        assert_eq!(got.header("content-type"), NDJSON, "{kind:?}");
        assert_eq!(targets(&vendor).len(), spent, "{kind:?}");
        let anew = stream().header("cache-control", "no-cache").await;
        assert_eq!(anew.text(), got.text(), "{kind:?}");
        assert_eq!(anew.cache(), "fwd=bypass", "{kind:?}");
        gateway.admin("POST", "/purge").await.is(200);
        assert_eq!(stream().await.cache(), "fwd=bypass", "{kind:?}");
    }
}

#[tokio::test]
async fn an_ndjson_stream_that_fails_or_shifts_is_aborted() {
    let (vendor, gateway) = pair(Kind::Okta, "cache.enabled = false").await;
    hook(&vendor, |_, asked| {
        if !is_first(asked) {
            answer(403, "{}")
        } else {
            None
        }
    });
    let got = gateway.up(PROJECTS).header("accept", NDJSON).await;
    assert!(got.aborted);
    assert_eq!(got.text().lines().count(), 100);
    assert!(
        gateway
            .up(PROJECTS)
            .header("accept", NDJSON)
            .http2()
            .try_send()
            .await
            .ok()
            .is_none_or(|got| got.aborted)
    );
    assert!(
        client::raw(
            &gateway.ports[0],
            format!("GET /up{PROJECTS} HTTP/1.0\r\nAccept: {NDJSON}\r\n\r\n")
        )
        .await
        .contains("400")
    );

    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    meddle(&vendor, "/api/monitoring/arp", |items, _| {
        drop(items.remove(0))
    });
    assert!(
        gateway
            .up("/api/monitoring/arp")
            .header("accept", NDJSON)
            .await
            .aborted
    );
}

#[tokio::test]
async fn an_ndjson_stream_reads_no_further_than_its_caller() {
    let (vendor, table) = roomy(Kind::Intra);
    let gateway = Gateway::start(&format!("send_timeout = '1s'\n{table}")).await;
    let padding = "x".repeat(1 << 20);
    hook(&vendor, move |_, asked| {
        if asked.path() != USERS {
            return None;
        }
        let id = asked.param("page").unwrap_or("1".into());
        let mut page = answer(200, &format!(r#"[{{"id":{id},"pad":"{padding}"}}]"#))?;
        page.headers_mut().insert("x-total", 1000.into());
        page.headers_mut()
            .insert("content-encoding", "identity".parse().unwrap());
        Some(page)
    });
    let mut body = gateway
        .up(USERS)
        .header("accept", NDJSON)
        .open()
        .await
        .unwrap()
        .into_body();
    body.frame().await.unwrap().unwrap();
    gateway.until_logged("\"path\":\"/up/v2/users\"").await;
    assert!(
        seen(&vendor).calls < 60,
        "{} of 1000 pages were read for a caller that took one",
        seen(&vendor).calls
    );
}

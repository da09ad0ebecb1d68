//! Promise 3, with the three presets: a list is whole, or the caller is told that it is not.

use crate::support::*;
use http_body_util::BodyExt;
use std::time::Duration;

const KINDS: [Kind; 3] = [Kind::Intra, Kind::Okta, Kind::Firewall];
const NDJSON: &str = "application/x-ndjson";

fn is_first(asked: &Asked) -> bool {
    asked.param("page").is_none() && asked.param("offset").is_none()
}

/// Runs `change` on the list before each read of a later page, with the number of that read.
fn meddle(
    vendor: &Vendor,
    path: &'static str,
    mut change: impl FnMut(&mut Vec<Value>, usize) + Send + 'static,
) {
    let mut reads = 0;
    hook(vendor, move |world, asked| {
        if !is_first(asked) {
            reads += 1;
            change(world.lists.get_mut(path).unwrap(), reads);
        }
        None
    });
}

fn fill(vendor: &Vendor, count: u64) {
    let path = list_of(vendor.world().kind);
    let items = (1..=count).map(|n| json!({ "id": format!("{n:012}"), "objectId": n.to_string() }));
    vendor.world().lists.insert(path.into(), items.collect());
}

#[tokio::test]
async fn lists_of_any_size_come_whole_even_when_pages_are_clamped_in_silence() {
    for kind in KINDS {
        let (vendor, gateway) = pair(kind, "cache.enabled = false").await;
        for (count, clamp) in [
            (0, 100),
            (1, 100),
            (100, 100),
            (101, 100),
            (200, 100),
            (250, 30),
            (60, 30),
        ] {
            fill(&vendor, count);
            vendor.world().max_page = clamp;
            let got = gateway.up(list_of(kind)).await;
            assert_eq!(
                got.items(),
                vendor.world().lists[list_of(kind)],
                "{kind:?} {count} {clamp}"
            );
            assert_eq!(got.header("sluicegate-list"), "complete");
        }
    }
}

#[tokio::test]
async fn pages_are_read_concurrently_kept_in_order_and_filtered_alike() {
    let (vendor, gateway) = pair(Kind::Intra, "").await;
    vendor.world().max_page = 10;
    vendor.world().jitter = Duration::from_millis(30);
    vendor.world().latency = Duration::from_millis(100);
    let users = gateway
        .up("/v2/users?filter[pool_year]=2021,2022")
        .await
        .items();
    assert_eq!(
        users
            .iter()
            .map(|user| user["id"].as_u64().unwrap())
            .collect::<Vec<_>>(),
        (1..=250)
            .rev()
            .filter(|id| matches!(id % 5, 1 | 2))
            .collect::<Vec<_>>()
    );
    assert!(
        seen(&vendor).open[1] > 1
            && targets(&vendor)
                .iter()
                .all(|target| target.contains("?filter[pool_year]=2021,2022&"))
    );
}

#[tokio::test]
async fn a_change_during_the_walk_loses_and_repeats_nothing() {
    type Change = fn(&mut Vec<Value>);
    let insert: Change = |items| items.insert(0, json!({ "id": 9000, "objectId": "new" }));
    let delete: Change = |items| drop(items.drain(10..13));
    let swap: Change = |items| {
        items.remove(10);
        items.push(json!({ "id": 9000, "objectId": "new" }));
    };
    for (kind, query, change) in [
        (Kind::Intra, "", insert),
        (Kind::Intra, "", delete),
        (Kind::Intra, "?sort=-id", swap),
        (Kind::Intra, "?range[id]=1,9999", swap),
        (Kind::Firewall, "", insert),
        (Kind::Firewall, "", delete),
        (Kind::Firewall, "", swap),
        (Kind::Okta, "", delete),
    ] {
        let ((vendor, gateway), path) = (pair(kind, "").await, list_of(kind));
        let before = vendor.world().lists[path].clone();
        meddle(&vendor, path, move |items, read| {
            if read == 1 {
                change(items)
            }
        });
        let got = gateway.up(&format!("{path}{query}")).await;
        let items = got.items();
        for lasting in before
            .iter()
            .filter(|item| vendor.world().lists[path].contains(item))
        {
            assert_eq!(
                items.iter().filter(|item| *item == lasting).count(),
                1,
                "{kind:?} {lasting}"
            );
        }
        assert_eq!(
            got.header("sluicegate-list"),
            "complete",
            "{kind:?} {query}"
        );
    }
}

#[tokio::test]
async fn items_without_ids_are_all_kept_and_a_change_means_a_new_walk() {
    let ((vendor, gateway), arp) = (pair(Kind::Firewall, "").await, "/api/monitoring/arp");
    assert_eq!(gateway.up(arp).await.items(), vendor.world().lists[arp]);
    meddle(&vendor, arp, |items, read| {
        drop(items.drain(..usize::from(read == 1)))
    });
    let got = gateway.up(arp).await;
    assert_eq!(
        (got.items(), got.calls(), &*got.header("sluicegate-list")),
        (vendor.world().lists[arp].clone(), 4, "complete")
    );
    meddle(&vendor, arp, |items, _| drop(items.remove(0)));
    let got = gateway.up(arp).await;
    assert_eq!(
        (got.calls(), &*got.header("sluicegate-list")),
        (6, "shifted")
    );
}

#[tokio::test]
async fn a_list_that_will_not_settle_is_called_shifted_and_not_cached() {
    let (vendor, gateway) = pair(Kind::Intra, "").await;
    fill(&vendor, 400);
    meddle(&vendor, USERS, |items, read| {
        for (n, item) in items.iter_mut().enumerate() {
            *item = json!({ "id": read * 1000 + n });
        }
        items.pop();
    });
    assert_eq!(
        gateway.up(USERS).await.is(200).header("sluicegate-list"),
        "shifted"
    );
    assert_eq!(gateway.up(USERS).await.cache(), "fwd=miss");
}

#[tokio::test]
async fn a_stale_total_with_an_empty_page_ends_the_walk_as_shifted() {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    hook(&vendor, |_, asked| {
        let offset = asked
            .param("offset")
            .filter(|offset| offset.parse::<u32>().unwrap() > 150)?;
        answer(
            200,
            &format!(r#"{{"rangeInfo":{{"offset":{offset},"limit":0,"total":250}},"items":[]}}"#),
        )
    });
    let got = gateway.up(OBJECTS).await;
    assert_eq!(got.is(200).header("sluicegate-list"), "shifted");
    assert!(got.calls() < 20 && got.json()["rangeInfo"]["total"] == got.items().len());
}

#[tokio::test]
async fn a_bad_page_fails_the_list_and_the_retry_pays_only_for_what_is_missing() {
    for (status, body, cause) in [
        (500, "{}", "got 500"),
        (403, "{}", "got 403"),
        (200, "<html>", "is not JSON"),
        (200, r#"{"error":"x"}"#, "has no list"),
    ] {
        let (vendor, gateway) = pair(Kind::Intra, "").await;
        hook(&vendor, move |_, asked| {
            answer(status, body).filter(|_| asked.param("page").as_deref() == Some("3"))
        });
        gateway
            .up(USERS)
            .await
            .is_problem(502, "list_incomplete", cause);
        vendor.world().hook = None;
        let retry = gateway.up(USERS).await;
        assert_eq!((retry.items().len(), retry.calls()), (250, 1));
    }
}

#[tokio::test]
async fn pages_from_before_a_write_are_not_reused() {
    let (vendor, gateway) = pair(Kind::Intra, "").await;
    hook(&vendor, |_, asked| {
        answer(403, "{}").filter(|_| asked.param("page").as_deref() == Some("3"))
    });
    gateway.up(USERS).await.is(502);
    vendor.world().hook = None;
    gateway
        .ask("PATCH", "/up/v2/users/250")
        .json(json!({ "login": "renamed" }))
        .await
        .is(204);
    assert_eq!(gateway.up(USERS).await.items()[0]["login"], "renamed");
}

#[tokio::test]
async fn an_expired_token_or_a_429_mid_walk_costs_one_replay() {
    for (throttle, calls) in [(false, 6), (true, 5)] {
        let ((vendor, gateway), mut once) = (pair(Kind::Okta, "").await, true);
        hook(&vendor, move |world, asked| {
            let now = !is_first(asked) && std::mem::take(&mut once);
            world.tokens.retain(|_, _| !now || throttle);
            answer(429, "{}").filter(|_| now && throttle)
        });
        let got = gateway.up(PROJECTS).await;
        assert_eq!((got.items().len(), got.calls()), (250, calls));
    }
}

#[tokio::test]
async fn a_list_that_is_too_large_is_refused_after_its_first_page() {
    for (kind, limit, cause, calls) in [
        (
            Kind::Intra,
            "max_pages = 2",
            "250 items, which take 3 vendor calls; the limit is 2",
            2,
        ),
        (Kind::Firewall, "max_bytes = '8KiB'", "250 items, about", 2),
        (Kind::Okta, "max_pages = 2", "goes on past 200 items", 3),
        (
            Kind::Okta,
            "max_bytes = '6KiB'",
            "passed the limit of 6KiB",
            3,
        ),
    ] {
        let (_vendor, gateway) = pair(kind, &format!("lists.{limit}")).await;
        let refused = gateway.up(list_of(kind)).await;
        assert!(
            refused
                .is_problem(422, "list_too_large", cause)
                .text()
                .contains(NDJSON)
        );
        assert_eq!(refused.calls(), calls);
        assert_eq!(
            gateway
                .up(list_of(kind))
                .header("accept", NDJSON)
                .await
                .is(200)
                .text()
                .lines()
                .count(),
            250
        );
    }
    for kind in KINDS {
        pair(kind, "lists.max_pages = 3")
            .await
            .1
            .up(list_of(kind))
            .await
            .is(200);
    }
}

#[tokio::test]
async fn a_list_that_the_budget_cannot_cover_is_refused_after_its_first_page() {
    let (vendor, table) = roomy(Kind::Intra);
    let gateway = Gateway::start(&table.replace("100000/h", "3/h")).await;
    gateway
        .up(USERS)
        .await
        .is_problem(429, "budget_exhausted", "takes 2 more vendor calls");
    assert_eq!((seen(&vendor).calls, gateway.left().await), (2, 1));
}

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
        assert_eq!(
            (&items, &*got.header("content-type")),
            (&vendor.world().lists[list_of(kind)], NDJSON)
        );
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
        assert_eq!((lines, &*got.cache()), (items, "hit"));
        assert_eq!(got.header("content-type"), NDJSON);
        assert_eq!(targets(&vendor).len(), spent);
        let anew = stream().header("cache-control", "no-cache").await;
        assert_eq!((anew.text(), &*anew.cache()), (got.text(), "fwd=bypass"));
        gateway.admin("POST", "/purge").await.is(200);
        assert_eq!(stream().await.cache(), "fwd=bypass");
    }
}

#[tokio::test]
async fn an_ndjson_stream_that_fails_or_shifts_is_aborted() {
    let (vendor, gateway) = pair(Kind::Okta, "cache.enabled = false").await;
    hook(&vendor, |_, asked| {
        answer(403, "{}").filter(|_| !is_first(asked))
    });
    let got = gateway.up(PROJECTS).header("accept", NDJSON).await;
    assert!(got.aborted && got.text().lines().count() == 100);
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
        let mut page = answer(
            200,
            &format!(
                r#"[{{"id":{},"pad":"{padding}"}}]"#,
                asked.param("page").unwrap_or("1".into())
            ),
        )
        .filter(|_| asked.path() == USERS)?;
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

#[tokio::test]
async fn related_objects_and_included_are_united() {
    let ((_vendor, gateway), audits) = (pair(Kind::Okta, "").await, "/v1/teams/example/auditsV2");
    assert_eq!(
        gateway.up(audits).await.items().len(),
        100,
        "a feed is not flattened by default"
    );
    let whole = gateway.up(audits).header("sluicegate-flatten", "on").await;
    assert!(
        whole.items().len() == 250
            && whole
                .items()
                .iter()
                .all(
                    |event| whole.json()["related_objects"][event["actor"].as_str().unwrap()]
                        .is_object()
                )
    );

    let (_vendor, gateway) = pair(Kind::Intra, "").await;
    assert!(gateway.up(USERS).await.json().is_array());
    let body = gateway
        .up(USERS)
        .header("content-type", "application/vnd.api+json")
        .await
        .json();
    assert_eq!(
        (
            body["data"].as_array().unwrap().len(),
            body["included"].as_array().unwrap().len(),
            body.get("links")
        ),
        (250, 4, None)
    );
}

#[tokio::test]
async fn a_whole_list_has_an_etag_of_its_own() {
    for cache in ["", "cache.enabled = false"] {
        let (vendor, gateway) = pair(Kind::Intra, cache).await;
        let tag = gateway.up(USERS).await.header("etag");
        assert_eq!(
            gateway
                .up(USERS)
                .header("if-none-match", &tag)
                .await
                .is(304)
                .header("etag"),
            tag
        );
        vendor.world().lists.get_mut(USERS).unwrap()[249]["login"] =
            "changed on the last page".into();
        assert_ne!(
            gateway
                .up(USERS)
                .header("if-none-match", &tag)
                .header("cache-control", "no-cache")
                .await
                .is(200)
                .header("etag"),
            tag
        );
    }
}

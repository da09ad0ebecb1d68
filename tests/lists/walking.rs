//! With the three presets, a list is read whole, or fails with its cause.

use super::{NDJSON, fill, is_first};
use crate::support::*;
use std::time::Duration;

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
            assert_eq!(
                got.header("sluicegate-list"),
                "complete",
                "{kind:?}, {count} items, {clamp} a page"
            );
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
    assert!(seen(&vendor).open[1] > 1);
    for target in targets(&vendor) {
        assert!(target.contains("?filter[pool_year]=2021,2022&"), "{target}");
    }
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
            if asked.param("page").as_deref() == Some("3") {
                answer(status, body)
            } else {
                None
            }
        });
        gateway
            .up(USERS)
            .await
            .is_problem(502, "list_incomplete", cause);
        vendor.world().hook = None;
        let retry = gateway.up(USERS).await;
        assert_eq!(retry.items().len(), 250, "{cause}");
        assert_eq!(retry.calls(), 1, "{cause}");
    }
}

#[tokio::test]
async fn pages_from_before_a_write_are_not_reused() {
    let (vendor, gateway) = pair(Kind::Intra, "").await;
    hook(&vendor, |_, asked| {
        if asked.param("page").as_deref() == Some("3") {
            answer(403, "{}")
        } else {
            None
        }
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
        let (vendor, gateway) = pair(Kind::Okta, "").await;
        let mut once = true;
        hook(&vendor, move |world, asked| {
            if is_first(asked) || !std::mem::take(&mut once) {
                return None;
            }
            if throttle {
                return answer(429, "{}");
            }
            world.tokens.clear();
            None
        });
        let got = gateway.up(PROJECTS).await;
        assert_eq!(got.items().len(), 250, "throttled: {throttle}");
        assert_eq!(got.calls(), calls, "throttled: {throttle}");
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
                .contains(NDJSON),
            "{kind:?}, {limit}"
        );
        assert_eq!(refused.calls(), calls, "{kind:?}, {limit}");
        assert_eq!(
            gateway
                .up(list_of(kind))
                .header("accept", NDJSON)
                .await
                .is(200)
                .text()
                .lines()
                .count(),
            250,
            "{kind:?}, {limit}"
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
    let vendor = unlimited(Kind::Intra);
    let gateway = Gateway::start(&table_of(&vendor, "up", &["3/h"])).await;
    gateway
        .up(USERS)
        .await
        .is_problem(429, "budget_exhausted", "takes 2 more vendor calls");
    assert_eq!(seen(&vendor).calls, 2);
    assert_eq!(gateway.left().await, 1);
}

#[tokio::test]
async fn related_objects_and_included_are_united() {
    let (_vendor, gateway) = pair(Kind::Okta, "").await;
    let audits = "/v1/teams/example/auditsV2";
    assert_eq!(
        gateway.up(audits).await.items().len(),
        100,
        "a feed is not flattened by default"
    );
    let whole = gateway.up(audits).header("sluicegate-flatten", "on").await;
    assert_eq!(whole.items().len(), 250);
    assert!(whole.items().iter().all(|event| {
        whole.json()["related_objects"][event["actor"].as_str().unwrap()].is_object()
    }));

    let (_vendor, gateway) = pair(Kind::Intra, "").await;
    assert!(gateway.up(USERS).await.json().is_array());
    let body = gateway
        .up(USERS)
        .header("content-type", "application/vnd.api+json")
        .await
        .json();
    assert_eq!(body["data"].as_array().unwrap().len(), 250);
    assert_eq!(body["included"].as_array().unwrap().len(), 4);
    assert_eq!(body.get("links"), None);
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
            tag,
            "config {cache:?}"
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
            tag,
            "config {cache:?}"
        );
    }
}

//! Promise 6 on the real binary, scaled down. `proxy/simulation/` has the real sizes.

use crate::support::redis::{RedisServer, free_port};
use crate::support::script::{held, reply};
use crate::support::*;

const LISTS: [&str; 4] = ["/v2/a", "/v2/b", "/v2/c", "/v2/d"];

/// Four lists of ten pages, and a table that reads them within `limits`.
fn paced(limits: &[&str]) -> (Vendor, String) {
    let vendor = unlimited(Kind::Intra);
    for path in LISTS {
        vendor.world().lists.insert(
            path.into(),
            (0..1000).map(|id| json!({ "id": id })).collect(),
        );
    }
    let table = table_of(&vendor, "up", limits) + "lists.overlap = false\n";
    (vendor, table)
}

#[tokio::test]
async fn a_client_that_keeps_hanging_up_gets_the_list_for_one_walk() {
    let (vendor, table) = paced(&["2/100ms", "1000/h"]);
    let gateway = Gateway::start(&table).await;
    for pages in [2, 5, 8] {
        let trying = gateway.up(LISTS[0]).spawn();
        until("more pages are read", async || {
            targets(&vendor).len() >= pages
        })
        .await;
        trying.abort();
    }
    let got = gateway.up(LISTS[0]).await;
    assert_eq!(got.items().len(), 1000);
    assert_eq!(got.header("sluicegate-list"), "complete");
    assert_eq!(targets(&vendor).len(), 10);
}

#[tokio::test]
async fn with_budget_for_two_lists_of_four_two_finish_on_one_node_and_in_a_fleet() {
    let redis = RedisServer::start(free_port(), "").await;
    for (replicas, store) in [
        (1, String::new()),
        (
            2,
            format!(
                "[store]\nredis_url = '{}'\nsecret = 'sixteen characters'",
                redis.url()
            ),
        ),
    ] {
        let (vendor, table) = paced(&["2/100ms", "27/h"]);
        let gateways = futures_util::future::join_all(
            (0..replicas).map(async |_| Gateway::start(&format!("{table}{store}")).await),
        )
        .await;
        let answers = together(
            LISTS
                .iter()
                .zip(gateways.iter().cycle())
                .map(|(path, gateway)| gateway.up(path)),
        )
        .await;
        let mut statuses: Vec<u16> = answers.iter().map(|got| got.status).collect();
        statuses.sort_unstable();
        assert_eq!(statuses, vec![200, 200, 429, 429], "{replicas} replicas");
        assert_eq!(targets(&vendor).len(), 22, "{replicas} replicas");
    }
}

#[tokio::test]
async fn a_reservation_holds_against_all_but_high_priority() {
    let script = Script::start(|asked, _| match (asked.path(), asked.param("page")) {
        ("/list", None) => reply("200|X-Total: 5", "[1,2]"),
        ("/list", Some(page)) => held(reply(
            "200|X-Total: 5",
            if page == "2" { "[3,4]" } else { "[5]" },
        )),
        _ => reply("200", ""),
    })
    .await;
    let table = "lists = { paging = 'page', position_param = 'page', total_header = 'X-Total' }\nbudget = { limits = ['3/h'], concurrency = 1 }";
    let gateway = Gateway::start(&script.table(&format!("{table}{}", CALLERS))).await;
    let _walk = gateway.up("/list").key("a").spawn();
    script.until_asked(2).await;
    gateway
        .up("/single")
        .key("b")
        .await
        .is_problem(429, "budget_exhausted", "");
    let urgent = gateway.up("/single").key("high").spawn();
    gateway.until_queued(2).await;
    script.release();
    urgent.await.unwrap().is(200);
}

#[tokio::test]
async fn readers_between_writes_share_the_one_walk_that_waits() {
    let (vendor, table) = paced(&["1/300ms", "1000/h"]);
    let gateway = Gateway::start(&table).await;
    let mut readers = vec![gateway.up(LISTS[0]).spawn()];
    until("it is a walk", async || targets(&vendor).len() > 1).await;
    for id in 1..=3 {
        gateway
            .ask("PATCH", &format!("/up/v2/a/{id}"))
            .json(json!({ "seen": true }))
            .await
            .is(204);
        readers.push(gateway.up(LISTS[0]).spawn());
    }
    for (id, reader) in readers.into_iter().enumerate().skip(1) {
        assert_eq!(
            reader.await.unwrap().items()[id]["seen"],
            true,
            "reader {id}"
        );
    }
    assert_eq!(targets(&vendor).len(), 2 * 10 + 3);
}

#[tokio::test]
async fn respond_async_gives_202_with_the_progress_and_then_the_list() {
    for cache in ["", "cache.enabled = false"] {
        let (vendor, table) = paced(&["1/250ms", "1000/h"]);
        let gateway = Gateway::start(&(table + cache)).await;
        let poll = gateway.up(LISTS[0]).header("prefer", "respond-async");
        let mut got = poll.clone().await;
        assert!(
            got.is(202).header("retry-after").parse::<u32>().is_ok(),
            "config {cache:?}"
        );
        let mut progress = Value::Null;
        while got.status == 202 {
            progress = got.json();
            got = poll.clone().await;
        }
        let left = 10 - progress["items"].as_u64().unwrap() / 100;
        assert_eq!(progress["total"], 1000, "config {cache:?}");
        assert_eq!(progress["calls_left"], json!(left), "config {cache:?}");
        assert_eq!(got.items().len(), 1000, "config {cache:?}");
        assert_eq!(targets(&vendor).len(), 10, "config {cache:?}");
        assert!(
            vendor
                .world()
                .log
                .iter()
                .all(|asked| asked.header("prefer").is_empty()),
            "config {cache:?}"
        );
    }
}

#[tokio::test]
async fn a_page_cut_from_the_whole_list_is_what_the_vendor_would_have_given() {
    let intra = [
        "page=1",
        "page=2",
        "page=9",
        "page=10",
        "per_page=7&page=3",
        "page[size]=100&page[number]=3",
    ];
    for (kind, queries) in [
        (Kind::Intra, &intra[..]),
        (
            Kind::Firewall,
            &["offset=0&limit=10", "offset=200", "limit=100&offset=99"],
        ),
    ] {
        let (_vendor, gateway) = pair(kind, "").await;
        let pages = || {
            queries
                .iter()
                .map(|query| gateway.up(&format!("{}?{query}", list_of(kind))))
        };
        let real = together(pages().map(|ask| ask.header("cache-control", "no-store"))).await;
        gateway.up(list_of(kind)).await.is(200);
        for (cut, real) in together(pages()).await.iter().zip(real) {
            assert_eq!(cut.calls(), 0, "{kind:?}");
            assert_eq!(cut.text(), real.text(), "{kind:?}");
            let links = !real.header("link").contains("%5B");
            for name in [
                "x-total",
                "x-page",
                "x-per-page",
                "sluicegate-list",
                "content-type",
            ]
            .into_iter()
            .chain(links.then_some("link"))
            {
                assert_eq!(cut.header(name), real.header(name), "{name}");
            }
        }
    }
}

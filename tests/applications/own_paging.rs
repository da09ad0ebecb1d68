//! One page has one key, and one pass has one version, also across replicas.

use crate::support::campus::*;
use crate::support::redis::{RedisServer, free_port};
use crate::support::*;
use std::collections::BTreeSet;

fn page(number: usize) -> String {
    format!("{MEMBERS}?page={number}&per_page=100")
}

fn ids(items: &[Value]) -> BTreeSet<u64> {
    items
        .iter()
        .map(|item| item["id"].as_u64().unwrap())
        .collect()
}

async fn two_replicas(table: &str) -> (RedisServer, [Gateway; 2]) {
    let redis = RedisServer::start(free_port(), "").await;
    let config = format!("{table}{CALLERS}{}", store_table(&redis));
    let replicas = tokio::join!(Gateway::start(&config), Gateway::start(&config));
    (redis, replicas.into())
}

#[tokio::test]
async fn every_spelling_of_a_page_and_its_head_cost_one_call() {
    let (vendor, table) = campus(450);
    let gateway = Gateway::start(&table).await;
    let first = format!("{MEMBERS}?per_page=100&page%5Bnumber%5D=1");
    let head = gateway.ask("HEAD", &format!("/up{first}")).await;
    assert_eq!(head.is(200).header("x-total"), "450");
    for query in [
        "?page=1&per_page=100",
        "?per_page=100&page=1",
        "?page[number]=1&page[size]=100",
        "?page%5Bnumber%5D=1&page%5bsize%5d=100",
        "?per_page=100",
        "/?per_page=100",
    ] {
        let got = gateway.up(&format!("{MEMBERS}{query}")).await;
        assert_eq!(got.items(), truth(&vendor)[..100], "{query}");
    }
    assert_eq!(
        targets(&vendor),
        [first],
        "the vendor gets the request as it was written"
    );
}

#[tokio::test]
async fn a_pass_that_goes_to_two_replicas_is_fitted_on_to_its_cached_first_page() {
    let (vendor, table) = campus(450);
    let (_redis, replicas) = two_replicas(&table).await;
    replicas[0].up(&page(1)).key("a").await.is(200);
    vendor.world().lists.get_mut(MEMBERS).unwrap().drain(10..13);
    let mut items = Vec::new();
    for number in 1..=5 {
        let got = replicas[number % 2]
            .up(&page(number))
            .key("b")
            .await
            .items();
        assert_eq!(
            got.len(),
            if number < 5 { 100 } else { 50 },
            "page {number}"
        );
        items.extend(got);
    }
    assert!(ids(&items).is_superset(&ids(&truth(&vendor))));
    assert_eq!(targets(&vendor).len(), 1 + 5);
}

#[tokio::test]
async fn a_pass_through_a_kept_list_goes_on_at_a_replica_that_has_only_the_next_version() {
    let (vendor, table) = campus(900);
    let (_redis, replicas) = two_replicas(&format!("{table}{SYNCED}")).await;
    until_fresh(&replicas[0]).await;
    let mut items = replicas[0].up(&page(1)).key("a").await.items();
    vendor.world().lists.get_mut(MEMBERS).unwrap().remove(7);
    let refreshed = replicas[1]
        .up(MEMBERS)
        .key("b")
        .header("cache-control", "no-cache");
    assert_eq!(refreshed.await.items().len(), 899);
    let spent = targets(&vendor).len();
    for number in 2..=9 {
        items.extend(
            replicas[(number + 1) % 2]
                .up(&page(number))
                .key("a")
                .await
                .items(),
        );
    }
    assert_eq!(items.len(), 900, "no item is given twice");
    assert!(ids(&items).is_superset(&ids(&truth(&vendor))));
    assert_eq!(targets(&vendor).len(), spent);
}

#[tokio::test]
async fn the_advice_for_a_caller_that_pages_by_itself_saves_its_calls() {
    let (vendor, table) = campus(450);
    let table = format!("{table}cache.ttl = '0s'\n");
    let gateway = Gateway::start(&table).await;
    let pass = async || {
        let mut items = Vec::new();
        for number in 1..=2 {
            let target = format!("{}&sort=id", page(number));
            items.extend(gateway.up(&target).await.items());
        }
        items
    };
    let direct = pass().await;
    pass().await;
    let advice = gateway.status().await["top_paths"][0]["advice"].take();
    gateway
        .reconfigure(&format!("{table}{}", advice.as_str().unwrap()))
        .await;
    until_fresh(&gateway).await;
    let spent = targets(&vendor).len();
    assert_eq!(pass().await, direct);
    assert_eq!(targets(&vendor).len(), spent, "after {advice}");
}

#[tokio::test]
async fn the_status_page_says_when_a_kept_list_costs_more_than_it_saves() {
    let (_vendor, table) = campus(150);
    let keep = format!("keep = [{{ path = '{MEMBERS}', every = '1s' }}]");
    let gateway = Gateway::start(&format!("{table}{keep}")).await;
    let says_so = async || {
        gateway
            .admin("GET", "/")
            .await
            .text()
            .contains("costs more than it saves")
    };
    until("it has been refreshed for nobody", &says_so).await;
    together((0..50).map(|_| gateway.up(MEMBERS))).await;
    assert!(!says_so().await, "after 50 hits");
}

//! One kept list answers several applications, and one application's writes leave the others their hits.

use super::registry::*;
use crate::support::campus::*;
use crate::support::sandbox::{listed, seats};
use crate::support::*;

const ACTIVE: &str = "/v2/campus/1/locations?filter[active]=true";

fn selected(vendor: &Vendor, target: &str) -> Vec<Value> {
    let world = vendor.world();
    let items = listed(&world.lists, target).unwrap().unwrap();
    items.into_iter().cloned().collect()
}

async fn kept_seats(more: &str) -> (Vendor, Gateway) {
    let (vendor, table) = roomy(Kind::Intra);
    seats::fill(&mut vendor.world(), 850);
    let keep = format!(
        "keep = [{{ path = '{ACTIVE}', every = '1h', full_every = '60h', queries = true }}]"
    );
    let gateway = Gateway::start(&format!("{table}{keep}\n{more}")).await;
    until_fresh(&gateway).await;
    (vendor, gateway)
}

#[tokio::test]
async fn a_narrower_query_has_the_vendors_items_order_total_and_pages() {
    let (vendor, gateway) = kept_seats("").await;
    let spent = targets(&vendor).len();
    let query = format!(
        "{ACTIVE}&filter[primary]=true&sort=begin_at&range[begin_at]=2020-01-01T00:00:00Z,2500-01-01T00:00:00Z"
    );
    let truth = selected(&vendor, &query);
    let whole = gateway.up(&query).await;
    assert!(whole.items() == truth, "the whole answer");
    assert_eq!(whole.header("sluicegate-list"), "synced");
    for (index, items) in truth.chunks(100).enumerate() {
        let got = gateway
            .up(&format!(
                "{query}&page[number]={}&page[size]=100",
                index + 1
            ))
            .await;
        assert!(got.items() == items, "page {}", index + 1);
        assert_eq!(
            got.header("x-total"),
            truth.len().to_string(),
            "page index {index}"
        );
        assert_eq!(
            got.header("sluicegate-list"),
            "synced",
            "page index {index}"
        );
        assert_ne!(got.header("age"), "", "page index {index}");
    }
    assert_eq!(targets(&vendor)[spent..], [""; 0]);
}

#[tokio::test]
async fn a_narrower_query_follows_a_refresh() {
    let (vendor, gateway) = kept_seats("").await;
    let query = format!("{ACTIVE}&sort=begin_at");
    gateway.up(&query).await.is(200);
    seats::leave(&mut vendor.world(), &mut fastrand::Rng::with_seed(1));
    let got = gateway.up(&query).header("cache-control", "no-cache").await;
    assert!(got.items() == selected(&vendor, &query));
    assert_eq!(got.calls(), 0, "the refresh is the kept list's");
}

#[tokio::test]
async fn what_the_list_cannot_know_goes_to_the_vendor() {
    let (vendor, gateway) = kept_seats("").await;
    let id = selected(&vendor, ACTIVE)[0]["id"].clone();
    let soon = sandbox::timestamp(vendor.world().now() + 60_000_000);
    for query in [
        format!("{ACTIVE}&filter[id]={id}"),
        format!("{ACTIVE}&range[begin_at]=2020-01-01T00:00:00Z,{soon}"),
        format!("{ACTIVE}&sort=host"),
        "/v2/campus/1/locations?filter[active]=false".to_owned(),
    ] {
        let got = gateway.up(&format!("{query}&per_page=100")).await;
        assert_eq!(got.is(200).calls(), 1, "{query}");
    }
}

#[tokio::test]
async fn a_kept_list_answers_an_own_account_only_if_it_is_shared_with_it() {
    let registry = Registry::start();
    let keep = format!("keep = [{{ path = '{USERS}', every = '1h', shared_with = ['peers'] }}]\n");
    let gateway = Gateway::start(&registry.config(&keep)).await;
    until_fresh(&gateway).await;
    let peers = peers_token(&gateway).await;
    let seats = seats_token(&gateway).await;
    let page = format!("{USERS}?page=2");
    for target in [USERS, &page] {
        assert_eq!(
            gateway.up(target).key(&peers).await.is(200).cache(),
            "hit",
            "{target}"
        );
    }
    assert_eq!(
        gateway.up(&page).key(&seats).await.is(200).cache(),
        "fwd=miss"
    );

    gateway
        .ask("DELETE", "/up/v2/users/7")
        .key(&peers)
        .await
        .is(204);
    assert_eq!(
        gateway.up(USERS).key(&peers).await.items().len(),
        249,
        "after its own write"
    );
}

#[tokio::test]
async fn under_invalidate_caller_a_write_costs_the_others_no_call() {
    let (vendor, gateway) = kept_seats(&format!("cache.invalidate = 'caller'{CALLERS}")).await;
    let others_read = async || {
        for target in ["/v2/campus", ACTIVE] {
            gateway.up(target).key("b").await.is(200);
        }
    };
    others_read().await;
    gateway.up(USERS).key("a").await.is(200);
    for wallet in 1..=5 {
        let write = gateway.ask("PATCH", "/up/v2/users/250").key("a");
        write.json(json!({ "wallet": wallet })).await.is(204);
        let spent = targets(&vendor).len();
        others_read().await;
        assert_eq!(
            targets(&vendor)[spent..],
            [""; 0],
            "the other caller's reads"
        );
        let own = gateway.up(USERS).key("a").await;
        assert_eq!(
            own.items()[0]["wallet"],
            wallet,
            "the writer, on another path"
        );
    }
}

#[tokio::test]
async fn under_invalidate_caller_a_writes_own_and_declared_paths_are_outdated_for_all() {
    let routes = "routes = [{ path = '/v2/users/*', cache.outdates = ['/v2/users'] }]";
    let (_vendor, gateway) = pair(
        Kind::Intra,
        &format!("cache.invalidate = 'caller'\n{routes}{CALLERS}"),
    )
    .await;
    let reads = async |key| {
        together(["/v2/users/250", USERS, "/v2/campus"].map(|target| gateway.up(target).key(key)))
            .await
    };
    reads("b").await;
    let write = gateway.ask("PATCH", "/up/v2/users/250").key("a");
    write.json(json!({ "wallet": 5 })).await.is(204);
    let others = reads("b").await;
    assert_eq!(others[0].json()["wallet"], 5, "its own path");
    assert_eq!(others[1].items()[0]["wallet"], 5, "the declared path");
    assert_eq!(others[2].cache(), "hit", "any other path");
    assert_eq!(
        reads("a").await[2].cache(),
        "fwd=miss",
        "any other path, for the writer"
    );
}

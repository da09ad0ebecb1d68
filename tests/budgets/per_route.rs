//! A route's limits beside its account's: one permit for both, and nothing held while a call waits.

use crate::support::fleet::fleet;
use crate::support::sandbox::member;
use crate::support::script::{held, reply};
use crate::support::*;

const SEARCH: &str = "budget.limits = ['100/h']
routes = [{ path = '/search/**', budget.limits = ['6/h'] }]";

fn with_route_limit(limit: &str) -> (Vendor, String) {
    let (vendor, table) = roomy(Kind::Intra);
    vendor.world().max_page = 50;
    let route = format!("routes = [{{ path = '/v2/users/**', budget.limits = ['{limit}'] }}]\n");
    (vendor, table + &route)
}

fn count_served(answers: &[Got]) -> usize {
    answers.iter().filter(|got| got.status == 200).count()
}

#[tokio::test]
async fn a_list_of_five_pages_is_read_under_any_limit_of_its_route() {
    let read = async |limit| {
        let (_vendor, table) = with_route_limit(limit);
        let gateway = Gateway::start(&table).await;
        assert_eq!(gateway.up(USERS).await.items().len(), 250, "at {limit}");
    };
    tokio::join!(read("1/s"), read("2/s"), read("3/s"));
}

#[tokio::test]
async fn a_fleet_reads_lists_under_their_routes_limit() {
    let (_vendor, table) = with_route_limit("3/s");
    let (_redis, replicas) = fleet(&table, "").await;
    let asks = (0..2).map(|n| replicas[n].up(&format!("{USERS}?n={n}")));
    for got in together(asks).await {
        assert_eq!(got.items().len(), 250, "each replica's list");
    }
}

#[tokio::test]
async fn a_refresh_that_waits_for_the_account_leaves_its_route_free() {
    let (vendor, _) = roomy(Kind::Intra);
    vendor
        .world()
        .lists
        .insert(USERS.into(), (1..=900).rev().map(member).collect());
    let config = format!(
        "[upstreams.up]
        {}budget = {{ limits = ['8/h'], reserve = '50%' }}
        routes = [{{ path = '/v2/users/**', budget.limits = ['1/s'] }}]
        keep = [{{ path = '/v2/users', every = '1s' }}]",
        vendor.upstream_table()
    );
    let gateway = Gateway::start(&config).await;
    until("the refresh waits for the next hour", async || {
        gateway.left().await == 4 && gateway.status().await["budget"]["queued"] == 1
    })
    .await;
    gateway.up("/v2/users/245").await.is(200);
}

#[tokio::test]
async fn a_call_that_waits_for_the_account_takes_none_of_its_routes_calls() {
    let config = format!(
        "budget.concurrency = 1
        routes = [{{ path = '/search/**', budget.limits = ['1/h'] }}]{CALLERS}"
    );
    let (script, gateway) = Script::behind(&config, |_, _| held(reply("200", ""))).await;
    let _first = gateway.up("/first").key("a").spawn();
    script.until_asked(1).await;
    let earlier = gateway.up("/search/normal").key("a").spawn();
    gateway.until_queued(1).await;
    let later = gateway.up("/search/high").key("high").spawn();
    gateway.until_queued(2).await;
    script.release();
    later.await.unwrap().is(200);
    earlier
        .await
        .unwrap()
        .is_problem(429, "budget_exhausted", "max_wait");
}

#[tokio::test]
async fn replicas_share_a_routes_limit_and_other_paths_go_on() {
    let script = Script::start(|_, _| reply("200", "")).await;
    let (_redis, replicas) = fleet(&script.table(SEARCH), "").await;
    let searches = together((0..18).map(|n| replicas[n % 3].up(&format!("/search/{n}")))).await;
    assert_eq!(count_served(&searches), 6, "searches");
    let others = together((0..6).map(|n| replicas[n % 3].up(&format!("/other/{n}")))).await;
    assert_eq!(count_served(&others), 6, "other paths");
    until("the account has been charged for just those", async || {
        replicas[0].left().await == 100 - 12
    })
    .await;
}

/// Spends one of the route's calls under each config in turn, and then finds just two left.
async fn assert_count_lasts_through_reloads(script: &Script, gateway: &Gateway, store: &str) {
    gateway.up("/search/first").await.is(200);
    for upstream in [
        format!("budget.name = 'ours'\n{SEARCH}"),
        "budget.limits = ['100/h']".to_owned(),
        SEARCH.to_owned(),
        format!("budget.name = 'other'\n{SEARCH}"),
    ] {
        gateway
            .reconfigure(&(script.table(&upstream) + store))
            .await;
        let path = if upstream.contains("routes") {
            "/search/next"
        } else {
            "/other"
        };
        gateway.up(path).await.is(200);
    }
    let searches = together((0..4).map(|n| gateway.up(&format!("/search/{n}")))).await;
    assert_eq!(
        count_served(&searches),
        2,
        "what was left of the route's six"
    );
}

#[tokio::test]
async fn a_routes_count_lasts_through_reloads_and_a_restart() {
    let (script, gateway) = Script::behind(SEARCH, |_, _| reply("200", "")).await;
    assert_count_lasts_through_reloads(&script, &gateway, "").await;
    let gateway = gateway.stop().await.start().await;
    gateway.up("/search/last").await.is(429);
}

#[tokio::test]
async fn a_routes_count_lasts_through_a_replicas_reloads() {
    let script = Script::start(|_, _| reply("200", "")).await;
    let (redis, replicas) = fleet(&script.table(SEARCH), "").await;
    assert_count_lasts_through_reloads(&script, &replicas[0], &store_table(&redis)).await;
    replicas[1].up("/search/last").await.is(429);
}

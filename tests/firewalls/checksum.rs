//! Kept lists that are refreshed by the config's checksum.

use super::objects;
use crate::support::redis::{RedisServer, free_port};
use crate::support::*;

const KEEP_THREE: &str = "keep = [
  { path = '/api/objects/networkobjects', every = '2s', full_every = '1h' },
  { path = '/api/interfaces/physical', every = '2s', full_every = '1h' },
  { path = '/api/interfaces/vlan', every = '2s', full_every = '1h' },
]";
const KEEP_ONE: &str =
    "keep = [{ path = '/api/objects/networkobjects', every = '1s', full_every = '1h' }]";
const KEEP_FOR_LONG: &str =
    "keep = [{ path = '/api/objects/networkobjects', every = '1h', full_every = '1d' }]";

fn calls_to(vendor: &Vendor, target: &str) -> usize {
    targets(vendor)
        .iter()
        .filter(|seen| *seen == target)
        .count()
}

async fn until_probed(vendor: &Vendor, times: usize) {
    let what = format!("the checksum was asked for {times} times");
    until(&what, async || calls_to(vendor, "/api/cli") >= times).await;
}

#[tokio::test]
async fn an_unchanged_device_costs_one_call_for_all_its_lists() {
    let (vendor, _gateway) = pair(Kind::Firewall, KEEP_THREE).await;
    until_probed(&vendor, 3).await;
    vendor.world().log.clear();
    until_probed(&vendor, 3).await;
    let log = vendor.world().log.clone();
    let targets: Vec<&str> = log.iter().take(3).map(|asked| &*asked.target).collect();
    assert_eq!(targets, ["/api/cli"; 3], "no list is read");
    assert!(
        log[2].at - log[0].at > 3_000_000,
        "three calls are three refreshes"
    );
}

#[tokio::test]
async fn the_list_says_synced() {
    let (_vendor, gateway) = pair(Kind::Firewall, KEEP_ONE).await;
    assert_eq!(
        gateway.up(OBJECTS).await.header("sluicegate-list"),
        "synced"
    );
}

#[tokio::test]
async fn a_change_on_the_console_is_found() {
    let (vendor, gateway) = pair(Kind::Firewall, KEEP_ONE).await;
    until_probed(&vendor, 2).await;
    vendor.world().lists.insert(OBJECTS.into(), objects(120));
    let has_changed = async || gateway.up(OBJECTS).await.items().len() == 120;
    until("the list has changed", has_changed).await;
}

#[tokio::test]
async fn a_write_shows_at_once_even_if_the_checksum_stays() {
    let (vendor, gateway) = pair(Kind::Firewall, KEEP_FOR_LONG).await;
    hook(&vendor, |_, asked| {
        if asked.path() == "/api/cli" {
            answer(200, r#"{"response":["Cryptochecksum:0123456789abcdef\n"]}"#)
        } else {
            None
        }
    });
    gateway
        .up(OBJECTS)
        .header("cache-control", "no-cache")
        .await
        .is(200);
    gateway
        .post(OBJECTS, json!({ "name": "new" }))
        .await
        .is(201);
    assert_eq!(gateway.up(OBJECTS).await.items().len(), 251);
}

#[tokio::test]
async fn a_caller_that_wants_it_fresh_costs_one_call() {
    let (vendor, gateway) = pair(Kind::Firewall, KEEP_FOR_LONG).await;
    gateway.up(OBJECTS).await.is(200);
    vendor.world().log.clear();
    let fresh = gateway.up(OBJECTS).header("cache-control", "no-cache");
    fresh.await.is(200);
    assert_eq!(targets(&vendor), ["/api/cli"]);
}

#[tokio::test]
async fn the_checksum_survives_a_restart() {
    let (vendor, gateway) = pair(Kind::Firewall, KEEP_ONE).await;
    until_probed(&vendor, 2).await;
    let site = gateway.stop().await;
    vendor.world().log.clear();
    let _gateway = site.start().await;
    until_probed(&vendor, 2).await;
    assert_eq!(calls_to(&vendor, OBJECTS), 0);
}

#[tokio::test]
async fn the_list_is_still_read_within_full_every() {
    let keep = "keep = [{ path = '/api/objects/networkobjects', every = '1s', full_every = '3s' }]";
    let (vendor, _gateway) = pair(Kind::Firewall, keep).await;
    until_probed(&vendor, 5).await;
    assert!(calls_to(&vendor, OBJECTS) >= 2, "{:?}", targets(&vendor));
}

#[tokio::test]
async fn each_context_has_its_own_checksum() {
    let keep = "keep = [
      { path = '/api/objects/networkobjects?context=a', every = '1h', full_every = '1d' },
      { path = '/api/objects/networkobjects?context=b', every = '1h', full_every = '1d' },
    ]";
    let (vendor, _gateway) = pair(Kind::Firewall, keep).await;
    for target in ["/api/cli?context=a", "/api/cli?context=b"] {
        until(target, async || calls_to(&vendor, target) == 1).await;
    }
}

#[tokio::test]
async fn without_a_checksum_the_list_is_read_whole_with_a_warning() {
    for (status, body, cause) in [
        (403, "{}", "got 403"),
        (
            200,
            r#"{"response":["Command authorization failed"]}"#,
            "holds none",
        ),
        (
            200,
            r#"{"response":["Cryptochecksum:00000000000000000000000000000000"]}"#,
            "holds none",
        ),
    ] {
        let (vendor, table) = roomy(Kind::Firewall);
        hook(&vendor, move |_, asked| {
            if asked.path() == "/api/cli" {
                answer(status, body)
            } else {
                None
            }
        });
        let gateway = Gateway::start(&format!("{table}{KEEP_ONE}")).await;
        gateway.until_logged(cause).await;
        assert_eq!(
            gateway.up(OBJECTS).await.header("sluicegate-list"),
            "complete",
            "{cause}"
        );
        vendor.world().lists.insert(OBJECTS.into(), objects(120));
        let has_changed = async || gateway.up(OBJECTS).await.items().len() == 120;
        until("the list has changed", has_changed).await;
    }
}

#[tokio::test]
async fn replicas_share_the_checksum_and_see_each_others_writes() {
    let (vendor, table) = roomy(Kind::Firewall);
    let redis = RedisServer::start(free_port(), "").await;
    let config = format!("{table}{KEEP_FOR_LONG}{}", store_table(&redis));
    let first = Gateway::start(&config).await;
    first.up(OBJECTS).await.is(200);
    let second = Gateway::start(&config).await;
    second.up(OBJECTS).await.is(200);
    vendor.world().log.clear();
    let fresh = second.up(OBJECTS).header("cache-control", "no-cache");
    fresh.await.is(200);
    assert_eq!(targets(&vendor), ["/api/cli"], "the second only compares");
    first.post(OBJECTS, json!({ "name": "new" })).await.is(201);
    assert_eq!(second.up(OBJECTS).await.items().len(), 251);
}

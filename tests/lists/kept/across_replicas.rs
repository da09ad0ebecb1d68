//! A fleet pays for a list once: when its reader stalls, when replicas ask at once, and at any priority.

use crate::support::campus::*;
use crate::support::fleet::{command, store};
use crate::support::gateway::signal;
use crate::support::redis::{RedisServer, free_port};
use crate::support::*;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

const KEPT: &str = "keep = [{ path = '/v2/campus/1/users', every = '1h' }]\n";

fn first_pages(vendor: &Vendor) -> usize {
    let is_first = |target: &&String| target.ends_with("1/users?per_page=100");
    targets(vendor).iter().filter(is_first).count()
}

/// A campus whose pages take long enough for a test to come between them.
fn slow_campus(len: u64) -> (Vendor, String) {
    let (vendor, _) = campus(len);
    let table = table_of(&vendor, "up", &["12/s"]);
    (vendor, table)
}

#[tokio::test]
async fn a_replica_that_stalls_in_a_walk_costs_a_few_pages() {
    let (vendor, table) = slow_campus(5000);
    let redis = RedisServer::start(free_port(), "").await;
    let config = format!("{table}{KEPT}{}", store_table(&redis));
    let stalling = Gateway::start(&config).await;
    until("the walk is under way", async || {
        targets(&vendor).len() >= 12
    })
    .await;
    let other = Gateway::start(&config).await;
    signal(&stalling.child, "STOP");
    let stopped_at = targets(&vendor).len();
    until("the other goes on", async || {
        targets(&vendor).len() >= stopped_at + 8
    })
    .await;
    signal(&stalling.child, "CONT");
    until_fresh(&other).await;
    until_fresh(&stalling).await;
    assert_eq!(stalling.up(MEMBERS).await.items(), truth(&vendor));
    assert_eq!(first_pages(&vendor), 1, "walks begun");
    // An undisturbed walk takes 57. Each replica may have four pages on their way when it stops.
    let calls = targets(&vendor).len();
    assert!(calls <= 57 + 8, "{calls} calls");
}

#[tokio::test]
async fn a_redis_that_stalls_in_a_walk_causes_no_second_one() {
    let (vendor, table) = slow_campus(3000);
    let redis = RedisServer::start(free_port(), "").await;
    let config = format!("{table}{KEPT}{}", store_table(&redis));
    let (one, other) = tokio::join!(Gateway::start(&config), Gateway::start(&config));
    until("the walk is under way", async || {
        targets(&vendor).len() >= 12
    })
    .await;
    command::<()>(&redis, &["CLIENT", "PAUSE", "3500"])
        .await
        .unwrap();
    until_fresh(&one).await;
    until_fresh(&other).await;
    assert_eq!(first_pages(&vendor), 1, "walks begun");
}

#[tokio::test]
async fn reads_through_two_replicas_after_a_write_share_one_refresh() {
    let (vendor, table) = slow_campus(1000);
    let redis = RedisServer::start(free_port(), "").await;
    let config = format!("{table}{KEPT}{}", store_table(&redis));
    let (one, other) = tokio::join!(Gateway::start(&config), Gateway::start(&config));
    until_fresh(&one).await;
    until_fresh(&other).await;
    one.ask("DELETE", &format!("/up{MEMBERS}/7")).await.is(204);
    let first = one.up(MEMBERS).spawn();
    until("the refresh has begun", async || first_pages(&vendor) == 2).await;
    assert_eq!(other.up(MEMBERS).await.items(), truth(&vendor));
    assert_eq!(first.await.unwrap().items(), truth(&vendor));
    for (replica, gateway) in [&one, &other].into_iter().enumerate() {
        assert_eq!(
            gateway.status().await["kept"][0]["state"],
            "fresh",
            "replica {replica}"
        );
        assert_eq!(
            gateway.status().await["walks"],
            json!([]),
            "replica {replica}"
        );
    }
    assert_eq!(first_pages(&vendor), 2, "walks begun");
}

#[tokio::test]
async fn a_waiter_on_another_replica_lends_its_priority_to_a_refresh() {
    let (vendor, table) = slow_campus(3000);
    let redis = RedisServer::start(free_port(), "").await;
    let config = format!("{table}{KEPT}{CALLERS}{}", store_table(&redis));
    let reading = Arc::new(Gateway::start(&config).await);
    until("the walk is under way", async || {
        targets(&vendor).len() >= 3
    })
    .await;
    // These keep the queue full for as long as the test lasts, so low priority gets no call.
    let is_over = Arc::new(AtomicBool::new(false));
    let crowd = (0..30).map(|_| {
        let gateway = reading.clone();
        let is_over = is_over.clone();
        tokio::spawn(async move {
            while !is_over.load(SeqCst) {
                let ask = gateway
                    .up("/v2/users/7")
                    .header("cache-control", "no-store");
                ask.key("a").await.is(200);
            }
        })
    });
    let crowd: Vec<_> = crowd.collect();
    let other = Gateway::start(&config).await;
    assert_eq!(other.up(MEMBERS).key("high").await.items(), truth(&vendor));
    is_over.store(true, SeqCst);
    crowd.iter().for_each(tokio::task::JoinHandle::abort);
    assert_eq!(first_pages(&vendor), 1, "walks begun");
}

#[tokio::test]
async fn a_poll_is_served_from_the_outage_share_while_redis_is_down() {
    let (vendor, table) = campus(250);
    let redis = RedisServer::start(free_port(), "").await;
    let shared = store(&redis.url(), "outage_share = '25%'");
    let gateway = Gateway::start(&format!("{table}{shared}")).await;
    gateway.up("/v2/users/7").await.is(200);
    drop(redis);
    until("it knows of the outage", async || {
        gateway.up("/v2/users/7").await.cache() == "fwd=bypass"
    })
    .await;
    let got = gateway.up(MEMBERS).header("prefer", "respond-async").await;
    assert_eq!(got.items(), truth(&vendor));
}

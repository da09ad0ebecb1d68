//! A replica that cannot use its store says so before it takes traffic.

use crate::support::redis::{RedisServer, free_port};
use crate::support::script::reply;
use crate::support::*;

fn store(port: u16, secret: &str) -> String {
    format!("\n[store]\nredis_url = 'redis://127.0.0.1:{port}'\nsecret = '{secret}'\n")
}

async fn readiness(gateway: &Gateway) -> u16 {
    gateway.admin("GET", "/readyz").await.status
}

#[tokio::test]
async fn a_replica_is_ready_once_it_has_used_redis_and_stays_so() {
    let (_vendor, table) = roomy(Kind::Intra);
    let port = free_port();
    let gateway = Gateway::start(&(table + &store(port, "sixteen characters"))).await;
    assert_eq!(readiness(&gateway).await, 503, "before Redis runs");
    let redis = RedisServer::start(port, "").await;
    until("it is ready", async || readiness(&gateway).await == 200).await;
    drop(redis);
    until("it has noticed", async || {
        gateway.metric("sluicegate_store_up", &[]).await == 0.0
    })
    .await;
    assert_eq!(readiness(&gateway).await, 200, "in a later outage");
}

#[tokio::test]
async fn a_wrong_secret_beside_a_working_fleet_fails_readiness_and_check() {
    let vendor = Script::start(|_, _| reply("200", "{}")).await;
    for budget in ["budget.limits = ['1000/h']", ""] {
        let redis = RedisServer::start(free_port(), "").await;
        let table = vendor.table(budget);
        let good = Gateway::start(&format!(
            "{table}{}",
            store(redis.port, "sixteen characters")
        ))
        .await;
        good.up("/a").await.is(200);
        let (passed, printed) = good.site.run(&["check", "--connect"]).await;
        assert!(passed, "{printed}");

        let site = Site::new(&format!(
            "{table}{}",
            store(redis.port, "sixteen charactres")
        ));
        let (passed, printed) = site.run(&["check", "--connect"]).await;
        assert!(!passed, "{budget}: {printed}");
        assert!(printed.contains("secret       FAILED"), "{printed}");
        assert_eq!(readiness(&site.start().await).await, 503, "{budget}");
    }
}

//! Replicas share one budget, with its priorities and its pauses.

use crate::support::fleet::fleet;
use crate::support::redis::RedisServer;
use crate::support::script::{held, reply};
use crate::support::*;
use futures_util::future::join_all;

#[tokio::test]
async fn high_priority_on_one_replica_beats_low_on_another_and_equals_take_turns() {
    let script = Script::start(|_, _| held(reply("200", ""))).await;
    let (_redis, gateways) = fleet(
        &script.table(&format!("budget.concurrency = 1{}", CALLERS)),
        "",
    )
    .await;
    let mut waiting = vec![gateways[0].up("/first").key("a").spawn()];
    script.until_asked(1).await;
    for (gateway, key, count) in [
        (&gateways[0], "low", 4),
        (&gateways[1], "low", 4),
        (&gateways[2], "high", 2),
    ] {
        let name = if key == "high" {
            "H"
        } else if waiting.len() == 1 {
            "x"
        } else {
            "y"
        };
        waiting.extend((0..count).map(|n| gateway.up(&format!("/{name}{n}")).key(key).spawn()));
        gateway.until_queued(count).await;
    }
    let claimed = |status: Value| {
        status["fleet"]["replicas"]
            .as_array()
            .unwrap()
            .iter()
            .filter_map(|replica| replica["waiting"].as_u64())
            .sum::<u64>()
    };
    until("all have made their claims", async || {
        claimed(gateways[0].admin("GET", "/status").await.json()) == 10
    })
    .await;
    script.release();
    join_all(waiting).await;
    assert_eq!(
        script.targets()[1..]
            .iter()
            .map(|target| &target[1..2])
            .collect::<String>(),
        "HHxyxyxyxy"
    );
}

#[tokio::test]
async fn a_429_at_one_replica_pauses_them_all() {
    let script = Script::start(|_, _| reply("429|Retry-After: 600", "")).await;
    let (_redis, gateways) = fleet(&script.table(""), "").await;
    for gateway in &gateways {
        gateway
            .up("/a")
            .await
            .is_problem(429, "budget_exhausted", "");
    }
    assert_eq!(script.count(), 1);
}

#[tokio::test]
async fn an_outage_share_lets_each_replica_go_on_and_is_counted_afterwards() {
    let script = Script::start(|_, _| reply("200", "")).await;
    let (redis, gateways) = fleet(
        &script.table("budget.limits = ['40/h']"),
        "outage_share = '25%'",
    )
    .await;
    together((0..8).map(|n| gateways[0].up(&format!("/{n}")))).await;
    for gateway in &gateways {
        until("it knows what is left", async || gateway.left().await == 32).await;
    }
    let port = redis.port;
    drop(redis);
    for (replica, gateway) in gateways.iter().enumerate() {
        let answers = together((0..20).map(|n| gateway.up(&format!("/{n}")))).await;
        assert_eq!(
            answers.iter().filter(|got| got.status == 200).count(),
            8,
            "replica {replica}"
        );
    }
    let _redis = RedisServer::start(port, "").await;
    until("all have reported", async || gateways[0].left().await <= 8).await;
    assert_eq!(gateways[0].up("/after").await.status, 200);
    assert_eq!(gateways[0].left().await, 7);
}

#[tokio::test]
async fn writes_on_two_replicas_go_by_priority_and_do_not_block_each_other() {
    let script = Script::start(|_, _| held(reply("200", ""))).await;
    let table = script.table(&format!(
        "budget = {{ concurrency = 2, write_concurrency = 1 }}{}",
        CALLERS
    ));
    let (_redis, gateways) = fleet(&table, "").await;
    let write = |at: usize, key: &str| {
        gateways[at]
            .post(&format!("/{key}"), json!({}))
            .key(key)
            .spawn()
    };
    let mut waiting = vec![write(2, "a")];
    script.until_asked(1).await;
    waiting.push(write(1, "b"));
    gateways[1].until_queued(1).await;
    waiting.extend([write(0, "high"), write(0, "high")]);
    gateways[0].until_queued(2).await;
    // A read goes through meanwhile, in a round that also posts the writes' claim.
    waiting.push(gateways[0].up("/read").key("low").spawn());
    script.until_asked(2).await;
    script.release();
    assert!(
        join_all(waiting)
            .await
            .iter()
            .all(|got| got.as_ref().unwrap().status == 200)
    );
    assert_eq!(script.targets(), ["/a", "/read", "/high", "/high", "/b"]);
}

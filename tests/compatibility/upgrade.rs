//! A rolling upgrade from an earlier commit. `make upgrade` builds that commit and runs this.

use crate::support::fleet::{intra, store};
use crate::support::redis::{RedisServer, free_port};
use crate::support::*;

async fn start_old(config: &str) -> Gateway {
    let binary =
        std::env::var("SLUICEGATE_OLD").expect("the old binary, which `make upgrade` builds");
    let site = Site::new(config);
    let mut command = std::process::Command::new(binary);
    command
        .arg("run")
        .arg("--config")
        .arg(site.path("sluicegate.toml"));
    site.launch(command).await
}

/// Keeps both queues full for a while, and then has each read what the other wrote.
async fn serve_together(pair: [&Gateway; 2], stage: &str) {
    let reads = pair.iter().enumerate().flat_map(|(at, gateway)| {
        (0..4).map(move |n| gateway.up(&format!("/v2/users/2?n={stage}-{at}-{n}")))
    });
    for got in together(reads).await {
        got.is(200);
    }
    for (at, [writer, reader]) in [pair, [pair[1], pair[0]]].into_iter().enumerate() {
        let mark = format!("{stage}-{at}");
        writer.up("/v2/users/1").await.is(200);
        assert_eq!(reader.up("/v2/users/1").await.cache(), "hit", "writer {at}");
        writer
            .ask("PATCH", "/up/v2/users/1")
            .json(json!({ "mark": mark }))
            .await
            .is(204);
        assert_eq!(
            reader.up("/v2/users/1").await.json()["mark"],
            mark,
            "writer {at}"
        );
    }
}

#[tokio::test]
#[ignore = "needs an earlier commit's binary; run `make upgrade`"]
async fn old_and_new_replicas_share_one_login_one_budget_and_their_writes() {
    let (vendor, table) = intra();
    let redis = RedisServer::start(free_port(), "").await;
    let config = table + &store(&redis.url(), "cache_lease = '1s'");
    let first = start_old(&config).await;
    let second = start_old(&config).await;
    serve_together([&first, &second], "old").await;

    let first = first.stop().await.start().await;
    serve_together([&first, &second], "mixed").await;

    let second = second.stop().await.start().await;
    serve_together([&first, &second], "new").await;

    let seen = seen(&vendor);
    assert_eq!(seen.logins, 1);
    assert_eq!(seen.throttled, 0);
    assert_eq!(seen.unauthorized, 0);
    until("every call is in the one ledger", async || {
        first.left().await <= 1200 - seen.calls as u64
    })
    .await;
}

#[tokio::test]
#[ignore = "needs an earlier commit's binary; run `make upgrade`"]
async fn old_and_new_replicas_share_a_routes_limit() {
    let script = Script::start(|_, _| script::reply("200", "")).await;
    let redis = RedisServer::start(free_port(), "").await;
    let table = script.table(
        "budget.limits = ['100/h']
        routes = [{ path = '/search/**', budget.limits = ['6/h'] }]",
    );
    let config = table + &store(&redis.url(), "");
    let pair = [start_old(&config).await, Gateway::start(&config).await];
    for n in 0..4 {
        pair[n % 2].up(&format!("/search/{n}")).await.is(200);
    }
    let answers = together((4..12).map(|n| pair[n % 2].up(&format!("/search/{n}")))).await;
    let served = answers.iter().filter(|got| got.status == 200).count();
    assert_eq!(served, 2, "what was left of the route's six");
    assert_eq!(script.count(), 6, "calls that reached the vendor");
}

//! A Redis that drops connections, is slow to reach, or loses writes that it has acknowledged.

use crate::support::fleet::{command, store};
use crate::support::gateway::signal;
use crate::support::redis::{RedisServer, free_port};
use crate::support::relay::Relay;
use crate::support::script::reply;
use crate::support::*;

const USER: &str = "/v2/users/1";

async fn save(redis: &RedisServer) {
    command::<()>(redis, &["SAVE"]).await.unwrap();
}

/// Kills it, and starts another from its last snapshot.
async fn restart(mut redis: RedisServer) -> (RedisServer, tempfile::TempDir) {
    redis.child.kill().unwrap();
    redis.child.wait().unwrap();
    let folder = std::mem::replace(&mut redis.folder, tempfile::tempdir().unwrap());
    let config = format!("dir {}", folder.path().display());
    (RedisServer::start(redis.port, &config).await, folder)
}

async fn read_when_served(gateway: &Gateway, path: &str) -> Got {
    let mut last = None;
    until("Redis is reached again", async || {
        last.insert(gateway.up(path).await).status != 503
    })
    .await;
    last.unwrap()
}

async fn rename(gateway: &Gateway, login: &str) {
    let write = gateway.ask("PATCH", &format!("/up{USER}"));
    write.json(json!({ "login": login })).await.is(204);
}

#[tokio::test]
async fn a_replica_that_remembers_nothing_serves_nothing_that_a_lost_write_outdated() {
    let (_vendor, table) = roomy(Kind::Intra);
    let redis = RedisServer::start(free_port(), "").await;
    let config = table + &store_table(&redis);
    let writer = Gateway::start(&config).await;
    let idle = Gateway::start(&config).await;
    writer.up(USER).await.is(200);
    save(&redis).await;
    rename(&writer, "written").await;
    writer.crash();
    let _redis = restart(redis).await;
    assert_eq!(
        read_when_served(&idle, USER).await.json()["login"],
        "written"
    );
}

#[tokio::test]
async fn a_failover_there_and_back_counts_as_a_loss() {
    let (_vendor, table) = roomy(Kind::Intra);
    let redis = RedisServer::start(free_port(), "").await;
    let other = RedisServer::start(free_port(), "").await;
    let follow = async |server: &RedisServer, master: &RedisServer| {
        let port = master.port.to_string();
        command::<()>(server, &["REPLICAOF", "127.0.0.1", &port])
            .await
            .unwrap();
        until("it replicates", async || {
            let info = command::<String>(server, &["INFO", "replication"]).await;
            info.is_some_and(|info| info.contains("link_status:up"))
        })
        .await;
        command::<()>(server, &["REPLICAOF", "NO", "ONE"])
            .await
            .unwrap();
    };
    let config = table + &store_table(&redis);
    let writer = Gateway::start(&config).await;
    writer.up(USER).await.is(200);
    follow(&other, &redis).await;
    rename(&writer, "written").await;
    writer.crash();
    follow(&redis, &other).await;
    let new = Gateway::start(&config).await;
    assert_eq!(
        read_when_served(&new, USER).await.json()["login"],
        "written"
    );
}

#[tokio::test]
async fn no_replica_goes_back_to_the_token_of_a_snapshot() {
    let (vendor, table) = roomy(Kind::Firewall);
    let redis = RedisServer::start(free_port(), "").await;
    let config = table + &store_table(&redis);
    let serial = "/api/monitoring/serialnumber";
    let first = Gateway::start(&config).await;
    first.up(serial).await.is(200);
    save(&redis).await;
    vendor.world().tokens.clear();
    first.up(serial).await.is(200);
    // The second has never seen the token of the snapshot.
    let gateways = [first, Gateway::start(&config).await];
    gateways[1].up(serial).await.is(200);
    let logins = seen(&vendor).logins;
    let calls = targets(&vendor).len();
    let _redis = restart(redis).await;
    for gateway in &gateways {
        read_when_served(gateway, serial).await.is(200);
    }
    Gateway::start(&config).await.up(serial).await.is(200);
    assert_eq!(seen(&vendor).logins, logins);
    assert_eq!(targets(&vendor).len(), calls + 3, "a dead token was sent");
}

#[tokio::test]
async fn a_new_token_is_taken_though_the_clock_has_stepped_back_since_the_old_one() {
    let (vendor, table) = roomy(Kind::Firewall);
    let redis = RedisServer::start(free_port(), "").await;
    let relay = Relay::to(&redis).await;
    let config = table + &store(&relay.url, "");
    let serial = "/api/monitoring/serialnumber";
    let first = Gateway::start(&config).await;
    first.up(serial).await.is(200);
    relay.set_clock_back(60);
    let second = Gateway::start(&config).await;
    second.up(serial).await.is(200);
    vendor.world().tokens.clear();
    first.up(serial).await.is(200);
    second.up(serial).await.is(200);
    assert_eq!(seen(&vendor).logins, 2);
}

#[tokio::test]
async fn a_write_waits_for_one_lease_though_the_clock_has_stepped_back() {
    let (_vendor, table) = roomy(Kind::Intra);
    let redis = RedisServer::start(free_port(), "").await;
    let relay = Relay::to(&redis).await;
    let config = table + &store(&relay.url, "");
    let writer = Gateway::start(&config).await;
    let reader = Gateway::start(&config).await;
    reader.up(USER).await.is(200);
    relay.set_clock_back(3600);
    rename(&writer, "written").await;
    assert_eq!(reader.up(USER).await.json()["login"], "written");
}

#[tokio::test]
async fn checking_a_config_with_a_smaller_cache_drops_no_entry() {
    let script = Script::start(|_, _| reply("200", vec![b'x'; 50_000])).await;
    let redis = RedisServer::start(free_port(), "").await;
    let config = script.table("cache.ttl = '1h'") + &store_table(&redis);
    let gateway = Gateway::start(&config).await;
    for n in 0..50 {
        gateway.up(&format!("/{n}")).await.is(200);
    }
    let site = Site::new(&(config + "\ncache_size = '1MiB'"));
    let (passed, printed) = site.run(&["check", "--connect"]).await;
    assert!(passed, "{printed}");
    let entries = command::<Vec<String>>(&redis, &["KEYS", "*entry-*"]).await;
    assert_eq!(entries.unwrap().len(), 50);
}

#[tokio::test]
async fn queued_calls_outlive_dropped_connections() {
    let script = Script::start(|_, _| reply("200", "")).await;
    let redis = RedisServer::start(free_port(), "").await;
    let table = script.table("budget.limits = ['5/s']\ncache.ttl = '1h'");
    let gateway = Gateway::start(&(table + &store_table(&redis))).await;
    let asks =
        (0..25).map(|n| gateway.ask(if n % 5 == 0 { "PUT" } else { "GET" }, &format!("/up/{n}")));
    let killing = async {
        for calls in [1, 6, 11, 16] {
            script.until_asked(calls).await;
            let killed = command::<u32>(&redis, &["CLIENT", "KILL", "TYPE", "normal"]).await;
            assert!(killed.is_some(), "{calls} calls");
        }
    };
    for got in tokio::join!(together(asks), killing).0 {
        got.is(200);
    }
    assert_eq!(script.count(), 25);
}

#[tokio::test]
async fn a_swap_whose_answer_is_lost_counts_once() {
    let script = Script::start(|_, _| reply("200", "")).await;
    let redis = RedisServer::start(free_port(), "").await;
    let relay = Relay::to(&redis).await;
    let table = script.table("budget = { limits = ['1000/h'], concurrency = 2 }");
    let unlucky = Gateway::start(&(table.clone() + &store(&relay.url, ""))).await;
    let rival = Gateway::start(&(table + &store_table(&redis))).await;
    unlucky.up("/first").await.is(200);
    for round in 0..10 {
        relay.lose_ledger_answers(2);
        let asks = (0..6).map(|n| [&unlucky, &rival][n % 2].up(&format!("/{round}/{n}")));
        for got in together(asks).await {
            got.is(200);
        }
        assert_eq!(relay.answers_to_lose(), 0, "round {round}");
    }
    until("each call is counted, and none twice", async || {
        rival.left().await == 1000 - 61
    })
    .await;
}

#[tokio::test]
async fn small_reads_do_not_wait_behind_large_values_in_either_direction() {
    let script = Script::start(|asked, _| match asked.path() {
        "/large" => reply("200", vec![b'x'; 7_000_000]),
        "/0" | "/1" => reply("200", vec![b'x'; 100_000]),
        _ => reply("200", "small"),
    })
    .await;
    let redis = RedisServer::start(free_port(), "").await;
    let relay = Relay::to(&redis).await;
    let config =
        script.table("cache.ttl = '1h'\nbudget.limits = ['1000/h']") + &store(&relay.url, "");
    for (round, cache) in ["fwd=miss", "hit"].into_iter().enumerate() {
        let gateway = Gateway::start(&config).await;
        gateway.up(&format!("/first/{round}")).await.is(200);
        let held = relay.held();
        relay.hold_large(true);
        let large = gateway.up("/large").spawn();
        until("the large value is on its way", async || {
            relay.held() > held
        })
        .await;
        for got in together((0..20).map(|n| gateway.up(&format!("/{n}")))).await {
            assert_eq!(got.is(200).cache(), cache, "round {round}");
        }
        relay.hold_large(false);
        let large = large.await.unwrap();
        assert_eq!(large.cache(), cache, "round {round}");
        assert_eq!(large.body.len(), 7_000_000, "round {round}");
        until("the large value is stored", async || {
            let keys = command::<Vec<String>>(&redis, &["KEYS", "*entry-*"]).await;
            keys.unwrap().len() == 22 + round
        })
        .await;
    }
}

#[tokio::test]
async fn check_fails_for_a_redis_user_who_cannot_share_replies() {
    for (rights, passes) in [
        ("+@all", true),
        ("+@all -@sortedset", false),
        ("+@all -getrange", false),
    ] {
        let redis =
            RedisServer::start(free_port(), &format!("user default on nopass ~* {rights}")).await;
        let script = Script::start(|_, _| reply("200", "")).await;
        let site = Site::new(&(script.table("") + &store_table(&redis)));
        let (passed, printed) = site.run(&["check", "--connect"]).await;
        assert_eq!(passed, passes, "{rights}: {printed}");
    }
}

#[tokio::test]
async fn a_stalled_replica_of_redis_takes_no_room_from_the_cache() {
    let redis = RedisServer::start(free_port(), "maxmemory 64mb").await;
    let standby =
        RedisServer::start(free_port(), &format!("replicaof 127.0.0.1 {}", redis.port)).await;
    until("it replicates", async || {
        let info = command::<String>(&redis, &["INFO", "replication"]).await;
        info.is_some_and(|info| info.contains("state=online"))
    })
    .await;
    signal(&standby.child, "STOP");
    let script = Script::start(|_, _| reply("200", vec![b'x'; 1_000_000])).await;
    let gateway = Gateway::start(&(script.table("cache.ttl = '1h'") + &store_table(&redis))).await;
    for n in 0..100 {
        gateway.up(&format!("/{n}")).await.is(200);
    }
    let entries = command::<Vec<String>>(&redis, &["KEYS", "*entry-*"]).await;
    let count = entries.unwrap().len();
    assert!((25..=33).contains(&count), "{count} are left");
}

//! A fleet keeps standing under many writes, a full Redis, a loading one, and fetches that fail.

use crate::support::fleet::{command, fleet, store};
use crate::support::redis::{RedisServer, free_port};
use crate::support::script::{held, reply};
use crate::support::*;
use futures_util::future::join_all;

const TTL: &str = "cache.ttl = '1h'\ntimeout = '1h'\nretries = 0";

/// A number that Redis's `INFO` gives after `name`.
async fn figure(redis: &RedisServer, name: &str) -> u64 {
    let info: String = command(redis, &["INFO", "all"]).await.unwrap();
    let after = info.split_once(name).map_or("0", |(_, after)| after);
    after
        .split(|c: char| !c.is_ascii_digit())
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

/// Sends a read that finds another replica fetching, and returns once it has looked at the lease twice.
async fn waiting(redis: &RedisServer, ask: Ask) -> tokio::task::JoinHandle<Got> {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
    let mut monitor = tokio::net::TcpStream::connect(("127.0.0.1", redis.port))
        .await
        .unwrap();
    monitor.write_all(b"MONITOR\r\n").await.unwrap();
    let mut lines = tokio::io::BufReader::new(monitor).lines();
    lines.next_line().await.unwrap();
    let read = ask.spawn();
    // Only the new read looks for the entry, which tells its connection from the others.
    let mut client = None;
    let mut looks = 0;
    while looks < 2 {
        let line = tokio::time::timeout(PATIENCE, lines.next_line())
            .await
            .unwrap()
            .unwrap()
            .unwrap();
        let from = line.split(['[', ']']).nth(1).map(str::to_owned);
        if line.contains(":entry-") {
            client = from;
        } else if line.contains(":fetch-") && from == client {
            looks += 1;
        }
    }
    read
}

#[tokio::test]
async fn a_thousand_writes_at_once_all_succeed_under_one_announcement_for_each_replica() {
    rlimit::increase_nofile_limit(8192).unwrap();
    let script = Script::start(|asked, _| {
        if asked.method == "PUT" {
            held(reply("200", ""))
        } else {
            reply("200", "")
        }
    })
    .await;
    let (redis, gateways) = fleet(&script.table(TTL), "").await;
    gateways[2].up("/a").await.is(200);
    let writes: Vec<_> = (0..1000)
        .map(|n| gateways[n % 2].ask("PUT", &format!("/up/{n}")).spawn())
        .collect();
    script.until_asked(1001).await;
    let keys: Vec<String> = command(&redis, &["KEYS", "*writes-*"]).await.unwrap();
    assert!(
        command::<usize>(&redis, &["STRLEN", &keys[0]])
            .await
            .unwrap()
            < 1000
    );
    script.release();
    for got in join_all(writes).await {
        got.unwrap().is(200);
    }
    assert_eq!(gateways[2].up("/a").await.cache(), "fwd=miss");
}

#[tokio::test]
async fn the_cache_gives_way_when_maxmemory_is_below_its_size() {
    for policy in ["noeviction", "allkeys-lru"] {
        let redis = RedisServer::start(
            free_port(),
            &format!("maxmemory 8mb\nmaxmemory-policy {policy}"),
        )
        .await;
        let script = Script::start(|asked, _| {
            reply(
                "200",
                vec![
                    b'x';
                    if asked.path() == "/huge" {
                        7_500_000
                    } else {
                        500_000
                    }
                ],
            )
        })
        .await;
        let gateway = Gateway::start(&(script.table(TTL) + &store(&redis.url(), ""))).await;
        for target in (0..24).map(|n| format!("/{n}")).chain(["/huge".into()]) {
            gateway.up(&target).await.is(200);
        }
        gateway.post("/a", json!({})).await.is(200);
        gateway.admin("POST", "/purge").await.is(200);
        let entries: Vec<String> = command(&redis, &["KEYS", "*entry-*"]).await.unwrap();
        assert!((2..9).contains(&entries.len()), "{entries:?}");
        assert_eq!(figure(&redis, "evicted_keys:").await, 0, "{policy}");
        assert_eq!(figure(&redis, "errorstat_OOM:count=").await, 0, "{policy}");
        let (passed, printed) = gateway.site.run(&["check", "--connect"]).await;
        assert!(passed, "{printed}");
        assert!(
            printed.contains("less than twice `store.cache_size`"),
            "{printed}"
        );
        assert_eq!(
            printed.contains("Set it to noeviction"),
            policy != "noeviction",
            "{policy}"
        );
    }
}

#[tokio::test]
async fn the_ledger_has_room_in_a_redis_that_is_already_full() {
    let script = Script::start(|_, _| reply("200", vec![b'x'; 500_000])).await;
    let (redis, gateways) = fleet(
        &script.table(&format!("{TTL}\nbudget.limits = ['100/h']")),
        "",
    )
    .await;
    together((0..13).map(|n| gateways[0].up(&format!("/{n}")))).await;
    // The second is less than Redis needs with no key at all.
    for limit in ["4mb", "100kb"] {
        command::<()>(&redis, &["CONFIG", "SET", "maxmemory", limit])
            .await
            .unwrap();
        gateways[0].post("/a", json!({})).await.is(200);
        gateways[1].up("/a").await.is(200);
        gateways[2].admin("POST", "/purge").await.is(200);
        assert!(
            figure(&redis, "used_memory:").await < 5 << 20,
            "limit {limit}"
        );
    }
    until("all calls are counted", async || {
        gateways[2].left().await == 83
    })
    .await;
}

#[tokio::test]
async fn a_sentinel_that_names_a_replica_is_passed_over() {
    let master = RedisServer::start(free_port(), "").await;
    let replica =
        RedisServer::start(free_port(), &format!("replicaof 127.0.0.1 {}", master.port)).await;
    // Neither can reach a quorum, so neither mends anything.
    let watching = async |server: &RedisServer| {
        RedisServer::start(
            free_port(),
            &format!("sentinel monitor main 127.0.0.1 {} 9", server.port),
        )
        .await
    };
    let wrong = watching(&replica).await;
    let right = watching(&master).await;
    let script = Script::start(|_, _| reply("200", "")).await;
    let through = async |sentinels: &[String]| {
        Gateway::start(
            &(script.table("") + &store("redis://main", &format!("sentinels = {sentinels:?}"))),
        )
        .await
    };
    through(&[wrong.url(), right.url()])
        .await
        .up("/a")
        .await
        .is(200);
    through(&[wrong.url()]).await.up("/a").await.is_problem(
        503,
        "store_unavailable",
        "is a replica",
    );
}

#[tokio::test]
async fn calls_wait_while_redis_loads_its_data() {
    let slow = "enable-debug-command yes\nkey-load-delay 10000\nloading-process-events-interval-bytes 1024\nrdbcompression no";
    let redis = RedisServer::start(free_port(), slow).await;
    let script = Script::start(|_, _| reply("200", "")).await;
    let gateway = Gateway::start(&(script.table("") + &store(&redis.url(), ""))).await;
    gateway.up("/a").await.is(200);
    command::<()>(&redis, &["DEBUG", "POPULATE", "200", "filler", "1024"])
        .await
        .unwrap();
    let calling = async {
        until("Redis is loading", async || {
            figure(&redis, "\nloading:").await == 1
        })
        .await;
        together([gateway.up("/b"), gateway.post("/b", json!({}))]).await
    };
    let (_, answers) = tokio::join!(command::<()>(&redis, &["DEBUG", "RELOAD"]), calling);
    assert!(figure(&redis, "errorstat_LOADING:count=").await > 0);
    for got in answers {
        got.is(200);
    }
}

#[tokio::test]
async fn a_read_does_not_wait_for_a_walk_that_a_write_has_outdated() {
    let play = |asked: &Asked, before| match (&*asked.target, before) {
        ("/list", _) => reply(
            "200|Content-Type: application/json|Link: </list?after=1>; rel=\"next\"",
            "[1]",
        ),
        (_, 1) => held(Vec::new()),
        _ => reply("200|Content-Type: application/json", "[2]"),
    };
    let script = Script::start(play).await;
    let (redis, gateways) =
        fleet(&script.table(&format!("{TTL}\nlists.paging = 'link'")), "").await;
    let whole = |at: usize| gateways[at].up("/list").header("sluicegate-flatten", "on");
    let _stuck = tokio::spawn(whole(0).try_send());
    script.until_asked(2).await;
    let before_the_write = waiting(&redis, whole(2)).await;
    gateways[1].post("/thing", json!({})).await.is(200);
    assert_eq!(whole(1).await.items(), [1, 2]);
    assert_eq!(before_the_write.await.unwrap().items(), [1, 2]);
}

#[tokio::test]
async fn a_failed_fetch_is_shared_and_not_repeated_by_each_replica() {
    for (failure, status) in [(reply("500", "broken"), 500), (vec![Act::Close], 502)] {
        let script = Script::start(move |_, _| held(failure.clone())).await;
        let (redis, gateways) = fleet(&script.table(TTL), "").await;
        let mut reads = vec![gateways[0].up("/a").spawn()];
        script.until_asked(1).await;
        for gateway in &gateways[1..] {
            reads.push(waiting(&redis, gateway.up("/a")).await);
        }
        script.release();
        for got in join_all(reads).await {
            got.unwrap().is(status);
        }
        assert_eq!(script.count(), 1, "status {status}");
        // One who comes afterwards tries again.
        gateways[1].up("/a").await.is(status);
        assert!(script.count() > 1, "status {status}");
    }
}

#[tokio::test]
async fn after_a_reply_that_cannot_be_shared_the_others_fetch_side_by_side() {
    let script = Script::start(|_, before| {
        if before == 0 {
            held(reply("200|Cache-Control: no-store", ""))
        } else {
            vec![Act::Stall]
        }
    })
    .await;
    let (redis, gateways) = fleet(&script.table(TTL), "").await;
    let first = gateways[0].up("/a").spawn();
    script.until_asked(1).await;
    let others = [
        waiting(&redis, gateways[1].up("/a")).await,
        waiting(&redis, gateways[2].up("/a")).await,
    ];
    script.release();
    first.await.unwrap().is(200);
    script.until_asked(3).await;
    others.iter().for_each(|read| read.abort());
}

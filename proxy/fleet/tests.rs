//! One suite, which both stores must pass, and then what is particular to each.

#[path = "../../tests/support/redis.rs"]
mod server;

use super::Redis;
use crate::clock::{self, SECOND};
use crate::config::Files;
use crate::store::{Disk, Store, update};
use server::{RedisServer, free_port};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

const TTL: Duration = Duration::from_secs(60);
const SECRET: &str = "secret = 'sixteen characters'";

async fn suite(store: Arc<dyn Store>) {
    let empty = store.read("a").await.unwrap();
    assert_eq!(empty.value, None, "a missing key has no value");
    assert!(!empty.damaged, "a missing key is not damaged");
    assert!(empty.clock.least <= empty.clock.most, "the clock's bounds");
    assert!(
        empty.clock.to_local(empty.now) <= clock::now(),
        "the time of the read"
    );

    let bytes: Vec<u8> = (0..=255).collect();
    assert!(store.swap("a", &empty, &bytes, TTL).await.unwrap());
    assert!(
        !store
            .swap("a", &empty, b"lost the race", TTL)
            .await
            .unwrap()
    );
    let first = store.read("a").await.unwrap();
    assert_eq!(first.value.as_ref(), Some(&bytes));
    assert!(store.swap("a", &first, b"", TTL).await.unwrap());
    assert!(!store.swap("a", &first, b"stale", TTL).await.unwrap());
    assert_eq!(store.read("a").await.unwrap().value, Some(Vec::new()));
    assert_eq!(store.read("b").await.unwrap().value, None);

    let adders = (0..8).map(|_| async {
        for _ in 0..10 {
            update(&*store, "sum", TTL, |sum: &mut u32, _| *sum += 1)
                .await
                .unwrap();
        }
    });
    futures_util::future::join_all(adders).await;

    assert_eq!(store.read("sum").await.unwrap().decode(), Some(80));
}

async fn redis(server: &RedisServer, settings: &str) -> Arc<Redis> {
    let config = toml::from_str(&format!("redis_url = '{}'\n{settings}", server.url())).unwrap();
    let redis = Arc::new(Redis::new(&config, &mut Files::default()).unwrap());
    redis.start().await;
    redis
}

#[tokio::test]
async fn the_folder_passes_the_suite() {
    let folder = tempfile::tempdir().unwrap();
    suite(Arc::new(Disk::open(folder.path()).unwrap())).await;
}

#[tokio::test]
async fn redis_passes_the_suite() {
    let server = RedisServer::start(free_port(), "").await;
    suite(redis(&server, SECRET).await).await;
}

#[tokio::test]
async fn the_folder_is_private_and_notices_any_damage() {
    let parent = tempfile::tempdir().unwrap();
    let folder = parent.path().join("state");
    let file = parent.path().join("state/a.state");
    let disk = Disk::open(&folder).unwrap();
    update(&disk, "a", TTL, |value: &mut u32, _| *value = 12_345)
        .await
        .unwrap();
    let mode = |path: &std::path::Path| path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(&folder), 0o700, "the folder");
    assert_eq!(mode(&file), 0o600, "the file");
    let whole = std::fs::read_to_string(&file).unwrap();
    for damaged in [
        "",
        &whole[..whole.len() - 1],
        &whole.replace("\n12345", "\n12346"),
    ] {
        std::fs::write(&file, damaged).unwrap();
        let record = disk.read("a").await.unwrap();
        assert!(record.damaged, "{damaged:?} is damage");
        assert_eq!(record.value, None, "the value of {damaged:?}");
    }
}

#[tokio::test]
async fn redis_values_open_only_under_a_known_secret() {
    let server = RedisServer::start(free_port(), "").await;
    update(
        &*redis(&server, SECRET).await,
        "a",
        TTL,
        |value: &mut u32, _| *value = 7,
    )
    .await
    .unwrap();
    let stranger = redis(&server, "secret = 'another long secret'").await;
    assert!(
        stranger
            .read("a")
            .await
            .unwrap_err()
            .0
            .contains("the same `store.secret`")
    );
    let rotating = redis(
        &server,
        "secret = 'another long secret'\nother_secret = 'sixteen characters'",
    )
    .await;
    assert_eq!(rotating.read("a").await.unwrap().decode(), Some(7));
    assert_eq!(
        redis(&server, &format!("{SECRET}\nprefix = 'other:'"))
            .await
            .read("a")
            .await
            .unwrap()
            .value,
        None
    );
}

#[tokio::test]
async fn evictable_values_stay_within_their_bound() {
    let server = RedisServer::start(free_port(), "").await;
    let redis = redis(&server, &format!("{SECRET}\ncache_size = '100kB'")).await;
    let mut kept = Vec::new();
    for n in 0..100 {
        redis
            .evictable()
            .put(&n.to_string(), &[0; 10_000], TTL + SECOND * 5 * n)
            .await
            .unwrap();
    }
    for n in 0..100 {
        kept.extend(redis.read(&n.to_string()).await.unwrap().value.map(|_| n));
    }
    assert_eq!(kept, (91..100).collect::<Vec<_>>());
}

/// Sends a command past the gateway's own code.
async fn ask<T: ::redis::FromRedisValue>(server: &RedisServer, words: &[&str]) -> T {
    let client = ::redis::Client::open(server.url()).unwrap();
    let mut connection = client.get_multiplexed_async_connection().await.unwrap();
    ::redis::cmd(words[0])
        .arg(&words[1..])
        .query_async(&mut connection)
        .await
        .unwrap()
}

#[tokio::test]
async fn a_lowered_bound_is_reached_in_small_runs_that_touch_only_their_own_keys() {
    let server = RedisServer::start(free_port(), "").await;
    let roomy = redis(&server, SECRET).await;
    for n in 0..3000 {
        roomy
            .evictable()
            .put(&n.to_string(), b"", TTL * 10)
            .await
            .unwrap();
    }
    let mut monitor = std::net::TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    monitor.write_all(b"MONITOR\r\n").unwrap();
    let mut lines = BufReader::new(monitor).lines().map(Result::unwrap);
    lines.next();

    let tight = redis(&server, &format!("{SECRET}\ncache_size = '10kB'")).await;
    tight.evictable().put("last", b"", TTL * 20).await.unwrap();
    let left: usize = ask(&server, &["ZCARD", "sluicegate:shelf-expiries"]).await;
    assert_eq!(left, 10_000 / (400 + 29));

    let mut run = String::new();
    let mut dropped = 0;
    for line in lines.take_while(|line| !line.contains("ZCARD")) {
        if line.contains("EVALSHA") {
            (run, dropped) = (line, 0);
        } else if let Some((_, key)) = line.split_once("\"DEL\" ") {
            dropped += 1;
            assert!(run.contains(key), "{key} was not given to the script");
            assert!(dropped <= 256, "one run drops too many");
        }
    }
}

//! What a release stored opens in every later one. `tests/stored/N/` is what format N wrote after a
//! login and two reads, with its times moved far ahead so that nothing expires. Never edit those files.

use crate::support::redis::{RedisServer, free_port};
use crate::support::*;

const CONFIG: &str = include_str!("stored/sluicegate.toml");

fn files(folder: &str) -> impl Iterator<Item = (String, Vec<u8>)> {
    let entries = std::fs::read_dir(in_project("tests/stored").join(folder))
        .unwrap()
        .map(Result::unwrap);
    entries.filter(|entry| entry.path().is_file()).map(|entry| {
        (
            entry.file_name().into_string().unwrap(),
            std::fs::read(entry.path()).unwrap(),
        )
    })
}

async fn redis_holding(folder: &str) -> RedisServer {
    let redis = RedisServer::start(free_port(), "").await;
    let mut connection = ::redis::Client::open(redis.url())
        .unwrap()
        .get_connection()
        .unwrap();
    for (name, value) in files(folder) {
        ::redis::cmd("SET")
            .arg(format!("sluicegate:{name}"))
            .arg(value)
            .exec(&mut connection)
            .unwrap();
    }
    redis
}

#[tokio::test]
async fn a_state_folder_of_format_1_opens_whole() {
    let site = Site::new(CONFIG);
    std::fs::create_dir(site.path("state")).unwrap();
    files("1/state").for_each(|(name, content)| site.write(&format!("state/{name}"), content));
    let gateway = site.start().await;
    assert_eq!(
        (
            gateway.left().await,
            &gateway.status().await["login"]["state"]
        ),
        (97, &json!("logged_in"))
    );
}

#[tokio::test]
async fn a_redis_of_format_1_opens_whole() {
    let redis = redis_holding("1/redis").await;
    let gateway = Gateway::start(&format!(
        "{CONFIG}[store]\nredis_url = '{}'\nsecret = 'sixteen characters'",
        redis.url()
    ))
    .await;
    assert_eq!(gateway.up("/a").await.is(200).text(), "stored body");
    until("the ledger is read", async || gateway.left().await == 97).await;
    assert_eq!(gateway.status().await["login"]["state"], "logged_in");
}

/// `tests/stored/logins-1/` holds a session with its owner and a rotated refresh token, and a user's sealed tokens.
#[tokio::test]
async fn an_owned_session_and_sealed_tokens_of_version_1_open() {
    let site = Site::new(include_str!("stored/logins-1/sluicegate.toml"));
    std::fs::create_dir(site.path("state")).unwrap();
    files("logins-1/state")
        .for_each(|(name, content)| site.write(&format!("state/{name}"), content));
    let gateway = site.start().await;
    assert_eq!(gateway.status().await["login"]["state"], "logged_in");
    for (name, _) in files("logins-1/state") {
        let record = std::fs::read_to_string(site.path(&format!("state/{name}"))).unwrap();
        assert!(record.contains("rotated-token"), "{record}");
    }

    // A token that did not open would be refused before any connection is tried.
    let tokens: Value =
        serde_json::from_str(include_str!("stored/logins-1/user-tokens.json")).unwrap();
    let refresh =
        json!({ "grant_type": "refresh_token", "refresh_token": tokens["refresh_token"] });
    for ask in [
        gateway
            .up("/me")
            .key(tokens["access_token"].as_str().unwrap()),
        gateway
            .post("/token", refresh)
            .basic("app", "sixteen characters"),
    ] {
        ask.await
            .is_problem(502, "upstream_unreachable", "Cannot connect");
    }
}

/// The last release kept a ledger for each upstream, also where two had one account.
#[tokio::test]
async fn the_ledgers_of_two_upstreams_with_one_account_are_added_up() {
    let site = Site::new(&format!(
        "{CONFIG}{}",
        CONFIG.replace("upstreams.up", "upstreams.twin")
    ));
    std::fs::create_dir(site.path("state")).unwrap();
    for (name, content) in files("1/state") {
        if name.starts_with("budget-") {
            site.write(
                "state/budget-f8cea599cf6d2d51de32af9e174c8356.state",
                &content,
            );
        }
        site.write(&format!("state/{name}"), content);
    }
    let gateway = site.start().await;
    assert_eq!(gateway.left().await, 94);
    assert_eq!(gateway.stop().await.start().await.left().await, 94);
}

/// `tests/stored/lists-1/` holds a kept list, a cached list and three pages of a walk, with their times moved.
#[tokio::test]
async fn lists_of_format_1_open_from_the_state_folder_and_from_redis() {
    let config = include_str!("stored/lists-1/sluicegate.toml");
    let site = Site::new(config);
    std::fs::create_dir_all(site.path("state/lists")).unwrap();
    for folder in ["state", "state/lists"] {
        files(&format!("lists-1/{folder}"))
            .for_each(|(name, content)| site.write(&format!("{folder}/{name}"), content));
    }
    let redis = redis_holding("lists-1/redis").await;
    for gateway in [
        site.start().await,
        Gateway::start(&(config.to_owned() + &store_table(&redis))).await,
    ] {
        for (path, word) in [("/kept", "synced"), ("/cached", "complete")] {
            let got = gateway
                .up(path)
                .header("cache-control", "stale-if-error=2000000000")
                .await;
            assert_eq!(
                (got.items().len(), &*got.header("sluicegate-list")),
                (7, word)
            );
        }
        gateway
            .up("/half")
            .await
            .is_problem(502, "list_incomplete", "after 7 items");
    }
}

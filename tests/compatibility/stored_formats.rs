//! What a release stored opens in every later one. `tests/stored/N/` is what format N wrote after a
//! login and two reads, with its times moved far ahead so that nothing expires. Never edit those files.

use crate::support::redis::{RedisServer, free_port};
use crate::support::*;

const CONFIG: &str = include_str!("../stored/sluicegate.toml");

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
    let gateway = started_from("1/state", CONFIG).await;
    assert_eq!(gateway.left().await, 97);
    assert_eq!(gateway.status().await["login"]["state"], "logged_in");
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
    let gateway = started_from(
        "logins-1/state",
        include_str!("../stored/logins-1/sluicegate.toml"),
    )
    .await;
    let site = &gateway.site;
    assert_eq!(gateway.status().await["login"]["state"], "logged_in");
    for (name, _) in files("logins-1/state") {
        let record = std::fs::read_to_string(site.path(&format!("state/{name}"))).unwrap();
        assert!(record.contains("rotated-token"), "{record}");
    }

    // A token that did not open would be refused before any connection is tried.
    let tokens: Value =
        serde_json::from_str(include_str!("../stored/logins-1/user-tokens.json")).unwrap();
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

/// `tests/stored/era-1/` names a server other than this one, so what format 1 cached may be outdated.
#[tokio::test]
async fn an_era_of_version_1_outdates_the_cache_on_another_server() {
    let redis = redis_holding("1/redis").await;
    let mut connection = ::redis::Client::open(redis.url())
        .unwrap()
        .get_connection()
        .unwrap();
    for (name, value) in files("era-1/redis") {
        ::redis::Cmd::set(format!("sluicegate:{name}"), value)
            .exec(&mut connection)
            .unwrap();
    }
    let gateway = Gateway::start(&(CONFIG.to_owned() + &store_table(&redis))).await;
    gateway
        .up("/a")
        .await
        .is_problem(502, "upstream_unreachable", "Cannot connect");
}

async fn started_from(folder: &str, config: &str) -> Gateway {
    let site = Site::new(config);
    std::fs::create_dir(site.path("state")).unwrap();
    files(folder).for_each(|(name, content)| site.write(&format!("state/{name}"), content));
    site.start().await
}

/// `tests/stored/lockout-1/` holds a password that two of three upstreams have refused.
#[tokio::test]
async fn the_refusals_of_lockout_1_still_stop_the_password() {
    let gateway = started_from(
        "lockout-1/state",
        include_str!("../stored/lockout-1/sluicegate.toml"),
    )
    .await;
    gateway.get("/third/a").await.is_problem(
        502,
        "login_failed",
        "Other upstreams with this account",
    );
}

/// `tests/stored/sign-in-2/` holds `sgu2_` tokens, their keys as seals-1, and a user who is away at the
/// vendor as authorizations-1.
#[tokio::test]
async fn tokens_of_version_2_open_with_their_stored_keys_and_a_code_keeps_its_caller() {
    let gateway = started_from(
        "sign-in-2/state",
        include_str!("../stored/sign-in-2/sluicegate.toml"),
    )
    .await;
    let tokens: Value =
        serde_json::from_str(include_str!("../stored/sign-in-2/user-tokens.json")).unwrap();
    let me = gateway
        .up("/me")
        .key(tokens["access_token"].as_str().unwrap());
    me.await
        .is_problem(502, "upstream_unreachable", "Cannot connect");
    let grant = json!({ "grant_type": "authorization_code", "code": "1", "redirect_uri": "https://app.example/back" });
    let stolen = gateway
        .post("/token", grant)
        .basic("other", "sixteen other characters");
    assert_eq!(stolen.await.is(400).json()["error"], "invalid_grant");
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
    let config = include_str!("../stored/lists-1/sluicegate.toml");
    let site = Site::new(config);
    std::fs::create_dir_all(site.path("state/lists")).unwrap();
    for folder in ["state", "state/lists"] {
        files(&format!("lists-1/{folder}"))
            .for_each(|(name, content)| site.write(&format!("{folder}/{name}"), content));
    }
    let redis = redis_holding("lists-1/redis").await;
    for (case, gateway) in [
        site.start().await,
        Gateway::start(&(config.to_owned() + &store_table(&redis))).await,
    ]
    .into_iter()
    .enumerate()
    {
        for (path, word) in [("/kept", "synced"), ("/cached", "complete")] {
            let got = gateway
                .up(path)
                .header("cache-control", "stale-if-error=2000000000")
                .await;
            assert_eq!(got.items().len(), 7, "case {case}, {path}");
            assert_eq!(got.header("sluicegate-list"), word, "case {case}, {path}");
        }
        gateway
            .up("/half")
            .await
            .is_problem(502, "list_incomplete", "after 7 items");
    }
}

//! What a release stored opens in every later one. `tests/stored/N/` is what format N wrote after a
//! login and two reads, with its times moved far ahead so that nothing expires. Never edit those files.

use crate::support::redis::{RedisServer, free_port};
use crate::support::*;

const CONFIG: &str = include_str!("stored/sluicegate.toml");

fn files(folder: &str) -> impl Iterator<Item = (String, Vec<u8>)> {
    let entries = std::fs::read_dir(in_project("tests/stored").join(folder))
        .unwrap()
        .map(Result::unwrap);
    entries.map(|entry| {
        (
            entry.file_name().into_string().unwrap(),
            std::fs::read(entry.path()).unwrap(),
        )
    })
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
    let redis = RedisServer::start(free_port(), "").await;
    let mut connection = ::redis::Client::open(redis.url())
        .unwrap()
        .get_connection()
        .unwrap();
    for (name, value) in files("1/redis") {
        ::redis::cmd("SET")
            .arg(format!("sluicegate:{name}"))
            .arg(value)
            .exec(&mut connection)
            .unwrap();
    }
    let gateway = Gateway::start(&format!(
        "{CONFIG}[store]\nredis_url = '{}'\nsecret = 'sixteen characters'",
        redis.url()
    ))
    .await;
    assert_eq!(gateway.up("/a").await.is(200).text(), "stored body");
    until("the ledger is read", async || gateway.left().await == 97).await;
    assert_eq!(gateway.status().await["login"]["state"], "logged_in");
}

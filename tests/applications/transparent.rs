//! `callers.NAME.transparent`.

use crate::support::campus::until_fresh;
use crate::support::client::raw;
use crate::support::redis::{RedisServer, free_port};
use crate::support::script::reply;
use crate::support::*;

const CALLERS: &str = "
[callers.old]
key = 'old-key'
allow = ['* up/**']
transparent = true

[callers.new]
key = 'new-key'
allow = ['* up/**']
";
const ODD_NAMES: &str = "200|x-total: 1|X-RateLimit-ID: 7|etag: \"a\"|content-type: text/plain";

/// The header names of the response to a GET, as they are written.
async fn names(gateway: &Gateway, key: &str, target: &str) -> Vec<String> {
    let request = format!(
        "GET /up{target} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {key}\r\nConnection: close\r\n\r\n"
    );
    let response = raw(&gateway.ports[0], request).await;
    let lines = response.lines().skip(1).take_while(|line| !line.is_empty());
    lines
        .map(|line| line.split(':').next().unwrap().to_owned())
        .collect()
}

#[track_caller]
fn assert_has(names: &[String], wanted: &[&str]) {
    for name in wanted {
        assert!(
            names.iter().any(|given| given == name),
            "no {name} in {names:?}"
        );
    }
}

async fn with_odd_names(more: &str) -> (Script, Gateway) {
    let config = format!("cache.ttl = '1m'\n{CALLERS}{more}");
    Script::behind(&config, |_, _| reply(ODD_NAMES, "text")).await
}

#[tokio::test]
async fn a_bare_list_is_the_vendors_first_page_for_one_call() {
    let (vendor, gateway) = pair(Kind::Intra, CALLERS).await;
    assert_eq!(gateway.up(USERS).key("old-key").await.items().len(), 30);
    assert_eq!(targets(&vendor), [USERS]);
}

#[tokio::test]
async fn a_whole_list_that_another_caller_has_read_is_not_given_unasked() {
    let (_vendor, gateway) = pair(Kind::Intra, CALLERS).await;
    assert_eq!(gateway.up(USERS).key("new-key").await.items().len(), 250);
    assert_eq!(gateway.up(USERS).key("old-key").await.items().len(), 30);
}

#[tokio::test]
async fn the_whole_list_is_given_when_it_is_asked_for() {
    let (_vendor, gateway) = pair(Kind::Intra, CALLERS).await;
    let asking = gateway.up(USERS).header("sluicegate-flatten", "on");
    assert_eq!(asking.key("old-key").await.items().len(), 250);
}

#[tokio::test]
async fn names_keep_the_vendors_case_on_a_miss_and_on_a_hit() {
    let (vendor, gateway) = with_odd_names("").await;
    for _ in ["miss", "hit"] {
        let names = names(&gateway, "old-key", "/thing").await;
        assert_has(
            &names,
            &["x-total", "X-RateLimit-ID", "etag", "Cache-Status"],
        );
    }
    assert_eq!(vendor.count(), 1);
}

#[tokio::test]
async fn other_callers_still_get_the_usual_capitals() {
    let (_vendor, gateway) = with_odd_names("").await;
    names(&gateway, "old-key", "/thing").await;
    let names = names(&gateway, "new-key", "/thing").await;
    assert_has(&names, &["X-Total", "X-Ratelimit-Id", "ETag"]);
}

#[tokio::test]
async fn a_replica_that_has_never_called_the_vendor_knows_the_case() {
    let redis = RedisServer::start(free_port(), "").await;
    let (vendor, first) = with_odd_names(&store_table(&redis)).await;
    let second = first.site.start().await;
    names(&first, "new-key", "/thing").await;
    let names = names(&second, "old-key", "/thing").await;
    assert_has(&names, &["x-total", "X-RateLimit-ID", "etag"]);
    assert_eq!(vendor.count(), 1, "the reply came through Redis");
}

#[tokio::test]
async fn a_page_of_a_kept_list_has_the_vendors_case_after_a_restart_too() {
    let keep = format!("keep = [{{ path = '{USERS}', every = '1h' }}]\n{CALLERS}");
    let (vendor, gateway) = pair(Kind::Intra, &keep).await;
    until_fresh(&gateway).await;
    let calls = targets(&vendor).len();
    let page = format!("{USERS}?page=2&per_page=100");
    let wanted = ["x-total", "x-per-page", "x-page", "link"];
    assert_has(&names(&gateway, "old-key", &page).await, &wanted);

    let gateway = gateway.stop().await.start().await;
    // The stored list is loaded in the background, and until then a page comes from the vendor.
    until_fresh(&gateway).await;
    assert_has(&names(&gateway, "old-key", &page).await, &wanted);
    assert_eq!(
        targets(&vendor).len(),
        calls,
        "the pages were cut from the list"
    );
}

#[tokio::test]
async fn an_error_page_changes_no_spelling() {
    let config = format!("cache.ttl = '1m'\n{CALLERS}");
    let (_vendor, gateway) = Script::behind(&config, |asked, _| match asked.path() {
        "/blocked" => reply("403|Content-Type: text/html", "<html>"),
        _ => reply(ODD_NAMES, "text"),
    })
    .await;
    names(&gateway, "old-key", "/thing").await;
    names(&gateway, "old-key", "/blocked").await;
    assert_has(
        &names(&gateway, "old-key", "/thing").await,
        &["content-type"],
    );
}

#[tokio::test]
async fn a_vendor_that_changes_its_spelling_is_followed() {
    let (_vendor, gateway) = Script::behind(CALLERS, |_, before| match before {
        0 => reply("200|X-TOTAL: 1", ""),
        _ => reply("200|x-total: 1", ""),
    })
    .await;
    assert_has(&names(&gateway, "old-key", "/thing").await, &["X-TOTAL"]);
    assert_has(&names(&gateway, "old-key", "/thing").await, &["x-total"]);
}

#[tokio::test]
async fn a_spelling_that_was_stored_in_format_1_is_read() {
    let config = format!("deny = ['/denied']\n{CALLERS}");
    let (_vendor, gateway) = Script::behind(&config, |_, _| reply(ODD_NAMES, "")).await;
    names(&gateway, "old-key", "/thing").await;
    let site = gateway.stop().await;
    // The file's name follows from the vendor's port.
    let mut files = std::fs::read_dir(site.path("state")).unwrap().flatten();
    let file = files.find(|file| file.file_name().to_string_lossy().starts_with("spelling1-"));
    let stored = in_project("tests/stored/spelling-1/spelling.state");
    std::fs::copy(stored, file.unwrap().path()).unwrap();
    let gateway = site.start().await;
    let refusal = names(&gateway, "old-key", "/denied").await;
    assert_has(&refusal, &["CONTENT-TYPE"]);
}

//! Each account has its own cache and budget, and sees the writes of all.

use super::{LOGIN, USER, rename_user, spend_the_hour, start, user_name};
use crate::applications::registry::*;
use crate::support::script::reply;
use crate::support::*;

const REMAINING: &str = "x-hourly-ratelimit-remaining";

#[tokio::test]
async fn each_account_has_its_own_cache() {
    let (registry, gateway) = start("").await;
    let tokens = [
        seats_token(&gateway).await,
        peers_token(&gateway).await,
        "tool-key".into(),
    ];
    for token in tokens.iter().chain(&tokens) {
        gateway.up(USER).key(token).await.is(200);
    }
    for id in [SEATS_ID, PEERS_ID, MAIN_ID] {
        assert_eq!(registry.calls_of(id), [LOGIN, USER], "{id}");
    }
}

#[tokio::test]
async fn a_kept_list_is_read_once_and_does_not_answer_another_account() {
    let (registry, gateway) = start("keep = [{ path = '/v2/campus', every = '1h' }]").await;
    until("the list is kept", async || {
        gateway.status().await["kept"][0]["state"] == "fresh"
    })
    .await;
    assert_eq!(registry.calls_of(PEERS_ID), [""; 0]);
    let token = peers_token(&gateway).await;
    assert_eq!(gateway.up("/v2/campus").key(&token).await.items().len(), 40);
    assert_eq!(registry.calls_of(PEERS_ID), [LOGIN, "/v2/campus"]);
}

#[tokio::test]
async fn a_write_by_any_account_is_seen_by_all() {
    let (_registry, gateway) = start("").await;
    let tokens = [
        seats_token(&gateway).await,
        peers_token(&gateway).await,
        "tool-key".into(),
    ];
    for (turn, writer) in tokens.iter().enumerate() {
        let name = format!("name{turn}");
        rename_user(&gateway, writer, &name).await;
        for reader in &tokens {
            assert_eq!(user_name(&gateway, reader).await, name, "turn {turn}");
        }
    }
}

#[tokio::test]
async fn an_accounts_write_is_seen_in_the_upstreams_kept_list() {
    let (_registry, gateway) = start("keep = [{ path = '/v2/campus', every = '1h' }]").await;
    let campuses = async || gateway.up("/v2/campus").key("tool-key").await.items().len();
    assert_eq!(campuses().await, 40);
    let token = seats_token(&gateway).await;
    let write = gateway.post("/v2/campus", json!({ "name": "New" }));
    write.key(&token).await.is(201);
    assert_eq!(campuses().await, 41);
}

#[tokio::test]
async fn a_purge_of_the_upstream_covers_its_accounts() {
    let (_registry, gateway) = start("").await;
    let token = seats_token(&gateway).await;
    gateway.up(USER).key(&token).await.is(200);
    gateway.admin("POST", "/purge?upstream=up").await.is(200);
    assert_eq!(gateway.up(USER).key(&token).await.calls(), 1);
}

#[tokio::test]
async fn a_spent_account_borrows_nothing_and_stops_nobody_else() {
    // Not even where the budget has a name, by which upstreams share one.
    let (registry, gateway) = start("budget.name = 'campus'").await;
    let refusal = spend_the_hour(&gateway, &seats_token(&gateway).await).await;
    refusal.is_problem(429, "budget_exhausted", "");
    assert_eq!(registry.calls_of(SEATS_ID).len(), HOURLY);
    assert_eq!(
        seen(&registry.vendor).calls,
        HOURLY,
        "another account was used"
    );
    gateway.up(USER).key("tool-key").await.is(200);
    gateway
        .up(USER)
        .key(&peers_token(&gateway).await)
        .await
        .is(200);
    assert_eq!(seen(&registry.vendor).throttled, 0);
}

#[tokio::test]
async fn a_hit_has_the_rate_headers_of_its_own_account() {
    let (_registry, gateway) = start("").await;
    let token = seats_token(&gateway).await;
    gateway.up(USER).key(&token).await.is(200);
    gateway.up("/v2/users/8").key(&token).await.is(200);
    spend_the_hour(&gateway, "tool-key").await;
    let hit = gateway.up(USER).key(&token).await;
    assert_eq!(hit.calls(), 0);
    assert_eq!(hit.header(REMAINING), (HOURLY - 3).to_string());
}

#[tokio::test]
async fn an_account_that_is_the_upstreams_own_shares_its_budget() {
    let registry = Registry::start();
    let caller = format!(
        "[callers.seats]
        allow = ['* up/**']
        accounts.up = {{ client_id = '{MAIN_ID}', client_secret = '{MAIN_SECRET}' }}"
    );
    let gateway = Gateway::start(&(registry.upstream() + &caller)).await;
    let token = token_of(login(&gateway, MAIN_ID, MAIN_SECRET)).await;
    gateway.up(USER).key(&token).await.is(200);
    assert_eq!(gateway.left().await, HOURLY as u64 - 2);
}

#[tokio::test]
async fn an_account_that_is_only_a_secret_has_its_own_budget_too() {
    let (vendor, gateway) = Script::behind(
        "budget.limits = ['2/h']
        auth = { token_url = '/login', secret_name = 'key', key = 'of-the-gateway', login = { form = { key = '{key}' }, token_field = 'token' } }
        [callers.tool]
        key = 'tool-key'
        allow = ['GET up/**']
        [callers.old]
        allow = ['GET up/**']
        accounts.up = { key = 'its-own' }",
        |_, _| reply("200|Content-Type: application/json", r#"{"token":"of-the-vendor"}"#),
    )
    .await;
    gateway.up("/a").key("tool-key").await.is(200);
    let login = gateway.post("/login", json!({ "key": "its-own" })).await;
    let token = login.is(200).json()["token"].take();
    gateway.up("/a").key(token.as_str().unwrap()).await.is(200);
    assert_eq!(vendor.asked()[2].body, "key=its-own");
}

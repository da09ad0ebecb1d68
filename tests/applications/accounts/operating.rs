//! Accounts on the status page, through reloads and restarts, and in a fleet.

use super::{LOGIN, USER, rename_user, spend_the_hour, start, user_name};
use crate::applications::registry::*;
use crate::support::redis::{RedisServer, free_port};
use crate::support::*;

async fn left_of_seats(gateway: &Gateway) -> Value {
    gateway.status().await["accounts"]["seats"]["budget"]["windows"][1]["remaining"].take()
}

#[tokio::test]
async fn the_status_the_page_and_the_metrics_show_each_accounts_budget() {
    let (_registry, gateway) = start("").await;
    gateway
        .up(USER)
        .key(&seats_token(&gateway).await)
        .await
        .is(200);
    assert_eq!(left_of_seats(&gateway).await, HOURLY - 2);
    assert_eq!(gateway.left().await, HOURLY as u64);
    for (label, left) in [
        ("up@seats", HOURLY - 2),
        ("up@peers", HOURLY),
        ("up", HOURLY),
    ] {
        let labels = [&format!("upstream='{label}'"), "window='1h'"];
        let shown = gateway.metric("sluicegate_budget_remaining", &labels).await;
        assert_eq!(shown, left as f64, "{label}");
    }
    let page = gateway.admin("GET", "/").await.text();
    assert!(page.contains("<h2>up@seats</h2>"), "{page}");
}

#[tokio::test]
async fn resume_takes_one_account_or_an_upstream_with_all_of_its_own() {
    let (_registry, gateway) = start("").await;
    let resumed = async |name| {
        let target = format!("/resume?upstream={name}");
        gateway.admin("POST", &target).await.is(200).json()["resumed"].take()
    };
    assert_eq!(resumed("up@seats").await, json!(["up@seats"]));
    assert_eq!(resumed("up").await, json!(["up", "up@seats", "up@peers"]));
}

#[tokio::test]
async fn a_secret_is_rotated_with_no_failed_request() {
    let (registry, gateway) = start("").await;
    let old_token = seats_token(&gateway).await;
    gateway.up(USER).key(&old_token).await.is(200);

    let both = format!("client_secret = '{SEATS_SECRET}', next_secret = 'the-next-secret'");
    gateway.reconfigure(&registry.config_with("", &both)).await;
    let new_token = token_of(login(&gateway, SEATS_ID, "the-next-secret")).await;
    registry.change_secret(SEATS_ID, "the-next-secret");
    gateway.up("/v2/users/8").key(&old_token).await.is(200);

    let only_new = "client_secret = 'the-next-secret'";
    gateway
        .reconfigure(&registry.config_with("", only_new))
        .await;
    assert_eq!(gateway.up(USER).key(&new_token).await.is(200).calls(), 0);
    gateway.up(USER).key(&old_token).await.is(401);
    login(&gateway, SEATS_ID, SEATS_SECRET).await.is(401);
}

#[tokio::test]
async fn a_reload_keeps_the_token_the_cache_and_the_sharing_of_writes() {
    let (registry, gateway) = start("").await;
    let token = seats_token(&gateway).await;
    gateway.up(USER).key(&token).await.is(200);
    gateway.reconfigure(&registry.config("retries = 1")).await;
    assert_eq!(gateway.up(USER).key(&token).await.calls(), 0);
    rename_user(&gateway, "tool-key", "renamed").await;
    assert_eq!(user_name(&gateway, &token).await, "renamed");
    assert_eq!(registry.calls_of(SEATS_ID), [LOGIN, USER, USER]);
}

#[tokio::test]
async fn an_outdated_reply_does_not_come_back_when_the_upstreams_own_account_changes() {
    let (registry, gateway) = start("").await;
    let token = seats_token(&gateway).await;
    gateway.up(USER).key(&token).await.is(200);
    rename_user(&gateway, "tool-key", "renamed").await;
    let config = format!(
        "[upstreams.up]
        preset = '42'
        url = '{}'
        auth = {{ client_id = '{PEERS_ID}', client_secret = '{PEERS_SECRET}' }}
        [callers.seats]
        allow = ['* up/**']
        transparent = true
        accounts.up = {{ client_id = '{SEATS_ID}', client_secret = '{SEATS_SECRET}' }}",
        registry.vendor.url
    );
    gateway.reconfigure(&config).await;
    assert_eq!(user_name(&gateway, &token).await, "renamed");
}

#[tokio::test]
async fn a_removed_account_ends_its_tokens_and_leaves_the_status() {
    let (registry, gateway) = start("").await;
    let token = seats_token(&gateway).await;
    gateway.up(USER).key(&token).await.is(200);
    let without = "[callers.seats]\nkey = 'seats-key'\nallow = ['* up/**']";
    gateway.reconfigure(&(registry.upstream() + without)).await;
    gateway.up(USER).key(&token).await.is(401);
    assert_eq!(gateway.status().await["accounts"], Value::Null);
    gateway.up(USER).key("seats-key").await.is(200);
    assert_eq!(registry.calls_of(MAIN_ID), [LOGIN, USER]);
}

#[tokio::test]
async fn what_an_account_has_spent_outlasts_a_restart() {
    let (_registry, gateway) = start("").await;
    gateway
        .up(USER)
        .key(&seats_token(&gateway).await)
        .await
        .is(200);
    let gateway = gateway.stop().await.start().await;
    assert_eq!(left_of_seats(&gateway).await, HOURLY - 2);
}

#[tokio::test]
async fn replicas_share_an_accounts_token_cache_budget_and_writes() {
    let redis = RedisServer::start(free_port(), "").await;
    let (registry, first) = start(&store_table(&redis)).await;
    let second = first.site.start().await;
    let token = seats_token(&first).await;
    first.up(USER).key(&token).await.is(200);
    second.up(USER).key(&token).await.is(200);
    assert_eq!(registry.calls_of(SEATS_ID), [LOGIN, USER]);

    rename_user(&first, &peers_token(&first).await, "renamed").await;
    assert_eq!(user_name(&second, &token).await, "renamed");
    assert_eq!(registry.calls_of(SEATS_ID), [LOGIN, USER, USER]);

    spend_the_hour(&first, &token).await;
    let refusal = second.up("/v2/users/9").key(&token).await;
    refusal.is_problem(429, "budget_exhausted", "");
    assert_eq!(seen(&registry.vendor).throttled, 0);
}

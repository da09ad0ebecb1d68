//! An application with its own account signs its users in as itself.

use crate::applications::registry::*;
use crate::support::redis::{RedisServer, free_port};
use crate::support::*;

const SIGN_IN: &str = "auth.sign_in = true\n";
const CODE: &str =
    "grant_type=authorization_code&code=5f0c1e&redirect_uri=https://app.example/back";

async fn start(more: &str) -> (Registry, Gateway) {
    let registry = Registry::start();
    let gateway = Gateway::start(&registry.config(&format!("{SIGN_IN}{more}"))).await;
    (registry, gateway)
}

#[tokio::test]
async fn a_browser_is_sent_on_with_the_id_of_the_account() {
    let (_registry, gateway) = start("").await;
    for (given, real) in [(SEATS_ID, SEATS_ID), ("seats", SEATS_ID), ("tool", MAIN_ID)] {
        let page = format!("/oauth/authorize?client_id={given}");
        let location = gateway.up(&page).await.is(302).header("location");
        assert!(
            location.ends_with(&format!("?client_id={real}")),
            "{location}"
        );
    }
}

#[tokio::test]
async fn a_users_grant_and_calls_are_made_with_the_applications_account() {
    let (registry, gateway) = start("").await;
    for (id, secret) in [(SEATS_ID, SEATS_SECRET), (PEERS_ID, PEERS_SECRET)] {
        let token = token_of(grant(&gateway, id, secret, CODE)).await;
        let me = gateway.up("/v2/me").key(&token).await;
        assert_eq!(me.is(200).json()["application"], id, "{id}");
        assert_eq!(registry.calls_of(id), ["/oauth/token", "/v2/me"], "{id}");
    }
    assert_eq!(
        gateway.left().await,
        HOURLY as u64,
        "the upstream's budget was spent"
    );
}

#[tokio::test]
async fn a_caller_without_an_account_still_signs_users_in_as_the_upstream() {
    let (_registry, gateway) = start("").await;
    let token = token_of(grant(&gateway, "tool", "tool-key", CODE)).await;
    let me = gateway.up("/v2/me").key(&token).await;
    assert_eq!(me.is(200).json()["application"], MAIN_ID);
    assert!(
        !gateway.log().contains("as one application"),
        "{}",
        gateway.log()
    );
}

#[tokio::test]
async fn a_users_token_from_before_the_caller_had_an_account_is_refused() {
    let (registry, gateway) = start("").await;
    let token = token_of(grant(&gateway, "tool", "tool-key", CODE)).await;
    let config = format!(
        "{}{SIGN_IN}
        [callers.tool]
        key = 'tool-key'
        allow = ['* up/**']
        accounts.up = {{ client_id = '{SEATS_ID}', client_secret = '{SEATS_SECRET}' }}",
        registry.upstream()
    );
    gateway.reconfigure(&config).await;
    let refusal = gateway.up("/v2/me").key(&token).await;
    refusal.is_problem(401, "unauthenticated", "Sign in again");
}

#[tokio::test]
async fn a_replica_opens_a_token_that_was_sealed_with_a_secret_it_has_yet_to_get() {
    let redis = RedisServer::start(free_port(), "").await;
    let store = store_table(&redis);
    let (registry, behind) = start(&store).await;
    let both = format!("client_secret = '{SEATS_SECRET}', next_secret = 'the-next-secret'");
    let ahead = Gateway::start(&registry.config_with(&format!("{SIGN_IN}{store}"), &both)).await;
    let token = token_of(grant(&ahead, SEATS_ID, SEATS_SECRET, CODE)).await;
    let me = behind.up("/v2/me").key(&token).await;
    assert_eq!(me.is(200).json()["application"], SEATS_ID);
}

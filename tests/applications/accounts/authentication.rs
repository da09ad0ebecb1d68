//! How an application shows which account is its own.

use super::{LOGIN, USER, start};
use crate::applications::registry::*;
use crate::support::script::reply;
use crate::support::*;

#[tokio::test]
async fn an_application_logs_in_with_its_own_id_and_secret_and_calls_as_itself() {
    assert_eq!(SEATS_ID.len(), 73);
    let (registry, gateway) = start("").await;
    let token = seats_token(&gateway).await;
    assert!(
        !token.contains("token-of"),
        "the vendor's token was given out"
    );
    gateway.up(USER).key(&token).await.is(200);
    assert_eq!(registry.calls_of(SEATS_ID), [LOGIN, USER]);
    assert_eq!(seen(&registry.vendor).calls, 2, "another account was used");
}

#[tokio::test]
async fn the_id_and_secret_may_come_by_basic_or_in_the_query() {
    let (_registry, gateway) = start("").await;
    let path = "/up/oauth/token?grant_type=client_credentials";
    let by_basic = gateway.ask("POST", path).basic(SEATS_ID, SEATS_SECRET);
    by_basic.await.is(200);
    let in_query = format!("{path}&client_id={SEATS_ID}&client_secret={SEATS_SECRET}");
    gateway.ask("POST", &in_query).await.is(200);
}

#[tokio::test]
async fn only_the_id_with_its_own_secret_logs_in() {
    let (registry, gateway) = start("").await;
    for (id, secret) in [
        (SEATS_ID, PEERS_SECRET),
        (SEATS_ID, "tool-key"),
        ("", SEATS_SECRET),
        ("seats", SEATS_SECRET),
        (MAIN_ID, MAIN_SECRET),
    ] {
        assert_eq!(
            login(&gateway, id, secret).await.status,
            401,
            "{id} {secret}"
        );
    }
    gateway.up(USER).key(SEATS_SECRET).await.is(401);
    assert_eq!(seen(&registry.vendor).calls, 0);
}

#[tokio::test]
async fn an_account_opens_no_other_upstream() {
    let registry = Registry::start();
    let other = Script::start(|_, _| reply("200", "")).await;
    let config = format!(
        "{}
        [upstreams.other]
        url = '{}'
        [callers.seats]
        allow = ['* */**']
        accounts.up = {{ client_id = '{SEATS_ID}', client_secret = '{SEATS_SECRET}' }}",
        registry.upstream(),
        other.url
    );
    let gateway = Gateway::start(&config).await;
    let token = seats_token(&gateway).await;
    gateway.get("/other/a").key(&token).await.is(401);
    gateway
        .get("/other/a")
        .basic(SEATS_ID, SEATS_SECRET)
        .await
        .is(401);
}

#[tokio::test]
async fn a_caller_that_shows_its_key_calls_with_its_own_account_too() {
    let registry = Registry::start();
    let config = format!(
        "{}
        [callers.seats]
        key = 'seats-key'
        allow = ['GET up/**']
        accounts.up = {{ client_id = '{SEATS_ID}', client_secret = '{SEATS_SECRET}', scope = 'public projects' }}",
        registry.upstream()
    );
    let gateway = Gateway::start(&config).await;
    gateway.up(USER).key("seats-key").await.is(200);
    assert_eq!(registry.calls_of(SEATS_ID), [LOGIN, USER]);
    assert_eq!(registry.scope_of(SEATS_ID).unwrap(), "public projects");
    let write = gateway.post(USERS, json!({})).key("seats-key").await;
    write.is_problem(403, "not_allowed", "callers.seats.allow");
}

#[tokio::test]
async fn a_refused_secret_is_named_by_its_place_and_never_shown() {
    let (registry, gateway) = start("").await;
    registry.change_secret(SEATS_ID, "changed-at-the-vendor");
    let refusal = gateway.up(USER).key(&seats_token(&gateway).await).await;
    refusal.is_problem(502, "login_failed", "`callers.seats.accounts.up`");
    assert_eq!(
        registry.calls_of(MAIN_ID),
        [""; 0],
        "the upstream's account stood in"
    );
    gateway.until_logged("login_failed").await;
    let mut shown = vec![refusal.text(), gateway.log()];
    for path in ["/", "/status", "/metrics"] {
        shown.push(gateway.admin("GET", path).await.text());
    }
    shown.push(gateway.site.run(&["check", "--print"]).await.1);
    for text in shown {
        assert!(!text.contains("s-s4t2ud"), "{text}");
    }
}

#[tokio::test]
async fn with_basic_or_a_fixed_header_an_application_sends_what_it_always_did() {
    let vendor = Script::start(|_, _| reply("200", "")).await;
    let config = format!(
        "[upstreams.basic]
        url = '{0}'
        auth = {{ username = 'gateway', password = 'of-the-gateway' }}
        [upstreams.fixed]
        url = '{0}'
        auth = {{ header = 'X-Api-Key', value = 'of-the-gateway' }}
        budget.limits = ['1/h']
        [callers.tool]
        key = 'tool-key'
        allow = ['GET */**']
        [callers.old]
        allow = ['GET */**']
        accounts.basic = {{ username = 'old', password = 'its-own' }}
        accounts.fixed = {{ value = 'its-own-key' }}",
        vendor.url
    );
    let gateway = Gateway::start(&config).await;
    gateway
        .get("/basic/a")
        .basic("old", "its-own")
        .await
        .is(200);
    gateway
        .get("/fixed/a")
        .header("x-api-key", "its-own-key")
        .await
        .is(200);
    gateway.get("/fixed/a").key("tool-key").await.is(200);
    let asked = vendor.asked();
    assert_eq!(
        asked[0].header("authorization"),
        "Basic b2xkOml0cy1vd24=",
        "old:its-own"
    );
    assert_eq!(asked[1].header("x-api-key"), "its-own-key");
    assert_eq!(asked[2].header("x-api-key"), "of-the-gateway");
}

//! `callers.NAME.accounts`: each application keeps its own token, budget and cache.

use crate::applications::registry::*;
use crate::support::redis::{RedisServer, free_port};
use crate::support::script::reply;
use crate::support::*;

const USER: &str = "/v2/users/7";
const LOGIN: &str = "/oauth/token";
const REMAINING: &str = "x-hourly-ratelimit-remaining";

async fn start(more: &str) -> (Registry, Gateway) {
    let registry = Registry::start();
    let gateway = Gateway::start(&registry.config(more)).await;
    (registry, gateway)
}

async fn rename_user(gateway: &Gateway, token: &str, login: &str) {
    let change = gateway.ask("PATCH", &format!("/up{USER}"));
    change
        .json(json!({ "login": login }))
        .key(token)
        .await
        .is(204);
}

async fn user_name(gateway: &Gateway, token: &str) -> Value {
    gateway.up(USER).key(token).await.is(200).json()["login"].take()
}

/// Reads until the gateway refuses, and returns the refusal.
async fn spend_the_hour(gateway: &Gateway, token: &str) -> Got {
    for id in 100..=100 + HOURLY {
        let got = gateway.up(&format!("{USERS}/{id}")).key(token).await;
        if got.status != 200 {
            return got;
        }
    }
    panic!("more calls were made than the hour has");
}

async fn left_of_seats(gateway: &Gateway) -> Value {
    gateway.status().await["accounts"]["seats"]["budget"]["windows"][1]["remaining"].take()
}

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
            assert_eq!(user_name(&gateway, reader).await, name);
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

//! The preset `okta-pam`.

use crate::support::*;

const GROUPS: &str = "/v1/teams/example/groups";
const RESOLVE: &str = "/v1/teams/example/resolve_secret";
const SECRETS: &str = "/v1/teams/example/resource_groups/1/projects/1/secrets";
const SECRET: &str = "/v1/teams/example/resource_groups/1/projects/1/secrets/1";
const CREDENTIALS: &str = "/v1/teams/example/active_directory_accounts/1/reveal_credentials";
const TOKENS: &str = "/v1/teams/example/gateway_setup_tokens";
const CALLERS: &str = "
[callers.reader]
key = 'reader'
allow = ['READ up/**']
[callers.deployer]
key = 'deployer'
allow = ['READ_SECRETS up/**']
";

async fn start(more: &str) -> (Vendor, Gateway) {
    let vendor = Vendor::start_privileged_access().unwrap();
    let config = format!("[upstreams.up]\n{}{more}", vendor.upstream_table());
    (vendor, Gateway::start(&config).await)
}

fn reveal(gateway: &Gateway, path: &str) -> Ask {
    gateway.post(path, json!({ "public_key": { "kty": "RSA" } }))
}

#[tokio::test]
async fn a_list_is_whole() {
    let (_vendor, gateway) = start("").await;
    assert_eq!(gateway.up(GROUPS).await.items().len(), 250);
}

#[tokio::test]
async fn the_probe_is_a_path_that_privileged_access_has() {
    let (_vendor, gateway) = start("").await;
    let (_, printed) = gateway.site.run(&["check", "--print"]).await;
    let config: toml::Table = printed.parse().unwrap();
    let probe = config["upstreams"]["up"]["auth"]["probe_path"]
        .as_str()
        .unwrap();
    gateway
        .up(&probe.replace("{team}", "example"))
        .await
        .is(200);
}

#[tokio::test]
async fn a_dead_token_is_replaced() {
    let (vendor, gateway) = start("").await;
    gateway.up(GROUPS).await.is(200);
    vendor.world().tokens.clear();
    reveal(&gateway, SECRET).await.is(200);
}

#[tokio::test]
async fn resolving_and_revealing_outdate_nothing() {
    let (_vendor, gateway) = start("").await;
    gateway.up(GROUPS).await.is(200);
    for path in [RESOLVE, SECRET, CREDENTIALS] {
        reveal(&gateway, path).await.is(200);
        assert_eq!(gateway.up(GROUPS).await.calls(), 0, "after {path}");
    }
}

#[tokio::test]
async fn secrets_are_never_cached() {
    let (_vendor, gateway) = start("routes = [{ path = '/**', cache.ttl = '1h' }]").await;
    gateway.up(TOKENS).await.is(200);
    assert_eq!(gateway.up(TOKENS).await.calls(), 1, "setup tokens");
    reveal(&gateway, SECRET).await.is(200);
    assert_eq!(reveal(&gateway, SECRET).await.calls(), 1, "a reveal");
}

#[tokio::test]
async fn read_resolves_and_only_read_secrets_reveals() {
    let (_vendor, gateway) = start(CALLERS).await;
    let beyond = format!("{SECRET}%2Frotate");
    for (key, path, status) in [
        ("reader", RESOLVE, 200),
        ("reader", SECRET, 403),
        ("reader", CREDENTIALS, 403),
        ("deployer", SECRET, 200),
        ("deployer", SECRETS, 403),
        ("deployer", &beyond, 403),
    ] {
        assert_eq!(
            reveal(&gateway, path).key(key).await.status,
            status,
            "{key} {path}"
        );
    }
    let tokens = gateway.up(TOKENS).key("reader").await;
    assert_ne!(tokens.status, 403, "`READ` grants what `GET` does");
}

#[tokio::test]
async fn a_reveal_is_logged_without_an_access_log() {
    let vendor = Vendor::start_privileged_access().unwrap();
    let config = format!(
        "access_log = false\n[upstreams.up]\n{}",
        vendor.upstream_table()
    );
    let gateway = Gateway::start(&config).await;
    reveal(&gateway, SECRET).await.is(200);
    gateway.until_logged("/secrets/1").await;
}

#[tokio::test]
async fn a_refusal_has_its_cause_where_the_sdk_looks() {
    let (_vendor, gateway) = start(CALLERS).await;
    let body = gateway
        .post(GROUPS, json!({}))
        .key("reader")
        .await
        .is(403)
        .json();
    assert_eq!(body["message"].as_str().unwrap(), body["detail"]);
}

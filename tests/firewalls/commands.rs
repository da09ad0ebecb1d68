//! POSTs that only read, and the rules that grant them.

use super::cli;
use crate::support::*;

const CALLERS: &str = "
[callers.poller]
key = 'poller'
allow = ['READ up/api/**']
[callers.backup]
key = 'backup'
allow = ['READ_SECRETS up/api/cli']
[callers.getter]
key = 'getter'
allow = ['GET up/**']
[callers.admin]
key = 'admin'
allow = ['* up/**']
";

const DOUBTFUL: [&str; 17] = [
    "hostname other",
    "shun 192.0.2.1",
    "sh version",
    "SHOW version",
    "show",
    "",
    "show version extra",
    "show version\nreload",
    "show\tversion",
    "show interface a;reload",
    "show interface a|redirect",
    "show version | redirect disk0:/a",
    "show version | append disk0:/a",
    "show version | include a | tee disk0:/a",
    "show version | i a",
    "show tech-support file disk0:/a",
    "more system:running-config",
];

#[tokio::test]
async fn a_show_command_outdates_nothing() {
    let (_vendor, gateway) = pair(Kind::Firewall, "").await;
    gateway.up(OBJECTS).await.is(200);
    for command in ["show hostname", "show running-config | include hostname"] {
        cli(&gateway, &[command]).await.is(200);
        assert_eq!(gateway.up(OBJECTS).await.calls(), 0, "after {command}");
    }
}

#[tokio::test]
async fn any_other_command_outdates_the_device() {
    let (_vendor, gateway) = pair(Kind::Firewall, "").await;
    gateway.up(OBJECTS).await.is(200);
    for command in DOUBTFUL {
        cli(&gateway, &["show hostname", command]).await.is(200);
        assert_ne!(gateway.up(OBJECTS).await.calls(), 0, "after {command:?}");
    }
}

#[tokio::test]
async fn a_save_and_a_backup_outdate_no_list() {
    let (_vendor, gateway) = pair(Kind::Firewall, "").await;
    gateway.up(OBJECTS).await.is(200);
    for path in ["/api/commands/writemem", "/api/backup"] {
        gateway.post(path, json!({})).await.is(200);
        assert_eq!(gateway.up(OBJECTS).await.calls(), 0, "after {path}");
    }
}

#[tokio::test]
async fn output_is_never_cached_whatever_a_route_says() {
    let route = "[[upstreams.up.routes]]\npath = '/api/**'\ncache.ttl = '1h'";
    let (_vendor, gateway) = pair(Kind::Firewall, route).await;
    cli(&gateway, &["show running-config"]).await.is(200);
    assert_eq!(cli(&gateway, &["show running-config"]).await.calls(), 1);
}

#[tokio::test]
async fn only_a_command_that_reads_is_tried_again() {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    gateway.up(OBJECTS).await.is(200);
    hook(&vendor, |_, _| answer(503, "{}"));
    assert_eq!(cli(&gateway, &["show version"]).await.calls(), 3, "a read");
    assert_eq!(cli(&gateway, &["hostname b"]).await.calls(), 1, "a write");
}

#[tokio::test]
async fn a_command_that_reads_does_not_wait_for_a_write() {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    gateway.up(OBJECTS).await.is(200);
    vendor.world().latency = PATIENCE * 2;
    let _write = cli(&gateway, &["hostname b"]).spawn();
    until("the write is open", async || seen(&vendor).writes == 1).await;
    vendor.world().latency = std::time::Duration::ZERO;
    cli(&gateway, &["show version"]).await.is(200);
}

#[tokio::test]
async fn read_grants_gets_and_listed_commands() {
    let (_vendor, gateway) = pair(Kind::Firewall, CALLERS).await;
    gateway.up(OBJECTS).key("poller").await.is(200);
    let commands = [
        "show interface GigabitEthernet0/1",
        "show version | include Version",
    ];
    cli(&gateway, &commands).key("poller").await.is(200);
    let in_context = gateway.post("/api/cli/?context=a", json!({ "commands": commands }));
    in_context.key("poller").await.is(200);
}

#[tokio::test]
async fn get_grants_no_command() {
    let (_vendor, gateway) = pair(Kind::Firewall, CALLERS).await;
    cli(&gateway, &["show version"]).key("getter").await.is(403);
}

#[tokio::test]
async fn no_reading_rule_grants_a_doubtful_command() {
    let (vendor, gateway) = pair(Kind::Firewall, CALLERS).await;
    for command in DOUBTFUL {
        for key in ["poller", "backup"] {
            let got = cli(&gateway, &["show hostname", command]).key(key).await;
            assert_eq!(got.status, 403, "{key} sent {command:?}");
        }
    }
    assert_eq!(seen(&vendor).calls, 0, "nothing reached the device");
}

#[tokio::test]
async fn no_reading_rule_grants_a_request_that_can_be_read_in_two_ways() {
    const JSON: &str = "application/json";
    const PLAIN: &str = r#"{"commands":["show version"]}"#;
    let (_vendor, gateway) = pair(Kind::Firewall, CALLERS).await;
    for (target, kind, body) in [
        (
            "/api/cli",
            JSON,
            r#"{"commands":["show version"],"commands":["reload"]}"#,
        ),
        (
            "/api/cli",
            JSON,
            r#"{"commands":["reload"],"commands":["show version"]}"#,
        ),
        (
            "/api/cli",
            JSON,
            r#"{"commands":["show version"],"Commands":["reload"]}"#,
        ),
        (
            "/api/cli",
            JSON,
            r#"{"commands":["show version"]}{"commands":["reload"]}"#,
        ),
        ("/api/cli", JSON, r#"{"commands":[["reload"]]}"#),
        ("/api/cli", JSON, r#"{"commands":[]}"#),
        ("/api/cli", JSON, r#"[["show version"]]"#),
        ("/api/cli", "application/json; charset=utf-7", PLAIN),
        ("/api/cli", "application/x-www-form-urlencoded", PLAIN),
        ("/api/cli?commands=reload", JSON, PLAIN),
        ("/api/cli?_method=DELETE", JSON, PLAIN),
        ("/api/cli.json", JSON, PLAIN),
        ("/api/CLI", JSON, PLAIN),
        ("/api", JSON, PLAIN),
        ("/api/commands/writemem", JSON, PLAIN),
    ] {
        let ask = gateway
            .ask("POST", &format!("/up{target}"))
            .body(kind, body);
        assert_eq!(
            ask.key("poller").await.status,
            403,
            "{target} {kind} {body}"
        );
    }
    let coded = cli(&gateway, &["show version"]).header("content-encoding", "gzip");
    coded.key("poller").await.is(403);
}

#[tokio::test]
async fn secrets_take_read_secrets() {
    let (_vendor, gateway) = pair(Kind::Firewall, CALLERS).await;
    for command in [
        "show running-config",
        "show startup-config | include password",
    ] {
        let refused = cli(&gateway, &["show version", command])
            .key("poller")
            .await;
        refused.is_problem(403, "not_allowed", "READ_SECRETS");
        cli(&gateway, &[command]).key("backup").await.is(200);
    }
    let users = gateway.up("/api/objects/localusers").key("poller").await;
    assert_ne!(users.status, 403, "`READ` grants what `GET` does");
}

#[tokio::test]
async fn read_does_not_grant_a_get_that_runs_commands() {
    let caller = "[callers.a]\nkey = 'a'\nallow = ['READ_SECRETS up/**']";
    let (_vendor, gateway) = pair(Kind::Firewall, caller).await;
    gateway.up("/admin/exec/reload").key("a").await.is(403);
}

#[tokio::test]
async fn a_route_adds_commands_but_lifts_no_protection() {
    let route = "
[[upstreams.up.routes]]
path = '/api/cli'
reads = true
commands.read = ['show blocks', 'show running-config']
";
    let (_vendor, gateway) = pair(Kind::Firewall, &format!("{route}{CALLERS}")).await;
    for (command, status) in [
        ("show blocks", 200),
        ("show version", 200),
        ("show running-config", 403),
        ("reload", 403),
    ] {
        let got = cli(&gateway, &[command]).key("poller").await;
        assert_eq!(got.status, status, "{command}");
    }
}

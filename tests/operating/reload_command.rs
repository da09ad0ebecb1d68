//! `sluicegate reload`, `--env-file`, and what systemd is told.

use crate::support::pki::Authority;
use crate::support::redis::free_port;
use crate::support::script::reply;
use crate::support::*;

async fn vendor() -> Script {
    Script::start(|_, _| reply("200", "{}")).await
}

#[tokio::test]
async fn reload_prints_the_keys_that_changed_and_status_has_their_hash() {
    let vendor = vendor().await;
    let server = format!(
        "admin = '127.0.0.1:{}'\nadmin_key = 'the-key-of-the-admin'\n",
        free_port()
    );
    let gateway = Gateway::start(&format!("{server}{}", vendor.table(""))).await;
    let hash = async || {
        let status = gateway
            .admin("GET", "/status")
            .key("the-key-of-the-admin")
            .await;
        status.json()["config"]["hash"].as_str().unwrap().to_owned()
    };
    let before = hash().await;
    gateway.site.configure(&format!(
        "{server}threads = 7\n{}",
        vendor.table("cache.ttl = '5s'")
    ));
    let (passed, printed) = gateway.site.run(&["reload"]).await;
    assert!(passed, "{printed}");
    assert!(
        printed.contains("Changed keys: upstreams.up.cache.ttl\n"),
        "{printed}"
    );
    assert!(
        printed.contains("These need a restart: server.threads\n"),
        "{printed}"
    );
    assert!(printed.contains(&hash().await), "{printed}");
    assert_ne!(hash().await, before);
    gateway
        .until_logged(r#""changed_keys":"upstreams.up.cache.ttl""#)
        .await;
}

#[tokio::test]
async fn reload_fails_with_the_gateways_error_or_without_a_gateway() {
    let vendor = vendor().await;
    let gateway = Gateway::start(&vendor.table("")).await;
    let admin = gateway.ports[1].clone();
    gateway.site.configure(&vendor.table("cache.tll = '5s'"));
    let (passed, printed) = gateway.site.run(&["reload", "--admin", &admin]).await;
    assert!(!passed, "{printed}");
    assert!(
        printed.contains("The old config goes on serving"),
        "{printed}"
    );

    let (passed, printed) = gateway
        .stop()
        .await
        .run(&["reload", "--admin", &admin])
        .await;
    assert!(!passed, "{printed}");
    assert!(printed.contains("no answer from the gateway"), "{printed}");
}

#[tokio::test]
async fn reload_works_over_tls_and_when_it_changes_the_admin_key() {
    let vendor = vendor().await;
    let port = free_port();
    let config = |key: &str| {
        let tls = "admin_tls = { cert = 'gw.crt', key = 'gw.key' }";
        format!(
            "admin = '127.0.0.1:{port}'\n{tls}\nadmin_key = '{key}'\n{}",
            vendor.table("")
        )
    };
    let site = Site::new(&config("the-first-admin-key"));
    Authority::create().issue("gateway.test").install(&site);
    let _gateway = site.start().await;
    site.configure(&config("the-second-admin-key"));
    let (passed, printed) = site.run(&["reload"]).await;
    assert!(passed, "{printed}");
}

#[tokio::test]
async fn a_reload_reads_the_env_file_again_and_takes_values_as_written() {
    let vendor = vendor().await;
    let site = Site::new(&vendor.table("headers.X-Api-Key = '${API_KEY}'"));
    site.write("env", "\u{feff}# Secrets\r\nAPI_KEY=pa$word#1\r\n");
    let mut command = site.command(&["run", "--env-file", "env"]);
    command.env("API_KEY", "from the environment");
    let gateway = site.launch(command).await;
    gateway.up("/a").await.is(200);
    assert_eq!(vendor.asked()[0].header("x-api-key"), "pa$word#1");

    site.write("env", "export API_KEY='the next one'\n");
    let (_, printed) = site.run(&["reload", "--admin", &gateway.ports[1]]).await;
    assert!(printed.contains("/env\n"), "the file is named: {printed}");
    gateway.up("/b").await.is(200);
    assert_eq!(vendor.asked()[1].header("x-api-key"), "the next one");
    assert!(!gateway.log().contains("the next one"), "{}", gateway.log());
}

#[tokio::test]
async fn a_bad_line_of_an_env_file_is_named_and_not_quoted() {
    let site = Site::new("[upstreams.up]\nurl = 'http://127.0.0.1:1'");
    site.write("env", "A=1\nB='half-a-secret\n");
    let (passed, printed) = site.run(&["check", "--env-file", "env"]).await;
    assert!(!passed, "{printed}");
    assert!(printed.contains("env:2: expected NAME=value"), "{printed}");
    assert!(!printed.contains("half-a-secret"), "{printed}");
}

#[tokio::test]
async fn systemd_is_told_when_the_gateway_is_ready_and_when_it_stops() {
    let site = Site::new("[upstreams.up]\nurl = 'http://127.0.0.1:1'");
    let socket = tokio::net::UnixDatagram::bind(site.path("notify")).unwrap();
    let next = async || {
        let mut message = Vec::with_capacity(64);
        let receiving = tokio::time::timeout(PATIENCE, socket.recv_buf(&mut message));
        receiving.await.unwrap().unwrap();
        String::from_utf8(message).unwrap()
    };
    let mut command = site.command(&["run"]);
    command.env("NOTIFY_SOCKET", site.path("notify"));
    let gateway = site.launch(command).await;
    assert_eq!(next().await, "READY=1\n");
    gateway.stop().await;
    assert_eq!(next().await, "STOPPING=1\n");
}

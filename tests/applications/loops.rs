//! A vendor's name that leads back to the gateway.

use crate::support::pki::Authority;
use crate::support::redis::{RedisServer, free_port};
use crate::support::script::reply;
use crate::support::*;

const LEADS_BACK: &str = "name leads back to the gateway";

/// A gateway whose listener for `up` is at `port`, and whose `up` is at `vendor_port`.
fn plain(port: u16, vendor_port: u16, more: &str) -> String {
    format!(
        "[[listeners]]\nlisten = '127.0.0.1:{port}'\nupstream = 'up'\n\
         [upstreams.up]\nurl = 'http://127.0.0.1:{vendor_port}'\ncache.ttl = '1m'\n{more}"
    )
}

/// The same over TLS, with itself as the vendor. `ca.crt` is the authority of its certificate.
fn looped_over_tls(more: &str) -> Site {
    let port = free_port();
    let site = Site::new(&format!(
        "[[listeners]]\nlisten = '127.0.0.1:{port}'\nupstream = 'up'\n\
         tls = {{ cert = 'gw.crt', key = 'gw.key' }}\n\
         [upstreams.up]\nurl = 'https://127.0.0.1:{port}'\n{more}"
    ));
    let authority = Authority::create();
    authority.issue("127.0.0.1").install(&site);
    site.write("ca.crt", authority.pem());
    site
}

#[tokio::test]
async fn a_read_that_comes_back_is_refused_after_one_call() {
    let port = free_port();
    let gateway = Gateway::start(&plain(port, port, "")).await;
    let got = gateway.up("/things").await;
    got.is_problem(508, "loop_detected", LEADS_BACK);
    assert_eq!(got.calls(), 1);
}

#[tokio::test]
async fn a_write_that_comes_back_is_not_said_to_be_in_doubt() {
    let port = free_port();
    let gateway = Gateway::start(&plain(port, port, "")).await;
    let got = gateway.post("/things", json!({})).await;
    got.is_problem(508, "loop_detected", LEADS_BACK);
    assert!(!got.text().contains("may have been carried out"), "{got:?}");
}

#[tokio::test]
async fn a_login_that_comes_back_does_not_blame_the_secret() {
    let port = free_port();
    let login = "preset = '42'\nauth = { client_id = 'id', client_secret = 'secret' }";
    let gateway = Gateway::start(&plain(port, port, login)).await;
    let got = gateway.up(USERS).await;
    got.is_problem(502, "login_failed", LEADS_BACK);
}

#[tokio::test]
async fn the_gateway_knows_its_own_certificate_when_it_does_not_trust_it() {
    let gateway = looped_over_tls("").start().await;
    let got = gateway.up("/things").await;
    got.is_problem(508, "loop_detected", LEADS_BACK);
}

#[tokio::test]
async fn a_loop_is_noticed_where_the_gateway_trusts_its_own_certificate() {
    let gateway = looped_over_tls("tls.ca_file = 'ca.crt'").start().await;
    let got = gateway.up("/things").await;
    got.is_problem(508, "loop_detected", LEADS_BACK);
}

#[tokio::test]
async fn a_loop_through_another_gateway_is_noticed() {
    let near_port = free_port();
    let far_port = free_port();
    let near = Gateway::start(&plain(near_port, far_port, "")).await;
    let _far = Gateway::start(&plain(far_port, near_port, "")).await;
    let got = near.up("/things").await;
    got.is_problem(508, "loop_detected", LEADS_BACK);
}

#[tokio::test]
async fn a_replica_refuses_the_call_of_another_replica() {
    let redis = RedisServer::start(free_port(), "").await;
    let store = store_table(&redis);
    let first_port = free_port();
    let second_port = free_port();
    let first = Gateway::start(&plain(first_port, second_port, &store)).await;
    let _second = Gateway::start(&plain(second_port, second_port, &store)).await;
    let got = first.up("/things").await;
    got.is_problem(508, "loop_detected", LEADS_BACK);
}

#[tokio::test]
async fn another_gateway_may_be_the_upstream() {
    let (_vendor, far) = Script::behind("", |_, _| reply("200", "hello")).await;
    let table = format!("[upstreams.up]\nurl = 'http://{}/up'", far.ports[0]);
    let near = Gateway::start(&table).await;
    assert_eq!(near.up("/things").await.is(200).text(), "hello");
}

#[tokio::test]
async fn a_vendors_own_508_is_passed_on() {
    let (_vendor, gateway) = Script::behind("", |_, _| reply("508", "a folder holds itself")).await;
    let got = gateway.up("/things").await;
    assert_eq!(got.is(508).text(), "a folder holds itself");
}

#[tokio::test]
async fn check_says_so_before_the_gateway_runs() {
    let (worked, printed) = looped_over_tls("").run(&["check", "--connect"]).await;
    assert!(!worked, "{printed}");
    assert!(printed.contains(LEADS_BACK), "{printed}");
}

//! The published `@codam/fast42`, which knows only `https://api.intra.42.fr`, behind the gateway.

use super::registry::*;
use crate::support::gateway::output;
use crate::support::pki::Authority;
use crate::support::*;
use std::process::Command;

const LISTENER: &str = "
[[listeners]]
listen = '127.0.0.1:0'
upstream = 'up'
tls = { cert = 'gw.crt', key = 'gw.key' }
";

#[tokio::test]
async fn fast42_runs_unchanged_with_its_own_key_and_saves_calls() {
    let registry = Registry::start();
    let courses = (1..=120).rev().map(|id| json!({ "id": id })).collect();
    registry
        .vendor
        .world()
        .lists
        .insert("/v2/cursus".into(), courses);
    let site = Site::new(&registry.config(LISTENER));
    let authority = Authority::create();
    authority.issue("api.intra.42.fr").install(&site);
    site.write("ca.crt", authority.pem());
    let gateway = site.start().await;
    let (_, port) = gateway.ports[2].split_once(':').unwrap();

    let mut node = Command::new("timeout");
    node.args([&PATIENCE.as_secs().to_string(), "node"])
        .arg(in_project("tests/clients/fast42.cjs"))
        .args([port, SEATS_ID, SEATS_SECRET])
        .env("NODE_PATH", tool("node/node_modules"))
        .env("NODE_EXTRA_CA_CERTS", site.path("ca.crt"));
    let (worked, printed) = output(node).await;
    assert!(worked, "{printed}");

    let saw: Value = serde_json::from_str(printed.lines().next().unwrap()).unwrap();
    let ids: Vec<u32> = (1..=250).rev().collect();
    assert_eq!(saw["first"], json!({ "ids": ids, "calls": 3 }));
    assert_eq!(saw["second"], json!({ "ids": ids, "calls": 0 }));
    assert_eq!(saw["written"], 204);
    assert_eq!(saw["login"], "renamed");
    // Going direct it makes these calls, and three more for the second pass.
    let user = "/v2/users/7";
    let calls = [
        "/oauth/token",
        "/v2/cursus",
        USERS,
        USERS,
        USERS,
        user,
        user,
        user,
    ];
    assert_eq!(registry.calls_of(SEATS_ID), calls);
    assert_eq!(
        seen(&registry.vendor).calls,
        calls.len(),
        "another account was used"
    );
}

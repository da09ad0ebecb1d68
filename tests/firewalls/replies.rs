//! What a firewall's SDKs expect of a reply.

use super::{cli, objects};
use crate::support::*;

const LISTENER: &str = "[[listeners]]\nlisten = '127.0.0.1:0'\nupstream = 'up'";
const GROUPS: &str = "/api/objects/networkobjectgroups";

/// Gives the device `count` groups. Their one member has a link, and their description looks like one.
fn add_groups(vendor: &Vendor, count: usize) {
    let link = format!("{}{OBJECTS}/host-1", vendor.url);
    let group = |n| json!({ "objectId": format!("g{n}"), "description": link, "members": [{ "refLink": link }] });
    let groups = (0..count).map(group).collect();
    vendor.world().lists.insert(GROUPS.into(), groups);
}

#[tokio::test]
async fn a_link_in_a_body_names_the_listener() {
    let (vendor, gateway) = pair(Kind::Firewall, LISTENER).await;
    add_groups(&vendor, 1);
    let listener = &gateway.ports[2];
    let wanted = format!("http://{listener}{OBJECTS}/host-1");
    for (name, value) in [
        ("cache-control", "no-store"),
        ("accept-encoding", "identity"),
        ("accept-encoding", "gzip"),
        ("range", "bytes=0-10"),
    ] {
        let ask = Ask::new("GET", listener, &format!("{GROUPS}/g0"));
        let group = ask.header(name, value).await.is(200).json();
        assert_eq!(group["members"][0]["refLink"], wanted, "{name}: {value}");
    }
}

#[tokio::test]
async fn every_link_of_a_long_list_names_the_listener() {
    let (vendor, gateway) = pair(Kind::Firewall, LISTENER).await;
    add_groups(&vendor, 3000);
    let listener = &gateway.ports[2];
    let wanted = format!("\"refLink\":\"http://{listener}{OBJECTS}/host-1\"");
    for kind in ["application/x-ndjson", "application/json"] {
        let got = Ask::new("GET", listener, GROUPS)
            .header("accept", kind)
            .await;
        assert_eq!(got.text().matches(&wanted).count(), 3000, "{kind}");
    }
}

#[tokio::test]
async fn a_reply_that_streams_through_has_its_links_rewritten() {
    let more = format!("cache.enabled = false\nlists.flatten = false\n{LISTENER}");
    let (vendor, gateway) = pair(Kind::Firewall, &more).await;
    let listener = &gateway.ports[2];
    let body = |origin: &str| {
        format!(
            "[{}0]",
            format!("{{ \"refLink\" : \"{origin}/a,b\" }},").repeat(30_000)
        )
    };
    let sent = body(&vendor.url);
    hook(&vendor, move |_, asked| {
        if asked.path() == GROUPS {
            answer(200, &sent)
        } else {
            None
        }
    });
    let got = Ask::new("GET", listener, GROUPS).await;
    assert!(
        got.text() == body(&format!("http://{listener}")),
        "the body differs"
    );
}

#[tokio::test]
async fn other_fields_and_the_main_port_keep_the_devices_text() {
    let (vendor, gateway) = pair(Kind::Firewall, LISTENER).await;
    add_groups(&vendor, 1);
    let path = format!("{GROUPS}/g0");
    let link = format!("{}{OBJECTS}/host-1", vendor.url);
    let by_listener = Ask::new("GET", &gateway.ports[2], &path).await.json();
    assert_eq!(by_listener["description"], link, "a description");
    assert_eq!(
        gateway.up(&path).await.json()["members"][0]["refLink"],
        link,
        "the main port"
    );
}

#[tokio::test]
async fn a_refusal_has_its_cause_where_the_sdk_looks() {
    let caller = "[callers.a]\nkey = 'a'\nallow = ['GET up/**']";
    let (_vendor, gateway) = pair(Kind::Firewall, caller).await;
    let body = cli(&gateway, &["reload"]).key("a").await.is(403).json();
    assert_eq!(
        body["messages"][0]["details"].as_str().unwrap(),
        body["detail"]
    );
}

#[tokio::test]
async fn the_web_servers_404_is_not_cached() {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    cli(&gateway, &["show version"]).await.is(200);
    hook(&vendor, |_, _| answer(404, "<html>Not Found</html>"));
    gateway.up(OBJECTS).await.is(404);
    vendor.world().hook = None;
    assert_eq!(gateway.up(OBJECTS).await.is(200).items().len(), 250);
}

#[tokio::test]
async fn the_agents_own_404_is_cached() {
    let (_vendor, gateway) = pair(Kind::Firewall, "").await;
    gateway.up("/api/objects/networkobjects/none").await.is(404);
    assert_eq!(
        gateway.up("/api/objects/networkobjects/none").await.calls(),
        0
    );
}

#[tokio::test]
async fn a_kept_list_answers_any_accept_language() {
    let keep = "keep = [{ path = '/api/objects/networkobjects', every = '1h' }]";
    let (_vendor, gateway) = pair(Kind::Firewall, keep).await;
    gateway.up(OBJECTS).await.is(200);
    assert_eq!(
        gateway
            .up(OBJECTS)
            .header("accept-language", "*")
            .await
            .calls(),
        0
    );
}

#[tokio::test]
async fn the_preset_alone_reads_twenty_thousand_objects() {
    let vendor = vendor(Kind::Firewall);
    vendor.world().lists.insert(OBJECTS.into(), objects(20_000));
    let gateway = Gateway::start(&format!("[upstreams.up]\n{}", vendor.upstream_table())).await;
    assert_eq!(gateway.up(OBJECTS).await.is(200).items().len(), 20_000);
}

#[tokio::test]
async fn a_head_never_gives_another_length_than_the_rewritten_body_has() {
    let (_vendor, gateway) = pair(Kind::Firewall, LISTENER).await;
    for target in [OBJECTS, "/api/monitoring/arp?offset=0"] {
        let ask = |method| Ask::new(method, &gateway.ports[2], target);
        let length = ask("GET").await.body.len().to_string();
        let said = ask("HEAD").await.is(200).header("content-length");
        assert!(said.is_empty() || said == length, "{target}: {said}");
    }
}

//! `like`, and one listener for all firewalls.

use super::{check, objects};
use crate::support::*;

const FIRST: &str = "[upstreams.fw1]
preset = 'cisco-asa'
url = 'https://127.0.0.1:1'
auth = { username = 'api', password = 'password' }
";

/// `fw2` has seven objects.
async fn two_firewalls(more: &str) -> ([Vendor; 2], Gateway) {
    let first = vendor(Kind::Firewall);
    let second = vendor(Kind::Firewall);
    second.world().secrets = first.world().secrets.clone();
    second.world().lists.insert(OBJECTS.into(), objects(7));
    let config = format!(
        "[upstreams.fw1]\n{}\n[upstreams.fw2]\nlike = 'fw1'\nurl = '{}'\ntls.pin_sha256 = '{}'\n{more}",
        first.upstream_table(),
        second.url,
        second.pin.as_ref().unwrap()
    );
    ([first, second], Gateway::start(&config).await)
}

async fn printed(site: &Site) -> toml::Table {
    let (_, printed) = site.run(&["check", "--print"]).await;
    printed.parse().expect(&printed)
}

#[tokio::test]
async fn four_lines_reach_another_firewall() {
    let (_vendors, gateway) = two_firewalls("").await;
    assert_eq!(
        gateway.get(&format!("/fw2{OBJECTS}")).await.items().len(),
        7
    );
}

#[tokio::test]
async fn own_keys_override_and_the_devices_identity_is_not_taken() {
    let pin = "ab".repeat(32);
    let site = Site::new(&format!(
        "{FIRST}tls.pin_sha256 = '{pin}'
budget = {{ name = 'first', concurrency = 5, max_queue = 7 }}
[upstreams.fw3]
like = 'fw2'
url = 'https://127.0.0.1:3'
[upstreams.fw2]
like = 'fw1'
url = 'https://127.0.0.1:2'
budget.concurrency = 3"
    ));
    let third = &printed(&site).await["upstreams"]["fw3"];
    assert_eq!(
        third["budget"]["max_queue"].as_integer(),
        Some(7),
        "from fw1"
    );
    assert_eq!(
        third["budget"]["concurrency"].as_integer(),
        Some(3),
        "from fw2"
    );
    assert_eq!(third["budget"].get("name"), None, "the budget's name");
    assert_eq!(third["tls"].get("pin_sha256"), None, "the pin");
}

#[tokio::test]
async fn a_value_from_a_file_stays_hidden_where_it_is_taken_over() {
    let site = Site::new(&format!(
        "{FIRST}headers.X-Site = '${{file:site}}'\n[upstreams.fw2]\nlike = 'fw1'\nurl = 'https://127.0.0.1:2'"
    ));
    site.write("site", "not-for-print");
    let header = &printed(&site).await["upstreams"]["fw2"]["headers"]["X-Site"];
    assert_eq!(header.as_str(), Some("<hidden>"));
}

#[tokio::test]
async fn a_fault_is_shown_once_on_the_line_where_it_was_written() {
    for line in ["retries = 11", "cache.tll = '1s'", "deny = ['/a', '/b?']"] {
        let config =
            format!("[upstreams.fw2]\nlike = 'fw1'\nurl = 'https://127.0.0.1:2'\n{FIRST}{line}");
        let (_, printed) = check(&config).await;
        assert!(printed.contains("sluicegate.toml:8:"), "{printed}");
        assert_eq!(printed.matches("sluicegate.toml:").count(), 1, "{printed}");
    }
}

#[tokio::test]
async fn a_like_that_leads_nowhere_is_refused() {
    for (table, said) in [
        (
            "like = 'fw11'\nurl = 'https://127.0.0.1:2'",
            "did you mean `fw1`?",
        ),
        ("like = 'other'\nurl = 'https://127.0.0.1:2'", "circle"),
        ("like = 'fw1'", "`like` does not take it over"),
    ] {
        let (_, printed) = check(&format!("{FIRST}[upstreams.other]\n{table}")).await;
        assert!(printed.contains(said), "{printed}");
    }
}

#[tokio::test]
async fn an_upstream_is_left_out_with_the_optional_one_that_it_is_like() {
    let (is_valid, printed) = check(&format!(
        "{FIRST}[upstreams.lab1]
optional = true
url = 'https://127.0.0.1:2'
auth.value = '${{SLUICEGATE_TEST_UNSET}}'
[upstreams.lab2]
like = 'lab1'
url = 'https://127.0.0.1:3'"
    ))
    .await;
    assert!(is_valid, "{printed}");
    assert!(printed.contains("`lab2` is left out"), "{printed}");
}

#[tokio::test]
async fn the_host_names_the_upstream_and_the_callers_rules_still_hold() {
    let (_vendors, gateway) = two_firewalls(
        "[[listeners]]
listen = '127.0.0.1:0'
upstream_from_host = true
[callers.all]
key = 'all'
allow = ['READ fw*/api/**']
[callers.first]
key = 'first'
allow = ['READ fw1/api/**']",
    )
    .await;
    let ask = |host| Ask::new("GET", &gateway.ports[2], OBJECTS).header("host", host);
    for (host, items) in [
        ("fw1.gw.example.net", 250),
        ("FW2.gw.example.net:8443", 7),
        ("fw2:443", 7),
    ] {
        assert_eq!(ask(host).key("all").await.items().len(), items, "{host}");
    }
    ask("fw2.gw.example.net").key("first").await.is(403);
    let unknown = ask("fw3.gw.example.net").key("all").await;
    unknown.is_problem(404, "unknown_upstream", "upstream_from_host");
    ask("fw3.gw.example.net").await.is(401);
}

#[tokio::test]
async fn a_listener_names_its_upstream_in_exactly_one_way() {
    for keys in ["", "upstream = 'fw1'\nupstream_from_host = true"] {
        let (_, printed) = check(&format!(
            "{FIRST}[[listeners]]\nlisten = '127.0.0.1:0'\n{keys}"
        ))
        .await;
        assert!(printed.contains("give either this or"), "{printed}");
    }
}

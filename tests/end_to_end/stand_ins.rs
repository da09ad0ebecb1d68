//! The main job, against the three stand-ins with the presets as they ship.

use crate::support::*;
use std::time::Duration;

/// A busy test machine can delay a call by more than the usual guard.
async fn as_shipped(kind: Kind) -> (Vendor, Gateway) {
    let vendor = vendor(kind);
    let gateway = Gateway::start(&format!(
        "[upstreams.up]\n{}budget.guard = '5s'",
        vendor.upstream_table()
    ))
    .await;
    (vendor, gateway)
}

#[tokio::test]
async fn a_list_of_250_costs_four_calls_and_the_repeat_none() {
    for kind in KINDS {
        let (vendor, gateway) = as_shipped(kind).await;
        let first = gateway.up(list_of(kind)).await;
        assert_eq!(
            first.items(),
            vendor.world().lists[list_of(kind)],
            "{kind:?}"
        );
        assert_eq!(first.items().len(), 250, "{kind:?}");
        assert_eq!(first.calls(), 4, "{kind:?}");
        assert_eq!(seen(&vendor).calls, 4, "{kind:?}");
        assert_eq!(seen(&vendor).logins, 1, "{kind:?}");
        assert_eq!(first.cache(), "fwd=miss", "{kind:?}");
        assert_eq!(first.header("sluicegate-list"), "complete", "{kind:?}");
        assert!(
            first.header("server-timing").contains("vendor;dur="),
            "{kind:?}"
        );

        let again = gateway.up(list_of(kind)).await;
        assert_eq!(again.body, first.body, "{kind:?}");
        assert_eq!(again.calls(), 0, "{kind:?}");
        assert_eq!(again.cache(), "hit", "{kind:?}");
        assert_eq!(seen(&vendor).calls, 4, "{kind:?}");
        assert!(again.headers.contains_key("age"), "{kind:?}");
        for name in ["link", "server-timing", "proxy-status"] {
            assert!(!again.headers.contains_key(name), "{kind:?}: {name}");
        }
    }
}

#[tokio::test]
async fn paging_headers_and_range_info_describe_the_whole_list() {
    let (_vendor, gateway) = pair(Kind::Intra, "").await;
    let users = gateway.up(USERS).await;
    assert_eq!(
        ["x-total", "x-per-page", "x-page"].map(|name| users.header(name)),
        ["250", "250", "1"]
    );

    let (_vendor, gateway) = pair(Kind::Firewall, "").await;
    let objects = gateway.up(OBJECTS).await.json();
    assert_eq!(
        objects["rangeInfo"],
        json!({ "offset": 0, "limit": 250, "total": 250 })
    );
    assert_eq!(
        objects.as_object().unwrap().keys().collect::<Vec<_>>(),
        ["kind", "selfLink", "rangeInfo", "items"]
    );
}

#[tokio::test]
async fn okta_is_read_a_thousand_at_a_time_where_it_allows() {
    let (vendor, gateway) = pair(Kind::Okta, "").await;
    vendor.world().max_page = 1000;
    assert_eq!(gateway.up(PROJECTS).await.items().len(), 250);
    assert_eq!(targets(&vendor), [format!("{PROJECTS}?count=1000")]);
}

#[tokio::test]
async fn twenty_callers_at_once_draw_no_429() {
    let (vendor, gateway) = as_shipped(Kind::Intra).await;
    vendor.world().jitter = Duration::from_millis(30);
    for (id, got) in
        (1..).zip(together((1..=20).map(|id| gateway.up(&format!("{USERS}/{id}")))).await)
    {
        assert_eq!(got.is(200).json()["id"], id, "user {id}");
    }
    assert_eq!(seen(&vendor).calls, 21);
    assert_eq!(seen(&vendor).throttled, 0);
}

#[tokio::test]
async fn a_paging_parameter_returns_just_that_page() {
    let (vendor, gateway) = pair(Kind::Intra, "").await;
    let page = gateway.up("/v2/users?page=2").await;
    assert_eq!(page.items(), vendor.world().lists[USERS][30..60]);
    assert_eq!(targets(&vendor), ["/v2/users?page=2"]);
    assert!(page.header("link").contains(&format!(
        "<http://{}/up/v2/users?page=3>; rel=\"next\"",
        gateway.ports[0]
    )));
    assert_eq!(page.header("sluicegate-list"), "");
    for query in ["per_page=5", "page[size]=5", "page%5Bsize%5D=5"] {
        assert_eq!(
            gateway.up(&format!("{USERS}?{query}")).await.items().len(),
            5,
            "query {query:?}"
        );
    }
    assert_eq!(
        gateway
            .up("/v2/users?page=2")
            .header("sluicegate-flatten", "on")
            .await
            .items()
            .len(),
        250
    );
    assert_eq!(
        gateway
            .up(USERS)
            .header("sluicegate-flatten", "off")
            .await
            .items()
            .len(),
        30
    );
    gateway
        .up(USERS)
        .header("sluicegate-flatten", "maybe")
        .await
        .is_problem(400, "bad_request", "`on` or `off`");
}

#[tokio::test]
async fn a_vendor_that_is_down_gives_502_and_harms_no_other() {
    let down = unlimited(Kind::Okta);
    let (_up, second) = roomy(Kind::Intra);
    let gateway = Gateway::start(&(table_of(&down, "down", AMPLE) + &second)).await;
    drop(down);
    until("it is down", async || {
        gateway
            .get(&format!("/down{PROJECTS}"))
            .await
            .text()
            .contains("connection refused")
    })
    .await;
    gateway.get(&format!("/down{PROJECTS}")).await.is_problem(
        502,
        "upstream_unreachable",
        "Check `url`",
    );
    assert_eq!(gateway.up(USERS).await.items().len(), 250);
    gateway
        .get("/nowhere/x")
        .await
        .is_problem(404, "unknown_upstream", "/NAME/path");
    gateway.admin("GET", "/readyz").await.is(200);
}

#[tokio::test]
async fn ten_firewalls_use_one_preset_and_each_its_own_session() {
    let firewalls: Vec<Vendor> = (0..10).map(|_| vendor(Kind::Firewall)).collect();
    let tables: Vec<String> = firewalls
        .iter()
        .enumerate()
        .map(|(n, fw)| format!("[upstreams.fw{n}]\n{}", fw.upstream_table()))
        .collect();
    let gateway = Gateway::start(&tables.concat()).await;
    for (got, firewall) in together((0..10).map(|n| gateway.get(&format!("/fw{n}{OBJECTS}"))))
        .await
        .iter()
        .zip(&firewalls)
    {
        assert_eq!(got.json()["selfLink"], format!("{}{OBJECTS}", firewall.url));
    }
    gateway.stop().await;
    assert!(
        firewalls
            .iter()
            .all(|firewall| seen(firewall).logouts == 1 && firewall.world().tokens.is_empty())
    );
}

#[tokio::test]
async fn vendor_errors_and_locations_pass_through() {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    let missing = gateway.up(&format!("{OBJECTS}/none")).await;
    assert_eq!(
        missing.is(404).json()["messages"][0]["code"],
        "RESOURCE-NOT-FOUND"
    );
    assert_eq!(missing.header("proxy-status"), "");
    let made = gateway.post(OBJECTS, json!({ "name": "New Lab" })).await;
    assert_eq!(
        made.is(201).header("location"),
        format!("http://{}/up{OBJECTS}/New%20Lab", gateway.ports[0])
    );
    let target = format!("{OBJECTS}/10.0.0.0%2F24?context=a%2cb&");
    assert_eq!(gateway.up(&target).await.json()["name"], "10.0.0.0/24");
    assert_eq!(targets(&vendor).last(), Some(&target));
}

#[tokio::test]
async fn the_demo_runs_anywhere_and_its_curl_lines_work() {
    let site = Site::new("");
    let mut command = site.command(&["demo", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]);
    command.stdout(std::fs::File::create(site.path("guide")).unwrap());
    let demo = site.launch(command).await;
    let guide = || std::fs::read_to_string(site.path("guide")).unwrap();
    until("the guide is printed", async || guide().contains("Ctrl-C")).await;
    assert!(guide().contains(&format!("http://{}/", demo.ports[1])));
    let mut shell = std::process::Command::new("sh");
    shell.args([
        "-ec",
        &guide()
            .lines()
            .filter(|line| line.starts_with("  curl"))
            .collect::<Vec<_>>()
            .join("\n"),
    ]);
    let (worked, printed) = gateway::output(shell).await;
    let expected = [
        "Sluicegate-Calls: 4",
        "Sluicegate-List: synced",
        "project-250\"}\n",
        "201 Created",
        "\"objectId\":\"web-1\"",
        "user10",
        "\"logins\": 1",
    ];
    assert!(worked, "{printed}");
    for text in expected {
        assert!(printed.contains(text), "no `{text}` in {printed}");
    }
    demo.stop().await;
}

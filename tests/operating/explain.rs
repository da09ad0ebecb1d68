//! `sluicegate explain` agrees with the gateway, and calls nobody.

use crate::support::*;

const CALLERS: &str = "
[callers.reader]
key = 'the-key-of-the-reader'
allow = ['GET up/api/monitoring/**', 'READ up/api/**']

[callers.writer]
key = 'the-key-of-the-writer'
allow = ['* up/**']
";

async fn explain(site: &Site, request: &str) -> (bool, String) {
    let words: Vec<&str> = ["explain"].into_iter().chain(request.split(' ')).collect();
    site.run(&words).await
}

#[tokio::test]
async fn it_prints_every_decision_and_makes_no_call() {
    let vendor = vendor(Kind::Intra);
    let site = Site::new(&format!(
        "[upstreams.up]
{}
[[upstreams.up.routes]]
path = '/v2/campus/**'
cache.ttl = '5m'
budget.limits = ['100/h']

[callers.app]
allow = ['GET up/v2/users/**', 'GET up/v2/campus/**']
accounts.up = {{ client_id = 'its-own-id', client_secret = 'its-own-long-secret' }}",
        vendor.upstream_table()
    ));
    let (passed, printed) = explain(&site, "GET /up/v2/campus --caller app").await;
    assert!(passed, "{printed}");
    for part in [
        "access   allowed by \"GET up/v2/campus/**\" in callers.app.allow\n",
        "effect   read\n",
        "\"/v2/campus/**\" of the config\n",
        "account  callers.app.accounts.up, at ",
        "budget   2/s, 1200/h utc, 100/h for the route",
        "cache    fresh for 5m\n",
        "list     if it is a list, read whole by page number",
    ] {
        assert!(printed.contains(part), "{part}: {printed}");
    }
    assert_eq!(seen(&vendor).calls, 0);
}

#[tokio::test]
async fn it_tells_a_kept_list_from_one_page() {
    let (_vendor, table) = roomy(Kind::Intra);
    let site = Site::new(&format!(
        "{table}keep = [{{ path = '/v2/users', every = '1h' }}]"
    ));
    for (path, how) in [
        ("/up/v2/users", "from the kept list"),
        ("/up/v2/users?page=2", "one page"),
    ] {
        let (_, printed) = explain(&site, &format!("GET {path}")).await;
        assert!(printed.contains(&format!("list     {how}")), "{printed}");
    }
}

#[tokio::test]
async fn it_fails_for_just_the_requests_that_the_gateway_refuses() {
    let (_vendor, gateway) = pair(Kind::Firewall, CALLERS).await;
    let show = r#"{"commands":["show version"]}"#;
    let reload = r#"{"commands":["reload"]}"#;
    for (caller, method, path, body, is_allowed) in [
        ("reader", "GET", "/up/api/objects/networkobjects", "", true),
        (
            "reader",
            "DELETE",
            "/up/api/objects/networkobjects/host-1",
            "",
            false,
        ),
        ("reader", "GET", "/up/admin/exec/reload", "", false),
        ("reader", "POST", "/up/api/cli", show, true),
        ("reader", "POST", "/up/api/cli", reload, false),
        ("writer", "POST", "/up/api/cli", reload, true),
        ("writer", "GET", "/up/api/../api", "", false),
        ("writer", "GET", "/nowhere/api", "", false),
    ] {
        let arguments = ["explain", method, path, "--caller", caller, "--body", body];
        let (passed, printed) = gateway.site.run(&arguments).await;
        assert_eq!(passed, is_allowed, "{arguments:?}: {printed}");
        let ask = gateway
            .ask(method, path)
            .key(&format!("the-key-of-the-{caller}"));
        let got = ask.body("application/json", body).await;
        assert_eq!(
            got.header("proxy-status").is_empty(),
            is_allowed,
            "{arguments:?}: {}",
            got.text()
        );
    }
}

#[tokio::test]
async fn it_needs_a_caller_that_the_config_has() {
    let (_vendor, table) = roomy(Kind::Firewall);
    let site = Site::new(&format!("{table}{CALLERS}"));
    for (request, cause) in [
        ("GET /up/api", "--caller"),
        ("GET /up/api", "refused, as no caller is named"),
        ("GET /up/api --caller raeder", "did you mean `reader`"),
    ] {
        let (passed, printed) = explain(&site, request).await;
        assert!(!passed, "{printed}");
        assert!(printed.contains(cause), "{printed}");
    }
}

//! Only the right callers get in, and only as far as their rules go.

use crate::support::client::raw;
use crate::support::script::reply;
use crate::support::*;

const READER: &str =
    "[callers.reader]\nkey = ['old', 'new']\nallow = ['GET up/open/**', 'POST,put up/inbox/*']\n";

async fn guarded(more: &str) -> (Script, Gateway) {
    Script::behind(&format!("{READER}{more}"), |_, _| {
        reply("200|Cache-Control: max-age=600", "")
    })
    .await
}

#[tokio::test]
async fn a_request_needs_one_of_its_callers_keys() {
    let (script, gateway) = guarded("").await;
    for (case, ask) in [
        gateway.up("/open"),
        gateway.up("/open").key("ol"),
        gateway.up("/open").basic("other", "old"),
        gateway.get("/none/x"),
    ]
    .into_iter()
    .enumerate()
    {
        assert!(
            ask.await
                .is_problem(401, "unauthenticated", "")
                .header("www-authenticate")
                .starts_with("Bearer"),
            "case {case}"
        );
    }
    assert_eq!(script.count(), 0);
    for ask in [
        gateway.up("/open").key("old"),
        gateway.up("/open").key("new"),
        gateway.up("/open").basic("reader", "new"),
    ] {
        ask.await.is(200);
    }
}

#[tokio::test]
async fn rules_deny_by_default_and_come_before_the_cache() {
    let (_script, gateway) = guarded(
        "[callers.admin]\nkey = 'admin'\nallow = ['* up/**']\n[callers.idle]\nkey = 'idle'",
    )
    .await;
    gateway.up("/closed").key("admin").await.is(200);
    gateway
        .up("/closed")
        .key("old")
        .await
        .is_problem(403, "not_allowed", "callers.reader.allow");
    gateway.up("/open").key("idle").await.is(403);
    for (method, path, status) in [
        ("HEAD", "/open/a/b", 200),
        ("DELETE", "/open/a", 403),
        ("GET", "/opened", 403),
        ("GET", "/OPEN/a", 403),
        ("PUT", "/inbox/Lab%20Printers", 200),
        ("POST", "/inbox/10.0.0.0%2F24", 200),
        ("POST", "/inbox/a/b", 403),
        ("TRACE", "/open/a", 400),
    ] {
        gateway
            .ask(method, &format!("/up{path}"))
            .key("old")
            .await
            .is(status);
    }
}

#[tokio::test]
async fn paths_that_a_vendor_could_read_otherwise_are_refused() {
    let (script, gateway) = guarded("").await;
    for path in [
        "../closed",
        "%2e%2E/closed",
        ".%2e%2fclosed",
        "a%2F..%2F..%2Fclosed",
        "..;/closed",
        "a/./b",
        "..\\closed",
        "%5c",
        "%252e%252e/x",
        "%00",
    ] {
        let said = raw(
            &gateway.ports[0],
            format!("GET /up/open/{path} HTTP/1.0\r\nAuthorization: Bearer old\r\n\r\n"),
        )
        .await;
        assert!(said.starts_with("HTTP/1.1 400"), "{path}: {said}");
        assert!(said.contains("bad_request"), "{path}: {said}");
    }
    assert_eq!(script.count(), 0);
}

#[tokio::test]
async fn a_post_cannot_pass_for_a_method_that_is_not_allowed() {
    let (script, gateway) = guarded("").await;
    let post = |query: &str| {
        gateway
            .ask("POST", &format!("/up/inbox/a{query}"))
            .key("old")
    };
    post("?_method=delete").await.is(403);
    post("")
        .body("application/x-www-form-urlencoded", "a=1&%5Fmethod=DELETE")
        .await
        .is(403);
    post("")
        .body(
            "multipart/form-data; boundary=b",
            "--b\r\nContent-Disposition: form-data; name=\"_method\"\r\n\r\nDELETE\r\n--b--",
        )
        .await
        .is(403);
    post("?_method=PUT&_method=DELETE").await.is(403);
    post("?_method=DELETE")
        .body("application/x-www-form-urlencoded", "_method=PUT")
        .await
        .is(403);
    let parts = ["_method\"\r\n\r\nDELETE", "payment_method\"\r\n\r\nPUT"]
        .map(|part| format!("--b\r\nContent-Disposition: form-data; name=\"{part}\r\n"));
    post("")
        .body("multipart/form-data; boundary=b", parts.concat())
        .await
        .is(403);
    post("?_method=put")
        .header("x-http-method-override", "DELETE")
        .await
        .is(200);
    assert_eq!(script.count(), 1);
    assert_eq!(script.asked()[0].header("x-http-method-override"), "");
}

#[tokio::test]
async fn a_callers_limit_is_its_own_and_survives_a_reload() {
    let (_script, gateway) =
        guarded("limit = '3/h'\n[callers.free]\nkey = 'free'\nallow = ['GET up/**']").await;
    together(vec![gateway.up("/open").key("old"); 3]).await;
    gateway.admin("POST", "/reload").await.is(200);
    let wait: u32 = gateway
        .up("/open")
        .key("new")
        .await
        .is_problem(429, "caller_limit", "3/h")
        .header("retry-after")
        .parse()
        .unwrap();
    assert!((1140..=1200).contains(&wait));
    gateway.up("/open").key("free").await.is(200);
    until("it is counted", async || {
        gateway
            .metric(
                "sluicegate_requests_total",
                &["caller='reader'", "outcome='caller_limit'"],
            )
            .await
            == 1.0
    })
    .await;
}

#[tokio::test]
async fn every_write_is_logged_with_its_caller_even_with_the_access_log_off() {
    let script = Script::start(|_, _| reply("200", "")).await;
    let gateway =
        Gateway::start(&format!("access_log = false\n{}{READER}", script.table(""))).await;
    gateway.up("/open").key("old").await.is(200);
    gateway
        .post("/inbox/a?q=hidden", json!({}))
        .key("old")
        .header("x-request-id", "mine-1")
        .await
        .is(200);
    gateway.until_logged("/up/inbox/a").await;
    let lines: Vec<Value> = gateway
        .log()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .filter(|line: &Value| line["message"] == "request")
        .collect();
    assert_eq!(lines.len(), 1);
    assert_eq!(
        ["caller", "method", "path", "id", "calls"].map(|key| lines[0][key].to_string()),
        [
            "\"reader\"",
            "\"POST\"",
            "\"/up/inbox/a\"",
            "\"mine-1\"",
            "1"
        ]
    );
}

#[tokio::test]
async fn without_callers_a_web_page_cannot_drive_the_gateway() {
    let script = Script::start(|_, _| reply("200", "")).await;
    let gateway = Gateway::start(&format!("hosts = ['gateway.test']\n{}", script.table(""))).await;
    for (name, value) in [
        ("host", "rebound.example"),
        ("host", "127.0.0.1.rebound.example:80"),
        ("origin", "https://page.example"),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
    ] {
        gateway
            .up("/a")
            .header(name, value)
            .await
            .is_problem(403, "not_allowed", "");
        gateway
            .admin("POST", "/purge")
            .header(name, value)
            .await
            .is(403);
    }
    gateway
        .admin("GET", "/status")
        .header("host", "rebound.example")
        .await
        .is(403);
    assert_eq!(script.count(), 0);
    for (name, value) in [
        ("host", "localhost:1"),
        ("host", "[::1]:1"),
        ("host", "gateway.test"),
        ("origin", &format!("http://{}", gateway.ports[0])),
    ] {
        gateway.up("/a").header(name, value).await.is(200);
    }
}

#[tokio::test]
async fn any_other_address_needs_callers_or_an_explicit_setting() {
    let table = "[upstreams.up]\nurl = 'http://127.0.0.1:1'\n";
    for (config, valid) in [
        (format!("listen = '0.0.0.0:0'\n{table}"), false),
        (
            format!("{table}[[listeners]]\nlisten = '[::]:0'\nupstream = 'up'"),
            false,
        ),
        (
            format!("listen = '0.0.0.0:0'\nallow_anonymous = true\n{table}"),
            true,
        ),
        (format!("listen = '0.0.0.0:0'\n{table}{READER}"), true),
        (format!("allow_anonymous = true\n{table}{READER}"), false),
    ] {
        let (passed, said) = Site::new(&config).run(&["check"]).await;
        assert_eq!(passed, valid, "{config}: {said}");
        assert!(
            valid || said.contains("allow_anonymous"),
            "{config}: {said}"
        );
    }
}

#[tokio::test]
async fn off_loopback_the_admin_listener_needs_its_key_for_all_but_health_and_metrics() {
    let guarded = [
        ("GET", "/"),
        ("GET", "/status"),
        ("POST", "/reload"),
        ("POST", "/purge"),
    ];
    for (key, refusal) in [("", 403), ("admin_key = 'opener'", 401)] {
        let gateway = Gateway::start(&format!(
            "admin = '0.0.0.0:0'\n{key}\n[upstreams.up]\nurl = 'http://127.0.0.1:1'"
        ))
        .await;
        for path in ["/healthz", "/readyz", "/metrics"] {
            gateway
                .admin("GET", path)
                .header("host", "prometheus.example")
                .await
                .is(200);
        }
        for (method, path) in guarded {
            gateway.admin(method, path).await.is(refusal);
            gateway.admin(method, path).key("wrong").await.is(refusal);
            for ask in [
                gateway.admin(method, path).key("opener"),
                gateway.admin(method, path).basic("", "opener"),
            ] {
                ask.await.is(if key.is_empty() { 403 } else { 200 });
            }
        }
    }
}

//! What the log and `Cache-Status` say of a request.

use crate::support::script::reply;
use crate::support::*;

fn lines_of(gateway: &Gateway, id: &str) -> Vec<Value> {
    let log = gateway.log();
    let lines = log
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap());
    lines.filter(|line| line["id"] == id).collect()
}

/// The line that ends the request `id`.
async fn request_line(gateway: &Gateway, id: &str) -> Value {
    let find = || {
        lines_of(gateway, id)
            .into_iter()
            .find(|line| line["message"] == "request")
    };
    until("the request is logged", async || find().is_some()).await;
    find().unwrap()
}

async fn cache_status(gateway: &Gateway, path: &str) -> String {
    gateway.up(path).await.header("cache-status")
}

#[tokio::test]
async fn cache_status_says_why_a_read_missed() {
    let vendor = Script::start(|_, _| reply("200|Cache-Control: max-age=600", "{}")).await;
    let gateway = Gateway::start(&vendor.table("")).await;
    let outdated = "sluicegate; fwd=miss; detail=outdated; stored";
    assert_eq!(
        cache_status(&gateway, "/a").await,
        "sluicegate; fwd=miss; detail=absent; stored"
    );
    gateway.post("/a", json!({})).await.is(200);
    assert_eq!(
        cache_status(&gateway, "/a").await,
        outdated,
        "after a write"
    );
    gateway.admin("POST", "/purge").await.is(200);
    assert_eq!(
        cache_status(&gateway, "/a").await,
        outdated,
        "after a purge"
    );
}

#[tokio::test]
async fn cache_status_says_why_a_reply_was_not_stored() {
    let vendor = Script::start(|asked, _| match asked.path() {
        "/no-store" => reply("200|Cache-Control: no-store", "{}"),
        "/private" => reply("200|Cache-Control: private, max-age=60", "{}"),
        "/vary-star" => reply("200|Cache-Control: public, max-age=60|Vary: *", "{}"),
        "/not-public" => reply("200|Cache-Control: max-age=60", "{}"),
        "/no-lifetime" => reply("200|Cache-Control: public", "{}"),
        _ => reply("400", "{}"),
    })
    .await;
    let auth = "auth = { type = 'basic', username = 'ops', password = 'a-long-password' }";
    let gateway = Gateway::start(&vendor.table(auth)).await;
    for reason in [
        "no-store",
        "private",
        "vary-star",
        "not-public",
        "no-lifetime",
        "status",
    ] {
        assert_eq!(
            cache_status(&gateway, &format!("/{reason}")).await,
            format!("sluicegate; fwd=miss; detail={reason}; stored=?0"),
            "{reason}"
        );
    }
}

#[tokio::test]
async fn the_line_of_a_list_has_its_calls_by_purpose_and_why_it_missed() {
    let (_vendor, gateway) = pair(Kind::Intra, "").await;
    gateway
        .up(USERS)
        .header("x-request-id", "list")
        .await
        .is(200);
    let line = request_line(&gateway, "list").await;
    assert_eq!(
        line["calls_for"],
        json!({ "request": 1, "page": 2, "login": 1 })
    );
    assert_eq!(line["reason"], "absent");
    assert_eq!(line["stored"], true);
}

#[tokio::test]
async fn the_line_counts_retries_as_replays() {
    let vendor = Script::start(|_, n| reply(if n < 2 { "503" } else { "200" }, "{}")).await;
    let gateway = Gateway::start(&vendor.table("")).await;
    gateway
        .up("/a")
        .header("x-request-id", "third")
        .await
        .is(200);
    let line = request_line(&gateway, "third").await;
    assert_eq!(line["calls_for"], json!({ "request": 1, "replay": 2 }));
}

#[tokio::test]
async fn the_line_tells_the_queue_from_the_vendor() {
    let vendor = Script::start(|_, _| reply("200", "{}")).await;
    let gateway = Gateway::start(&vendor.table("budget.limits = ['1/2s']")).await;
    gateway.up("/a").await.is(200);
    gateway
        .up("/b")
        .header("x-request-id", "queued")
        .await
        .is(200);
    let line = request_line(&gateway, "queued").await;
    let micros = |name: &str| line[name].as_u64().unwrap();
    assert!(micros("queue_micros") > micros("vendor_micros"), "{line}");
}

#[tokio::test]
async fn the_gateways_own_failures_are_logged_without_an_access_log_at_a_bounded_rate() {
    let closed = redis::free_port();
    let config = format!(
        "access_log = false\n[upstreams.up]\nurl = 'http://127.0.0.1:{closed}'\nretries = 0"
    );
    let gateway = Gateway::start(&config).await;
    gateway
        .up("/a")
        .header("x-request-id", "first")
        .await
        .is(502);
    assert_eq!(request_line(&gateway, "first").await["status"], 502);

    let began = tokio::time::Instant::now();
    together((0..200).map(|n| gateway.up(&format!("/{n}")).header("x-request-id", "flood"))).await;
    gateway
        .post("/a", json!({}))
        .header("x-request-id", "last")
        .await;
    request_line(&gateway, "last").await;
    let allowed = 10.0 + 10.0 * began.elapsed().as_secs_f64();
    assert!(lines_of(&gateway, "flood").len() as f64 <= allowed);
}

#[tokio::test]
async fn debug_lasts_for_a_while_and_gives_each_call_the_requests_id() {
    let (_vendor, gateway) = pair(Kind::Intra, "").await;
    let set = gateway.admin("POST", "/log?level=debug").await.json();
    assert_eq!(set, json!({ "level": "debug", "for_seconds": 600 }));
    gateway
        .up(USERS)
        .header("x-request-id", "loud")
        .await
        .is(200);
    request_line(&gateway, "loud").await;
    let lines = lines_of(&gateway, "loud");
    assert_eq!(
        lines
            .iter()
            .filter(|line| line["message"] == "vendor call")
            .count(),
        3
    );

    gateway
        .admin("POST", "/log?level=debug&for=1s")
        .await
        .is(200);
    gateway.until_logged("back at server.log_level").await;
    gateway
        .up("/v2/campus")
        .header("x-request-id", "quiet")
        .await
        .is(200);
    request_line(&gateway, "quiet").await;
    assert_eq!(lines_of(&gateway, "quiet").len(), 1);
}

#[tokio::test]
async fn changing_the_level_takes_the_admin_key_and_sound_values() {
    let (_vendor, table) = roomy(Kind::Intra);
    let key = "the-key-of-the-admin";
    let gateway = Gateway::start(&format!("admin_key = '{key}'\n{table}")).await;
    gateway.admin("POST", "/log?level=debug").await.is(401);
    for query in [
        "",
        "level=trace",
        "level=debug&for=soon",
        "level=debug&for=25h",
        "level=debug&x=1",
    ] {
        gateway
            .admin("POST", &format!("/log?{query}"))
            .key(key)
            .await
            .is(400);
    }
}

#[tokio::test]
async fn at_warn_only_writes_have_a_line() {
    let vendor = Script::start(|_, _| reply("200", "{}")).await;
    let gateway = Gateway::start(&vendor.table("")).await;
    gateway
        .reconfigure(&format!("log_level = 'warn'\n{}", vendor.table("")))
        .await;
    gateway
        .up("/a")
        .header("x-request-id", "read")
        .await
        .is(200);
    gateway
        .post("/a", json!({}))
        .header("x-request-id", "write")
        .await
        .is(200);
    request_line(&gateway, "write").await;
    assert_eq!(lines_of(&gateway, "read"), [json!(null); 0]);
}

#[tokio::test]
async fn no_secret_is_logged_at_debug() {
    for kind in [Kind::Intra, Kind::Okta, Kind::Firewall] {
        let (vendor, table) = roomy(kind);
        let key = "the-key-of-the-caller";
        let config = format!(
            "log_level = 'debug'\n{table}[callers.app]\nkey = '{key}'\nallow = ['* up/**']"
        );
        let mut gateway = Gateway::start(&config).await;
        gateway.up(list_of(kind)).key(key).http2().await.is(200);
        gateway.up("/other?password=in-the-query").key(key).await;
        let mut secrets = vec![key.to_owned(), "in-the-query".to_owned()];
        secrets.extend(vendor.world().secrets.clone());
        secrets.extend(vendor.world().tokens.keys().cloned());
        gateway::signal(&gateway.child, "TERM");
        gateway.until_exited().await;
        gateway.until_logged("stopped").await;
        for secret in secrets {
            assert!(
                !gateway.log().contains(&secret),
                "{secret}: {}",
                gateway.log()
            );
        }
    }
}

#[tokio::test]
async fn a_kept_lists_warning_names_the_upstream_and_advises_no_header() {
    let (_vendor, gateway) = pair(
        Kind::Intra,
        "keep = [{ path = '/v2/nothing', every = '1h' }]",
    )
    .await;
    gateway.until_logged("no list").await;
    let log = gateway.log();
    let warning = log.lines().find(|line| line.contains("no list")).unwrap();
    assert!(warning.contains(r#""upstream":"up""#), "{warning}");
    assert!(!warning.contains("Sluicegate-Flatten"), "{warning}");
}

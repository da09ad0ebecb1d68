//! Failures show in the metrics and on the status page.

use crate::support::script::reply;
use crate::support::*;

#[tokio::test]
async fn each_callers_responses_are_counted_by_class() {
    let vendor = Script::start(|asked, _| reply(&asked.path()[1..], "{}")).await;
    let callers = "retries = 0
[callers.lucky]
key = 'the-key-of-the-lucky'
allow = ['GET up/**']
[callers.unlucky]
key = 'the-key-of-the-unlucky'
allow = ['GET up/**']";
    let gateway = Gateway::start(&vendor.table(callers)).await;
    for _ in 0..5 {
        gateway.up("/200").key("the-key-of-the-lucky").await.is(200);
        gateway
            .up("/500")
            .key("the-key-of-the-unlucky")
            .await
            .is(500);
    }
    until("all are counted", async || {
        gateway
            .metric("sluicegate_requests_total", &["outcome='miss'"])
            .await
            == 10.0
    })
    .await;
    for labels in [
        ["caller='lucky'", "class='2xx'"],
        ["caller='unlucky'", "class='5xx'"],
    ] {
        assert_eq!(
            gateway.metric("sluicegate_responses_total", &labels).await,
            5.0,
            "{labels:?}"
        );
    }
    assert_eq!(
        gateway
            .metric("sluicegate_upstream_replies_total", &["class='5xx'"])
            .await,
        5.0
    );
    assert_eq!(
        gateway.status().await["responses"],
        json!({ "2xx": 5, "5xx": 5 })
    );
}

#[tokio::test]
async fn a_card_turns_red_when_calls_fail_but_not_for_404() {
    for (status, is_red) in [("403", true), ("500", true), ("404", false)] {
        let vendor = Script::start(move |_, _| reply(status, "{}")).await;
        let gateway = Gateway::start(&vendor.table("retries = 0")).await;
        for _ in 0..20 {
            gateway.up("/a").await;
        }
        let page = gateway.admin("GET", "/").await.text();
        assert_eq!(
            page.contains(r#"class="pill bad">calls failing"#),
            is_red,
            "{page}"
        );
        assert_eq!(page.contains("20 of 20 calls failed"), is_red, "{page}");
    }
}

#[tokio::test]
async fn a_vendor_that_takes_no_connection_counts_as_failing() {
    let closed = redis::free_port();
    let gateway = Gateway::start(&format!(
        "[upstreams.up]\nurl = 'http://127.0.0.1:{closed}'\nretries = 0"
    ))
    .await;
    gateway.up("/a").await.is(502);
    assert_eq!(
        gateway
            .metric("sluicegate_upstream_replies_total", &["class='error'"])
            .await,
        1.0
    );
}

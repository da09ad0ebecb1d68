//! A call that gets no reply: a read may be sent again, and a write that may have arrived never is.

use crate::support::script::{held, reply};
use crate::support::*;

#[tokio::test]
async fn a_silent_vendor_times_out_and_is_not_asked_again() {
    let (script, gateway) = Script::behind("timeout = '300ms'", |_, _| held(Vec::new())).await;
    gateway
        .up("/a")
        .await
        .is_problem(504, "upstream_timeout", "within 300ms");
    gateway.post("/a", json!({})).await.is_problem(
        504,
        "upstream_timeout",
        "may have been carried out",
    );
    assert_eq!(script.count(), 2);
}

#[tokio::test]
async fn reads_are_retried_a_bounded_number_of_times_within_the_budget() {
    let play = |asked: &Asked, before| match (asked.path(), before) {
        ("/flaky", 0) => vec![Act::Reset],
        ("/flaky", 1) => vec![
            Act::Write(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\ncut".into()),
            Act::Close,
        ],
        ("/flaky", _) => reply("200", "at last"),
        (status, _) => reply(&status[1..], "the vendor's words"),
    };
    let (_script, gateway) = Script::behind("budget.limits = ['18/h']", play).await;
    let got = gateway.up("/flaky").await;
    assert_eq!(got.is(200).text(), "at last");
    assert_eq!(got.calls(), 3);
    for (status, calls) in [(500, 3), (502, 3), (503, 3), (504, 3), (501, 1), (503, 2)] {
        let got = gateway.up(&format!("/{status}")).await;
        assert_eq!(
            got.is(status).text(),
            "the vendor's words",
            "status {status}"
        );
        assert_eq!(got.calls(), calls, "status {status}");
    }
    assert_eq!(gateway.left().await, 0);
}

#[tokio::test]
async fn a_write_is_never_sent_again_when_it_may_have_been_carried_out() {
    let play = |asked: &Asked, _| match asked.path() {
        "/reset" => vec![Act::Reset],
        "/close" => vec![Act::Close],
        status => reply(&status[1..], ""),
    };
    let (script, gateway) = Script::behind("", play).await;
    for (method, path, status) in [
        ("POST", "/reset", 502),
        ("PUT", "/close", 502),
        ("DELETE", "/503", 503),
        ("PATCH", "/500", 500),
    ] {
        gateway.up("/200").await.is(200);
        gateway.ask(method, &format!("/up{path}")).await.is(status);
        assert_eq!(
            script
                .targets()
                .iter()
                .filter(|target| *target == path)
                .count(),
            1,
            "{method} {path}"
        );
    }
}

#[tokio::test]
async fn a_pooled_connection_that_the_vendor_closed_costs_nobody_anything() {
    let (script, gateway) = Script::behind("retries = 0", |_, before| {
        if before == 1 {
            vec![Act::Close]
        } else {
            reply("200", "")
        }
    })
    .await;
    gateway.up("/a").await.is(200);
    gateway.up("/b").await.is(200);
    assert_eq!(script.targets(), ["/a", "/b", "/b"]);
}

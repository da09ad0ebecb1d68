//! Each limit on callers has a quick, clear refusal.

use crate::support::client::raw;
use crate::support::script::{held, reply};
use crate::support::*;

async fn limited(server: &str) -> (Script, Gateway) {
    let script = Script::start(|asked, _| {
        if asked.path() == "/held" {
            held(reply("200", ""))
        } else {
            reply("200", "")
        }
    })
    .await;
    let gateway = Gateway::start(&format!("{server}\n{}", script.table(""))).await;
    (script, gateway)
}

#[tokio::test]
async fn a_body_may_be_sixteen_mebibytes_by_default() {
    let (script, gateway) = limited("").await;
    let put = |len: usize| {
        gateway
            .ask("PUT", "/up/a")
            .body("text/plain", vec![b'x'; len])
    };
    put(16 << 20).await.is(200);
    put((16 << 20) + 1)
        .await
        .is_problem(413, "body_too_large", "16MiB");
    assert_eq!(script.count(), 1);
}

#[tokio::test]
async fn a_body_of_undeclared_length_is_limited_too() {
    let (script, gateway) = limited("max_body = 10").await;
    let chunked = "POST /up/a HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n";
    assert!(
        raw(
            &gateway.ports[0],
            format!("{chunked}6\r\n123456\r\n6\r\n123456\r\n")
        )
        .await
        .contains("body_too_large")
    );
    assert!(
        raw(&gateway.ports[0], format!("{chunked}zz\r\n"))
            .await
            .contains("bad_request")
    );
    gateway
        .ask("PUT", "/up/a")
        .body("text/plain", "12345678901")
        .http2()
        .await
        .is(413);
    assert_eq!(script.count(), 0);
}

#[tokio::test]
async fn headers_are_limited_in_size_and_number() {
    let (_script, gateway) = limited("").await;
    gateway
        .up("/a")
        .header("x-big", &"x".repeat(30_000))
        .await
        .is(200);
    for len in [33_000, 500_000] {
        gateway
            .up("/a")
            .header("x-big", &"x".repeat(len))
            .await
            .is_problem(431, "headers_too_large", "32KiB");
    }
    gateway
        .up("/a")
        .header("x-big", &"x".repeat(33_000))
        .http2()
        .await
        .is_problem(431, "headers_too_large", "32KiB");
    assert!(
        raw(
            &gateway.ports[0],
            format!("GET /up/a HTTP/1.1\r\n{}\r\n", "a: b\r\n".repeat(300))
        )
        .await
        .starts_with("HTTP/1.1 431")
    );
    assert!(
        raw(&gateway.ports[0], "\x16\x03\x01 not HTTP\r\n\r\n")
            .await
            .contains("bad_request")
    );
}

#[tokio::test]
async fn slow_and_idle_clients_are_let_go() {
    let (_script, gateway) =
        limited("header_timeout = '300ms'\nbody_timeout = '300ms'\nidle_timeout = '1s'").await;
    let start = "PUT /up/a HTTP/1.1\r\nHost: localhost\r\n";
    assert!(
        raw(&gateway.ports[0], start)
            .await
            .contains("server.header_timeout")
    );
    assert!(
        raw(
            &gateway.ports[0],
            format!("{start}Content-Length: 9\r\n\r\nhalf")
        )
        .await
        .contains("server.body_timeout")
    );
    assert!(
        raw(&gateway.ports[0], format!("{start}\r\n"))
            .await
            .starts_with("HTTP/1.1 200")
    );
    assert_eq!(raw(&gateway.ports[0], "").await, "");
}

#[tokio::test]
async fn connections_are_limited_and_health_checks_still_get_through() {
    let (script, gateway) = limited("max_connections = 2").await;
    let open = [gateway.up("/held?1").spawn(), gateway.up("/held?2").spawn()];
    script.until_asked(2).await;
    gateway
        .up("/a")
        .await
        .is_problem(503, "overloaded", "server.max_connections");
    gateway.admin("GET", "/healthz").await.is(200);

    let silent = tokio::net::TcpStream::connect(&gateway.ports[0])
        .await
        .unwrap()
        .into_std()
        .unwrap();
    until("it is counted", async || {
        gateway
            .metric("sluicegate_connections_refused_total", &[])
            .await
            == 2.0
    })
    .await;
    gateway.admin("GET", "/healthz").await.is(200);
    let unasked = silent.peek(&mut [0]).map_err(|error| error.kind());
    assert_eq!(
        unasked,
        Err(std::io::ErrorKind::WouldBlock),
        "the refusal came before any request"
    );
    drop(silent);
    script.release();
    futures_util::future::join_all(open).await;
    until("there is room again", async || {
        gateway.up("/a").await.status == 200
    })
    .await;
}

#[tokio::test]
async fn buffered_bytes_are_limited_and_given_back() {
    let (script, gateway) = limited("max_body = '1MiB'\nmax_buffered = '1MiB'").await;
    let put = |path| {
        gateway
            .ask("PUT", path)
            .body("text/plain", vec![b'x'; 700_000])
    };
    let first = put("/up/held").spawn();
    script.until_asked(1).await;
    put("/up/a")
        .await
        .is_problem(503, "overloaded", "server.max_buffered");
    script.release();
    first.await.unwrap().is(200);
    put("/up/a").await.is(200);
    assert_eq!(gateway.metric("sluicegate_buffered_bytes", &[]).await, 0.0);
}

#[tokio::test]
async fn a_log_that_nobody_reads_holds_no_request_up() {
    let port = redis::free_port();
    let admin = redis::free_port();
    let site = Site::new(&format!(
        "listen = '127.0.0.1:{port}'\nadmin = '127.0.0.1:{admin}'\n[upstreams.up]\nurl = 'http://127.0.0.1:1'"
    ));
    let mut child = site
        .command(&["run"])
        .stderr(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    let metrics = Ask::new("GET", &format!("127.0.0.1:{admin}"), "/metrics");
    until("it is up", async || {
        metrics.clone().try_send().await.is_ok()
    })
    .await;
    let request = format!(
        "GET /none/{} HTTP/1.1\r\nHost: localhost\r\n\r\n",
        "x".repeat(1000)
    );
    for _ in 0..100 {
        let replies = raw(
            &format!("127.0.0.1:{port}"),
            request.repeat(59) + "GET / HTTP/1.0\r\n\r\n",
        )
        .await;
        assert_eq!(replies.matches("HTTP/1.1 404").count(), 60);
    }
    let dropped = !metrics
        .await
        .text()
        .contains("sluicegate_log_lines_dropped_total 0");
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(dropped);
}

#[tokio::test]
async fn cached_bodies_that_slow_callers_hold_count_as_buffered_once_each() {
    let script =
        Script::start(|_, _| reply("200|Cache-Control: max-age=600", vec![b'x'; 20 << 20])).await;
    let gateway = Gateway::start(&format!(
        "max_buffered = '50MiB'\n{}",
        script.table("cache.max_entry = '30MiB'")
    ))
    .await;
    let mut stalled = Vec::new();
    for target in ["/a", "/a", "/a", "/b"] {
        stalled.push(gateway.up(target).open().await.unwrap());
    }
    assert_eq!(
        gateway.metric("sluicegate_buffered_bytes", &[]).await,
        f64::from(40 << 20)
    );
    gateway
        .up("/c")
        .await
        .is_problem(503, "overloaded", "server.max_buffered");
    drop(stalled);
    until("they are given back", async || {
        gateway.metric("sluicegate_buffered_bytes", &[]).await == 0.0
    })
    .await;
}

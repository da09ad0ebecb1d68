//! Where a vendor's reply ends (RFC 9112 sections 6 and 7). A mistake there would cut a body short,
//! or give one caller another's reply.

use crate::support::script::{held, reply};
use crate::support::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

const OK: &str = "HTTP/1.1 200 OK|";
const CHUNKED: &str = "HTTP/1.1 200 OK|Transfer-Encoding: chunked||";

/// Asks for `bytes`, in which `|` is a line end, and then for a plain reply. The vendor never hangs
/// up by itself. Also returns whether the two shared a connection.
async fn through(bytes: &str) -> (Got, bool) {
    let bytes = bytes.replace('|', "\r\n").into_bytes();
    let play = move |asked: &Asked, _| match asked.path() {
        "/odd" => vec![Act::Write(bytes.clone())],
        _ => reply("200", "its own"),
    };
    let (script, gateway) = Script::behind("retries = 0", play).await;
    let got = gateway.post("/odd", json!({})).await;
    assert_eq!(gateway.up("/next").await.is(200).text(), "its own");
    (got, script.connections() == 1)
}

#[tokio::test]
async fn a_connection_is_used_again_only_after_a_reply_whose_end_is_certain() {
    for (bytes, reused) in [
        (format!("{OK}Content-Length: 4||body"), true),
        (
            format!("{OK}Content-Length: 4, 4|content-length : 4||body"),
            true,
        ),
        (
            format!("{CHUNKED}1;a=\"b\"|b|003|ody|0|X-Sum: 1|X-More: 2||"),
            true,
        ),
        (
            "HTTP/1.0 200 OK|Connection: Keep-Alive|Content-Length: 4||body".into(),
            true,
        ),
        ("HTTP/1.0 200 OK|Content-Length: 4||body".into(), false),
        (
            format!("{OK}Connection: x-hop, Close|Content-Length: 4||body"),
            false,
        ),
        (
            format!("{OK}Content-Length: 2|Transfer-Encoding: chunked||4|body|0||"),
            false,
        ),
        (
            format!("{OK}Content-Length: 4||body{OK}Content-Length: 6||forged"),
            false,
        ),
        (
            format!("{CHUNKED}4|body|0||{OK}Content-Length: 6||forged"),
            false,
        ),
    ] {
        let (got, shared) = through(&bytes).await;
        assert_eq!(got.is(200).text(), "body", "{bytes}");
        assert_eq!(shared, reused, "{bytes}");
    }
}

#[tokio::test]
async fn a_204_or_304_has_no_body_and_its_connection_is_dropped_if_it_describes_one() {
    for (status, header, reused) in [
        (204, "Content-Length: 9", false),
        (204, "Transfer-Encoding: chunked", false),
        (304, "Transfer-Encoding: gzip, chunked", false),
        (204, "Content-Length: 0", true),
        (304, "X-None: 1", true),
    ] {
        let (got, shared) = through(&format!("HTTP/1.1 {status} None|{header}||")).await;
        assert_eq!(got.is(status).body.len(), 0, "{header}");
        assert_eq!(shared, reused, "{header}");
    }
}

#[tokio::test]
async fn a_body_sent_late_after_head_is_not_the_next_callers_reply() {
    let play = |asked: &Asked, _| match asked.path() {
        "/odd" => [
            vec![Act::Write(b"HTTP/1.1 200 OK\r\n\r\n".into())],
            held(reply("200", "forged")),
        ]
        .concat(),
        _ => reply("200", "its own"),
    };
    let (script, gateway) = Script::behind("cache.enabled = false\ntimeout = '5s'", play).await;
    gateway.ask("HEAD", "/up/odd").await.is(200);
    assert_eq!(gateway.up("/next").await.is(200).text(), "its own");
    assert_eq!(script.connections(), 2);
}

#[tokio::test]
async fn gzip_is_undone_only_where_there_is_one_layer_of_it() {
    let (empty, _) = through(&format!(
        "{OK}Content-Encoding: gzip|Transfer-Encoding: chunked||0||"
    ))
    .await;
    assert!(empty.is(200).body.is_empty());
    let (twice, _) = through(&format!(
        "{OK}{}Content-Length: 4||body",
        "Content-Encoding: gzip|".repeat(2)
    ))
    .await;
    assert_eq!(twice.is(200).text(), "body");
    assert_eq!(twice.headers.get_all("content-encoding").iter().count(), 2);
}

#[tokio::test]
async fn an_early_refusal_of_a_large_body_comes_back_at_once_and_an_early_success_gets_it_all() {
    let body = "x".repeat(15 << 20);
    for status in [413, 200] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let gateway =
            Gateway::start(&format!("[upstreams.up]\nurl = '{url}'\ntimeout = '1h'")).await;
        let asking = gateway
            .ask("PUT", "/up/a")
            .body("text/plain", body.clone())
            .spawn();
        let mut vendor = listener.accept().await.unwrap().0;
        vendor.read_u8().await.unwrap();
        let replies = format!(
            "HTTP/1.1 100 Continue||HTTP/1.1 {status} Early|Connection: close|Content-Length: 0||"
        );
        vendor
            .write_all(replies.replace('|', "\r\n").as_bytes())
            .await
            .unwrap();
        if status == 200 {
            assert!(
                tokio::io::copy(&mut vendor, &mut tokio::io::sink())
                    .await
                    .unwrap()
                    > body.len() as u64,
                "status {status}"
            );
        }
        asking.await.unwrap().is(status);
    }
}

#[tokio::test]
async fn a_reply_that_ends_with_its_tls_connection_is_whole_only_after_close_notify() {
    let acceptor = pki::Authority::create().issue("127.0.0.1").acceptor();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let gateway = Gateway::start(&format!(
        "[upstreams.up]\nurl = '{url}'\ntls.verify = false"
    ))
    .await;
    let answered = async |notify: bool| {
        let asking = gateway.post("/a", json!({})).spawn();
        let mut vendor = acceptor
            .accept(listener.accept().await.unwrap().0)
            .await
            .unwrap();
        while vendor.read_u8().await.unwrap() != b'}' {}
        vendor
            .write_all(b"HTTP/1.0 200 OK\r\n\r\nbody")
            .await
            .unwrap();
        vendor.flush().await.unwrap();
        if notify {
            vendor.shutdown().await
        } else {
            vendor.get_mut().0.shutdown().await
        }
        .unwrap();
        asking.await.unwrap()
    };
    assert_eq!(answered(true).await.is(200).text(), "body");
    answered(false)
        .await
        .is_problem(502, "upstream_unreachable", "close_notify");
}

#[tokio::test]
async fn a_folded_header_becomes_one_line() {
    let (got, _) = through(&format!(
        "{OK}X-Long: one| \t two|X-Empty:|Content-Length: 0||"
    ))
    .await;
    assert_eq!(got.is(200).header("x-long"), "one two");
    assert!(got.headers["x-empty"].is_empty());
}

#[tokio::test]
async fn a_reply_that_cannot_be_framed_is_an_error_that_names_the_cause() {
    for (bytes, cause) in [
        (
            format!("{OK}Content-Length: 4|Content-Length: 5||body!"),
            "Content-Length",
        ),
        (format!("{OK}Content-Length: +4||body"), "Content-Length"),
        (format!("{OK}Content-Length:||"), "Content-Length"),
        (
            format!("{OK}Content-Length: 18446744073709551616||"),
            "Content-Length",
        ),
        (
            format!("{OK}Transfer-Encoding: gzip, chunked||0||"),
            "Transfer-Encoding",
        ),
        (
            format!("{OK}Transfer-Encoding: chunked, chunked||0||"),
            "Transfer-Encoding",
        ),
        (
            "HTTP/1.1 101 Switching Protocols|Upgrade: websocket||".into(),
            "101",
        ),
        (format!("{CHUNKED}4|body|0|\n"), "chunks"),
        (format!("{CHUNKED}4|body|||"), "chunks"),
        (format!("{CHUNKED}2|body|0||"), "chunks"),
        (format!("{CHUNKED}10000000000000000||"), "chunks"),
        (
            format!("{CHUNKED}0|X-Endless: {}", "x".repeat(1 << 20)),
            "chunks",
        ),
        (
            format!("{CHUNKED}0|{}|", "X-Many: 1|".repeat(400_000)),
            "chunks",
        ),
        (format!("{OK}{}|", "X-Many: 1|".repeat(257)), "256 headers"),
        (format!("{OK}X-Endless: {}", "x".repeat(1 << 20)), "1 MiB"),
        ("HTTP/1.1 100 Continue||".repeat(16), "interim"),
    ] {
        let (got, shared) = through(&bytes).await;
        got.is_problem(502, "upstream_unreachable", cause);
        assert!(!shared, "{cause}");
    }
}

#[tokio::test]
async fn the_config_sets_headers_but_cannot_reframe_a_request() {
    for name in ["Transfer-Encoding", "Content-Length", "Host", "Connection"] {
        let site = Site::new(&format!(
            "[upstreams.up]\nurl = 'http://127.0.0.1:9'\nheaders.{name} = '1'"
        ));
        let (passed, printed) = site.run(&["check"]).await;
        assert!(!passed, "{printed}");
        assert!(
            printed.contains(&format!("{name}: this is not a header that can be set")),
            "{printed}"
        );
    }
    let (script, gateway) = Script::behind("headers.X-Team = 'ops'", |asked, _| {
        reply("200", &asked.body)
    })
    .await;
    assert_eq!(
        gateway
            .post("/a", json!([1, 2]))
            .header("x-team", "mine")
            .await
            .is(200)
            .text(),
        "[1,2]"
    );
    let asked = &script.asked()[0];
    let lines = |name| {
        asked
            .headers
            .get_all(name)
            .iter()
            .map(|line| line.to_str().unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        ["transfer-encoding", "content-length", "x-team"].map(lines),
        [&[][..], &["5"], &["ops"]]
    );
}

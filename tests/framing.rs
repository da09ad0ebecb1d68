//! Where a vendor's reply ends (RFC 9112 sections 6 and 7). A mistake there would cut a body short,
//! or give one caller another's reply.

use crate::support::script::reply;
use crate::support::*;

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
        (format!("{OK}Content-Length: 4, 4|content-length : 4||body"), true),
        (format!("{CHUNKED}1;a=\"b\"|b|003|ody|0|X-Sum: 1|X-More: 2||"), true),
        ("HTTP/1.0 200 OK|Connection: Keep-Alive|Content-Length: 4||body".into(), true),
        ("HTTP/1.0 200 OK|Content-Length: 4||body".into(), false),
        (format!("{OK}Connection: x-hop, Close|Content-Length: 4||body"), false),
        (format!("{OK}Content-Length: 2|Transfer-Encoding: chunked||4|body|0||"), false),
        (format!("{OK}Content-Length: 4||body{OK}Content-Length: 6||forged"), false),
        (format!("{CHUNKED}4|body|0||{OK}Content-Length: 6||forged"), false),
    ] {
        let (got, shared) = through(&bytes).await;
        assert_eq!((&*got.is(200).text(), shared), ("body", reused), "{bytes}");
    }
}

#[tokio::test]
async fn a_204_has_no_body_whatever_its_headers_say() {
    for header in ["Content-Length: 9", "Transfer-Encoding: chunked", "X-None: 1"] {
        let (got, shared) = through(&format!("HTTP/1.1 204 No Content|{header}||")).await;
        assert!(got.is(204).body.is_empty() && shared, "{header}");
    }
}

#[tokio::test]
async fn a_folded_header_becomes_one_line() {
    let (got, _) = through(&format!("{OK}X-Long: one| \t two|X-Empty:|Content-Length: 0||")).await;
    assert_eq!(got.is(200).header("x-long"), "one two");
    assert!(got.headers["x-empty"].is_empty());
}

#[tokio::test]
async fn a_reply_that_cannot_be_framed_is_an_error_that_names_the_cause() {
    for (bytes, cause) in [
        (format!("{OK}Content-Length: 4|Content-Length: 5||body!"), "Content-Length"),
        (format!("{OK}Content-Length: +4||body"), "Content-Length"),
        (format!("{OK}Content-Length:||"), "Content-Length"),
        (format!("{OK}Content-Length: 18446744073709551616||"), "Content-Length"),
        (format!("{OK}Transfer-Encoding: gzip, chunked||0||"), "Transfer-Encoding"),
        (format!("{CHUNKED}4|body|||"), "chunks"),
        (format!("{CHUNKED}2|body|0||"), "chunks"),
        (format!("{CHUNKED}10000000000000000||"), "chunks"),
        (format!("{CHUNKED}0|X-Endless: {}", "x".repeat(1 << 20)), "chunks"),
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
        let site = Site::new(&format!("[upstreams.up]\nurl = 'http://127.0.0.1:9'\nheaders.{name} = '1'"));
        let (passed, printed) = site.run(&["check"]).await;
        assert!(!passed && printed.contains(&format!("{name}: this is not a header that can be set")), "{printed}");
    }
    let (script, gateway) = Script::behind("headers.X-Team = 'ops'", |asked, _| reply("200", &asked.body)).await;
    assert_eq!(gateway.post("/a", json!([1, 2])).header("x-team", "mine").await.is(200).text(), "[1,2]");
    let asked = &script.asked()[0];
    let lines = |name| asked.headers.get_all(name).iter().map(|line| line.to_str().unwrap()).collect::<Vec<_>>();
    assert_eq!(["transfer-encoding", "content-length", "x-team"].map(lines), [&[][..], &["5"], &["ops"]]);
}

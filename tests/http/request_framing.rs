//! A damaged request reaches no vendor, and a response that was cut short never looks whole.

use crate::support::client::raw;
use crate::support::script::reply;
use crate::support::*;
use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const POST: &str = "POST /up/a HTTP/1.1|Host: localhost|";
const LAST: &str = "GET /up/last HTTP/1.1|Host: localhost|Connection: close||";

fn wire(text: &str) -> String {
    text.replace('|', "\r\n")
}

fn echo(asked: &Asked, _: usize) -> Vec<Act> {
    reply("200", [b"<", &asked.body[..], b">"].concat())
}

async fn connect(gateway: &Gateway) -> TcpStream {
    let stream = TcpStream::connect(&gateway.ports[0]).await.unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

/// Sends `text`, and returns what comes back up to `end`.
async fn exchange(stream: &mut TcpStream, text: &str, end: &str) -> String {
    stream.write_all(wire(text).as_bytes()).await.unwrap();
    let mut read = String::new();
    while !read.ends_with(&wire(end)) {
        read.push(
            tokio::time::timeout(PATIENCE, stream.read_u8())
                .await
                .unwrap()
                .expect(&read)
                .into(),
        );
    }
    read
}

#[tokio::test]
async fn damaged_or_unknown_framing_reaches_no_vendor() {
    let (script, gateway) = Script::behind("", echo).await;
    for (rest, cause) in [
        ("Transfer-Encoding: chunked||1|a||1|b|0||", "malformed"),
        ("Transfer-Encoding: chunked||1|a|||", "malformed"),
        ("Transfer-Encoding: chunked||1|a|;x||", "malformed"),
        ("Transfer-Encoding: chunked||1|a| ||", "malformed"),
        ("Transfer-Encoding: chunked||1|ab|0||", "malformed"),
        ("Transfer-Encoding: chunked||1|a|0|b|0||", "malformed"),
        ("Transfer-Encoding: chunked||1;x\nb|a|0||", "malformed"),
        (
            "Transfer-Encoding: gzip, chunked||1|a|0||",
            "single `chunked`",
        ),
        (
            "Transfer-Encoding: gzip|Transfer-Encoding: chunked||1|a|0||",
            "single `chunked`",
        ),
        (
            "Transfer-Encoding: chunked, chunked||1|a|0||",
            "single `chunked`",
        ),
        ("Transfer-Encoding: gzip||a", "single `chunked`"),
        (
            "Transfer-Encoding: chunked|Content-Length: 3||1|a|0||",
            "both",
        ),
        ("Content-Length: 1|Content-Length: 2||ab", "Content-Length"),
    ] {
        let got = raw(&gateway.ports[0], wire(&format!("{POST}{rest}{LAST}"))).await;
        assert!(got.starts_with("HTTP/1.1 400"), "{rest}: {got}");
        assert!(got.contains(cause), "{rest}: {got}");
    }
    let mut stream = connect(&gateway).await;
    stream
        .write_all(wire(&format!("{POST}Transfer-Encoding: chunked||1|a|")).as_bytes())
        .await
        .unwrap();
    stream.shutdown().await.unwrap();
    assert!(
        exchange(&mut stream, "", "||")
            .await
            .starts_with("HTTP/1.1 400")
    );
    assert_eq!(script.count(), 0);
}

#[tokio::test]
async fn sound_chunks_arrive_whole_whatever_their_size_and_keep_the_connection() {
    let (_script, gateway) = Script::behind("", echo).await;
    let mut stream = connect(&gateway).await;
    let large = "x".repeat(300_000);
    let request = format!(
        "{POST}Transfer-Encoding: Chunked||1;a=b|a|{:x}|{large}|0|X-Sum: 1||",
        large.len()
    );
    for _ in 0..2 {
        assert!(
            exchange(&mut stream, &request, ">")
                .await
                .ends_with(&format!("<a{large}>"))
        );
    }
}

#[tokio::test]
async fn a_line_end_after_a_body_is_ignored() {
    let (_script, gateway) = Script::behind("", echo).await;
    gateway
        .reconfigure(&format!(
            "header_timeout = '200ms'\nidle_timeout = '1s'\n{}",
            _script.table("")
        ))
        .await;
    for body in [
        "Content-Length: 1||a",
        "Transfer-Encoding: chunked||1|a|0||",
    ] {
        let got = raw(&gateway.ports[0], wire(&format!("{POST}{body}|"))).await;
        assert!(got.ends_with("<a>"), "{got}");
        let mut stream = connect(&gateway).await;
        exchange(&mut stream, &format!("{POST}{body}"), "<a>").await;
        stream.write_all(b"\r\n").await.unwrap();
        assert_eq!(stream.read(&mut [0]).await.unwrap(), 0, "{body:?}");
        let got = raw(&gateway.ports[0], wire(&format!("{POST}{body}|{LAST}"))).await;
        assert_eq!(got.matches("200 OK").count(), 2, "{body:?}");
    }
}

#[tokio::test]
async fn expect_continue_keeps_an_http11_connection_and_is_ignored_in_http10() {
    let (_script, gateway) = Script::behind("", echo).await;
    let head = format!("{POST}Expect: 100-Continue|Content-Length: 1||");
    let mut stream = connect(&gateway).await;
    for _ in 0..2 {
        assert!(
            exchange(&mut stream, &head, "||")
                .await
                .starts_with("HTTP/1.1 100")
        );
        assert!(!exchange(&mut stream, "a", "<a>").await.contains("close"));
    }
    let got = raw(&gateway.ports[0], wire(&(head.replace("1.1", "1.0") + "a"))).await;
    assert!(got.starts_with("HTTP/1.1 200"), "{got}");
}

async fn http2_post(
    gateway: &Gateway,
    name: &str,
    value: &str,
) -> (h2::client::ResponseFuture, h2::SendStream<Bytes>) {
    let (client, connection) = h2::client::handshake(connect(gateway).await).await.unwrap();
    tokio::spawn(connection);
    let request = http::Request::post("http://localhost/up/a")
        .header(name, value)
        .body(())
        .unwrap();
    client
        .ready()
        .await
        .unwrap()
        .send_request(request, false)
        .unwrap()
}

#[tokio::test]
async fn expect_continue_is_answered_in_http2() {
    let (script, gateway) = Script::behind("", echo).await;
    let (mut response, mut body) = http2_post(&gateway, "expect", "100-continue").await;
    let interim = std::future::poll_fn(|cx| response.poll_informational(cx)).await;
    assert_eq!(interim.unwrap().unwrap().status(), 100);
    body.send_data("a".into(), true).unwrap();
    assert_eq!(response.await.unwrap().status(), 200);
    assert_eq!(script.asked()[0].body, "a");
}

#[tokio::test]
async fn an_http2_body_that_is_reset_or_not_of_its_length_reaches_no_vendor() {
    let (script, gateway) = Script::behind("", echo).await;
    for reason in [h2::Reason::NO_ERROR, h2::Reason::CANCEL] {
        let before = gateway.metric("sluicegate_requests_total", &[]).await;
        let (mut response, mut body) = http2_post(&gateway, "expect", "100-continue").await;
        body.send_data("a".into(), false).unwrap();
        std::future::poll_fn(|cx| response.poll_informational(cx)).await;
        body.send_reset(reason);
        until("the request is over", async || {
            gateway.metric("sluicegate_requests_total", &[]).await > before
        })
        .await;
    }
    for length in ["0", "1", "3"] {
        let (response, mut body) = http2_post(&gateway, "content-length", length).await;
        body.send_data("ab".into(), true).unwrap();
        assert!(
            response
                .await
                .ok()
                .is_none_or(|response| response.status() == 400),
            "length {length}"
        );
    }
    assert_eq!(script.count(), 0);
}

#[tokio::test]
async fn an_http10_caller_is_reset_when_a_stream_is_cut_short_and_only_then() {
    for (ending, is_whole) in [(Act::Write(b"0\r\n\r\n".into()), true), (Act::Close, false)] {
        let start = wire("HTTP/1.1 200 OK|Transfer-Encoding: chunked||5|first|");
        let (script, gateway) = Script::behind("", move |_, _| {
            vec![Act::Write(start.clone().into()), Act::Hold, ending.clone()]
        })
        .await;
        let mut stream = connect(&gateway).await;
        exchange(&mut stream, "GET /up/a HTTP/1.0||", "first").await;
        script.release();
        let end = stream.read(&mut [0]).await.map_err(|error| error.kind());
        assert_eq!(
            end,
            if is_whole {
                Ok(0)
            } else {
                Err(std::io::ErrorKind::ConnectionReset)
            },
            "whole: {is_whole}"
        );
    }
}

#[tokio::test]
async fn a_character_that_a_url_or_a_header_cannot_hold_is_named_as_the_cause() {
    let (script, gateway) = Script::behind("", echo).await;
    let got = raw(
        &gateway.ports[0],
        wire("GET /up/a?filter=name+eq+\"x\" HTTP/1.1|Host: localhost|Connection: close||"),
    )
    .await;
    assert!(got.starts_with("HTTP/1.1 400"), "{got}");
    assert!(got.contains("%22"), "{got}");
    assert!(!got.contains("TLS"), "{got}");
    let (valid, printed) = Site::new(&script.table("headers.X-Team = 'Café'"))
        .run(&["check"])
        .await;
    assert!(!valid, "{printed}");
    assert!(printed.contains("outside ASCII"), "{printed}");
}

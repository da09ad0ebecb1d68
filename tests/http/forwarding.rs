//! What the gateway passes on in each direction, and what it holds back.

use crate::support::client::raw;
use crate::support::script::{gzip, reply};
use crate::support::*;
use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

fn echo(asked: &Asked, _: usize) -> Vec<Act> {
    reply("200", &asked.body)
}

const CHUNKED: &[u8] = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nfirst\r\n";

#[tokio::test]
async fn credentials_cookies_and_hop_by_hop_headers_stop_at_the_gateway() {
    let head = "200|Set-Cookie: a=b|Connection: X-Hop|X-Hop: 1|Keep-Alive: timeout=5|X-Kept: 1|Sluicegate-List: complete";
    let (script, gateway) = Script::behind("", move |_, _| reply(head, "")).await;
    let stopped = [
        "authorization",
        "cookie",
        "proxy-authorization",
        "x-mine",
        "x-http-method-override",
        "x_http_method",
        "x-forwarded-host",
    ];
    let ask = stopped
        .iter()
        .fold(gateway.up("/a"), |ask, name| ask.header(name, "caller's"));
    let trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let got = ask
        .header("connection", "x-mine")
        .header("x-kept", "1")
        .header("traceparent", trace)
        .header("prefer", "wait=5, lean")
        .await;
    let asked = &script.asked()[0];
    assert!(
        stopped.iter().all(|name| asked.header(name).is_empty()),
        "{asked:?}"
    );
    assert_eq!(
        ["x-kept", "traceparent", "prefer", "host"].map(|name| asked.header(name)),
        ["1", trace, "lean", &script.url[7..]]
    );
    assert_eq!(asked.header("x-request-id"), got.header("x-request-id"));
    assert_eq!(
        [
            "set-cookie",
            "x-hop",
            "keep-alive",
            "sluicegate-list",
            "x-kept"
        ]
        .map(|name| got.header(name)),
        ["", "", "", "", "1"]
    );
}

#[tokio::test]
async fn path_and_query_go_byte_for_byte_under_the_urls_own_path() {
    let script = Script::start(|asked, _| {
        reply(
            &format!(
                "302|Location: http://{}/base/next?x=1",
                asked.header("host")
            ),
            "",
        )
    })
    .await;
    let gateway = Gateway::start(&format!("[upstreams.up]\nurl = '{}/base/'", script.url)).await;
    let target = "/A%2fb//c;d=%7E/?q=a+b%20c&&filter[x]=1,2&flag";
    assert_eq!(
        gateway.up(target).await.header("location"),
        format!("http://{}/up/next?x=1", gateway.ports[0])
    );
    gateway.get("/up?x").await.is(302);
    assert_eq!(script.targets(), [&format!("/base{target}"), "/base/?x"]);
}

#[tokio::test]
async fn chunked_bodies_pipelining_and_connection_reuse() {
    let (script, gateway) = Script::behind("", echo).await;
    let first = "POST /up/a HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n3\r\none\r\n3;x=y\r\ntwo\r\n0\r\n\r\n";
    let second = "PUT /up/b HTTP/1.1\r\nHost: localhost\r\nContent-Length: 5\r\n\r\nthree";
    let replies = raw(
        &gateway.ports[0],
        format!("{first}{second}GET /up/c HTTP/1.0\r\n\r\n"),
    )
    .await;
    assert_eq!(replies.matches("200 OK").count(), 3, "{replies}");
    assert!(replies.contains("\r\n\r\nonetwo"), "{replies}");
    assert!(replies.contains("\r\n\r\nthree"), "{replies}");
    for _ in 0..5 {
        gateway.up("/d").await.is(200);
    }
    assert!(
        script.connections() <= 2,
        "a write may want a connection of its own, but reads reuse one"
    );
}

#[tokio::test]
async fn expect_continue_is_answered_by_the_gateway() {
    let (script, gateway) = Script::behind("", echo).await;
    let mut stream = tokio::net::TcpStream::connect(&gateway.ports[0])
        .await
        .unwrap();
    let head = "POST /up/a HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nConnection: close\r\nContent-Length:";
    stream
        .write_all(format!("{head} 4\r\n\r\n").as_bytes())
        .await
        .unwrap();
    let mut interim = [0; 12];
    let mut rest = String::new();
    stream.read_exact(&mut interim).await.unwrap();
    assert_eq!(&interim, b"HTTP/1.1 100");
    stream.write_all(b"body").await.unwrap();
    stream.read_to_string(&mut rest).await.unwrap();
    assert!(rest.contains("200 OK"));
    assert!(rest.ends_with("body"));
    assert!(script.asked()[0].header("expect").is_empty());
    assert!(
        raw(&gateway.ports[0], format!("{head} 99999999\r\n\r\n"))
            .await
            .starts_with("HTTP/1.1 413")
    );
}

#[tokio::test]
async fn head_has_the_length_and_no_body() {
    let (_script, gateway) = Script::behind("", |_, _| {
        vec![Act::Write(
            b"HTTP/1.1 200 OK\r\nContent-Length: 77\r\n\r\n".into(),
        )]
    })
    .await;
    for (case, ask) in [
        gateway.ask("HEAD", "/up/a"),
        gateway.ask("HEAD", "/up/a").http2(),
    ]
    .into_iter()
    .enumerate()
    {
        let got = ask.await;
        assert_eq!(got.is(200).header("content-length"), "77", "case {case}");
        assert_eq!(got.body.len(), 0, "case {case}");
    }
    let (_vendor, gateway) = pair(Kind::Intra, "").await;
    let head = gateway.ask("HEAD", "/up/v2/users").await;
    let get = gateway.up(USERS).await;
    assert_eq!(head.header("content-length"), get.body.len().to_string());
    assert_eq!(head.body.len(), 0);
    assert_eq!(get.calls(), 0);
}

#[tokio::test]
async fn http2_carries_large_bodies_both_ways() {
    let (_script, gateway) = Script::behind("", echo).await;
    let body: Vec<u8> = (0..3_000_000_u32).map(|n| n as u8).collect();
    assert!(
        gateway
            .ask("PUT", "/up/a")
            .body("application/octet-stream", body.clone())
            .http2()
            .await
            .is(200)
            .body
            == body
    );
}

#[tokio::test]
async fn gzip_from_the_vendor_is_undone_and_a_cut_one_is_an_error() {
    let text = "some text ".repeat(300_000);
    let zipped = [gzip(text.as_bytes()), gzip(b"and a second member")].concat();
    let play = move |asked: &Asked, _| {
        reply(
            "200|Content-Encoding: gzip",
            &zipped[..zipped.len() - usize::from(asked.target == "/cut") * 5],
        )
    };
    let (script, gateway) = Script::behind("", play).await;
    let got = gateway.up("/whole").await;
    assert!(got.is(200).text() == text + "and a second member");
    assert!(got.header("content-encoding").is_empty());
    assert_eq!(script.asked()[0].header("accept-encoding"), "");
    assert!(gateway.up("/cut").await.aborted);
}

#[tokio::test]
async fn an_uncached_reply_streams_as_it_arrives() {
    for http2 in [false, true] {
        let (script, gateway) = Script::behind("", |_, _| {
            vec![
                Act::Write(CHUNKED.into()),
                Act::Hold,
                Act::Write(b"4\r\nlast\r\n0\r\n\r\n".into()),
            ]
        })
        .await;
        let ask = if http2 {
            gateway.up("/a").http2()
        } else {
            gateway.up("/a")
        };
        let mut body = ask.open().await.unwrap().into_body();
        assert_eq!(
            body.frame().await.unwrap().unwrap().into_data().unwrap(),
            "first",
            "HTTP/2: {http2}"
        );
        script.release();
        assert_eq!(
            body.collect().await.unwrap().to_bytes(),
            "last",
            "HTTP/2: {http2}"
        );
    }
}

#[tokio::test]
async fn a_stream_that_breaks_is_aborted_and_not_ended() {
    let (_script, gateway) =
        Script::behind("", |_, _| vec![Act::Write(CHUNKED.into()), Act::Close]).await;
    assert!(gateway.up("/a").await.aborted);
    assert!(
        gateway
            .up("/a")
            .http2()
            .try_send()
            .await
            .ok()
            .is_none_or(|got| got.aborted)
    );
}

#[tokio::test]
async fn interim_close_delimited_and_garbled_replies() {
    let play = |asked: &Asked, _| match asked.path() {
        "/hints" => [
            vec![Act::Write(b"HTTP/1.1 103 Early Hints\r\n\r\n".into())],
            reply("200", "after"),
        ]
        .concat(),
        "/old" => vec![
            Act::Write(b"HTTP/1.0 200 OK\r\n\r\nuntil the end".into()),
            Act::Close,
        ],
        _ => vec![Act::Write(b"\x00\x01 planted-by-vendor\r\n\r\n".into())],
    };
    let (_script, gateway) = Script::behind("", play).await;
    assert_eq!(gateway.up("/hints").await.is(200).text(), "after");
    assert_eq!(gateway.up("/old").await.is(200).text(), "until the end");
    assert!(
        !gateway
            .up("/garbage")
            .await
            .is_problem(502, "upstream_unreachable", "not HTTP")
            .text()
            .contains("planted")
    );
}

#[tokio::test]
async fn a_handshake_that_never_ends_times_out() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let table = format!(
        "[upstreams.up]\nurl = 'https://{}'\nconnect_timeout = '200ms'",
        silent.local_addr().unwrap()
    );
    Gateway::start(&table).await.up("/a").await.is_problem(
        502,
        "upstream_unreachable",
        "no answer within 200ms",
    );
}

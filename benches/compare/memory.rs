//! Resident memory, with the default number of threads.

use crate::support::script::reply;
use crate::support::*;
use crate::{megabytes, peers, table};
use futures_util::StreamExt;
use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// Reads a body without keeping it. Returns its bytes and lines.
async fn drain(ask: Ask) -> (usize, usize) {
    let (mut body, mut bytes, mut lines) = (ask.open().await.unwrap().into_body(), 0, 0);
    while let Some(frame) = body.frame().await {
        let chunk = frame.unwrap().into_data().unwrap();
        (bytes, lines) = (
            bytes + chunk.len(),
            lines + memchr::memchr_iter(b'\n', &chunk).count(),
        );
    }
    (bytes, lines)
}

fn peak(what: &str, gateway: &Gateway) {
    println!("| {what} | {:.0} |", megabytes(&gateway.child, "VmHWM"));
}

pub async fn run() {
    table("state | peak resident MB");
    let vendors = [Kind::Intra, Kind::Okta, Kind::Firewall].map(vendor);
    let tables: Vec<String> = (0..3)
        .map(|n| format!("[upstreams.v{n}]\n{}", vendors[n].upstream_table()))
        .collect();
    let gateway = Gateway::start(&tables.concat()).await;
    for (n, list) in [USERS, PROJECTS, OBJECTS].iter().enumerate() {
        gateway.get(&format!("/v{n}{list}")).await.is(200);
    }
    peak("idle, after one list from each vendor", &gateway);

    let origin = peers::origin("0,1").await;
    let config = format!(
        "access_log = false\ncache_size = '64MiB'\n[upstreams.up]\nurl = 'http://{}/up'",
        origin.address
    );
    let (gateway, mut open) = (Gateway::start(&config).await, Vec::new());
    for _ in 0..10_000 {
        let mut stream = tokio::net::TcpStream::connect(&gateway.ports[0])
            .await
            .unwrap();
        stream
            .write_all(b"GET /up/1k HTTP/1.1\r\nHost: localhost\r\n\r\n")
            .await
            .unwrap();
        assert!(stream.read(&mut [0; 2048]).await.unwrap() > 0);
        open.push(stream);
    }
    assert_eq!(
        gateway.metric("sluicegate_connections", &[]).await,
        10_000.0
    );
    peak("10,000 open connections, each after a request", &gateway);
    drop(open);

    for (size, count) in [("16k", 40_960), ("1k", 300_000)] {
        let gateway = Gateway::start(&config).await;
        let batch = |batch| {
            let requests = (0..20)
                .map(|n| format!("GET /up/{size}?{batch}-{n} HTTP/1.1\r\nHost: localhost\r\n\r\n"));
            client::raw(
                &gateway.ports[0],
                requests.collect::<String>() + "GET /up/1k HTTP/1.0\r\n\r\n",
            )
        };
        let batches = futures_util::stream::iter(0..count / 20)
            .map(batch)
            .buffer_unordered(8);
        batches
            .for_each(async |replies| assert_eq!(replies.matches("200 OK").count(), 21))
            .await;
        let counted = gateway.metric("sluicegate_cache_bytes", &[]).await / 1e6;
        peak(
            &format!(
                "{count} distinct replies of {size} through a 67 MB cache, which counts {counted:.0} MB"
            ),
            &gateway,
        );
    }

    let gateway = Gateway::start(&config).await;
    assert_eq!(drain(gateway.up("/huge")).await.0, 1 << 30);
    peak("a reply of 1 GiB streaming through", &gateway);

    let (vendor, gateway) = pair(Kind::Intra, "").await;
    hook(&vendor, |_, asked| {
        let first = (asked
            .param("page")
            .map_or(1, |page| page.parse::<u64>().unwrap())
            - 1)
            * 100;
        let items: Vec<String> = (first..(first + 100).min(1_000_000))
            .map(|id| format!(r#"{{"id":{id},"padding":"{:0250}"}}"#, 0))
            .collect();
        if asked.path() != USERS {
            return None;
        }
        let mut page = answer(200, &format!("[{}]", items.join(",")))?;
        page.headers_mut().insert("x-total", 1_000_000.into());
        Some(page)
    });
    let (bytes, lines) = drain(gateway.up(USERS).header("accept", "application/x-ndjson")).await;
    assert_eq!(lines, 1_000_000);
    peak(
        &format!("a million items ({} MB) as NDJSON", bytes / 1_000_000),
        &gateway,
    );

    table("pages | max_buffered MiB | the process grows by MiB | statuses");
    small_items("Four lists of 100 pages of 5,000 numbers", 32, 4, 100, 5000).await;
    small_items("The same, with room for them", 512, 4, 100, 5000).await;
    small_items("One page of 500,000 numbers", 16, 1, 1, 500_000).await;
    small_items("One page of two million numbers", 512, 1, 1, 2_000_000).await;
}

/// Reads `lists` lists at once, whose items are far smaller than what is held for each.
async fn small_items(what: &str, limit: usize, lists: usize, pages: usize, items: usize) {
    let script = Script::start(move |asked, _| {
        let page = asked.number("after").unwrap_or(0);
        let numbers: Vec<usize> = (0..items)
            .map(|item| 1_000_000 + page * items + item)
            .collect();
        let link = format!("|Link: <{}?after={}>; rel=\"next\"", asked.path(), page + 1);
        let link = if page + 1 < pages { &link } else { "" };
        reply(
            &format!("200|Content-Type: application/json{link}"),
            json!(numbers).to_string(),
        )
    })
    .await;
    let upstream = script.table("lists.paging = 'link'");
    let gateway = Gateway::start(&format!("max_buffered = '{limit}MiB'\n{upstream}")).await;
    let before = megabytes(&gateway.child, "VmHWM");
    let answers = together((0..lists).map(|list| gateway.up(&format!("/{list}")))).await;
    let growth = (megabytes(&gateway.child, "VmHWM") - before) / 1.048_576;
    let statuses: Vec<u16> = answers.iter().map(|got| got.status).collect();
    println!("| {what} | {limit} | {growth:.0} | {statuses:?} |");
}

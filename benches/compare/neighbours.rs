//! Whether heavy work holds up other requests. The gateway has one thread, so all of them share it.

use crate::large::{ITEMS, item};
use crate::support::script::{held, reply};
use crate::support::*;
use crate::{median, table};
use std::io::Write;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

const ROUNDS: usize = 5;
const JSON: &str = "200|Content-Type: application/json|Cache-Control: max-age=3600";

/// The slowest hit on `target`, in milliseconds, while `work` runs. Another thread times the hits,
/// since the stand-ins work on this one.
pub async fn slowest_hit(gateway: &Gateway, target: &str, work: impl Future<Output = ()>) -> f64 {
    let hit = gateway.up(target);
    hit.clone().await.is(200);
    let (stop, stopped) = channel::<()>();
    let hitting = tokio::task::spawn_blocking(move || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        let mut slowest = Duration::ZERO;
        while stopped.recv_timeout(Duration::from_millis(1)) == Err(RecvTimeoutError::Timeout) {
            let asked = Instant::now();
            let got = runtime.block_on(hit.clone().into_future());
            slowest = slowest.max(asked.elapsed());
            assert_eq!(got.cache(), "hit");
        }
        slowest
    });
    work.await;
    drop(stop);
    hitting.await.unwrap().as_secs_f64() * 1e3
}

/// The vendor's replies for the list of 25 MB, in pages of `size` items.
fn pages(size: usize, gzip: bool) -> Vec<Vec<Act>> {
    let items: Vec<Value> = (1..=ITEMS).map(item).collect();
    let page = |(at, items): (usize, &[Value])| {
        let next = Some(at + 1).filter(|next| next * size < ITEMS as usize);
        let body =
            json!({ "items": items, "next": next.map(|next| format!("page-{next}")) }).to_string();
        if !gzip {
            return reply(JSON, body);
        }
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(body.as_bytes()).unwrap();
        reply(
            &format!("{JSON}|Content-Encoding: gzip"),
            encoder.finish().unwrap(),
        )
    };
    items.chunks(size).enumerate().map(page).collect()
}

async fn start() -> (Script, Gateway) {
    let [small, large, zipped] = [pages(100, false), pages(4500, false), pages(4500, true)];
    let script = Script::start(move |asked, _| {
        let page = asked
            .param("cursor")
            .map_or(0, |cursor| cursor["page-".len()..].parse().unwrap());
        match asked.path() {
            "/small" => small[page].clone(),
            "/large" => large[page].clone(),
            "/zipped" => zipped[page].clone(),
            "/slow" => held(reply("200", "late")),
            _ => reply(JSON, "{}"),
        }
    })
    .await;
    let lists = "lists = { paging = 'cursor', items = 'items', id_field = 'id', cursor_field = 'next', position_param = 'cursor' }";
    let config = format!(
        "threads = 1\naccess_log = false\ncache_size = '2GiB'\n{}",
        script.table(lists)
    );
    (script, Gateway::start(&config).await)
}

async fn row(gateway: &Gateway, what: &str, work: impl AsyncFn(usize)) {
    let mut slowest = Vec::new();
    for round in 0..ROUNDS {
        slowest.push(slowest_hit(gateway, "/record", work(round)).await);
    }
    println!("| {what} | {:.1} |", median(slowest));
}

pub async fn run() {
    let (script, gateway) = start().await;
    let rest = || tokio::time::sleep(Duration::from_millis(200));
    let list = |path: &str, round: usize| gateway.up(&format!("{path}?round={round}"));
    let read = async |ask: Ask| assert!(ask.await.is(200).body.len() > 3_000_000);
    table("meanwhile | slowest hit, ms");
    row(&gateway, "nothing", async |_| rest().await).await;
    for (what, path) in [
        ("a list of 25 MB is read from 90 pages", "/small"),
        ("the same from 2 pages", "/large"),
        ("the same from 2 gzipped pages", "/zipped"),
    ] {
        row(&gateway, what, async |round| read(list(path, round)).await).await;
    }
    for (what, header, value) in [
        ("it is gzipped for a caller", "accept-encoding", "gzip"),
        ("it is sent as NDJSON", "accept", "application/x-ndjson"),
    ] {
        row(&gateway, what, async |round| {
            read(list("/small", round).header(header, value)).await
        })
        .await;
    }
    let before = script.count();
    let slow: Vec<_> = (0..500).map(|n| list("/slow", n).spawn()).collect();
    script.until_asked(before + slow.len()).await;
    row(&gateway, "500 requests wait for the vendor", async |_| {
        rest().await
    })
    .await;
    script.release();
    for request in slow {
        request.await.unwrap().is(200);
    }
}

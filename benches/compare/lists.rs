//! A cold list of 3,000 items, login included, beside a client that reads it page by page.

use crate::support::*;
use crate::{median, table};
use std::time::{Duration, Instant};

const ITEMS: usize = 3000;
const LATENCY: f64 = 0.2;

/// Without TLS, so that the plain client needs no way to trust it.
pub fn stocked(kind: Kind, items: usize) -> Vendor {
    let vendor = Vendor::start_as(kind, None).unwrap();
    let item = |n| json!({ "id": format!("{n:012}"), "objectId": n, "padding": "x".repeat(250) });
    vendor
        .world()
        .lists
        .insert(list_of(kind).into(), (1..=items).map(item).collect());
    vendor.world().max_page = if kind == Kind::Okta { 1000 } else { 100 };
    vendor
}

fn slow(kind: Kind) -> Vendor {
    let vendor = stocked(kind, ITEMS);
    vendor.world().latency = Duration::from_secs_f64(LATENCY);
    vendor
}

async fn through_gateway(kind: Kind) -> f64 {
    let vendor = slow(kind);
    let gateway = Gateway::start(&format!("[upstreams.up]\n{}", vendor.upstream_table())).await;
    let began = Instant::now();
    let got = gateway.up(list_of(kind)).await;
    let took = began.elapsed().as_secs_f64();
    assert_eq!((got.items().len(), seen(&vendor).throttled), (ITEMS, 0));
    took
}

/// Asks for the largest pages. At 42 it keeps 550 ms between calls, to draw no 429.
async fn page_by_page(kind: Kind) -> f64 {
    let vendor = slow(kind);
    vendor.world().tokens.insert("t".into(), u64::MAX);
    let (began, mut count) = (Instant::now(), 0);
    // The first call stands for the login.
    for call in 0.. {
        let query = match kind {
            Kind::Intra => format!("per_page=100&page={}", count / 100 + 1),
            Kind::Okta => format!("count=1000&offset={count:012}"),
            Kind::Firewall => format!("offset={count}"),
        };
        if kind == Kind::Intra {
            tokio::time::sleep_until((began + Duration::from_millis(550) * call).into()).await;
        }
        let ask = Ask::new(
            "GET",
            &vendor.url[7..],
            &format!("{}?{query}", list_of(kind)),
        )
        .key("t")
        .header("x-auth-token", "t");
        let items = ask
            .header("user-agent", "REST API Agent")
            .header("accept", "application/json")
            .await
            .items();
        count += if call == 0 { 0 } else { items.len() };
        if count == ITEMS {
            break;
        }
    }
    began.elapsed().as_secs_f64()
}

pub async fn run() {
    table("vendor | floor s | Sluicegate s | of the floor | page by page s");
    // 31 calls at 2 a second; a login and 3 pages in turn; a login, a first page, and 29 more two at a time.
    for (kind, floor) in [
        (Kind::Intra, 15.0 + LATENCY),
        (Kind::Okta, 4.0 * LATENCY),
        (Kind::Firewall, 17.0 * LATENCY),
    ] {
        let mut times = Vec::new();
        for _ in 0..5 {
            times.push(through_gateway(kind).await);
        }
        let (ours, plain) = (median(times), page_by_page(kind).await);
        println!(
            "| {kind:?} | {floor:.2} | {ours:.2} | {:.3}x | {plain:.2} |",
            ours / floor
        );
    }
}

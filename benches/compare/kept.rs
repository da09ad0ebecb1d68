//! A kept list beside nginx's cache and a plain polling client, and what a large one costs in memory.

use crate::neighbours::slowest_hit;
use crate::support::campus::MEMBERS;
use crate::support::sandbox::{member, timestamp};
use crate::support::*;
use crate::{cpu_seconds, median, megabytes, peers, table};
use std::cell::RefCell;
use std::time::{Duration, Instant};
use tokio::time::sleep;

const ITEMS: u64 = 9000;
const WARM_UP: Duration = Duration::from_secs(60);
const MEASURED: Duration = Duration::from_secs(180);
/// Every client rests this long between two reads of the list.
const REST: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Sluicegate,
    Nginx,
    Direct,
}

fn stamp(vendor: &Vendor, at: usize, wallet: usize) {
    let mut world = vendor.world();
    let now = timestamp(world.now());
    let user = &mut world.lists.get_mut(MEMBERS).unwrap()[at];
    user["wallet"] = wallet.into();
    user["updated_at"] = now.into();
}

/// Keeps 550 ms after each page that reached the vendor, to draw no 429.
async fn page_by_page(address: &str) -> Vec<Value> {
    let mut items = Vec::new();
    for page in 1..=ITEMS / 100 {
        let next = Instant::now() + Duration::from_millis(550);
        let got = Ask::new(
            "GET",
            address,
            &format!("{MEMBERS}?per_page=100&page={page}"),
        )
        .key("t")
        .header("user-agent", "client")
        .await;
        items.extend(got.items());
        if got.header("x-cache") != "HIT" {
            tokio::time::sleep_until(next.into()).await;
        }
    }
    items
}

/// Calls an hour, the median wait, and the median and longest time until the client has a change.
async fn poll(way: Way) -> String {
    let vendor = vendor(Kind::Intra);
    vendor.world().latency = Duration::from_millis(200);
    vendor
        .world()
        .lists
        .insert(MEMBERS.into(), (1..=ITEMS).rev().map(member).collect());
    vendor.world().tokens.insert("t".into(), u64::MAX);
    let keep = if way == Way::Sluicegate {
        format!("keep = [{{ path = '{MEMBERS}', every = '1m', full_every = '6h' }}]")
    } else {
        String::new()
    };
    let gateway = Gateway::start(&format!(
        "[upstreams.up]\n{}{keep}",
        vendor.upstream_table()
    ))
    .await;
    let caching = format!(
        "proxy_cache_path FOLDER/cache keys_zone=pages:1m; server {{ listen ADDRESS; location / {{ proxy_pass {}; proxy_cache pages; proxy_cache_valid 60s;
         proxy_ignore_headers Cache-Control Set-Cookie; add_header X-Cache $upstream_cache_status; }} }}",
        vendor.url
    );
    let nginx = peers::nginx("nginx", "0", &caching).await;
    let began = Instant::now();
    let changed_at = RefCell::new(Vec::new());
    let changing = async {
        sleep(WARM_UP).await;
        let before = seen(&vendor).calls;
        let mut random = fastrand::Rng::with_seed(1);
        let ticks = 20;
        for tick in 1..=ticks {
            stamp(&vendor, random.usize(..ITEMS as usize), tick as usize);
            changed_at.borrow_mut().push(Instant::now());
            sleep(MEASURED / ticks).await;
        }
        (seen(&vendor).calls - before) as f64 * 3600.0 / MEASURED.as_secs_f64()
    };
    let polling = async {
        let mut waits = Vec::new();
        let mut delays = std::collections::BTreeMap::new();
        while began.elapsed() < WARM_UP + MEASURED {
            let asked = Instant::now();
            let items = match way {
                Way::Sluicegate => gateway.up(MEMBERS).await.items(),
                Way::Nginx => page_by_page(&nginx.address).await,
                Way::Direct => page_by_page(&vendor.url[7..]).await,
            };
            waits.extend((began.elapsed() > WARM_UP).then(|| asked.elapsed().as_secs_f64()));
            for tick in items
                .iter()
                .filter_map(|item| item["wallet"].as_u64())
                .filter(|tick| *tick > 0)
            {
                delays.entry(tick).or_insert_with(|| {
                    changed_at.borrow()[tick as usize - 1]
                        .elapsed()
                        .as_secs_f64()
                });
            }
            sleep(REST).await;
        }
        (waits, delays)
    };
    let (calls, (waits, delays)) = tokio::join!(changing, polling);
    let longest = delays.values().copied().fold(0.0, f64::max);
    format!(
        "| {way:?} | {calls:.0} | {:.2} | {:.0} | {longest:.0} |",
        median(waits),
        median(delays.into_values())
    )
}

async fn large(items: u64) {
    let (vendor, upstream) = roomy(Kind::Intra);
    let user = |id| {
        let mut user = member(id);
        user["notes"] = "x".repeat(1024 - user.to_string().len() - 12).into();
        user
    };
    vendor
        .world()
        .lists
        .insert(MEMBERS.into(), (1..=items).rev().map(user).collect());
    let keep = format!("keep = [{{ path = '{MEMBERS}', every = '1h', full_every = '600h' }}]");
    let config = format!(
        "max_buffered = '2GiB'\naccess_log = false\n{upstream}headers.Accept-Encoding = 'identity'\ncache.ttl = '1h'\nlists.max_bytes = '512MiB'\n{keep}"
    );
    let gateway = Gateway::start(&config).await;
    let head = || gateway.ask("HEAD", &format!("/up{MEMBERS}"));
    for _ in 0..6000 {
        if gateway.status().await["kept"][0]["state"] == "fresh" {
            break;
        }
        sleep(Duration::from_millis(100)).await;
    }
    let first_read = cpu_seconds(gateway.child.id());
    let list = head()
        .await
        .is(200)
        .header("content-length")
        .parse::<f64>()
        .unwrap()
        / 1e6;
    let mut refreshes = Vec::new();
    let refreshing = async {
        for change in 1..=5 {
            stamp(&vendor, change * 1000, change);
            let asked = Instant::now();
            head().header("cache-control", "no-cache").await.is(200);
            refreshes.push(asked.elapsed().as_secs_f64());
        }
    };
    let slowest = slowest_hit(&gateway, "/v2/users/1", refreshing).await;
    sleep(Duration::from_secs(3)).await;
    head().await.is(200);
    let [held, peak] = ["VmRSS", "VmHWM"].map(|field| megabytes(&gateway.child, field));
    println!(
        "| {items} | {list:.0} | {held:.0} ({:.1}x) | {peak:.0} ({:.1}x) | {first_read:.2} | {:.2} | {slowest:.0} |",
        held / list,
        peak / list,
        median(refreshes)
    );
}

pub async fn polling() {
    table("way | vendor calls an hour | wait s | a change shows after s | at worst s");
    for row in
        futures_util::future::join_all([Way::Sluicegate, Way::Nginx, Way::Direct].map(poll)).await
    {
        println!("{row}");
    }
}

pub async fn sizes() {
    table(
        "items of 1 KiB | list MB | process MB | peak MB | first read CPU s | refresh with a change s | slowest other hit ms",
    );
    for items in [25_000, 250_000] {
        large(items).await;
    }
}

//! How much of 2 calls a second is used under saturation, and how many 429s it draws.

use crate::peers::{self, Peer};
use crate::support::redis::{RedisServer, free_port};
use crate::support::*;
use crate::{median, table};
use futures_util::future::join_all;
use std::time::{Duration, Instant};

const RUNS: usize = 5;
const WARM_UP: u64 = 10;
const MEASURED: u64 = 120;
const CALLERS: &str = "[callers.low]\nkey = 'low'\nallow = ['GET **']\npriority = 'low'\n[callers.high]\nkey = 'high'\nallow = ['GET **']\npriority = 'high'\n";

#[derive(Clone, Copy)]
enum Through {
    Gateway,
    Fleet,
    Nginx(&'static str),
}

fn intra(windows: Windows, jitter: u64, latency: u64) -> Vendor {
    let vendor = vendor(Kind::Intra);
    let mut world = vendor.world();
    world.limits[0].windows = windows;
    (world.jitter, world.latency) = (
        Duration::from_millis(jitter),
        Duration::from_millis(latency),
    );
    world.skew = fastrand::i64(..).rem_euclid(1_000_000);
    drop(world);
    vendor
}

fn config(vendor: &Vendor) -> String {
    format!(
        "access_log = false\n[upstreams.up]\n{}cache.enabled = false\n{CALLERS}",
        vendor.upstream_table()
    )
}

/// A stand-in, and the proxies in front of it.
struct Trial {
    /// The first cells of its row.
    label: String,
    vendor: Vendor,
    peers: Vec<Peer>,
    _redis: Option<RedisServer>,
}

async fn start((through, windows, jitter, latency): (Through, Windows, u64, u64)) -> Trial {
    let vendor = intra(windows, jitter, latency);
    let (mut peers, mut _redis) = (Vec::new(), None);
    let name = match through {
        Through::Gateway => {
            peers.push(peers::sluicegate("", "0,1", &config(&vendor)).await);
            "Sluicegate".to_owned()
        }
        Through::Fleet => {
            let redis = _redis.insert(RedisServer::start(free_port(), "").await);
            let config = format!(
                "{}[store]\nredis_url = '{}'\nsecret = 'sixteen characters'",
                config(&vendor),
                redis.url()
            );
            peers = join_all((0..3).map(|_| peers::sluicegate("", "0,1", &config))).await;
            "3 replicas".to_owned()
        }
        Through::Nginx(rate) => {
            vendor.world().tokens.insert("low".into(), u64::MAX);
            let location = format!("limit_req zone=all burst=100; proxy_pass {}/;", vendor.url);
            let http = format!(
                "limit_req_zone $server_port zone=all:1m rate={rate}; server {{ listen ADDRESS; location /up/ {{ {location} }} }}"
            );
            peers.push(peers::nginx("", "0,1", &http).await);
            format!("nginx at {rate}")
        }
    };
    Trial {
        label: format!("{name} | {windows:?} | {jitter} | {latency}"),
        vendor,
        peers,
        _redis,
    }
}

/// The percentage of the budget that was used, and the 429s, those of the warm-up included.
async fn saturate(Trial { vendor, peers, .. }: &Trial) -> (f64, usize) {
    let from = vendor.world().now() + WARM_UP * 1_000_000;
    let callers = (0..12).map(|n| {
        let ask = Ask::new("GET", &peers[n % peers.len()].address, "/up/v2/users/1")
            .key("low")
            .header("user-agent", "bench");
        async move {
            for _ in 0..1000 {
                ask.clone().await;
            }
        }
    });
    let mut throttled_before = 0;
    let timing = async {
        tokio::time::sleep(Duration::from_secs(WARM_UP)).await;
        throttled_before = seen(vendor).throttled;
        tokio::time::sleep(Duration::from_secs(MEASURED)).await;
    };
    tokio::select! {
        _ = join_all(callers) => {}
        () = timing => {}
    }
    let arrived = vendor
        .world()
        .log
        .iter()
        .filter(|asked| (from..from + MEASURED * 1_000_000).contains(&asked.at))
        .count();
    let throttled = seen(vendor).throttled;
    let used = (arrived + throttled_before - throttled) as f64 * 50.0 / MEASURED as f64;
    (used, throttled)
}

/// Much depends on where the vendor's second happens to turn, so each setting runs several times.
async fn row(trials: &[Trial]) -> String {
    let runs = join_all(trials.iter().map(saturate)).await;
    let least = runs.iter().map(|run| run.0).fold(f64::MAX, f64::min);
    let throttled: Vec<String> = runs.iter().map(|run| run.1.to_string()).collect();
    format!(
        "| {} | {:.1}% | {least:.1}% | {} |",
        trials[0].label,
        median(runs.iter().map(|run| run.0)),
        throttled.join(", ")
    )
}

/// The longest that a high-priority call queues behind thirty low ones.
async fn overtake(gateway: &Gateway) -> f64 {
    let mut longest = 0.0_f64;
    for _ in 0..20 {
        let queued = gateway.status().await["budget"]["queued"].as_u64().unwrap();
        (queued..33).for_each(|_| {
            drop(tokio::spawn(
                gateway.up("/v2/users/1").key("low").try_send(),
            ))
        });
        tokio::time::sleep(Duration::from_millis(fastrand::u64(100..1100))).await;
        let began = Instant::now();
        gateway.up("/v2/users/2").key("high").await.is(200);
        longest = longest.max(began.elapsed().as_secs_f64());
    }
    longest
}

/// The longest that this thread, on which all stand-ins run, was held up. Calls were delayed by that, on top of their jitter.
async fn longest_stall() -> Duration {
    const TICK: Duration = Duration::from_millis(5);
    let (began, mut longest) = (Instant::now(), Duration::ZERO);
    while began.elapsed().as_secs() < WARM_UP + MEASURED {
        let slept = Instant::now();
        tokio::time::sleep(TICK).await;
        longest = longest.max(slept.elapsed().saturating_sub(TICK));
    }
    longest
}

pub async fn run() {
    let mut runs = Vec::new();
    for windows in [Windows::Calendar, Windows::Rolling] {
        runs.extend(
            [(10, 0), (10, 600), (80, 0), (80, 600)]
                .map(|(jitter, latency)| (Through::Gateway, windows, jitter, latency)),
        );
    }
    runs.push((Through::Gateway, Windows::Anchored, 80, 600));
    runs.extend(
        [
            Through::Fleet,
            Through::Nginx("2r/s"),
            Through::Nginx("110r/m"),
        ]
        .map(|through| (through, Windows::Calendar, 80, 600)),
    );
    runs.push((Through::Nginx("2r/s"), Windows::Rolling, 80, 600));
    // Starting and killing programs stalls the stand-ins for longer than the guard, so no call is made meanwhile.
    let trials = join_all(runs.into_iter().flat_map(|run| [run; RUNS]).map(start)).await;
    let vendor = intra(Windows::Calendar, 10, 0);
    let gateway = Gateway::start(&config(&vendor)).await;
    let rows = join_all(trials.chunks(RUNS).map(row));
    let (rows, longest, stall) = tokio::join!(rows, overtake(&gateway), longest_stall());
    table(
        "through | vendor's windows | jitter ms | reply ms | budget used, median | least | 429s in each run",
    );
    println!(
        "{}\n\nA high-priority call behind 30 low ones took at most {longest:.2} s in 20 tries.",
        rows.join("\n")
    );
    println!(
        "The stand-ins stalled for at most {} ms.",
        stall.as_millis()
    );
}

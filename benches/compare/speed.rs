//! Requests a second. The proxy has core 0; wrk and the origin share core 1. Runs are interleaved,
//! and each ratio is the median of the ratios within a round.

use crate::peers::{self, Peer};
use crate::support::gateway::output;
use crate::support::redis::{RedisServer, free_port};
use crate::support::{Ask, json, until};
use crate::{cpu_seconds, median, table};
use std::process::Command;

const ROUNDS: usize = 21;

/// What wrk is told to do.
#[derive(Clone, Copy)]
pub struct Load<'a> {
    pub path: &'a str,
    pub connections: u32,
    pub seconds: u32,
}

impl Load<'_> {
    fn of(path: &str) -> Load<'_> {
        Load {
            path,
            connections: 64,
            seconds: 1,
        }
    }
}

#[derive(Clone, Copy)]
struct Run {
    rate: f64,
    p99_ms: f64,
    cpu_micros: f64,
}

async fn measure(peer: &Peer, load: Load<'_>) -> Run {
    let Load {
        path,
        connections,
        seconds,
    } = load;
    let mut wrk = Command::new("taskset");
    wrk.args([
        "-c",
        "1",
        "wrk",
        "-t1",
        &format!("-c{connections}"),
        "--latency",
        &format!("-d{seconds}s"),
        &format!("http://{}{path}", peer.address),
    ]);
    wrk.args(peer.header.iter().flat_map(|header| ["-H", header]));
    let before = cpu_seconds(peer.process.0.id());
    let (worked, printed) = output(wrk).await;
    assert!(
        worked && !printed.contains("Non-2xx") && !printed.contains("Socket errors"),
        "{}: {printed}",
        peer.name
    );
    let word = |marker, at| {
        printed
            .lines()
            .find(|line| line.contains(marker))
            .unwrap()
            .split_whitespace()
            .nth(at)
            .unwrap()
    };
    let p99 = word(" 99%", 1);
    let (number, unit) = p99.split_at(p99.find(char::is_alphabetic).unwrap());
    let scale = [("us", 0.001), ("ms", 1.0), ("s", 1000.0)]
        .iter()
        .find(|(name, _)| *name == unit)
        .unwrap()
        .1;
    std::fs::write(peer.site.path("log"), "").unwrap();
    let cpu_micros = (cpu_seconds(peer.process.0.id()) - before) * 1e6
        / word("requests in", 0).parse::<f64>().unwrap();
    Run {
        rate: word("Requests/sec", 1).parse().unwrap(),
        p99_ms: number.parse::<f64>().unwrap() * scale,
        cpu_micros,
    }
}

/// The other proxies come first, then the gateway at `gateway`, and any more are variants of it.
pub async fn compare(peers: &[Peer], gateway: usize, load: Load<'_>) {
    let path = load.path;
    let mut rounds = Vec::new();
    for round in 0..=ROUNDS {
        let mut runs = Vec::new();
        for turn in 0..peers.len() {
            runs.push(measure(&peers[(turn + round) % peers.len()], load).await);
        }
        runs.rotate_right(round % peers.len());
        // The first round only warms up.
        rounds.extend((round > 0).then_some(runs));
    }
    let of = |figure: &dyn Fn(&[Run]) -> f64| median(rounds.iter().map(|runs| figure(runs)));
    let fastest = (0..gateway)
        .min_by(|a, b| of(&|runs| runs[*a].cpu_micros).total_cmp(&of(&|runs| runs[*b].cpu_micros)))
        .unwrap();
    table(&format!(
        "{path} | requests/s | ratio | p99 ms | CPU µs a request | ratio by CPU"
    ));
    for (at, peer) in peers.iter().enumerate() {
        let base = if at > gateway { gateway } else { fastest };
        let [rate, p99, cpu] = [
            of(&|runs| runs[at].rate),
            of(&|runs| runs[at].p99_ms),
            of(&|runs| runs[at].cpu_micros),
        ];
        let ratio = of(&|runs| runs[at].rate / runs[base].rate);
        let by_cpu = of(&|runs| runs[base].cpu_micros / runs[at].cpu_micros);
        println!(
            "| {} | {rate:.0} | {ratio:.2}x {} | {p99:.2} | {cpu:.1} | {by_cpu:.2}x |",
            peer.name, peers[base].name
        );
    }
}

fn upstream(origin: &Peer) -> String {
    format!("[upstreams.up]\nurl = 'http://{}/up'\n", origin.address)
}

/// On one core the gateway has one thread by default, and on both it has two.
async fn gateways(config: &str) -> [Peer; 3] {
    [
        peers::sluicegate("Sluicegate", "0", config).await,
        peers::sluicegate(
            "with two threads on that core",
            "0",
            &format!("threads = 2\n{config}"),
        )
        .await,
        peers::sluicegate("with two threads on both cores", "0,1", config).await,
    ]
}

pub async fn hits() {
    let origin = peers::origin("1").await;
    let (mut all, upstream) = (
        peers::proxies(&origin.address, true).await,
        upstream(&origin),
    );
    all.extend(gateways(&format!("access_log = false\n{upstream}")).await);
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    origin.site.write("issuer.pem", pair.public_key_pem());
    let claims = json!({ "iss": "i", "aud": "a", "sub": "s", "exp": jsonwebtoken::get_current_timestamp() + 3600 });
    let key = jsonwebtoken::EncodingKey::from_ec_pem(pair.serialize_pem().as_bytes()).unwrap();
    let jwt = jsonwebtoken::encode(
        &jsonwebtoken::Header::new(jsonwebtoken::Algorithm::ES256),
        &claims,
        &key,
    )
    .unwrap();
    let (secret, file) = ("k".repeat(32), origin.site.path("issuer.pem"));
    let callers = format!(
        "{upstream}[callers.a]\nkey = '{secret}'\njwt_subject = 's'\nallow = ['GET up/**']\n\
         [jwt]\nissuer = 'i'\naudience = 'a'\npublic_key_file = {file:?}"
    );
    for (name, credential) in [
        ("with a key and the access log", &secret),
        ("with a JWT and the access log", &jwt),
    ] {
        let mut peer = peers::sluicegate(name, "0", &callers).await;
        peer.header = Some(format!("Authorization: Bearer {credential}"));
        all.push(peer);
    }
    let before = cpu_seconds(origin.process.0.id());
    compare(&all, 3, Load::of("/up/1k")).await;
    compare(&all, 3, Load::of("/up/64k")).await;
    assert!(
        cpu_seconds(origin.process.0.id()) - before < 0.5,
        "the origin was busy, so some proxy was not serving hits"
    );
}

pub async fn pass_through() {
    let origin = peers::origin("1").await;
    let mut all = peers::proxies(&origin.address, false).await;
    let config = format!(
        "access_log = false\n{}cache.enabled = false",
        upstream(&origin)
    );
    all.extend(gateways(&config).await);
    compare(&all, 3, Load::of("/up/pass")).await;
}

/// Three replicas, Redis, the origin and wrk all share the two cores.
pub async fn permits() {
    let (origin, redis) = (
        peers::origin("0,1").await,
        RedisServer::start(free_port(), "").await,
    );
    let config = format!(
        "threads = 1\naccess_log = false\n{}cache.enabled = false\nbudget.limits = ['1000000/s', '1000000000/h']\n\
         [store]\nredis_url = '{}'\nsecret = 'sixteen characters'",
        upstream(&origin),
        redis.url()
    );
    let mut replicas = Vec::new();
    for _ in 0..3 {
        replicas.push(peers::sluicegate("replica", "0,1", &config).await);
    }
    until("the fleet serves", async || {
        Ask::new("GET", &replicas[2].address, "/up/pass")
            .await
            .status
            == 200
    })
    .await;
    table("replicas under load | permits/s | p99 ms | Redis's share of a core");
    for count in [1, 3] {
        let before = cpu_seconds(redis.child.id());
        let runs = futures_util::future::join_all(replicas[..count].iter().map(|replica| {
            measure(
                replica,
                Load {
                    seconds: 10,
                    ..Load::of("/up/pass")
                },
            )
        }))
        .await;
        let (rate, p99) = (
            runs.iter().map(|run| run.rate).sum::<f64>(),
            runs.iter().map(|run| run.p99_ms).fold(0.0, f64::max),
        );
        println!(
            "| {count} | {rate:.0} | {p99:.0} | {:.0}% |",
            (cpu_seconds(redis.child.id()) - before) * 10.0
        );
    }
}

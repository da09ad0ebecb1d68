//! A vendor that misbehaves in every way, callers that hang up, and a config that keeps reloading.
//! Any wrong answer, doubled write, curable 401 or hang is a panic.

use super::script::reply;
use super::{Act, Ask, Asked, Gateway, Script, Value, json, until};
use parking_lot::Mutex;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use tokio::time::Instant;

const ITEMS: u64 = 250;
const KEPT: &str =
    "keep = [{ path = '/list/0', every = '1s' }, { path = '/list/1', every = '1h' }]";
const JSON: &str = "200|Content-Type: application/json";

/// 40 MiB of zeros, which is more than any one reply may take in memory.
static BOMB: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    encoder.write_all(&[0; 1 << 20]).unwrap();
    encoder.finish().unwrap().repeat(40)
});

#[derive(Default)]
struct Truth {
    token: u64,
    /// How many writes have been carried out.
    version: u64,
    written: HashSet<u64>,
    doubled: u64,
    /// The tokens that were refused for each request that is still open, by its id.
    refused: HashMap<String, Vec<String>>,
    /// For each path: the last token that was refused for a read, unless one has succeeded since.
    last_refused: HashMap<String, String>,
    /// When a read of each path was last refused with a second token in a row.
    denied: HashMap<String, Instant>,
}

pub struct Chaos {
    pub gateway: Gateway,
    script: Script,
    threads: usize,
    truth: Arc<Mutex<Truth>>,
    /// The latest version that a write has returned.
    acknowledged: AtomicU64,
    serial: AtomicU64,
    pub outcomes: Mutex<BTreeMap<String, u64>>,
}

fn honest(truth: &mut Truth, asked: &Asked) -> Vec<Act> {
    if asked.path() == "/oauth/token" {
        return reply(
            JSON,
            json!({ "access_token": format!("token-{}", truth.token) }).to_string(),
        );
    }
    if asked.header("authorization") != format!("Bearer token-{}", truth.token) {
        if let Some(tokens) = truth.refused.get_mut(asked.header("x-request-id")) {
            tokens.push(asked.header("authorization").to_owned());
        }
        if asked.method == "GET" {
            let token = asked.header("authorization");
            let earlier = truth.last_refused.insert(asked.path().into(), token.into());
            if earlier.is_some_and(|earlier| earlier != token) {
                truth.denied.insert(asked.path().into(), Instant::now());
            }
        }
        return reply("401", "{}");
    }
    if asked.method == "GET" {
        truth.last_refused.remove(asked.path());
    }
    if asked.method == "POST" {
        truth.doubled += u64::from(
            !truth
                .written
                .insert(serde_json::from_slice(&asked.body).unwrap()),
        );
        truth.version += 1;
    }
    let item = |id| json!({ "id": id, "path": asked.path(), "version": truth.version });
    if !asked.path().starts_with("/list") {
        return reply(JSON, item(0).to_string());
    }
    let number = |name, default| {
        asked
            .param(name)
            .map_or(default, |text| text.parse::<u64>().unwrap())
    };
    let (page, size) = (number("page", 1), number("per_page", 30));
    let items: Value = ((page - 1) * size..ITEMS.min(page * size))
        .map(item)
        .collect();
    reply(
        &format!("{JSON}|X-Total: {ITEMS}|X-Per-Page: {size}"),
        items.to_string(),
    )
}

fn misbehave(truth: &mut Truth, asked: &Asked, n: usize) -> Vec<Act> {
    let fault = fastrand::Rng::with_seed(n as u64).u32(
        ..if asked.path() == "/oauth/token" {
            4000
        } else {
            400
        },
    );
    match fault {
        0..6 => return vec![Act::Reset],
        6..12 => return reply("503", ""),
        12 => return reply("429|Retry-After: 0", ""),
        13..17 => truth.token += 1,
        _ => {}
    }
    // The rest strike after the work is done, when sending a write again would double it.
    let acts = honest(truth, asked);
    let [Act::Write(bytes)] = &acts[..] else {
        return acts;
    };
    match fault {
        20..26 => vec![Act::Reset],
        26..32 => vec![Act::Write(bytes[..bytes.len() - 2].into()), Act::Close],
        32..34 => vec![Act::Write(bytes[..bytes.len() - 2].into()), Act::Stall],
        34..36 => vec![Act::Stall],
        36..42 => vec![
            Act::Write(bytes.iter().rev().copied().collect()),
            Act::Close,
        ],
        42..46 => vec![Act::Write(bytes.clone()), Act::Close],
        46 => reply(&format!("{JSON}|X-Bomb: 1|Content-Encoding: gzip"), &*BOMB),
        _ => acts,
    }
}

impl Chaos {
    pub async fn start(threads: usize) -> Chaos {
        let truth = Arc::new(Mutex::new(Truth::default()));
        let shared = truth.clone();
        let script = Script::start(move |asked, n| misbehave(&mut shared.lock(), asked, n)).await;
        let gateway = Gateway::start(&Chaos::config(&script, threads, 0)).await;
        Chaos {
            gateway,
            script,
            threads,
            truth,
            acknowledged: 0.into(),
            serial: 0.into(),
            outcomes: Mutex::default(),
        }
    }

    fn config(script: &Script, threads: usize, round: u64) -> String {
        let login =
            "preset = '42'\nauth = { client_id = 'a', client_secret = 'b' }\ntimeout = '500ms'";
        let varied = format!(
            "budget = {{ limits = ['{}/s', '10000000/h'], concurrency = {} }}",
            2000 + round % 7,
            8 + round % 5
        );
        format!(
            "threads = {threads}\naccess_log = false\ncache_size = '8MiB'\n{}",
            script.table(&format!(
                "{login}\n{varied}\ncache.stale_if_error = '1h'\n{KEPT}"
            ))
        )
    }

    /// Sixteen callers make this many requests each, while the config reloads.
    pub async fn run(&self, requests: u64) {
        let caller = async |_| {
            for _ in 0..requests {
                let outcome = self.request(self.serial.fetch_add(1, SeqCst)).await;
                *self.outcomes.lock().entry(outcome).or_default() += 1;
            }
        };
        let reloading = async {
            loop {
                tokio::time::sleep(Duration::from_millis(300)).await;
                self.gateway
                    .reconfigure(&Chaos::config(
                        &self.script,
                        self.threads,
                        self.serial.load(SeqCst),
                    ))
                    .await;
                *self.outcomes.lock().entry("reloads".into()).or_default() += 1;
            }
        };
        tokio::select! {
            _ = futures_util::future::join_all((0..16).map(caller)) => {}
            () = reloading => {}
        }
        assert_eq!(
            self.truth.lock().doubled,
            0,
            "a write was carried out twice"
        );
    }

    async fn request(&self, n: u64) -> String {
        let mut rng = fastrand::Rng::with_seed(n);
        let (kind, least) = (rng.u8(..20), self.acknowledged.load(SeqCst));
        let path = format!(
            "/{}/{}",
            if kind < 6 { "list" } else { "item" },
            rng.u8(..20)
        );
        let ask: Ask = match kind {
            0..2 => self
                .gateway
                .up(&path)
                .header("accept", "application/x-ndjson"),
            18.. => self.gateway.post(&path, json!(n)),
            _ => self.gateway.up(&path),
        };
        let http2 = rng.u8(..4) == 0;
        let patience = if rng.u8(..10) == 0 {
            Duration::from_micros(rng.u64(..5000))
        } else {
            Duration::MAX
        };
        let id = format!("request-{n}");
        let ask = if http2 { ask.http2() } else { ask }.header("x-request-id", &id);
        self.truth.lock().refused.insert(id.clone(), Vec::new());
        // The same read, refused with a new token within the last minute, is evidence too.
        let denied = self.truth.lock().denied.get(&path).copied();
        let was_denied = kind < 18 && denied.is_some_and(|at| at.elapsed().as_secs() < 60);
        let outcome = tokio::time::timeout(patience, ask.try_send()).await;
        let refused = self.truth.lock().refused.remove(&id).unwrap();
        let got = match outcome {
            Err(_) => return "hung up".into(),
            Ok(Err(_)) if http2 => return "aborted".into(),
            Ok(got) => got.unwrap(),
        };
        // A read that joined another's fetch made no call of its own, and the leader's is checked.
        let has_own_401 = got.status == 401 && !got.cache().contains("collapsed");
        if has_own_401 && was_denied && refused.first() == refused.last() {
            return "status 401, by an earlier denial".into();
        }
        assert!(
            !has_own_401 || refused.first() != refused.last(),
            "a 401 without a replay with a new token: {refused:?} {got:?}"
        );
        if got.aborted || got.headers.contains_key("x-bomb") {
            return if got.aborted {
                "aborted"
            } else {
                "bomb streamed through"
            }
            .into();
        }
        if got.status != 200 {
            // A failed login answers at once for a while, and nothing is learnt by asking all that time.
            tokio::time::sleep(Duration::from_millis(20)).await;
            return format!("status {}", got.status);
        }
        let items: Vec<Value> = match kind {
            0..2 => got
                .text()
                .lines()
                .map(|line| serde_json::from_str(line).unwrap())
                .collect(),
            2..6 => got.items(),
            _ => vec![got.json()],
        };
        assert!(
            items
                .iter()
                .map(|item| item["id"].as_u64().unwrap())
                .eq(0..if kind < 6 { ITEMS } else { 1 }),
            "not whole: {got:?}"
        );
        assert!(
            items
                .iter()
                .all(|item| item["path"] == *path && item["version"].as_u64().unwrap() >= least),
            "older than {least}: {got:?}"
        );
        if kind >= 18 {
            self.acknowledged
                .fetch_max(items[0]["version"].as_u64().unwrap(), SeqCst);
        }
        "right answer".into()
    }

    /// Waits until nothing is open or queued. Returns the descriptors in use once the pool is gone too.
    pub async fn settle(&self) -> u64 {
        let idle = [
            "sluicegate_connections",
            "sluicegate_open_calls",
            "sluicegate_queue_depth",
            "sluicegate_joined_requests",
        ];
        for name in idle {
            until(&format!("{name} is zero"), async || {
                self.gateway.metric(name, &[]).await == 0.0
            })
            .await;
        }
        self.gateway
            .reconfigure(&Chaos::config(&self.script, self.threads, 0))
            .await;
        self.gateway.metric("process_open_fds", &[]).await as u64
    }
}

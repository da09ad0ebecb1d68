//! A vendor that misbehaves in every way, callers that hang up, a config that keeps reloading, and restarts.
//! Any wrong answer, doubled write, curable 401 or hang is a panic.

mod callers;
mod vendor;

use super::gateway::signal;
use super::{Gateway, Script, until};
use callers::SignedIn;
use parking_lot::Mutex;
use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;
use tokio::sync::RwLock;
use vendor::{Truth, misbehave};

const CALLERS: u64 = 16;
/// The cache and the paused walks fill these bounds early, so memory that grows after that is a leak.
const SERVER: &str = "access_log = false
cache_size = '8MiB'
max_buffered = '64MiB'
lists_on_disk = '8MiB'";
const UPSTREAM: &str = "preset = '42'
auth = { client_id = 'a', client_secret = 'b', sign_in = true }
timeout = '500ms'
cache.stale_if_error = '1h'
keep = [{ path = '/list/0', every = '1s' }, { path = '/list/1', every = '1h' }]";

pub struct Chaos {
    /// Written only by a restart, which callers wait for.
    pub gateway: RwLock<Gateway>,
    script: Script,
    threads: usize,
    truth: Arc<Mutex<Truth>>,
    users: Mutex<HashMap<&'static str, SignedIn>>,
    /// The latest version that a write has returned.
    acknowledged: AtomicU64,
    serial: AtomicU64,
    restarts: AtomicU64,
    pub outcomes: Mutex<BTreeMap<String, u64>>,
}

fn config(script: &Script, threads: usize, round: u64) -> String {
    let budget = format!(
        "budget = {{ limits = ['{}/s', '10000000/h'], concurrency = {} }}",
        2000 + round % 7,
        8 + round % 5
    );
    format!(
        "threads = {threads}\n{SERVER}\n{}",
        script.table(&format!("{UPSTREAM}\n{budget}"))
    )
}

impl Chaos {
    pub async fn start(threads: usize) -> Chaos {
        let truth = Arc::new(Mutex::new(Truth::default()));
        let shared = truth.clone();
        let script = Script::start(move |asked, n| misbehave(&mut shared.lock(), asked, n)).await;
        let gateway = Gateway::start(&config(&script, threads, 0)).await;
        Chaos {
            gateway: gateway.into(),
            script,
            threads,
            truth,
            users: Mutex::default(),
            acknowledged: 0.into(),
            serial: 0.into(),
            restarts: 0.into(),
            outcomes: Mutex::default(),
        }
    }

    /// Sixteen callers make this many requests each, while the config reloads.
    pub async fn run(&self, requests: u64) {
        let caller = async |_| {
            for _ in 0..requests {
                self.count(&self.request(self.serial.fetch_add(1, SeqCst)).await);
            }
        };
        tokio::select! {
            _ = futures_util::future::join_all((0..CALLERS).map(caller)) => {}
            _ = self.keep_reloading() => {}
        }
        assert_eq!(
            self.truth.lock().doubled,
            0,
            "a write was carried out twice"
        );
    }

    /// The same, with a restart somewhere in the first half: by SIGTERM and by `kill -9` in turn.
    pub async fn run_with_restart(&self, requests: u64) {
        let first = self.serial.load(SeqCst);
        let due = first + fastrand::Rng::with_seed(first).u64(CALLERS..requests * CALLERS / 2);
        let restarting = async {
            until("a restart is due", async || self.serial.load(SeqCst) >= due).await;
            let mut gateway = self.gateway.write().await;
            if self.restarts.fetch_add(1, SeqCst).is_multiple_of(2) {
                signal(&gateway.child, "TERM");
                gateway.until_exited().await;
                self.count("restarts");
            } else {
                gateway.child.kill().unwrap();
                gateway.child.wait().unwrap();
                self.count("crashes");
            }
            *gateway = gateway.site.start().await;
        };
        tokio::join!(self.run(requests), restarting);
    }

    async fn keep_reloading(&self) -> Infallible {
        loop {
            tokio::time::sleep(Duration::from_millis(300)).await;
            self.reload(self.serial.load(SeqCst)).await;
            self.count("reloads");
        }
    }

    async fn reload(&self, round: u64) {
        let config = config(&self.script, self.threads, round);
        self.gateway.read().await.reconfigure(&config).await;
    }

    fn count(&self, outcome: &str) {
        *self.outcomes.lock().entry(outcome.to_owned()).or_default() += 1;
    }

    pub async fn descriptors(&self) -> u64 {
        self.gateway
            .read()
            .await
            .metric("process_open_fds", &[])
            .await as u64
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
                self.gateway.read().await.metric(name, &[]).await == 0.0
            })
            .await;
        }
        self.reload(0).await;
        self.descriptors().await
    }
}

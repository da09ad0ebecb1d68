//! A vendor that misbehaves in every way, callers that hang up, and a config that keeps reloading.
//! Any wrong answer, doubled write, curable 401 or hang is a panic.

mod callers;
mod vendor;

use super::{Gateway, Script, until};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;
use vendor::{Truth, misbehave};

const KEPT: &str =
    "keep = [{ path = '/list/0', every = '1s' }, { path = '/list/1', every = '1h' }]";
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

//! Runs the promise checker's plans against one node, on a simulated clock.
//!
//! Each life of the process has a runtime of its own. Dropping that runtime is `kill -9`: every task
//! ends where it stands, and only the state folder and the [`World`] go on.

use super::checker::{
    Action, Callers, Door, Operation, Plan, Received, Rule, Time, Verdict, World, seconds,
};
use crate::clock::{self, Moment};
use crate::config::Files;
use crate::gateway::{CheckedConfig, Gateway};
use crate::handler::{Delivery, Exchange, Handler, Peer, Port, Role};
use crate::message::{Body, Response, StoredHead};
use crate::problem::Problem;
use crate::transport::SIMULATED;
use bytes::Bytes;
use futures_util::StreamExt;
use http::request::Parts;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// Nothing listens here: the transport is handed connections in memory.
const VENDOR_URL: &str = "http://127.0.0.1:9";
const SERVER: &str = "server = { state_dir = 'state', access_log = false }\n";
const DOWNTIME: Time = seconds(1);
const DRAIN: Time = seconds(25);

/// The same plan always gives the same history.
pub fn run(plan: &Plan) -> Verdict {
    // On a thread of its own, since the date, the dialer and the random numbers are the thread's.
    std::thread::scope(|scope| scope.spawn(|| run_here(plan)).join())
        .unwrap_or_else(|_| panic!("seed {} panicked", plan.seed))
}

/// Leaves out the steps that `plan` does not need in order to break `rule`.
pub fn shrink(mut plan: Plan, rule: Rule) -> Plan {
    let mut run_length = plan.steps.len().div_ceil(2);
    while run_length > 0 {
        let mut end = plan.steps.len();
        while end > 0 {
            let start = end.saturating_sub(run_length);
            let mut shorter = plan.clone();
            shorter.steps.drain(start..end);
            if run(&shorter).first_breach_of(rule).is_some() {
                plan = shorter;
            }
            end = start;
        }
        run_length /= 2;
    }
    plan
}

fn run_here(plan: &Plan) -> Verdict {
    fastrand::seed(plan.seed);
    // The ledger is synced to disk once in a simulated second, which a disk in memory makes free.
    let folder = tempfile::tempdir_in("/dev/shm")
        .or_else(|_| tempfile::tempdir())
        .unwrap();
    let epoch = seconds(1_800_000_000) + Time::from_millis(fastrand::u64(..3_600_000));
    let mut node = Node {
        plan,
        world: World::new(plan, epoch),
        epoch,
        config: folder.path().join("config"),
        next_step: 0,
    };
    let mut start = Some(Time::ZERO);
    while let Some(time) = start {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        start = runtime.block_on(node.live(time));
    }
    Verdict::on(&node.world)
}

struct Node<'a> {
    plan: &'a Plan,
    world: World,
    epoch: Time,
    config: PathBuf,
    next_step: usize,
}

impl Node<'_> {
    /// One life of the process, from `start`. Returns when the next begins, if there is one.
    async fn live(&mut self, start: Time) -> Option<Time> {
        clock::simulate_from(Moment(0) + self.epoch + start);
        self.world.lock().go_on_at(start);
        let world = self.world.clone();
        SIMULATED.set(Some(Box::new(move || {
            let (near, far) = tokio::io::duplex(64 << 10);
            tokio::spawn(world.clone().serve(far));
            near
        })));
        self.write_config();
        let gateway = launch(&self.config).await;
        let callers = Callers {
            world: self.world.clone(),
            door: gateway.clone(),
        };
        let programs = TaskTracker::new();
        programs.close();
        while let Some(step) = self.plan.steps.get(self.next_step) {
            self.world.sleep_until(step.at).await;
            self.next_step += 1;
            match step.action {
                Action::Run(program) => {
                    drop(programs.spawn(callers.clone().run(self.next_step, program)))
                }
                Action::AtVendor(event) => self.world.lock().undergo(event),
                Action::Operate(Operation::Reload(replica)) => {
                    self.world.lock().note(Operation::Reload(replica));
                    self.write_config();
                    gateway.reload_config(true).await.unwrap();
                }
                Action::Operate(operation) => {
                    return Some(self.end(operation, &gateway, &programs).await);
                }
            }
        }
        // What is still open after this is the judge's to report.
        let _ = tokio::time::timeout(self.plan.patience(), programs.wait()).await;
        self.world.lock().now();
        None
    }

    async fn end(&self, operation: Operation, gateway: &Gateway, programs: &TaskTracker) -> Time {
        self.world.lock().note(operation);
        if matches!(operation, Operation::Restart(_)) {
            let _ = tokio::time::timeout(DRAIN, programs.wait()).await;
            let _ = tokio::time::timeout(DRAIN, gateway.stop()).await;
        }
        seconds(self.world.lock().now().as_secs() + 1) + DOWNTIME
    }

    fn write_config(&self) {
        let config = self.plan.setup.config(VENDOR_URL, self.next_step as u64);
        std::fs::write(&self.config, format!("{SERVER}{config}")).unwrap();
    }
}

async fn launch(config: &Path) -> Arc<Gateway> {
    let mut files = Files::beside(config);
    let checked = CheckedConfig::load(config, &mut files, None).unwrap();
    let gateway = Gateway::start(checked, config.to_owned(), files)
        .await
        .unwrap();
    gateway.start_keeping();
    let running = gateway.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(seconds(5)).await;
            running.tidy().await;
        }
    });
    gateway
}

#[async_trait::async_trait]
impl Door for Gateway {
    async fn send(&self, _: usize, request: http::Request<Bytes>) -> Option<Received> {
        let (head, body) = request.into_parts();
        let hung_up = CancellationToken::new();
        let _hangs_up = hung_up.clone().drop_guard();
        let mut connection = Connection {
            head,
            body,
            hung_up,
            received: None,
        };
        let peer = Peer {
            port: Port {
                role: Role::Main,
                address: ([127, 0, 0, 1], 1).into(),
            },
            address: String::new(),
            tls: false,
        };
        let pipeline = self.pipeline();
        let serving = tokio::spawn(async move {
            pipeline.handle(&peer, &mut connection).await;
            connection.received
        });
        serving.await.ok()?
    }
}

/// Stands in for the server's side of a caller's connection.
struct Connection {
    head: Parts,
    body: Bytes,
    hung_up: CancellationToken,
    received: Option<Received>,
}

impl Exchange for Connection {
    fn head(&self) -> &Parts {
        &self.head
    }

    fn check_head(&self) -> Result<(), Problem> {
        Ok(())
    }

    async fn read_body(&mut self, _: usize) -> Result<Bytes, Problem> {
        Ok(self.body.clone())
    }

    async fn hung_up(&mut self) {
        self.hung_up.cancelled().await;
    }

    async fn respond(&mut self, response: Response) -> Delivery {
        let stored = response.head.iter().flat_map(|head| &head.headers);
        let headers = stored
            .filter(|(name, _)| StoredHead::is_fixed(name))
            .map(|(name, value)| (name.clone(), value.clone()))
            .chain(response.fields)
            .collect();
        let mut delivery = Delivery::default();
        let body = match response.body {
            Body::Full(bytes) => bytes,
            Body::Stream(mut chunks) => {
                let mut body = Vec::new();
                while let Some(Some(chunk)) = self.hung_up.run_until_cancelled(chunks.next()).await
                    && let Some(chunk) = delivery.count(chunk)
                {
                    body.extend_from_slice(&chunk);
                }
                body.into()
            }
        };
        self.received = Some(Received {
            status: response.status.as_u16(),
            headers,
            body,
            is_aborted: delivery.failure.is_some(),
        });
        delivery
    }
}

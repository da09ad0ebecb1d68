//! The promise checker against a fleet: real replicas and a real Redis, in real time.
//!
//! A seed gives the same plan each time, but not the same order of events within it.

#[path = "../../proxy/simulation/checker/mod.rs"]
#[allow(
    dead_code,
    unused_imports,
    reason = "some of it is only for the simulated clock"
)]
mod checker;

use crate::support::gateway::signal;
use crate::support::redis::{RedisServer, free_port};
use crate::support::{Ask, Gateway, store_table};
use bytes::Bytes;
use checker::{
    Action, Callers, Door, Operation, Pace, Plan, Received, Seeds, Tally, Verdict, World,
};
use parking_lot::Mutex;
use std::sync::Arc;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

/// Where each replica listens. One that restarts gets another port.
struct Addresses(Mutex<Vec<String>>);

#[async_trait::async_trait]
impl Door for Addresses {
    async fn send(&self, replica: usize, request: http::Request<Bytes>) -> Option<Received> {
        let ask = Ask::of(&self.0.lock()[replica], request);
        let got = ask.try_send().await.ok()?;
        Some(Received {
            status: got.status,
            headers: got.headers,
            body: got.body,
            is_aborted: got.aborted,
        })
    }
}

struct Fleet<'a> {
    plan: &'a Plan,
    vendor_url: String,
    redis: RedisServer,
    /// Where Redis saves its snapshot.
    snapshots: tempfile::TempDir,
    replicas: Vec<Gateway>,
    addresses: Arc<Addresses>,
}

impl Fleet<'_> {
    async fn start(plan: &Plan, vendor_url: String) -> Fleet<'_> {
        let snapshots = tempfile::tempdir().unwrap();
        let mut fleet = Fleet {
            plan,
            vendor_url,
            redis: RedisServer::start(free_port(), &saving_in(&snapshots)).await,
            snapshots,
            replicas: Vec::new(),
            addresses: Arc::new(Addresses(Mutex::default())),
        };
        for _ in 0..plan.setup.replicas {
            let replica = Gateway::start(&fleet.config(0)).await;
            fleet.addresses.0.lock().push(replica.ports[0].clone());
            fleet.replicas.push(replica);
        }
        fleet
    }

    fn config(&self, edition: u64) -> String {
        let upstreams = self.plan.setup.config(&self.vendor_url, edition);
        let store = store_table(&self.redis);
        format!("threads = 1\ndrain_timeout = '2s'\n{upstreams}{store}")
    }

    /// Carries out the plan's operations, one after another.
    async fn operate(&mut self, world: &World) {
        for (edition, step) in (1..).zip(&self.plan.steps) {
            if let Action::Operate(operation) = step.action {
                world.sleep_until(step.at).await;
                world.lock().note(operation);
                self.carry_out(operation, edition).await;
            }
        }
    }

    async fn carry_out(&mut self, operation: Operation, edition: u64) {
        match operation {
            Operation::Reload(replica) => {
                let config = self.config(edition);
                self.replicas[replica].reconfigure(&config).await;
            }
            Operation::Restart(replica) => self.replace(replica, "TERM").await,
            Operation::Kill(replica) => self.replace(replica, "KILL").await,
            Operation::Stall(replica, span) => {
                signal(&self.replicas[replica].child, "STOP");
                tokio::time::sleep(span).await;
                signal(&self.replicas[replica].child, "CONT");
            }
            Operation::DropStoreConnections => self.tell_redis("CLIENT KILL TYPE normal").await,
            Operation::SaveStore => self.tell_redis("SAVE").await,
            Operation::EmptyStore => self.tell_redis("FLUSHALL").await,
            Operation::RollBackStore => {
                self.redis.child.kill().unwrap();
                self.redis.child.wait().unwrap();
                self.redis = RedisServer::start(self.redis.port, &saving_in(&self.snapshots)).await;
            }
        }
    }

    async fn replace(&mut self, index: usize, signal_name: &str) {
        let replica = &mut self.replicas[index];
        signal(&replica.child, signal_name);
        crate::support::until("the replica has ended", async || {
            replica.child.try_wait().unwrap().is_some()
        })
        .await;
        *replica = replica.site.start().await;
        self.addresses.0.lock()[index] = replica.ports[0].clone();
    }

    async fn tell_redis(&self, command: &str) {
        let mut connection = TcpStream::connect(("127.0.0.1", self.redis.port))
            .await
            .unwrap();
        connection
            .write_all(format!("{command}\r\n").as_bytes())
            .await
            .unwrap();
        connection.read_u8().await.unwrap();
    }
}

fn saving_in(folder: &tempfile::TempDir) -> String {
    format!("dir {}", folder.path().display())
}

async fn serve_vendor(listener: TcpListener, world: World) {
    let mut connections = JoinSet::new();
    while let Ok((connection, _)) = listener.accept().await {
        connection.set_nodelay(true).unwrap();
        connections.spawn(world.clone().serve(connection));
    }
}

/// Starts the plan's programs and the vendor's events, and waits for the programs to end.
async fn work(plan: &Plan, callers: Callers) {
    let mut programs = JoinSet::new();
    for (number, step) in plan.steps.iter().enumerate() {
        callers.world.sleep_until(step.at).await;
        match step.action {
            Action::Run(program) => drop(programs.spawn(callers.clone().run(number, program))),
            Action::AtVendor(event) => callers.world.lock().undergo(event),
            Action::Operate(_) => {}
        }
    }
    // What is still open after this is the judge's to report.
    let ending = async { while programs.join_next().await.is_some() {} };
    let _ = tokio::time::timeout(plan.patience(), ending).await;
}

async fn run(plan: &Plan) -> Verdict {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let world = World::new(plan, std::time::UNIX_EPOCH.elapsed().unwrap());
    let vendor = tokio::spawn(serve_vendor(listener, world.clone()));
    let mut fleet = Fleet::start(plan, url).await;
    let callers = Callers {
        world: world.clone(),
        door: fleet.addresses.clone(),
    };
    tokio::join!(work(plan, callers), fleet.operate(&world));
    vendor.abort();
    Verdict::on(&world)
}

async fn check(seeds: impl IntoIterator<Item = u64>) {
    let mut tally = Tally::default();
    for seed in seeds {
        let plan = Plan::draw(seed, Pace::Real);
        let verdict = run(&plan).await;
        for rule in tally.add(seed, &verdict) {
            println!("{}", verdict.failure(&plan, rule).unwrap());
            println!("To try it again: make explore FLEET=1 SEED={seed}\n");
        }
    }
    println!("{tally}");
    assert!(tally.broken.is_empty(), "a promise was broken");
    assert!(
        tally.successes > 0,
        "no request succeeded, so nothing was shown"
    );
}

#[tokio::test]
async fn a_fleet_keeps_every_promise_under_the_first_seeds() {
    check([100, 101]).await;
}

#[tokio::test]
async fn a_fleet_keeps_every_promise_under_the_second_seeds() {
    check([200, 201]).await;
}

#[tokio::test]
#[ignore = "`make explore FLEET=1` runs it"]
async fn explore() {
    check(Seeds::from_environment()).await;
}

//! 1,000 writes at once, through one node and through two replicas.

use crate::support::redis::{RedisServer, free_port};
use crate::support::*;
use crate::{median, table};
use std::time::{Duration, Instant};

const WRITES: usize = 1000;
const ROUNDS: usize = 7;

/// Milliseconds until the last has returned, and how many failed.
async fn burst(gateways: &[Gateway]) -> (f64, usize) {
    let writes = (0..WRITES).map(|n| {
        let target = format!("/up/v2/users/{}", n % 250 + 1);
        gateways[n % gateways.len()]
            .ask("PATCH", &target)
            .json(json!({ "n": n }))
    });
    let began = Instant::now();
    let answers = together(writes).await;
    (
        began.elapsed().as_secs_f64() * 1000.0,
        answers.iter().filter(|got| got.status != 204).count(),
    )
}

async fn row(latency: Duration) {
    let (vendor, table) = roomy(Kind::Intra);
    vendor.world().latency = latency;
    let redis = RedisServer::start(free_port(), "").await;
    let shared = table.clone() + &store_table(&redis);
    let one = [Gateway::start(&table).await];
    let two = [Gateway::start(&shared).await, Gateway::start(&shared).await];
    // The logins, and a new fleet's pause, come before the clock starts.
    for gateway in one.iter().chain(&two) {
        gateway.up("/v2/users/1").await.is(200);
    }
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        rounds.push([burst(&one).await, burst(&two).await]);
    }
    let [alone, together] = [0, 1].map(|at| median(rounds.iter().map(|round| round[at].0)));
    let failed: usize = rounds.iter().flatten().map(|(_, failed)| failed).sum();
    println!(
        "| {} ms | {alone:.0} | {together:.0} | {:.2}x | {failed} |",
        latency.as_millis(),
        together / alone
    );
}

pub async fn run() {
    table("vendor's delay | one node, ms | two replicas, ms | ratio | failed");
    for millis in [0, 200] {
        row(Duration::from_millis(millis)).await;
    }
}

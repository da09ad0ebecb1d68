//! The abuse of `tests/support/chaos`: seven minutes of one process, watching memory and descriptors,
//! and then three with restarts.

use crate::support::chaos::Chaos;
use crate::{median, megabytes, table};
use std::time::{Duration, Instant};

const MINUTE: Duration = Duration::from_secs(60);

pub async fn run() {
    let chaos = Chaos::start(2).await;
    let before = chaos.settle().await;
    let began = Instant::now();
    table("minute | resident MB, median | resident MB, most | descriptors, most");
    for minute in 1..=7 {
        let mut resident = Vec::new();
        let mut descriptors = 0;
        while began.elapsed() < MINUTE * minute {
            chaos.run(100).await;
            resident.push(megabytes(&chaos.gateway.read().await.child, "VmRSS"));
            descriptors = descriptors.max(chaos.descriptors().await);
        }
        let most = resident.iter().copied().fold(0.0, f64::max);
        println!(
            "| {minute} | {:.0} | {most:.0} | {descriptors} |",
            median(resident)
        );
    }
    chaos.settle().await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    println!(
        "\nDescriptors: {before} before, {} after.",
        chaos.settle().await
    );
    while began.elapsed() < MINUTE * 10 {
        chaos.run_with_restart(30).await;
    }
    table("outcome | count");
    for (outcome, count) in chaos.outcomes.lock().iter() {
        println!("| {outcome} | {count} |");
    }
}

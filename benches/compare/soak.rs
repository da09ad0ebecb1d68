//! Ten minutes of the abuse in `tests/support/chaos.rs`, watching memory and descriptors.

use crate::support::chaos::Chaos;
use crate::{median, megabytes, table};
use std::time::{Duration, Instant};

pub async fn run() {
    let chaos = Chaos::start(2).await;
    let (before, began) = (chaos.settle().await, Instant::now());
    table("minute | resident MB, median | resident MB, most | descriptors, most");
    for minute in 1..=10 {
        let (mut resident, mut descriptors) = (Vec::new(), 0.0_f64);
        while began.elapsed() < Duration::from_secs(60 * minute) {
            chaos.run(100).await;
            resident.push(megabytes(&chaos.gateway.child, "VmRSS"));
            descriptors = descriptors.max(chaos.gateway.metric("process_open_fds", &[]).await);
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
        "\nDescriptors: {before} before, {} after. Outcomes: {:?}",
        chaos.settle().await,
        chaos.outcomes.lock()
    );
}

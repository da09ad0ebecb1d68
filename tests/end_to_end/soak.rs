//! A short run of the soak. `make bench` runs it for ten minutes.

use crate::support::chaos::Chaos;
use crate::support::until;

#[tokio::test]
async fn a_misbehaving_vendor_causes_no_wrong_answer_doubled_write_hang_or_leak() {
    survives(2).await;
}

#[tokio::test]
async fn one_thread_that_sends_in_runs_survives_the_same() {
    survives(1).await;
}

#[tokio::test]
async fn no_restart_brings_back_an_outdated_answer_or_signs_a_user_out() {
    let chaos = Chaos::start(2).await;
    for _ in 0..2 {
        chaos.run_with_restart(30).await;
    }
    let before = std::mem::take(&mut *chaos.outcomes.lock());
    assert_eq!(before["restarts"], 1);
    assert_eq!(before["crashes"], 1);
    chaos.run(30).await;
    let after = chaos.outcomes.lock().clone();
    assert!(after["right answer"] > 100, "{after:?}");
    assert!(after["right answer for a user"] > 20, "{after:?}");
}

async fn survives(threads: usize) {
    let chaos = Chaos::start(threads).await;
    let before = chaos.settle().await;
    chaos.run(100).await;
    chaos.settle().await;
    until("the descriptors are given back", async || {
        chaos.descriptors().await <= before
    })
    .await;
    let outcomes = chaos.outcomes.lock().clone();
    println!("{outcomes:?}");
    // A token can be forgotten again between a login and its replay, but that must stay rare.
    let refusals = outcomes
        .iter()
        .filter(|(outcome, _)| outcome.starts_with("status 401") && !outcome.contains("user"));
    assert!(
        refusals.map(|(_, count)| count).sum::<u64>() < 80,
        "{outcomes:?}"
    );
    assert!(outcomes["right answer"] > 400, "{outcomes:?}");
    assert!(outcomes["hung up"] > 0, "{outcomes:?}");
    assert!(outcomes["status 502"] > 0, "{outcomes:?}");
}

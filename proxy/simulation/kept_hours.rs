//! What an hour costs for 9,000 users with `every = "1m"` and `full_every = "6h"`, and a reader each minute.

use super::hours::{BUSY, CALM, Hour, count_one_too_many};
use super::kept::{MINUTE, USERS, keep, refuse, synced};
use super::*;
use tokio::time::sleep;

/// The calls of the hour, and for how many minutes the list was served as the vendor had it.
async fn cost_of(simulation: &Simulation, hour: Hour) -> (usize, usize) {
    let before = simulation.calls();
    let mut random = fastrand::Rng::with_seed(before as u64);
    let mut last_id = simulation
        .edit(USERS, |users, _| users[0]["id"].as_u64().unwrap())
        .max(9000);
    let mut current = 0;
    for minute in 0..60 {
        simulation.edit(USERS, |users, now| {
            hour.edit(users, minute, &now, &mut random, &mut last_id)
        });
        sleep(MINUTE).await;
        let got = simulation.get(USERS).await;
        assert_eq!(got.status, 200, "in minute {minute}");
        current += usize::from(simulation.is_current(USERS, &got));
    }
    (simulation.calls() - before, current)
}

/// Twelve such hours, in which every item is read again twice. Where a deletion falls is chance, so their mean counts.
async fn hold_to(most: usize, hour: Hour) {
    let simulation = synced(9000).await;
    let mut spent = Vec::new();
    for _ in 0..12 {
        let (calls, current) = cost_of(&simulation, hour).await;
        assert_eq!(current, 60, "minutes in which the list was current");
        spent.push(calls);
    }
    let mean = spent.iter().sum::<usize>() as f64 / 12.0;
    println!(
        "{} changes, {} deletions and {} inserts: {mean:.1} calls an hour, of {spent:?}",
        hour.changes, hour.deletions, hour.inserts
    );
    assert!(mean <= most as f64, "{mean} calls an hour");
}

#[tokio::test(start_paused = true)]
#[ignore = "takes minutes unless optimised; `make simulate` runs it"]
async fn an_hour_with_30_changes_and_2_deletions() {
    hold_to(90, CALM).await;
}

#[tokio::test(start_paused = true)]
#[ignore = "takes minutes unless optimised; `make simulate` runs it"]
async fn an_hour_with_600_changes_20_deletions_and_60_inserts() {
    hold_to(180, BUSY).await;
}

#[derive(Clone, Copy, Debug)]
enum Oddity {
    OneRefusal,
    EveryRefusal,
    NullTimestamp,
    TotalTooHigh,
}

async fn an_hour_with(oddity: Oddity) {
    let simulation = Simulation::start(&[(USERS, 9000)], &keep(USERS, "6h")).await;
    if let Oddity::NullTimestamp = oddity {
        simulation.edit(USERS, |users, _| users[5000]["updated_at"] = Value::Null);
    }
    sleep(MINUTE + SECOND * 10).await;
    match oddity {
        Oddity::OneRefusal | Oddity::EveryRefusal => {
            let mut left = if matches!(oddity, Oddity::OneRefusal) {
                1
            } else {
                u32::MAX
            };
            simulation.vendor.world().hook = Some(Box::new(move |_, asked| {
                asked.param("sort")?;
                left = left.checked_sub(1)?;
                refuse(400)
            }));
        }
        Oddity::NullTimestamp => {}
        Oddity::TotalTooHigh => simulation.vendor.world().hook = Some(Box::new(count_one_too_many)),
    }
    let (calls, current) = cost_of(&simulation, CALM).await;
    println!("{oddity:?}: {calls} calls, current in {current} minutes");
    assert!(calls <= 300, "{calls} calls with {oddity:?}");
    if let Oddity::OneRefusal | Oddity::NullTimestamp = oddity {
        assert_eq!(
            current, 60,
            "minutes in which the list was current with {oddity:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
#[ignore = "takes minutes unless optimised; `make simulate` runs it"]
async fn an_hour_with_any_one_oddity() {
    use Oddity::*;
    for oddity in [OneRefusal, EveryRefusal, NullTimestamp, TotalTooHigh] {
        an_hour_with(oddity).await;
    }
}

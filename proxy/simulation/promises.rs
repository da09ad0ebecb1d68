//! The promise checker on one node. `checker/mod.rs` says how it works.

use super::checker::{KNOWN, Pace, Plan, Seeds, Tally};
use super::one_node;

/// Prints the first failure of each rule, cut down to the steps that it needs.
fn check(seeds: impl Iterator<Item = u64>) -> Tally {
    let mut tally = Tally::default();
    for seed in seeds {
        let plan = Plan::draw(seed, Pace::Simulated);
        let verdict = one_node::run(&plan);
        for rule in tally.add(seed, &verdict) {
            let plan = one_node::shrink(plan.clone(), rule);
            println!("{}", one_node::run(&plan).failure(&plan, rule).unwrap());
            println!("To see it again: make explore SEED={seed}\n");
        }
    }
    println!("{tally}");
    assert!(tally.broken.is_empty(), "a promise was broken");
    tally
}

/// Three tests, so that they run side by side.
fn check_fixed(seeds: std::ops::Range<u64>) {
    let tally = check(seeds);
    assert!(
        tally.successes * 3 > tally.requests,
        "too few requests succeeded to show much"
    );
}

#[test]
fn the_first_seeds_keep_every_promise() {
    check_fixed(0..16);
}

#[test]
fn the_second_seeds_keep_every_promise() {
    check_fixed(16..32);
}

#[test]
fn the_third_seeds_keep_every_promise() {
    check_fixed(32..48);
}

/// Here 429s hold a replay up for over a minute, and meanwhile its new token dies.
#[test]
fn a_token_that_dies_while_its_replay_waits_is_replaced() {
    check([421_198_585_405].into_iter());
}

#[test]
fn each_known_fault_is_still_there() {
    for known in KNOWN {
        let verdict = one_node::run(&Plan::draw(known.seed, Pace::Simulated));
        assert!(
            verdict.known.contains(&known.name),
            "seed {} no longer shows that {}: delete the entry if that is fixed, or find another seed",
            known.seed,
            known.name
        );
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..6 {
        let plan = Plan::draw(seed, Pace::Simulated);
        let (first, second) = (one_node::run(&plan).lines, one_node::run(&plan).lines);
        let difference = first.iter().zip(&second).find(|(one, other)| one != other);
        assert_eq!(difference, None, "seed {seed} ran in two ways");
        assert_eq!(first.len(), second.len(), "seed {seed} ended in two ways");
    }
}

#[test]
#[ignore = "`make explore` runs it"]
fn explore() {
    check(Seeds::from_environment());
}

//! The promise checker on one node. `checker/mod.rs` says how it works.

use super::checker::{Pace, Plan, Seeds, Tally};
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

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..20 {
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

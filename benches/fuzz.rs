//! The libFuzzer target that `make fuzz` runs.
#![no_main]

use sluicegate::internals::{exercise, seeds};

libfuzzer_sys::fuzz_target!(init: plant_seeds(), |input: &[u8]| exercise(input));

fn plant_seeds() {
    let Some(corpus) = std::env::var_os("CORPUS").map(std::path::PathBuf::from) else {
        return;
    };
    for (n, seed) in seeds().iter().enumerate() {
        std::fs::write(corpus.join(format!("seed-{n}")), seed).unwrap();
    }
}

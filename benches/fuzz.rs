//! The libFuzzer target that `make fuzz` runs.
#![no_main]

use sluicegate::internals::{PARSERS, exercise};

libfuzzer_sys::fuzz_target!(init: plant_seeds(), |input: &[u8]| exercise(input));

fn plant_seeds() {
    let Some(corpus) = std::env::var_os("CORPUS").map(std::path::PathBuf::from) else {
        return;
    };
    for (parser, (_, inputs)) in (0_u8..).zip(PARSERS) {
        for (n, input) in inputs.iter().enumerate() {
            std::fs::write(
                corpus.join(format!("seed-{parser}-{n}")),
                [&[parser], input.as_bytes()].concat(),
            )
            .unwrap();
        }
    }
}

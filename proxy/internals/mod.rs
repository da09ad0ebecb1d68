//! Ways in for this package's own micro-benchmarks and fuzzer. None of it is a stable interface.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod decoders;
mod list_parsers;
mod login_parsers;
mod parsers;
mod workloads;

pub use workloads::{cache_key, list_merge, scheduler};

use crate::lists::walk::verdict::{Continuity, End, ListVerdict};

use decoders::DECODERS;
use parsers::PARSERS;

/// The first byte chooses a parser of text, or else a decoder of bytes.
pub fn exercise(input: &[u8]) {
    let Some((first, rest)) = input.split_first() else {
        return;
    };
    let choice = usize::from(*first) % (PARSERS.len() + DECODERS.len());
    match PARSERS.get(choice) {
        Some((parser, _)) => parser(&String::from_utf8_lossy(rest)),
        None => DECODERS[choice - PARSERS.len()].0(rest),
    }
}

/// Inputs for [`exercise`] to start from.
pub fn seeds() -> Vec<Vec<u8>> {
    let texts = PARSERS.map(|(_, inputs)| {
        inputs
            .iter()
            .map(|input| input.as_bytes().to_vec())
            .collect()
    });
    let bytes = DECODERS.map(|(_, inputs)| inputs());
    let mut seeds = Vec::new();
    for (choice, inputs) in (0_u8..).zip(texts.into_iter().chain(bytes)) {
        seeds.extend(inputs.iter().map(|input| [&[choice], &input[..]].concat()));
    }
    seeds
}

/// An upstream table as a preset has it.
fn preset(text: &str) -> crate::config::Upstream {
    toml::from_str(text).unwrap()
}

const WHOLE: ListVerdict = ListVerdict::Complete(End::TotalReached, Continuity::Anchors);
const INTRA: &str = include_str!("../../config/presets/42.toml");
const OKTA: &str = include_str!("../../config/presets/okta-asa.toml");
const FIREWALL: &str = include_str!("../../config/presets/cisco-asa.toml");

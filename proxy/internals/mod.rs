//! Ways in for this package's own micro-benchmarks and fuzzer. None of it is a stable interface.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod list_parsers;
mod login_parsers;
mod parsers;
mod workloads;

pub use parsers::{PARSERS, exercise};
pub use workloads::{cache_key, list_merge, scheduler};

use crate::lists::verdict::{Continuity, End, Verdict};

/// An upstream table as a preset has it.
fn preset(text: &str) -> crate::config::Upstream {
    toml::from_str(text).unwrap()
}

const WHOLE: Verdict = Verdict::Complete(End::TotalReached, Continuity::Anchors);
const INTRA: &str = include_str!("../../config/presets/42.toml");
const OKTA: &str = include_str!("../../config/presets/okta-asa.toml");
const FIREWALL: &str = include_str!("../../config/presets/cisco-asa.toml");

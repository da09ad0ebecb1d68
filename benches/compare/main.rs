//! Measures the real binary beside nginx, HAProxy and Varnish, on loopback, and prints tables.
//! Arguments choose parts; with none, all run. It needs Linux and two cores.
#![allow(clippy::disallowed_methods)]

#[allow(
    dead_code,
    unused_imports,
    reason = "shared with the tests, which use all of it"
)]
#[path = "../../tests/support/mod.rs"]
mod support;
// `hours` names it in this way, in the library too.
use support::sandbox;

mod applications;
mod budget;
mod firewalls;
#[path = "../../proxy/simulation/hours.rs"]
mod hours;
mod kept;
mod kept_hours;
mod large;
mod lists;
mod memory;
mod mix;
mod neighbours;
mod peers;
mod scaling;
mod soak;
mod speed;
mod writes;

const PARTS: [&str; 17] = [
    "budget",
    "hits",
    "large",
    "pass",
    "neighbours",
    "lists",
    "kept",
    "kept-hours",
    "kept-sizes",
    "mix",
    "applications",
    "firewalls",
    "memory",
    "scaling",
    "redis",
    "writes",
    "soak",
];

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let chosen: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with('-'))
        .collect();
    assert!(
        chosen.iter().all(|part| PARTS.contains(&&**part)),
        "the parts are {PARTS:?}"
    );
    rlimit::increase_nofile_limit(65_536).unwrap();
    for part in PARTS
        .into_iter()
        .filter(|part| chosen.is_empty() || chosen.iter().any(|chosen| chosen == part))
    {
        println!("\n## {part}");
        match part {
            "budget" => budget::run().await,
            "hits" => speed::hits().await,
            "large" => large::hits().await,
            "pass" => speed::pass_through().await,
            "neighbours" => neighbours::run().await,
            "lists" => lists::run().await,
            "kept" => kept::polling().await,
            "kept-hours" => kept_hours::run().await,
            "kept-sizes" => kept::sizes().await,
            "mix" => mix::run().await,
            "applications" => applications::run().await,
            "firewalls" => firewalls::run().await,
            "memory" => memory::run().await,
            "scaling" => scaling::run().await,
            "redis" => speed::permits().await,
            "writes" => writes::run().await,
            _ => soak::run().await,
        }
    }
}

/// Starts a Markdown table. Columns are separated by `|`.
fn table(head: &str) {
    println!("\n| {head} |\n|{}", "---|".repeat(head.split('|').count()));
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// A line of `/proc/PID/status`, such as `VmRSS`, in megabytes.
fn megabytes(process: &std::process::Child, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<f64>()
        .unwrap()
        * 1024.0
        / 1e6
}

/// Processor time of a process's living threads and of its children, in seconds.
fn cpu_seconds(pid: u32) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task"))
        .into_iter()
        .flatten()
        .flatten();
    let each = threads.map(|thread| {
        let read = |name| std::fs::read_to_string(thread.path().join(name)).unwrap_or_default();
        let own = read("schedstat")
            .split(' ')
            .next()
            .and_then(|nanos| nanos.parse::<f64>().ok())
            .unwrap_or(0.0)
            / 1e9;
        own + read("children")
            .split_whitespace()
            .map(|child| cpu_seconds(child.parse().unwrap()))
            .sum::<f64>()
    });
    each.sum()
}

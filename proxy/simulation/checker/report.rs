//! Which seeds to run, and what came of them.

use super::Time;
use super::judge::{Case, Finding, Rule};
use super::known;
use super::plan::Plan;
use super::vendor::World;
use std::collections::BTreeMap;
use std::fmt;

/// The seeds of `make explore`, which passes its arguments on in the environment.
pub struct Seeds {
    next: u64,
    deadline: std::time::Instant,
    has_begun: bool,
}

#[allow(
    clippy::disallowed_methods,
    reason = "exploring is limited by real time"
)]
impl Seeds {
    /// From `SEED` on, or from a random one, until `SECONDS` have passed. There is always one.
    pub fn from_environment() -> Seeds {
        let number = |name| std::env::var(name).ok()?.parse::<u64>().ok();
        let first = number("EXPLORE_SEED");
        let default = if first.is_some() { 0 } else { 60 };
        Seeds {
            next: first.unwrap_or_else(|| fastrand::u64(1 << 20..1 << 40)),
            deadline: std::time::Instant::now()
                + Time::from_secs(number("EXPLORE_SECONDS").unwrap_or(default)),
            has_begun: false,
        }
    }
}

#[allow(
    clippy::disallowed_methods,
    reason = "exploring is limited by real time"
)]
impl Iterator for Seeds {
    type Item = u64;

    fn next(&mut self) -> Option<u64> {
        if self.has_begun && std::time::Instant::now() >= self.deadline {
            return None;
        }
        self.has_begun = true;
        self.next += 1;
        Some(self.next - 1)
    }
}

/// What the judge made of one run.
pub struct Verdict {
    /// The earliest first, without those that are known.
    pub findings: Vec<Finding>,
    pub known: Vec<&'static str>,
    pub lines: Vec<(Time, String)>,
    length: Time,
    requests: usize,
    successes: usize,
    calls: usize,
}

impl Verdict {
    pub fn on(world: &World) -> Verdict {
        let vendor = world.lock();
        let case = Case::of(&vendor);
        let history = case.history;
        let mut verdict = Verdict {
            findings: Vec::new(),
            known: Vec::new(),
            lines: history.lines(),
            length: history.ended,
            requests: history.requests.len(),
            successes: history
                .answered()
                .filter(|(_, answer)| answer.is_success())
                .count(),
            calls: history.calls.len(),
        };
        for finding in case.findings() {
            match known::name_of(&case, &finding) {
                Some(name) => verdict.known.push(name),
                None => verdict.findings.push(finding),
            }
        }
        verdict.known.sort();
        verdict.known.dedup();
        verdict
    }

    pub fn first_breach_of(&self, rule: Rule) -> Option<&Finding> {
        self.findings.iter().find(|finding| finding.rule == rule)
    }

    /// The first breach of `rule` with its seed, its config and what led up to it.
    pub fn failure(&self, plan: &Plan, rule: Rule) -> Option<String> {
        let finding = self.first_breach_of(rule)?;
        let shown = std::env::var("EXPLORE_LINES")
            .ok()
            .and_then(|lines| lines.parse().ok());
        let end = self.lines.partition_point(|(at, _)| *at <= finding.at);
        let start = end.saturating_sub(shown.unwrap_or(40));
        let mut text = format!(
            "seed {}: {:?}: {}\n\n",
            plan.seed, finding.rule, finding.what
        );
        text += &plan.setup.config("http://127.0.0.1:9", 0);
        text += &format!(
            "\nThe vendor: {:?}\n{:?}\n\n",
            plan.setup.lists, plan.setup.limits
        );
        if start > 0 {
            text += &format!("({start} earlier lines; HISTORY=n shows n)\n");
        }
        for (at, line) in &self.lines[start..end] {
            text += &format!("{:9.3} {line}\n", at.as_secs_f64());
        }
        Some(text)
    }
}

/// The sum of many runs.
#[derive(Default)]
pub struct Tally {
    seeds: Vec<u64>,
    length: Time,
    pub requests: usize,
    pub successes: usize,
    calls: usize,
    /// The seeds that met each known fault, and those that broke each rule.
    pub known: BTreeMap<&'static str, Vec<u64>>,
    pub broken: BTreeMap<Rule, Vec<u64>>,
}

impl Tally {
    /// Returns the rules that this run is the first to break.
    pub fn add(&mut self, seed: u64, verdict: &Verdict) -> Vec<Rule> {
        self.seeds.push(seed);
        self.length += verdict.length;
        self.requests += verdict.requests;
        self.successes += verdict.successes;
        self.calls += verdict.calls;
        for name in &verdict.known {
            self.known.entry(name).or_default().push(seed);
        }
        let mut news = Vec::new();
        for finding in &verdict.findings {
            let seeds = self.broken.entry(finding.rule).or_default();
            if seeds.is_empty() {
                news.push(finding.rule);
            }
            if seeds.last() != Some(&seed) {
                seeds.push(seed);
            }
        }
        news
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(
            out,
            "{} seeds from {}: {:.2} hours, {} requests of which {} succeeded, {} vendor calls",
            self.seeds.len(),
            self.seeds.first().unwrap_or(&0),
            self.length.as_secs_f64() / 3600.0,
            self.requests,
            self.successes,
            self.calls
        )?;
        let some = |seeds: &[u64]| {
            format!(
                "{} runs, such as {:?}",
                seeds.len(),
                &seeds[..seeds.len().min(12)]
            )
        };
        for (name, seeds) in &self.known {
            writeln!(out, "known: {name}, in {}", some(seeds))?;
        }
        for (rule, seeds) in &self.broken {
            writeln!(out, "BROKEN: {rule:?}, in {}", some(seeds))?;
        }
        Ok(())
    }
}

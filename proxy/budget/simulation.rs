//! The budget's policy against a vendor on a simulated clock, with delays and crashes.

use super::ledger::{Ledger, TicketEvent};
use super::local::SavedLedger;
use super::queue::round::Round;
use super::queue::scheduler::Scheduler;
use super::queue::{Ask, RANKS};
use super::signals::{RateReading, Signals, TooManyRequests};
use super::tests::terms;
use crate::clock::{Moment, SECOND, micros};
use crate::config;
use crate::sandbox::{Limit, Windows};
use std::collections::BTreeMap;
use std::time::Duration;

const START: Moment = Moment(1_800_000_000_123_456);
const MILLI: Duration = Duration::from_millis(1);
const ALL_WINDOWS: [Windows; 3] = [Windows::Calendar, Windows::Rolling, Windows::Anchored];

enum SimulatedStep {
    Ask,
    /// Each of these belongs to one run of the process.
    Write(u32, u64),
    Arrive(u32, u64),
    Reply(u32, u64, Signals),
    Wake,
    Crash,
}

struct Simulation {
    terms: config::Budget,
    vendor: Vec<Limit>,
    /// How far the vendor's clock is ahead, and whether it reports what is left.
    skew: i64,
    reports: bool,
    jitter: Duration,
    latency: Duration,
    /// The longest time between two requests, and between two crashes.
    gap: Duration,
    crashes: Option<Duration>,
    rng: fastrand::Rng,
    now: Moment,
    steps: BTreeMap<(Moment, u64), SimulatedStep>,
    serial: u64,
    wake: Moment,
    run: u32,
    ledger: Ledger,
    scheduler: Scheduler<()>,
    credit: u32,
    disk: Vec<u8>,
    asked: u64,
    decided: u64,
    admitted: Vec<Moment>,
    throttled: u32,
}

impl Simulation {
    fn new(limits: &[&str], vendor: Vec<Limit>, seed: u64) -> Simulation {
        let terms = terms(limits);
        let mut ledger = Ledger::default();
        ledger.conform(&terms, START);
        Simulation {
            disk: crate::store::encode(&SavedLedger::of(&ledger, false)),
            terms,
            vendor,
            skew: 0,
            reports: true,
            jitter: MILLI * 80,
            latency: MILLI * 600,
            gap: MILLI * 600,
            crashes: None,
            rng: fastrand::Rng::with_seed(seed),
            now: START,
            steps: BTreeMap::from([((START, 0), SimulatedStep::Ask)]),
            serial: 0,
            wake: Moment::NEVER,
            run: 0,
            ledger,
            scheduler: Scheduler::new(0, 0),
            credit: 0,
            asked: 0,
            decided: 0,
            admitted: Vec::new(),
            throttled: 0,
        }
    }

    fn within(&mut self, longest: Duration, step: SimulatedStep) {
        let at = self.now + Duration::from_micros(self.rng.u64(..=micros(longest)));
        self.at(at, step);
    }

    fn at(&mut self, at: Moment, step: SimulatedStep) {
        self.serial += 1;
        self.steps.insert((at, self.serial), step);
    }

    fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while let Some(entry) = self.steps.first_entry().filter(|entry| entry.key().0 < end) {
            let ((at, _), step) = entry.remove_entry();
            self.now = at;
            self.take(step);
            self.round();
        }
    }

    fn take(&mut self, step: SimulatedStep) {
        match step {
            SimulatedStep::Ask => {
                let caller = self.rng.usize(..12);
                let deadline = self.now + self.terms.max_wait.0;
                let rank = RANKS[1 + caller % 3];
                let ask = Ask {
                    place: self.asked,
                    caller: caller.to_string().into(),
                    rank,
                    write: caller == 0,
                    deadline,
                    reserved: false,
                    route: None,
                    scope: Default::default(),
                };
                self.scheduler.arrive(ask, ());
                self.asked += 1;
                self.within(self.gap, SimulatedStep::Ask);
            }
            SimulatedStep::Write(run, ticket) if run == self.run => {
                self.ledger.apply(
                    &self.terms,
                    ticket,
                    &TicketEvent::Written {
                        began: self.now,
                        ended: self.now,
                    },
                );
                self.within(self.jitter, SimulatedStep::Arrive(run, ticket));
            }
            SimulatedStep::Arrive(run, ticket) => {
                let signals = self.arrive();
                self.within(self.latency, SimulatedStep::Reply(run, ticket, signals));
            }
            SimulatedStep::Reply(run, ticket, signals) if run == self.run => {
                self.ledger.apply(
                    &self.terms,
                    ticket,
                    &TicketEvent::Answered {
                        at: self.now,
                        signals,
                    },
                );
                self.ledger.apply(&self.terms, ticket, &TicketEvent::Ended);
            }
            SimulatedStep::Crash => self.crash(),
            SimulatedStep::Wake => self.wake = Moment::NEVER,
            SimulatedStep::Write(..) | SimulatedStep::Reply(..) => {}
        }
    }

    fn arrive(&mut self) -> Signals {
        let there = self.now.shifted(self.skew);
        let admitted = Limit::admit(&mut self.vendor, there.0);
        let mut refusal = None;
        if admitted {
            self.admitted.push(self.now);
        } else {
            self.throttled += 1;
            refusal = Some(TooManyRequests::default());
        }
        let reported: &mut [Limit] = if self.reports {
            &mut self.vendor
        } else {
            &mut []
        };
        let readings = reported.iter_mut().map(|limit| RateReading {
            period: Duration::from_micros(limit.period),
            limit: Some(limit.calls as u32),
            remaining: Some(limit.left(there.0) as u32),
            reset_in: None,
        });
        Signals {
            readings: readings.collect(),
            date: Some(crate::clock::WallTime::from_secs(there.secs())),
            refusal,
            ..Signals::default()
        }
    }

    fn crash(&mut self) {
        self.ledger.advance(self.now);
        let mut recovered = serde_json::from_slice::<SavedLedger>(&self.disk)
            .unwrap()
            .recover(&self.terms, self.now);
        recovered.advance(self.now);
        for (before, after) in self
            .ledger
            .windows
            .iter()
            .zip(&recovered.windows)
            .filter(|(window, _)| window.period > SECOND)
        {
            let allowed = u64::from((before.limit() / 50).max(1));
            // A saved call that was still unanswered is held for its whole guard, which may lap over by a batch.
            assert!(
                after.taken() <= before.taken() + allowed + 2,
                "overcounted: {} became {}",
                before.taken(),
                after.taken()
            );
        }
        self.decided += self.scheduler.drain(None).len() as u64;
        self.ledger = recovered;
        self.credit = 0;
        self.run += 1;
        self.within(self.crashes.unwrap(), SimulatedStep::Crash);
    }

    fn round(&mut self) {
        if self.crashes.is_none() {
            self.credit = u32::MAX;
        } else if self.credit == 0 && self.scheduler.len() > 0 {
            let saved = SavedLedger::of(&self.ledger, true);
            self.credit = saved.credit;
            self.disk = crate::store::encode(&saved);
        }
        let mut round = Round::alone(&mut self.ledger, &self.terms, self.now);
        round.account.credit = self.credit;
        let decisions = self.scheduler.round(&mut round, |_, _| ());
        self.credit -= decisions.granted.len() as u32;
        self.decided += (decisions.granted.len() + decisions.refused.len()) as u64;
        for (_, (), ticket) in decisions.granted {
            // Now and then a new connection takes a while.
            let connect = if self.rng.u8(..200) == 0 {
                MILLI * 400
            } else {
                MILLI * 2
            };
            self.within(connect, SimulatedStep::Write(self.run, ticket));
        }
        if decisions.wake < self.wake {
            self.wake = decisions.wake;
            self.at(decisions.wake, SimulatedStep::Wake);
        }
    }

    /// The share of 2 a second that was used since `from`.
    fn used_since(&self, from: Moment) -> f64 {
        self.admitted.iter().filter(|at| **at >= from).count() as f64
            / (2.0 * self.now.since(from).as_secs_f64())
    }
}

fn a_day(windows: Windows, reports: bool) {
    let hourly = if windows == Windows::Calendar {
        "1200/h utc"
    } else {
        "1200/h"
    };
    let vendor = vec![Limit::new(2, 1, windows), Limit::new(1200, 3600, windows)];
    let mut day = Simulation::new(&["2/s", hourly], vendor, 42);
    day.reports = reports;
    day.jitter = day.terms.guard.0;
    day.crashes = Some(SECOND * 7200);
    day.at(START + SECOND * 100, SimulatedStep::Crash);
    for hour in 0..24 {
        day.gap = [MILLI * 600, SECOND * 3, SECOND * 5][hour % 3];
        day.run_for(SECOND * 3600);
    }
    assert_eq!(day.throttled, 0);
    assert!(day.run >= 12, "{} crashes", day.run);
    assert!(
        day.admitted.len() > 24 * 1200 * 85 / 100,
        "{} calls",
        day.admitted.len()
    );
    assert_eq!(day.asked, day.decided + day.scheduler.len() as u64);
}

#[test]
fn a_day_with_crashes_never_exceeds_calendar_windows() {
    a_day(Windows::Calendar, true);
    a_day(Windows::Calendar, false);
}

#[test]
fn a_day_with_crashes_never_exceeds_rolling_windows() {
    a_day(Windows::Rolling, true);
    a_day(Windows::Rolling, false);
}

#[test]
fn a_day_with_crashes_never_exceeds_anchored_windows() {
    a_day(Windows::Anchored, true);
    a_day(Windows::Anchored, false);
}

#[test]
fn a_calendar_hour_turns_on_the_vendors_clock() {
    for skew in [-200_000_000, -1_400_000, 300_000_000] {
        let mut hours = Simulation::new(
            &["300/h utc"],
            vec![Limit::new(300, 3600, Windows::Calendar)],
            7,
        );
        hours.skew = skew;
        hours.gap = SECOND * 2;
        hours.reports = false;
        hours.run_for(SECOND * 3600 * 3);
        assert_eq!(hours.throttled, 0, "skew {skew}");
        assert!(
            hours.admitted.len() >= 900,
            "{} calls",
            hours.admitted.len()
        );
    }
}

#[test]
fn the_boundary_is_learnt_only_where_there_is_one() {
    for (windows, seed) in ALL_WINDOWS
        .into_iter()
        .flat_map(|windows| (0..20).map(move |seed| (windows, seed)))
    {
        let mut run = Simulation::new(&["2/s"], vec![Limit::new(2, 1, windows)], seed);
        run.skew = seed as i64 * 53_000;
        run.run_for(SECOND * 310);
        let used = run.used_since(START + SECOND * 10);
        let fixed = windows == Windows::Calendar;
        assert_eq!(run.throttled, 0, "429s with {windows:?} {seed}");
        let is_known = run.ledger.windows[0].boundary.is_known();
        assert_eq!(is_known, fixed, "the boundary with {windows:?} {seed}");
        assert!(
            used > if fixed { 0.985 } else { 0.9 },
            "{windows:?} {seed}: {used}"
        );
    }
}

#[test]
fn a_learnt_boundary_follows_a_drifting_clock() {
    let mut run = Simulation::new(&["2/s"], vec![Limit::new(2, 1, Windows::Calendar)], 3);
    for _ in 0..1000 {
        run.skew += 1000;
        run.run_for(SECOND * 10);
    }
    assert_eq!(run.throttled, 0);
    assert!(run.used_since(START) > 0.98, "{}", run.used_since(START));
}

#[test]
fn a_learnt_boundary_is_dropped_when_the_vendor_starts_to_roll() {
    for seed in 0..20 {
        let mut run = Simulation::new(&["2/s"], vec![Limit::new(2, 1, Windows::Calendar)], seed);
        run.run_for(SECOND * 60);
        assert!(run.ledger.windows[0].boundary.is_known());
        run.vendor[0].windows = Windows::Rolling;
        run.run_for(SECOND * 5);
        let during_the_change = run.throttled;
        run.run_for(SECOND * 300);
        assert!(
            during_the_change <= 2,
            "{during_the_change} 429s, seed {seed}"
        );
        assert_eq!(run.throttled, during_the_change, "later 429s, seed {seed}");
        assert!(!run.ledger.windows[0].boundary.is_known());
    }
}

#[test]
fn a_guard_that_is_too_small_widens_and_then_narrows() {
    let mut run = Simulation::new(&["2/s"], vec![Limit::new(2, 1, Windows::Rolling)], 5);
    run.jitter = MILLI * 350;
    run.reports = false;
    run.run_for(SECOND * 600);
    assert!((1..12).contains(&run.throttled), "{} 429s", run.throttled);
    assert!(run.ledger.guard(&run.terms, run.now) > MILLI * 200);
    assert!(run.ledger.guard(&run.terms, run.now + SECOND * 3600) < MILLI * 115);
}

#[test]
fn another_client_on_the_same_key_lowers_our_budget() {
    let mut run = Simulation::new(
        &["1200/h utc"],
        vec![Limit::new(1200, 3600, Windows::Calendar)],
        9,
    );
    run.gap = MILLI * 20;
    run.terms.concurrency = Some(8);
    run.run_for(SECOND * 5);
    let ours = run.admitted.len();
    (0..700).for_each(|_| assert!(Limit::admit(&mut run.vendor, run.now.0)));
    run.run_for(SECOND * 120);
    assert!(ours < 400);
    assert_eq!(run.throttled, 0, "429s");
    assert_eq!(run.admitted.len(), 500, "calls that the vendor admitted");
}

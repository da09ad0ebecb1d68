//! Learns whether a short window is fixed to the vendor's clock, and where it turns.
//!
//! If the vendor counts a call as the first of its window although another certainly came less than
//! a period before, an edge lies between the two. That rules out a rolling window. If both were
//! firsts, it also rules out a window that starts with its first call. Every such pair narrows the
//! phases at which the edge can be, and any reply that does not fit discards all that was learnt.

use crate::clock::{Moment, micros};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::time::Duration;

const PHASES: u64 = 256;
const PAIRS_NEEDED: u32 = 4;
const REMEMBERED: usize = 16;
/// The candidates spread by one phase in this many periods, for clocks that drift 200 ppm apart.
const PERIODS_PER_SPREAD: u64 = 20;
/// After this many calls without a result, stop spacing calls out for a while.
const TRIES: u32 = 60;
const REST: Duration = Duration::from_secs(600);

/// The times between which a call reached the vendor.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Arrival {
    pub from: Moment,
    pub by: Moment,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct WindowBoundary {
    /// One bit for each phase at which the edge cannot be.
    excluded: [u64; 4],
    pairs: u32,
    fixed: bool,
    spread_at: Moment,
    /// Recent calls, and whether each was the first of its window.
    recent: VecDeque<(Arrival, bool)>,
    tries: u32,
    resting_until: Moment,
}

fn tick(at: Moment, period: Duration) -> u64 {
    (u128::from(at.0) * u128::from(PHASES) / u128::from(micros(period))) as u64
}

fn start_of(tick: u64, period: Duration) -> Moment {
    Moment((u128::from(tick) * u128::from(micros(period)) / u128::from(PHASES)) as u64)
}

impl WindowBoundary {
    pub fn is_known(&self) -> bool {
        self.fixed && self.pairs >= PAIRS_NEEDED
    }

    /// Calls that go in a bunch show nothing, so they are worth spacing out while this holds.
    pub fn wants_evidence(&self, now: Moment) -> bool {
        !self.is_known() && !self.recent.is_empty() && now >= self.resting_until
    }

    pub fn forget(&mut self) {
        self.excluded = [0; 4];
        self.pairs = 0;
        self.fixed = false;
    }

    fn is_possible(&self, tick: u64) -> bool {
        self.excluded[(tick % PHASES / 64) as usize] >> (tick % 64) & 1 == 0
    }

    fn retain_phases(&mut self, is_retained: impl Fn(&WindowBoundary, u64) -> bool) {
        let mut excluded = [0; 4];
        for phase in (0..PHASES).filter(|phase| !is_retained(self, *phase)) {
            excluded[(phase / 64) as usize] |= 1 << (phase % 64);
        }
        self.excluded = excluded;
    }

    /// A time by which the window has certainly turned since `at`.
    pub fn turned_by(&self, at: Moment, period: Duration) -> Option<Moment> {
        if !self.is_known() || at.since(self.spread_at) > period * 2 * PERIODS_PER_SPREAD as u32 {
            return None;
        }
        let now = tick(at, period);
        (now + 1..=now + PHASES)
            .rev()
            .find(|tick| self.is_possible(*tick))
            .map(|tick| start_of(tick + 1, period).shifted(1))
    }

    /// `unanswered` are our other calls that may have been counted too.
    pub fn observe(
        &mut self,
        call: Arrival,
        first: bool,
        unanswered: &[Arrival],
        period: Duration,
        is_saturated: bool,
    ) {
        self.spread(call.by, period);
        if !first && self.is_known() && self.was_alone(call, unanswered, period) {
            self.forget();
        }
        let this = (call, first);
        for other in self.recent.clone() {
            self.compare(other, this, period);
            self.compare(this, other, period);
        }
        self.recent.push_front(this);
        self.recent.truncate(REMEMBERED);
        self.tries = if self.is_known() {
            0
        } else {
            self.tries + u32::from(is_saturated)
        };
        if self.tries > TRIES {
            self.tries = 0;
            self.resting_until = call.by + REST;
        }
    }

    fn compare(
        &mut self,
        (earlier, earlier_first): (Arrival, bool),
        (later, first): (Arrival, bool),
        period: Duration,
    ) {
        if !first || earlier.by >= later.from || later.by.since(earlier.from) >= period {
            return;
        }
        let from = tick(earlier.from, period);
        let to = tick(later.by, period);
        self.retain_phases(|boundary, phase| {
            boundary.is_possible(phase) && (phase + PHASES - from % PHASES) % PHASES <= to - from
        });
        self.pairs = self.pairs.saturating_add(1);
        self.fixed |= earlier_first;
        if self.excluded == [u64::MAX; 4] {
            self.forget();
        }
    }

    /// Whether, by what was learnt, no other call of ours can have shared a window with `call`.
    fn was_alone(&self, call: Arrival, unanswered: &[Arrival], period: Duration) -> bool {
        let now = tick(call.from, period);
        let opened = (now.saturating_sub(PHASES)..now)
            .find(|tick| self.is_possible(*tick))
            .unwrap_or(0);
        let mut others = self.recent.iter().map(|(other, _)| other).chain(unanswered);
        !others.any(|other| other.by >= start_of(opened, period) && other.from <= call.by)
    }

    fn spread(&mut self, now: Moment, period: Duration) {
        let steps = micros(now.since(self.spread_at)) / (micros(period) * PERIODS_PER_SPREAD);
        if steps == 0 {
            return;
        }
        self.spread_at = now;
        for _ in 0..steps.min(PHASES / 2) {
            self.retain_phases(|boundary, phase| {
                (phase + PHASES - 1..=phase + PHASES + 1).any(|near| boundary.is_possible(near))
            });
        }
        if self.is_known()
            && self
                .excluded
                .iter()
                .map(|bits| bits.count_ones())
                .sum::<u32>()
                < PHASES as u32 / 4
        {
            self.forget();
        }
    }
}

//! Learns whether a short window is fixed to the vendor's clock, and at which moment it turns.
//!
//! With a window of a second and slow replies, the guard costs 9% of the budget. The ledger wins that back if
//! it can prove that the vendor's windows are fixed:
//!
//! 1. Calls are spaced evenly, and each reply's `Remaining` shows whether its call was the first of a window.
//! 2. If a call was a first although another call certainly came less than a period before, a boundary lies
//!    between the two. That rules out a rolling window. If both calls were firsts, it also rules out a window
//!    that starts with its first call.
//! 3. Every such *pair* narrows down where the boundary can be. After a few pairs, calls go at the full rate,
//!    clear of the boundary.
//!
//! Any reply that does not fit discards all that was learnt, and so brings the guard back.
//!
//! Time is counted in *ticks*, of which a period has [`PHASES`]. A tick's *phase* is its place in the period.

use super::arrival::Arrival;
use crate::clock::{Moment, micros};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::time::Duration;

const PHASES: u64 = 256;
const PAIRS_NEEDED: u32 = 4;
const RECENT_CALLS: usize = 16;
/// Once in this many periods, the possible phases spread by one on each side. That allows for clocks that
/// drift 200 ppm apart.
const PERIODS_PER_SPREAD: u64 = 20;
/// After this many calls without a result, calls are not spaced for the time [`REST`].
const MAX_TRIES: u32 = 60;
const REST: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct WindowBoundary {
    /// One bit for each phase at which the boundary cannot be.
    excluded: [u64; 4],
    /// How many pairs have narrowed `excluded`.
    pairs: u32,
    /// Both calls of some pair were firsts, which proves that the windows are fixed.
    fixed: bool,
    /// When the possible phases last spread.
    spread_at: Moment,
    /// Recent calls, and whether each was the first of its window.
    recent: VecDeque<(Arrival, bool)>,
    /// Calls that were made on a saturated budget and have not settled the boundary.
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

    /// Whether calls are worth spacing out. Calls that go in a bunch show nothing about the boundary.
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

    /// A time by which the window has certainly turned since `at`. `None` if the boundary is not known, or if
    /// no reply has come for so long that the clocks may have drifted.
    pub fn turned_by(&self, at: Moment, period: Duration) -> Option<Moment> {
        let is_stale = at.since(self.spread_at) > period * 2 * PERIODS_PER_SPREAD as u32;
        if !self.is_known() || is_stale {
            return None;
        }
        let now = tick(at, period);
        (now + 1..=now + PHASES)
            .rev()
            .find(|tick| self.is_possible(*tick))
            .map(|tick| start_of(tick + 1, period).shifted(1))
    }

    /// Takes in whether `call` was the first of its window. `unanswered` are our other calls, which the
    /// vendor may have counted too.
    pub fn observe(
        &mut self,
        call: Arrival,
        is_first: bool,
        unanswered: &[Arrival],
        period: Duration,
        is_saturated: bool,
    ) {
        self.spread(call.by, period);
        let should_be_first = self.is_known() && self.was_alone(call, unanswered, period);
        if should_be_first && !is_first {
            self.forget();
        }
        let this = (call, is_first);
        for other in self.recent.clone() {
            self.compare(other, this, period);
            self.compare(this, other, period);
        }
        self.recent.push_front(this);
        self.recent.truncate(RECENT_CALLS);
        self.tries = if self.is_known() {
            0
        } else {
            self.tries + u32::from(is_saturated)
        };
        if self.tries > MAX_TRIES {
            self.tries = 0;
            self.resting_until = call.by + REST;
        }
    }

    /// If the two calls are a pair, excludes every phase that does not lie between them.
    fn compare(
        &mut self,
        (earlier, is_earlier_first): (Arrival, bool),
        (later, is_later_first): (Arrival, bool),
        period: Duration,
    ) {
        let is_certainly_earlier = earlier.by < later.from;
        let is_within_period = later.by.since(earlier.from) < period;
        let is_pair = is_later_first && is_certainly_earlier && is_within_period;
        if !is_pair {
            return;
        }
        let from = tick(earlier.from, period);
        let to = tick(later.by, period);
        self.retain_phases(|boundary, phase| {
            let ticks_after_from = (phase + PHASES - from % PHASES) % PHASES;
            boundary.is_possible(phase) && ticks_after_from <= to - from
        });
        self.pairs = self.pairs.saturating_add(1);
        self.fixed |= is_earlier_first;
        let is_contradictory = self.excluded == [u64::MAX; 4];
        if is_contradictory {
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

    /// Allows for the drift since the last spread, and gives up a boundary that has become too vague to be of
    /// use.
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
        let excluded: u32 = self.excluded.iter().map(|bits| bits.count_ones()).sum();
        if self.is_known() && excluded < PHASES as u32 / 4 {
            self.forget();
        }
    }
}

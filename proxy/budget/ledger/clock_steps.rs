//! Keeps a ledger true when the clock that it was written by has been stepped.

use super::Ledger;
use crate::clock::{self, Moment, SECOND};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Smaller differences are drift, or the time that a reading takes.
pub const LEAST_STEP: Duration = Duration::from_secs(2);

/// The date beside a time that no step moves.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClockReading {
    pub now: Moment,
    /// Which boot of the machine it is, and how long that has lasted. Only Linux tells.
    pub boot: Option<(String, Duration)>,
}

impl ClockReading {
    pub fn take(now: Moment) -> ClockReading {
        if clock::is_simulated() {
            return ClockReading { now, boot: None };
        }
        let read = |path| std::fs::read_to_string(path).ok();
        let uptime = read("/proc/uptime").and_then(|text| {
            Duration::try_from_secs_f64(text.split(' ').next()?.parse().ok()?).ok()
        });
        ClockReading {
            now,
            boot: read("/proc/sys/kernel/random/boot_id").zip(uptime),
        }
    }

    /// By how many microseconds the clock was stepped since `earlier`. Across a reboot, only a step back shows.
    pub fn step_since(&self, earlier: &ClockReading) -> i64 {
        let step = match self.boot.as_ref().zip(earlier.boot.as_ref()) {
            Some(((boot, uptime), (same, before))) if boot == same => self
                .now
                .offset_from(earlier.now + uptime.saturating_sub(*before)),
            _ => self.now.offset_from(earlier.now).min(0),
        };
        if Duration::from_micros(step.unsigned_abs()) < LEAST_STEP {
            0
        } else {
            step
        }
    }
}

impl Ledger {
    /// Moves every time by `step` microseconds, as the clock has moved.
    pub fn follow_step(&mut self, step: i64) {
        if step != 0 {
            self.move_times(|at| at.shifted(step), |_, at| at.shifted(step));
            self.skew = self.skew.map(|(least, most)| (least - step, most - step));
        }
    }

    /// For a step back that nothing recorded: no call can hold its slot for much more than a window from now.
    pub fn cap_times(&mut self, now: Moment) {
        let slack = SECOND * 2;
        if self
            .windows
            .iter()
            .all(|window| window.reset() <= now + window.period + slack)
            && self.granted_at <= now + slack
        {
            return;
        }
        let pause = self.paused_until.since(self.paused_at.max(now));
        self.move_times(|at| at.min(now), |period, at| at.min(now + period));
        self.paused_until = now + pause;
        self.skew = None;
    }

    fn move_times(
        &mut self,
        past: impl Fn(Moment) -> Moment,
        freeing: impl Fn(Duration, Moment) -> Moment,
    ) {
        for at in [
            &mut self.paused_until,
            &mut self.paused_at,
            &mut self.granted_at,
            &mut self.saturated_at,
        ] {
            *at = past(*at);
        }
        for window in &mut self.windows {
            let period = window.period;
            window.move_times(&past, |at| freeing(period, at));
        }
        self.allowances.move_times(&past, &freeing);
        for ticket in self.open.values_mut() {
            ticket.slots.clear();
            if let Some(arrival) = &mut ticket.arrival {
                arrival.from = past(arrival.from);
                arrival.by = past(arrival.by);
            }
        }
    }
}

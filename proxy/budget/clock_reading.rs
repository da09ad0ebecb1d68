//! Finds out whether the system's date was stepped between two runs of the process.
//!
//! A ledger's times count from the date at start-up. If that date was set forward between a save and the next
//! start, spent slots would seem free. So a [`ClockReading`] is saved with each ledger, and the ledger
//! follows the step when it is loaded.

use crate::clock::{self, Moment};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Smaller differences are drift, or the time that a reading takes.
const LEAST_STEP: Duration = Duration::from_secs(2);

/// Whether two clocks that have moved apart by `micros` have had a step.
pub fn is_step(micros: i64) -> bool {
    Duration::from_micros(micros.unsigned_abs()) >= LEAST_STEP
}

/// The time on the ledger's clock, beside the machine's uptime, which no step moves.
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
        let step = if let Some((boot, uptime)) = &self.boot
            && let Some((earlier_boot, earlier_uptime)) = &earlier.boot
            && boot == earlier_boot
        {
            let expected = earlier.now + uptime.saturating_sub(*earlier_uptime);
            self.now.offset_from(expected)
        } else {
            self.now.offset_from(earlier.now).min(0)
        };
        if is_step(step) { step } else { 0 }
    }
}

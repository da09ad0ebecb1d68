//! An upstream's calls of the last five minutes, in bars of five seconds. No I/O.

use crate::clock::Moment;
use http::StatusCode;
use serde::Serialize;
use std::collections::VecDeque;

const BARS: u64 = 60;
const BAR_SECONDS: u64 = 5;

#[derive(Default)]
pub struct RecentCalls {
    /// The latest is first. Five seconds without a call have no bar.
    bars: VecDeque<Bar>,
}

#[derive(Default)]
struct Bar {
    /// See [`bar_number`].
    number: u64,
    calls: u32,
    failures: Failures,
}

/// How calls have fared. A call that got no connection counts too, although it spent no budget.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Failures {
    pub tried: u32,
    /// Calls with no reply, or with 401, 403, 429 or a 5xx.
    pub failed: u32,
}

impl Failures {
    pub fn share(self) -> f64 {
        f64::from(self.failed) / f64::from(self.tried.max(1))
    }
}

fn bar_number(at: Moment) -> u64 {
    at.secs() / BAR_SECONDS
}

impl RecentCalls {
    /// Counts a call that was sent. `status` is `None` if there was no reply.
    pub fn count_sent(&mut self, status: Option<StatusCode>, at: Moment) {
        let has_failed =
            status.is_none_or(|status| matches!(status.as_u16(), 401 | 403 | 429 | 500..));
        let bar = self.latest_bar(at);
        bar.calls += 1;
        bar.failures.tried += 1;
        bar.failures.failed += u32::from(has_failed);
    }

    /// Counts a call that got no connection.
    pub fn count_unsent(&mut self, at: Moment) {
        let bar = self.latest_bar(at);
        bar.failures.tried += 1;
        bar.failures.failed += 1;
    }

    /// Starts a new bar if `at` is after the latest.
    fn latest_bar(&mut self, at: Moment) -> &mut Bar {
        let number = bar_number(at);
        if self
            .bars
            .front()
            .is_none_or(|latest| latest.number < number)
        {
            self.bars.truncate(BARS as usize - 1);
            self.bars.push_front(Bar {
                number,
                ..Bar::default()
            });
        }
        &mut self.bars[0]
    }

    pub fn failures(&self, now: Moment) -> Failures {
        let mut sum = Failures::default();
        for bar in &self.bars {
            if bar.number + BARS > bar_number(now) {
                sum.tried += bar.failures.tried;
                sum.failed += bar.failures.failed;
            }
        }
        sum
    }

    /// The calls that were sent in each five seconds, oldest first.
    pub fn counts(&self, now: Moment) -> Vec<u32> {
        let calls_in = |number| {
            let bar = self.bars.iter().find(|bar| bar.number == number);
            bar.map_or(0, |bar| bar.calls)
        };
        let current = bar_number(now);
        (current + 1 - BARS..=current).map(calls_in).collect()
    }
}

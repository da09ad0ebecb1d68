//! The ways in which a vendor may count calls. Times are microseconds since the Unix epoch.

use serde::Serialize;
use std::collections::VecDeque;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub enum Windows {
    /// Each starts at a multiple of the period.
    Calendar,
    /// Each starts with the first call after the last one ended.
    Anchored,
    Rolling,
}

#[derive(Clone, Debug, Serialize)]
pub struct Limit {
    pub calls: usize,
    #[serde(rename = "period_micros")]
    pub period: u64,
    pub windows: Windows,
    #[serde(skip)]
    counted: VecDeque<u64>,
}

impl Limit {
    pub fn new(calls: usize, seconds: u64, windows: Windows) -> Limit {
        Limit {
            calls,
            period: seconds * 1_000_000,
            windows,
            counted: VecDeque::new(),
        }
    }

    /// The same limit, with no call counted.
    pub(super) fn unspent(&self) -> Limit {
        Limit {
            counted: VecDeque::new(),
            ..*self
        }
    }

    /// When the oldest counted call stops counting.
    pub fn reset(&self, now: u64) -> u64 {
        let oldest = self.counted.front().copied().unwrap_or(now);
        if self.windows == Windows::Calendar {
            (oldest / self.period + 1) * self.period
        } else {
            oldest + self.period
        }
    }

    pub fn left(&mut self, now: u64) -> usize {
        while !self.counted.is_empty() && self.reset(now) <= now {
            let lapsed = if self.windows == Windows::Rolling {
                1
            } else {
                self.counted.len()
            };
            self.counted.drain(..lapsed);
        }
        self.calls.saturating_sub(self.counted.len())
    }

    /// Counts a call in every limit, unless one of them is spent.
    pub fn admit(limits: &mut [Limit], now: u64) -> bool {
        let admitted = limits.iter_mut().all(|limit| limit.left(now) > 0);
        if admitted {
            limits
                .iter_mut()
                .for_each(|limit| limit.counted.push_back(now));
        }
        admitted
    }
}

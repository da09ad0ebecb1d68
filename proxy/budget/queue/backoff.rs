//! Tells a 429 that is about one request from one that is about the whole account. No I/O.
//!
//! The first 429 pauses all calls. If other requests then succeed and the same request draws another 429,
//! only that request backs off. A request here is a method and a path.

use crate::budget::ledger::pause::{MAX_STATED_WAIT, MIN_STATED_WAIT, backoff};
use crate::clock::Moment;
use std::collections::HashMap;
use std::time::Duration;

const MAX_REQUESTS: usize = 1024;
/// A further 429 within this time, besides the wait that it states, counts as a repeat.
const MEMORY: Duration = Duration::from_secs(300);
/// After a pause for no stated time, other requests go this much before the request that caused the pause.
/// Their replies show whether the account is throttled.
pub const HEAD_START: Duration = Duration::from_millis(250);

/// The requests that have drawn a 429, by a hash of the method and path.
#[derive(Default)]
pub struct Backoffs {
    requests: HashMap<u64, Throttled>,
    /// When the latest call that drew no 429 was sent.
    last_success: Moment,
}

struct Throttled {
    at: Moment,
    extent: Extent,
}

/// Whom a request's latest 429 holds up.
#[derive(Clone, Copy)]
enum Extent {
    PausesAll { stated_wait: bool },
    Alone { strikes: u32, until: Moment },
}

impl Backoffs {
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// When `request` may go, if it has to wait longer than others. `paused_until` is the end of the
    /// account's pause.
    pub fn until(&self, request: u64, paused_until: Moment) -> Option<Moment> {
        let throttled = self.requests.get(&request)?;
        match throttled.extent {
            Extent::Alone { until, .. } => Some(until),
            Extent::PausesAll { stated_wait: true } => None,
            Extent::PausesAll { stated_wait: false } => {
                Some(paused_until.max(throttled.at) + HEAD_START)
            }
        }
    }

    /// How many requests are backing off alone.
    pub fn paused(&self, now: Moment) -> usize {
        let is_paused = |throttled: &&Throttled| match throttled.extent {
            Extent::Alone { until, .. } => now < until,
            Extent::PausesAll { .. } => false,
        };
        self.requests.values().filter(is_paused).count()
    }

    pub fn note_success(&mut self, request: u64, sent: Moment) {
        self.requests.remove(&request);
        self.last_success = self.last_success.max(sent);
    }

    /// Notes a 429, and returns whether it is about this request alone.
    pub fn note_refusal(&mut self, request: u64, wait: Option<Duration>, now: Moment) -> bool {
        self.requests
            .retain(|_, throttled| now < throttled.at + MEMORY + MAX_STATED_WAIT);
        let earlier = self
            .requests
            .get(&request)
            .filter(|earlier| now < earlier.at + MEMORY + wait.unwrap_or_default());
        let strikes = earlier.and_then(|earlier| match earlier.extent {
            Extent::Alone { strikes, .. } => Some(strikes + 1),
            Extent::PausesAll { .. } if self.last_success > earlier.at => Some(0),
            Extent::PausesAll { .. } => None,
        });
        let extent = match strikes {
            Some(strikes) => {
                let wait = match wait {
                    Some(stated) => stated.clamp(MIN_STATED_WAIT, MAX_STATED_WAIT),
                    None => backoff(strikes),
                };
                Extent::Alone {
                    strikes,
                    until: now + wait,
                }
            }
            None => Extent::PausesAll {
                stated_wait: wait.is_some(),
            },
        };
        if earlier.is_some() || self.requests.len() < MAX_REQUESTS {
            self.requests.insert(request, Throttled { at: now, extent });
        }
        strikes.is_some()
    }

    pub fn clear(&mut self) {
        self.requests.clear();
    }
}

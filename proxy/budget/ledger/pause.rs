//! What a 429 or a `Retry-After` does to a whole account: it pauses all calls, and may widen the guard.
//!
//! A 429 that no spent long window explains suggests that a call was delayed by more than the guard.
//! So the guard is doubled, up to [`MAX_GUARD`], and the extra halves every [`GUARD_HALF_LIFE`].

use crate::budget::signals::TooManyRequests;
use crate::clock::{Moment, SECOND};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// A widened guard is at least this long, since doubling a guard of zero would change nothing.
const MIN_WIDENED_GUARD: Duration = Duration::from_millis(50);
const MAX_GUARD: Duration = Duration::from_secs(1);
/// A widened guard loses half of its extra in this time.
const GUARD_HALF_LIFE: Duration = Duration::from_secs(600);
const MAX_BACKOFF: Duration = Duration::from_secs(60);
/// The shortest pause after a 429, also if the vendor says to try again at once.
pub const MIN_STATED_WAIT: Duration = Duration::from_millis(100);
/// A wait that the vendor states is obeyed up to this, or up to the longest window if that is longer.
/// So one bad header cannot stop all calls for good.
pub const MAX_STATED_WAIT: Duration = Duration::from_secs(3600);

/// The pause after a 429 that names no time: a second, doubled for each earlier 429, up to a minute.
pub fn backoff(earlier_refusals: u32) -> Duration {
    (SECOND * (1 << earlier_refusals.min(6))).min(MAX_BACKOFF)
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pause {
    /// No call goes before this time.
    #[serde(rename = "paused_until")]
    pub until: Moment,
    /// When the latest 429 that counted came.
    #[serde(rename = "paused_at")]
    pub refused_at: Moment,
    /// How many 429s have counted since the last reply that was none.
    refusals: u32,
    /// How much wider than the config's the guard was at `refused_at`.
    extra_guard: Duration,
}

impl Pause {
    /// The guard in force, given the one in the config.
    pub fn guard(&self, configured: Duration, now: Moment) -> Duration {
        if self.extra_guard.is_zero() {
            return configured;
        }
        let half_lives = now.since(self.refused_at).div_duration_f64(GUARD_HALF_LIFE);
        configured + self.extra_guard.mul_f64(0.5_f64.powf(half_lives))
    }

    /// Whether the reply to a call that was sent at `sent` tells anything new. A call that was already
    /// under way at the last 429 does not.
    pub fn learns_from(&self, sent: Moment) -> bool {
        sent >= self.refused_at
    }

    pub fn extend_to(&mut self, until: Moment) {
        self.until = self.until.max(until);
    }

    pub fn note_success(&mut self) {
        self.refusals = 0;
    }

    /// Counts a 429, and doubles the guard unless a spent long window explains that 429.
    pub fn note_refusal(&mut self, configured_guard: Duration, is_explained: bool, at: Moment) {
        let mut guard = self.guard(configured_guard, at);
        if !is_explained {
            let doubled = (guard * 2).clamp(MIN_WIDENED_GUARD, MAX_GUARD);
            guard = guard.max(doubled);
        }
        self.extra_guard = guard.saturating_sub(configured_guard);
        self.refused_at = at;
        self.refusals = self.refusals.saturating_add(1);
    }

    /// Pauses for the time that a 429 states, up to `longest`, or else for a backoff with jitter.
    pub fn wait_out(&mut self, refusal: TooManyRequests, longest: Duration, at: Moment) {
        let wait = match refusal.wait {
            Some(stated) => stated.clamp(MIN_STATED_WAIT, longest),
            None => backoff(self.refusals.saturating_sub(1)).mul_f64(1.0 + refusal.jitter / 2.0),
        };
        self.extend_to(at + wait);
    }

    /// Ends the pause, and puts the guard back to the config's.
    pub fn clear(&mut self) {
        self.until = Moment(0);
        self.refusals = 0;
        self.extra_guard = Duration::ZERO;
    }
}

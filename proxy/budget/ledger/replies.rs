//! What a ledger learns from a vendor's reply: what is left, what the vendor's clock says, and when to pause.

use super::Ledger;
use super::allowance::{PathScope, ScopedReading};
use super::arrival::Arrival;
use super::pause::MAX_STATED_WAIT;
use super::window::{LONG, RateWindow, WindowSlot};
use crate::budget::signals::{RateReading, Signals};
use crate::clock::{Moment, SECOND};
use crate::config;
use std::time::Duration;

/// Boundaries are learnt only for windows up to this period, where the guard is a real cost.
const MAX_LEARNABLE_PERIOD: Duration = Duration::from_secs(2);

/// A call whose reply has just come, with what that reply says.
pub struct AnsweredCall<'a> {
    pub arrival: Arrival,
    /// The call's slot in each of the ledger's windows, in their order.
    pub slots: Vec<WindowSlot>,
    pub scope: PathScope,
    /// When the reply's first byte came.
    pub at: Moment,
    pub signals: &'a Signals,
}

impl AnsweredCall<'_> {
    pub fn enter_in(&self, ledger: &mut Ledger, terms: &config::Budget) {
        self.update_lag(ledger);
        self.update_skew(ledger);
        ledger.allowances.spend(self.scope);
        let of_scope = self.update_allowances(ledger);
        self.update_windows(ledger, &of_scope);
        ledger.count_uncertain_calls();
        // A refusal that the scope's own limit explains is no reason to pause the rest of the account.
        if !of_scope.iter().any(|reading| self.is_explained_by(reading)) {
            self.update_pause(ledger, terms);
        }
    }

    /// The lag is a moving average, in which this call has a weight of a quarter.
    fn update_lag(&self, ledger: &mut Ledger) {
        let lag = self.arrival.by.since(self.arrival.from);
        ledger.lag = if ledger.lag.is_zero() {
            lag
        } else {
            (ledger.lag * 3 + lag) / 4
        };
    }

    /// Narrows what is known of the vendor's clock by the reply's `Date`. If the two do not fit, that
    /// clock has moved, and only this reply counts.
    fn update_skew(&self, ledger: &mut Ledger) {
        let Some(date) = self.signals.date else {
            return;
        };
        // `Date` is rounded down to a second, and was stamped between the write and the reply.
        let least = date.ahead_of(self.at);
        let most = (date + SECOND).ahead_of(self.arrival.from);
        let narrowed = ledger
            .skew
            .map(|known| (known.0.max(least), known.1.min(most)));
        let fitting = narrowed.filter(|(least, most)| least <= most);
        ledger.skew = Some(fitting.unwrap_or((least, most)));
    }

    /// Records the readings that are about the call's scope and not about the account, and returns them.
    fn update_allowances(&self, ledger: &mut Ledger) -> Vec<RateReading> {
        let Some(source) = &self.signals.source else {
            return Vec::new();
        };
        let mut of_scope = Vec::new();
        for reading in &self.signals.readings {
            let is_reported =
                |window: &&RateWindow| window.is_enforced() && window.period == reading.period;
            let Some(window) = ledger.windows.iter().find(is_reported) else {
                continue;
            };
            let scoped = ScopedReading {
                reading,
                source,
                scope: self.scope,
                call: self.arrival,
                at: self.at,
                is_refusal: self.signals.is_refusal(),
                stated_wait: self.signals.stated_wait(),
            };
            if ledger.allowances.record(&scoped, window) {
                of_scope.push(*reading);
            }
        }
        of_scope
    }

    /// Gives each window its reading, unless that is one `of_scope`, and frees the call's slot as early
    /// as the reply allows.
    fn update_windows(&self, ledger: &mut Ledger, of_scope: &[RateReading]) {
        let readings = &self.signals.readings;
        let skew = ledger.skew();
        let unanswered: Vec<Arrival> = if readings.is_empty() {
            Vec::new()
        } else {
            super::unanswered(&ledger.open).collect()
        };
        for (window, slot) in ledger.windows.iter_mut().zip(&self.slots) {
            let period = window.period;
            let is_for_window = |reading: &RateReading| reading.period == period;
            if !of_scope.iter().any(is_for_window)
                && let Some(reading) = readings.iter().find(|reading| is_for_window(reading))
            {
                window.record_reading(reading, self.arrival, *slot, self.at, &unanswered, skew);
                self.learn_boundary(window, reading, &unanswered, ledger.saturated_at);
            }
            window.refine(*slot, window.free_at(self.arrival, skew));
        }
    }

    fn learn_boundary(
        &self,
        window: &mut RateWindow,
        reading: &RateReading,
        unanswered: &[Arrival],
        saturated_at: Moment,
    ) {
        let Some(remaining) = reading.remaining else {
            return;
        };
        if window.utc || window.period > MAX_LEARNABLE_PERIOD {
            return;
        }
        let limit = reading.limit.unwrap_or(window.limit());
        let is_first = limit == remaining.saturating_add(1) && self.signals.refusal.is_none();
        let is_saturated = window.is_saturated(saturated_at, self.at);
        window.boundary.observe(
            self.arrival,
            is_first,
            unanswered,
            window.period,
            is_saturated,
        );
    }

    /// Whether a spent limit accounts for the reply. No limit explains a wait that is longer than its window.
    fn is_explained_by(&self, reading: &RateReading) -> bool {
        let fits_window = self
            .signals
            .stated_wait()
            .is_none_or(|wait| wait <= reading.period);
        reading.remaining == Some(0) && fits_window
    }

    fn update_pause(&self, ledger: &mut Ledger, terms: &config::Budget) {
        if let Some(wait) = self.signals.pause {
            let wait = wait.min(longest_pause(ledger));
            ledger.pause.extend_to(self.at + wait);
        }
        let is_news = ledger.pause.learns_from(self.arrival.from);
        let Some(refusal) = self.signals.refusal else {
            if is_news {
                ledger.pause.note_success();
            }
            return;
        };
        if is_news {
            let is_long_window_spent = ledger
                .enforced()
                .any(|window| window.period >= LONG && window.room() <= 0);
            ledger
                .pause
                .note_refusal(terms.guard.0, is_long_window_spent, self.at);
        }
        // A 429 does not fit what was learnt of the boundaries, so the guard applies again.
        for window in &mut ledger.windows {
            window.boundary.forget();
        }
        let longest = longest_pause(ledger);
        ledger.pause.wait_out(refusal, longest, self.at);
    }
}

fn longest_pause(ledger: &Ledger) -> Duration {
    let periods = ledger.enforced().map(|window| window.period);
    periods.fold(MAX_STATED_WAIT, Duration::max)
}

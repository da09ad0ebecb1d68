//! What a ledger learns from a vendor's replies: what is left, what its clock says, and when to pause.

use super::allowance::{Allowances, PathScope, ScopedReading};
use super::boundary::Arrival;
use super::window::{LONG, RateWindow, Skew};
use super::{Ledger, Ticket};
use crate::budget::signals::{RateReading, Signals, TooManyRequests};
use crate::clock::{Moment, SECOND};
use crate::config;
use std::collections::BTreeMap;
use std::time::Duration;

const MAX_GUARD: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(60);
/// A vendor's word is followed up to this or the longest window, so that one bad header cannot stop it for good.
const MAX_PAUSE: Duration = Duration::from_secs(3600);
/// Edges are learnt only for windows up to this period, where the guard is a real cost.
const LEARNABLE: Duration = Duration::from_secs(2);

impl Ledger {
    pub(super) fn answered(
        &mut self,
        terms: &config::Budget,
        id: u64,
        at: Moment,
        signals: &Signals,
    ) {
        let Some(ticket) = self.open.get_mut(&id).filter(|ticket| !ticket.answered) else {
            return;
        };
        let Some(mut call) = ticket.arrival else {
            return;
        };
        ticket.answered = true;
        call.by = call.by.min(at).max(call.from);
        let slots = std::mem::take(&mut ticket.slots);
        let scope = ticket.scope;
        self.lag = if self.lag.is_zero() {
            call.by.since(call.from)
        } else {
            (self.lag * 3 + call.by.since(call.from)) / 4
        };
        if let Some(date) = signals.date {
            self.read_clock((date.ahead_of(at), (date + SECOND).ahead_of(call.from)));
        }
        self.allowances.spend(scope);
        let of_scope = self.take_scope_readings(signals, scope, call, at);
        let is_accounts =
            |reading: &&RateReading| of_scope.iter().all(|taken| taken.period != reading.period);
        let skew = self.skew();
        let unanswered: Vec<Arrival> = if signals.readings.is_empty() {
            Vec::new()
        } else {
            unanswered(&self.open).collect()
        };
        for (window, slot) in self.windows.iter_mut().zip(slots) {
            let mut readings = signals.readings.iter().filter(is_accounts);
            if let Some(reading) = readings.find(|reading| reading.period == window.period) {
                window.record_reading(reading, call, slot, at, &unanswered, skew);
                if let Some(left) = reading.remaining
                    && !window.utc
                    && window.period <= LEARNABLE
                {
                    let first = reading.limit.unwrap_or(window.limit()) == left.saturating_add(1);
                    let is_saturated = at < self.saturated_at + window.period * 2;
                    window.boundary.observe(
                        call,
                        first && signals.refusal.is_none(),
                        &unanswered,
                        window.period,
                        is_saturated,
                    );
                }
            }
            window.refine(slot, window.free_at(call, skew));
        }
        self.count_uncertain_calls();
        // A refusal that the scope's own limit explains is no reason to pause the rest. No limit explains
        // a wait that is longer than its window.
        let wait = signals
            .refusal
            .and_then(|refusal| refusal.wait)
            .or(signals.pause);
        let explains =
            |reading: &RateReading| reading.remaining == Some(0) && wait <= Some(reading.period);
        if of_scope.iter().any(explains) {
            return;
        }
        if let Some(wait) = signals.pause {
            self.paused_until = self.paused_until.max(at + wait.min(self.longest_pause()));
        }
        match signals.refusal {
            Some(refusal) => self.pause(terms, refusal, call, at),
            None if call.from >= self.paused_at => self.refusals = 0,
            None => {}
        }
    }

    /// Keeps the readings that are about the call's scope and not about the account, and returns them.
    fn take_scope_readings(
        &mut self,
        signals: &Signals,
        scope: PathScope,
        call: Arrival,
        at: Moment,
    ) -> Vec<RateReading> {
        let Some(source) = &signals.source else {
            return Vec::new();
        };
        let refusal = signals
            .refusal
            .map(|refusal| refusal.wait)
            .or(signals.pause.map(Some));
        let mut taken = Vec::new();
        for reading in &signals.readings {
            let heard = ScopedReading {
                reading,
                source,
                scope,
                call,
                at,
                refusal,
            };
            let mut windows = self.windows.iter();
            if let Some(window) = windows
                .find(|window| window.configured.is_some() && window.period == reading.period)
                && self.allowances.take(&heard, window)
            {
                taken.push(*reading);
            }
        }
        taken
    }

    /// Leaves only the config, and the count of our own calls.
    pub(super) fn forget_what_was_learnt(&mut self) {
        self.paused_until = Moment(0);
        self.refusals = 0;
        self.extra_guard = Duration::ZERO;
        self.skew = None;
        self.allowances = Allowances::default();
        self.windows
            .iter_mut()
            .for_each(RateWindow::forget_what_was_learnt);
    }

    pub(super) fn count_uncertain_calls(&mut self) {
        self.windows
            .iter_mut()
            .for_each(|window| window.count_uncertain_calls(unanswered(&self.open)));
    }

    /// Narrows what is known of the vendor's clock, or starts again if it has moved.
    fn read_clock(&mut self, seen: Skew) {
        let narrowed = self
            .skew
            .map(|known| (known.0.max(seen.0), known.1.min(seen.1)));
        self.skew = Some(
            narrowed
                .filter(|(least, most)| least <= most)
                .unwrap_or(seen),
        );
    }

    fn longest_pause(&self) -> Duration {
        self.enforced()
            .map(|window| window.period)
            .fold(MAX_PAUSE, Duration::max)
    }

    fn pause(
        &mut self,
        terms: &config::Budget,
        refusal: TooManyRequests,
        call: Arrival,
        at: Moment,
    ) {
        // Calls that were already under way at the last 429 tell nothing new.
        if call.from >= self.paused_at {
            let guard = self.guard(terms, at);
            let long_spent = self
                .enforced()
                .any(|window| window.period >= LONG && window.room() <= 0);
            let widened = if long_spent {
                guard
            } else {
                (guard * 2).max(SECOND / 20).min(MAX_GUARD).max(guard)
            };
            self.extra_guard = widened.saturating_sub(terms.guard.0);
            self.paused_at = at;
            self.refusals = self.refusals.saturating_add(1);
        }
        self.windows
            .iter_mut()
            .for_each(|window| window.boundary.forget());
        let backoff = (SECOND * (1 << self.refusals.saturating_sub(1).min(6))).min(MAX_BACKOFF);
        let longest = self.longest_pause();
        let wait = refusal
            .wait
            .map_or(backoff.mul_f64(1.0 + refusal.jitter / 2.0), |wait| {
                wait.clamp(SECOND / 10, longest)
            });
        self.paused_until = self.paused_until.max(at + wait);
    }
}

fn unanswered(open: &BTreeMap<u64, Ticket>) -> impl Iterator<Item = Arrival> {
    open.values()
        .filter(|ticket| !ticket.answered)
        .filter_map(|ticket| ticket.arrival)
}

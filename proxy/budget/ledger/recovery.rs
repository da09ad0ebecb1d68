//! Brings a ledger through a reload, a crash, a dead replica or a store that has forgotten.
//! In doubt, it counts too much.

use super::Ledger;
use super::boundary::Arrival;
use super::window::RateWindow;
use crate::clock::{Moment, SECOND};
use crate::config::{self, Rate};
use std::time::Duration;

/// A window that no config wants is kept for its period, and at least this long.
const UNWANTED_LIFETIME: Duration = Duration::from_secs(60);
/// Left after damage where the vendor reports its own count: a login, and the call that brings the report.
const PROBE_CALLS: u32 = 2;

impl Ledger {
    /// Puts `terms` in force, keeping what was spent.
    pub fn conform(&mut self, terms: &config::Budget, now: Moment) {
        self.advance(now);
        for rate in &terms.limits {
            if !self
                .windows
                .iter()
                .any(|window| window.is(rate.period, rate.utc))
            {
                let mut window = RateWindow::new(rate);
                if let Some(longest) = self.windows.iter().max_by_key(|window| window.period) {
                    window.inherit(longest, now, self.skew());
                }
                self.windows.push(window);
            }
        }
        for window in &mut self.windows {
            let rate = terms
                .limits
                .iter()
                .find(|rate| window.is(rate.period, rate.utc));
            if rate.is_some() || window.configured.is_some() {
                window.wanted_at = now;
            }
            window.configured = rate.map(|rate| rate.limit);
            window.follow_vendor = terms.follow_vendor;
        }
        let before = self.windows.len();
        self.windows
            .retain(|window| now < window.wanted_at + window.period.max(UNWANTED_LIFETIME));
        if self.windows.len() != before {
            self.open
                .values_mut()
                .for_each(|ticket| ticket.slots.clear());
        }
    }

    /// Ends the calls of owners that are gone. One that was only granted may have been sent.
    pub fn write_off(
        &mut self,
        is_gone: impl Fn(u64) -> bool,
        terms: &config::Budget,
        now: Moment,
    ) {
        let ids: Vec<u64> = self
            .open
            .iter()
            .filter(|(_, ticket)| is_gone(ticket.owner))
            .map(|(id, _)| *id)
            .collect();
        for id in ids {
            self.written(
                id,
                Arrival {
                    from: now,
                    by: now + self.guard(terms, now),
                },
            );
            self.end(id);
        }
    }

    /// Counts up to `count` calls that may have been written as late as `at`.
    pub fn assume_spent(&mut self, count: u32, terms: &config::Budget, at: Moment) {
        let call = Arrival {
            from: at,
            by: at + self.guard(terms, at),
        };
        let skew = self.skew();
        for window in &mut self.windows {
            window.hold(count.min(window.limit()), window.free_at(call, skew));
        }
    }

    /// For a record that is lost: everything may have been spent.
    pub fn assume_the_worst(&mut self, terms: &config::Budget, now: Moment) {
        let skew = self.skew();
        for window in &mut self.windows {
            let reported = terms
                .headers
                .iter()
                .any(|names| names.window.0 == window.period && names.remaining.is_some());
            window.assume_only(
                if reported && window.period > SECOND {
                    PROBE_CALLS
                } else {
                    0
                },
                now,
                skew,
            );
        }
    }

    /// Holds at least as many slots as `other`, whose open calls count as spent, and keeps its pause.
    pub fn raise_to(&mut self, mut other: Ledger, terms: &config::Budget, now: Moment) {
        other.conform(terms, now);
        other.write_off(|_| true, terms, now);
        self.combine(&other, RateWindow::raise_to);
        self.open
            .values_mut()
            .for_each(|ticket| ticket.slots.clear());
        self.advance(now);
    }

    /// Adds the calls of `other`, which was stored under `key`, unless that was done before.
    pub fn absorb(&mut self, key: &str, mut other: Ledger, terms: &config::Budget, now: Moment) {
        if self.absorbed.iter().any(|absorbed| absorbed == key) {
            return;
        }
        self.absorbed.push(key.to_owned());
        other.conform(terms, now);
        other.cap_times(now);
        other.write_off(|_| true, terms, now);
        self.combine(&other, RateWindow::add);
    }

    /// Combines each window with the one of `other` that has the same period, and keeps the longer pause.
    fn combine(&mut self, other: &Ledger, combine: fn(&mut RateWindow, &RateWindow)) {
        for window in &mut self.windows {
            if let Some(other) = other
                .windows
                .iter()
                .find(|other| other.is(window.period, window.utc))
            {
                combine(window, other);
            }
        }
        self.allowances.raise_to(&other.allowances);
        self.paused_until = self.paused_until.max(other.paused_until);
    }

    /// Adds what replica `me` remembers in `known` and this ledger has lost.
    pub fn restore(&mut self, mut known: Ledger, me: u64, terms: &config::Budget, now: Moment) {
        let stale: Vec<u64> = self
            .open
            .iter()
            .filter(|(_, ticket)| ticket.owner == me)
            .map(|(id, _)| *id)
            .collect();
        stale.into_iter().for_each(|id| self.end(id));
        for (id, ticket) in known.open.extract_if(.., |_, ticket| ticket.owner == me) {
            self.admit(id, ticket);
        }
        self.raise_to(known, terms, now);
    }

    /// One replica's part of this ledger and of `terms`, for going on alone.
    pub fn share(
        &self,
        share: f64,
        terms: &config::Budget,
        now: Moment,
    ) -> (Ledger, config::Budget) {
        let part = |whole: u32| (f64::from(whole) * share + 1e-9) as u32;
        let limits = terms.limits.iter().map(|rate| match part(rate.limit) {
            0 => Rate {
                limit: 1,
                period: rate.period.div_f64(f64::from(rate.limit) * share),
                utc: false,
            },
            limit => Rate { limit, ..*rate },
        });
        let terms = config::Budget {
            limits: limits.collect(),
            concurrency: terms.concurrency.map(|cap| part(cap).max(1)),
            write_concurrency: terms.write_concurrency.map(|cap| part(cap).max(1)),
            follow_vendor: false,
            ..terms.clone()
        };
        let mut ledger = self.clone();
        ledger.write_off(|_| true, &terms, now);
        ledger
            .windows
            .iter_mut()
            .for_each(|window| window.scale(share));
        ledger.conform(&terms, now);
        (ledger, terms)
    }

    /// How many calls may be made on trust before the ledger is saved again: 2% of the tightest
    /// window, or one. A window of a second or less is left out; after a crash it is sat out.
    pub fn max_credit(&self) -> u32 {
        let limits = self
            .enforced()
            .filter(|window| window.period > SECOND)
            .map(|window| (window.limit() / 50).max(1));
        limits.min().unwrap_or(1 << 20)
    }
}

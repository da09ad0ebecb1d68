//! Brings a ledger through a reload, a crash, a dead replica, a store that has lost data, or a step of the
//! clock. In doubt, it counts too much.

use super::Ledger;
use super::window::{RateWindow, share_of};

use crate::clock::{Moment, SECOND};
use crate::config::{self, Rate};
use std::time::Duration;

/// A window that the config has dropped goes on counting for its period, and at least this long.
const UNWANTED_LIFETIME: Duration = Duration::from_secs(60);
/// The calls that are allowed after a ledger was lost, if the vendor reports what remains: a login, and the
/// call whose reply brings the vendor's figure.
const PROBE_CALLS: u32 = 2;
/// The credit where no window calls for less.
const AMPLE_CREDIT: u32 = 1 << 20;

impl Ledger {
    /// Puts `terms` in force, keeping what was spent.
    pub fn conform(&mut self, terms: &config::Budget, now: Moment) {
        self.advance(now);
        for rate in &terms.limits {
            self.add_window_if_new(rate, now);
        }
        for window in &mut self.windows {
            let rate = terms
                .limits
                .iter()
                .find(|rate| window.is(rate.period, rate.utc));
            if rate.is_some() || window.is_enforced() {
                window.wanted_at = now;
            }
            window.configured = rate.map(|rate| rate.limit);
            window.follow_vendor = terms.follow_vendor;
        }
        let before = self.windows.len();
        self.windows
            .retain(|window| now < window.wanted_at + window.period.max(UNWANTED_LIFETIME));
        if self.windows.len() != before {
            self.detach_slots();
        }
    }

    /// A new window starts with the calls that the longest window holds, so that it grants no fresh burst.
    fn add_window_if_new(&mut self, rate: &Rate, now: Moment) {
        if self
            .windows
            .iter()
            .any(|window| window.is(rate.period, rate.utc))
        {
            return;
        }
        let mut window = RateWindow::new(rate);
        if let Some(longest) = self.windows.iter().max_by_key(|window| window.period) {
            window.inherit(longest, now, self.skew());
        }
        self.windows.push(window);
    }

    /// For when the windows have been rebuilt, and the open tickets' slots do not match them any more.
    /// Those slots stay held for the whole guard.
    fn detach_slots(&mut self) {
        for ticket in self.open.values_mut() {
            ticket.slots.clear();
        }
    }

    fn tickets_of(&self, is_owner: impl Fn(u64) -> bool) -> Vec<u64> {
        let owned = self
            .open
            .iter()
            .filter(|(_, ticket)| is_owner(ticket.owner));
        owned.map(|(id, _)| *id).collect()
    }

    /// Ends the calls of owners that are gone. A call that was only granted may have been sent, so it
    /// counts as written now.
    pub fn write_off(
        &mut self,
        is_gone: impl Fn(u64) -> bool,
        terms: &config::Budget,
        now: Moment,
    ) {
        for id in self.tickets_of(is_gone) {
            self.mark_written(id, self.arrival(terms, now, now));
            self.close_ticket(id);
        }
    }

    /// Counts up to `count` calls that may have been written as late as `at`.
    pub fn assume_spent(&mut self, count: u32, terms: &config::Budget, at: Moment) {
        let call = self.arrival(terms, at, at);
        let skew = self.skew();
        for window in &mut self.windows {
            window.hold(count.min(window.limit()), window.free_at(call, skew));
        }
    }

    /// For a record that is lost: everything may have been spent.
    pub fn assume_the_worst(&mut self, terms: &config::Budget, now: Moment) {
        let skew = self.skew();
        for window in &mut self.windows {
            let is_reported = terms
                .headers
                .iter()
                .any(|names| names.window.0 == window.period && names.remaining.is_some());
            let left = if is_reported && window.period > SECOND {
                PROBE_CALLS
            } else {
                0
            };
            window.assume_only(left, now, skew);
        }
    }

    /// Holds at least as many slots as `other`, whose open calls count as spent, and keeps its pause.
    pub fn raise_to(&mut self, mut other: Ledger, terms: &config::Budget, now: Moment) {
        other.conform(terms, now);
        other.write_off(|_| true, terms, now);
        self.combine(&other, RateWindow::raise_to);
        self.detach_slots();
        self.advance(now);
    }

    /// Combines each window with the one of `other` that has the same period, and keeps the longer pause.
    pub(super) fn combine(&mut self, other: &Ledger, combine: fn(&mut RateWindow, &RateWindow)) {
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
        self.pause.extend_to(other.pause.until);
    }

    /// Adds what replica `me` remembers in `known` and this ledger has lost.
    pub fn restore(&mut self, mut known: Ledger, me: u64, terms: &config::Budget, now: Moment) {
        for stale in self.tickets_of(|owner| owner == me) {
            self.close_ticket(stale);
        }
        for (id, ticket) in known.open.extract_if(.., |_, ticket| ticket.owner == me) {
            self.open_ticket(id, ticket);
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
        let part = |whole: u32| share_of(whole, share);
        let limits = terms.limits.iter().map(|rate| match part(rate.limit) {
            // A share of less than one call becomes one call in a longer period.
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
        for window in &mut ledger.windows {
            window.scale(share);
        }
        ledger.conform(&terms, now);
        (ledger, terms)
    }

    /// How many calls may be made before the ledger is saved again: 2% of the tightest window, and at
    /// least one. A window of a second or less is left out, since after a crash it is simply waited out.
    pub fn max_credit(&self) -> u32 {
        let limits = self
            .enforced()
            .filter(|window| window.period > SECOND)
            .map(|window| (window.limit() / 50).max(1));
        limits.min().unwrap_or(AMPLE_CREDIT)
    }

    /// Moves every time by `step` microseconds, as the clock has moved.
    pub fn follow_step(&mut self, step: i64) {
        if step != 0 {
            self.move_times(|at| at.shifted(step), |_, at| at.shifted(step));
            self.skew = self.skew.map(|(least, most)| (least - step, most - step));
        }
    }

    /// Repairs a step back that nothing recorded: no call can hold its slot for much more than a window from now.
    pub fn cap_times(&mut self, now: Moment) {
        let slack = SECOND * 2;
        let is_plausible = |window: &RateWindow| window.reset() <= now + window.period + slack;
        if self.windows.iter().all(is_plausible) && self.granted_at <= now + slack {
            return;
        }
        let pause_left = self.pause.until.since(self.pause.refused_at.max(now));
        self.move_times(|at| at.min(now), |period, at| at.min(now + period));
        self.pause.until = now + pause_left;
        self.skew = None;
    }

    /// As [`RateWindow::move_times`]. `freeing` is also given the period of the window.
    fn move_times(
        &mut self,
        past: impl Fn(Moment) -> Moment,
        freeing: impl Fn(Duration, Moment) -> Moment,
    ) {
        for at in [
            &mut self.pause.until,
            &mut self.pause.refused_at,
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
        self.detach_slots();
        for ticket in self.open.values_mut() {
            if let Some(arrival) = &mut ticket.arrival {
                arrival.from = past(arrival.from);
                arrival.by = past(arrival.by);
            }
        }
    }
}

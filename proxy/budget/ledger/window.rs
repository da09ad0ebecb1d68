//! One of a vendor's limits: which of its slots are taken, and when each is free again.

use super::boundary::{Arrival, WindowBoundary};
use crate::budget::signals::RateReading;
use crate::clock::{Moment, micros};
use crate::config::Rate;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;

/// From this period up, a window has a reserve, and running out of it means refusing, not pacing.
pub const LONG: Duration = Duration::from_secs(10);
/// Beyond this many distinct times, slots are freed in batches, at most a 512th of the period late.
const EXACT_TIMES: usize = 256;
/// An announced limit that is not announced again lasts for its window and this long.
pub const ANNOUNCEMENT_GRACE: Duration = Duration::from_secs(600);

/// The vendor's clock is ahead of ours by at least `.0` and at most `.1` microseconds.
pub type Skew = (i64, i64);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RateWindow {
    pub period: Duration,
    pub utc: bool,
    /// The configured limit. A window that the config has dropped has none: it goes on counting
    /// for a while, so that putting it back grants no fresh burst.
    #[serde(skip)]
    pub configured: Option<u32>,
    #[serde(skip)]
    pub follow_vendor: bool,
    pub wanted_at: Moment,
    pub announced: Option<u32>,
    /// Earlier releases stored none, and theirs begins when it is first seen.
    #[serde(default)]
    pub announced_until: Option<Moment>,
    #[serde(rename = "edge")]
    pub boundary: WindowBoundary,
    /// How many slots come free at each time.
    holds: BTreeMap<Moment, u32>,
    held: u32,
    freed: u64,
    report: Option<VendorReport>,
}

/// The vendor's latest word on what is left.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct VendorReport {
    left: u32,
    call: Arrival,
    heard: Moment,
    until: Moment,
    /// Calls that the vendor counts beyond ours. Negative when it has not yet counted all of ours.
    excess: i64,
    /// Our unanswered calls that it may not have counted, each of which may hide somebody else's.
    #[serde(rename = "doubt")]
    uncertain: u32,
}

/// A written call's place in one window.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct WindowSlot {
    free_at: Moment,
    freed_before: u64,
}

impl RateWindow {
    pub fn new(rate: &Rate) -> RateWindow {
        RateWindow {
            period: rate.period,
            utc: rate.utc,
            configured: None,
            follow_vendor: false,
            wanted_at: Moment(0),
            announced: None,
            announced_until: None,
            boundary: WindowBoundary::default(),
            holds: BTreeMap::new(),
            held: 0,
            freed: 0,
            report: None,
        }
    }

    pub fn is(&self, period: Duration, utc: bool) -> bool {
        (self.period, self.utc) == (period, utc)
    }

    pub fn limit(&self) -> u32 {
        let configured = self.configured.unwrap_or(u32::MAX);
        self.announced
            .filter(|limit| self.follow_vendor || *limit < configured)
            .unwrap_or(configured)
            .max(1)
    }

    pub fn advance(&mut self, now: Moment) {
        while let Some(entry) = self.holds.first_entry().filter(|entry| *entry.key() <= now) {
            let count = entry.remove();
            self.held = self.held.saturating_sub(count);
            self.freed += u64::from(count);
        }
        self.report = self.report.filter(|report| report.until > now);
        if self.announced.is_some() {
            let fresh = now + self.period + ANNOUNCEMENT_GRACE;
            if *self.announced_until.get_or_insert(fresh) <= now {
                self.announced = None;
                self.announced_until = None;
            }
        }
    }

    pub fn forget_what_was_learnt(&mut self) {
        self.announced = None;
        self.announced_until = None;
        self.report = None;
        self.boundary = WindowBoundary::default();
    }

    /// The earliest time from which a new call cannot share a vendor window with `call`.
    pub fn free_at(&self, call: Arrival, skew: Skew) -> Moment {
        let rolled = call.by + self.period;
        let turned = if self.utc {
            // A `Date` header cannot place an edge to under a second, so it must prove a short window's clock wrong.
            let skew = if self.period < LONG && (skew.0..=skew.1).contains(&0) {
                (0, 0)
            } else {
                skew
            };
            let boundary = (call.by.shifted(skew.1).0 + 1).next_multiple_of(micros(self.period));
            Some(Moment(
                Moment(boundary).shifted(-skew.0).0.next_multiple_of(10_000),
            ))
        } else {
            // What was only learnt wins back the guard, but never beats the nominal rate.
            self.boundary
                .turned_by(call.by, self.period)
                .map(|turned| turned.max(call.from + self.period))
        };
        turned.map_or(rolled, |turned| turned.min(rolled))
    }

    pub fn hold(&mut self, count: u32, mut free_at: Moment) -> WindowSlot {
        if self.holds.len() >= EXACT_TIMES && !self.holds.contains_key(&free_at) {
            free_at = Moment(
                free_at
                    .0
                    .next_multiple_of((micros(self.period) / 512).max(1)),
            );
        }
        if count > 0 {
            let slots = self.holds.entry(free_at).or_default();
            *slots = slots.saturating_add(count);
            self.held = self.held.saturating_add(count);
        }
        WindowSlot {
            free_at,
            freed_before: self.freed,
        }
    }

    /// Frees `slot` at another time, now that more is known about its call.
    pub fn refine(&mut self, slot: WindowSlot, free_at: Moment) {
        let Some(count) = self
            .holds
            .get_mut(&slot.free_at)
            .filter(|_| free_at != slot.free_at)
        else {
            return;
        };
        *count -= 1;
        if *count == 0 {
            self.holds.remove(&slot.free_at);
        }
        self.held = self.held.saturating_sub(1);
        self.hold(1, free_at);
    }

    /// Takes in what the vendor said in its reply to `call`.
    pub fn record_reading(
        &mut self,
        reading: &RateReading,
        call: Arrival,
        slot: WindowSlot,
        heard: Moment,
        unanswered: &[Arrival],
        skew: Skew,
    ) {
        if reading.limit.is_some() {
            self.announced = reading.limit;
            self.announced_until = Some(heard + self.period + ANNOUNCEMENT_GRACE);
        }
        let Some(left) = reading.remaining else {
            return;
        };
        let until = match reading.reset_in {
            Some(wait) => (heard + wait).min(heard + self.period),
            // At the edge, the report may be about the window that is ending. It must not block the next.
            None if self.utc => self.free_at(
                Arrival {
                    from: call.from,
                    by: call.from,
                },
                (skew.0, skew.0),
            ),
            None => call.by + self.period,
        };
        // Replies overtake each other: of two calls open together, the lower count is the later one.
        if until <= heard
            || self
                .report
                .is_some_and(|known| call.from < known.heard && left >= known.left)
        {
            return;
        }
        let later = unanswered
            .iter()
            .filter(|other| other.from > call.by)
            .count() as i64;
        let ours =
            i64::from(self.held) + self.freed.saturating_sub(slot.freed_before) as i64 - later;
        let excess = i64::from(self.limit()) - i64::from(left) - ours;
        self.report = Some(VendorReport {
            left,
            call,
            heard,
            until,
            excess,
            uncertain: 0,
        });
    }

    /// Recounts the unanswered calls that the vendor's last report may not include.
    pub fn count_uncertain_calls(&mut self, unanswered: impl Iterator<Item = Arrival>) {
        if let Some(report) = self.report.as_mut().filter(|_| self.period >= LONG) {
            let Arrival { from, by } = report.call;
            report.uncertain = unanswered
                .filter(|other| other.from <= by && other.by >= from)
                .count() as u32;
        }
    }

    /// Takes the window as spent but for `left` calls, until the vendor says otherwise.
    pub fn assume_only(&mut self, left: u32, now: Moment, skew: Skew) {
        let call = Arrival { from: now, by: now };
        let excess = i64::from(self.limit()) - i64::from(left);
        self.report = Some(VendorReport {
            left,
            call,
            heard: now,
            until: self.free_at(call, skew),
            excess,
            uncertain: 0,
        });
    }

    /// Slots that somebody else certainly took.
    pub fn spent_by_others(&self) -> u32 {
        self.report
            .map_or(0, |report| report.excess.clamp(0, u32::MAX.into()) as u32)
    }

    /// Slots that are certainly free.
    pub fn room(&self) -> i64 {
        let others = self.report.map_or(0, |report| {
            (report.excess + i64::from(report.uncertain)).max(0)
        });
        i64::from(self.limit()) - i64::from(self.held) - others
    }

    pub fn taken(&self) -> u64 {
        u64::from(self.held) + u64::from(self.spent_by_others())
    }

    /// When `count` slots will have come free, given `more` that are held besides.
    pub fn freed_by(&self, count: u64, more: (Moment, u32)) -> Moment {
        let mut extra = [
            (
                self.report.map_or(Moment(0), |report| report.until),
                self.spent_by_others(),
            ),
            more,
        ];
        extra.sort();
        let mut extra = extra.into_iter().peekable();
        let mut holds = self.holds.iter().map(|(at, n)| (*at, *n)).peekable();
        let mut sum = 0;
        let mut last = Moment(0);
        while sum < count {
            let next = extra
                .next_if(|(at, _)| holds.peek().is_none_or(|(held, _)| at < held))
                .or_else(|| holds.next());
            let Some((at, slots)) = next else { break };
            sum += u64::from(slots);
            last = at;
        }
        last
    }

    /// When all that is taken will be free again.
    pub fn reset(&self) -> Moment {
        self.freed_by(self.taken(), (Moment(0), 0))
    }

    pub fn add(&mut self, other: &RateWindow) {
        for (free_at, count) in &other.holds {
            self.hold(*count, *free_at);
        }
    }

    /// Changes the times at which things happened by `past`, and those at which slots come free by `freeing`.
    pub fn move_times(
        &mut self,
        past: impl Fn(Moment) -> Moment,
        freeing: impl Fn(Moment) -> Moment,
    ) {
        self.held = 0;
        for (free_at, count) in std::mem::take(&mut self.holds) {
            self.hold(count, freeing(free_at));
        }
        if let Some(report) = &mut self.report {
            report.call = Arrival {
                from: past(report.call.from),
                by: past(report.call.by),
            };
            report.heard = past(report.heard);
            report.until = freeing(report.until);
        }
        self.wanted_at = past(self.wanted_at);
        self.announced_until = self.announced_until.map(freeing);
        self.boundary = WindowBoundary::default();
    }

    /// Counts the calls that `other` holds, for a window that is new in the config.
    pub fn inherit(&mut self, other: &RateWindow, now: Moment, skew: Skew) {
        for (free_at, count) in &other.holds {
            let by = if other.utc {
                now
            } else {
                now.min(*free_at - other.period + crate::clock::SECOND)
            };
            self.hold(*count, self.free_at(Arrival { from: by, by }, skew));
        }
    }

    /// Holds, at every future time, at least as many slots as `other` does.
    pub fn raise_to(&mut self, other: &RateWindow) {
        let times: std::collections::BTreeSet<Moment> = self
            .holds
            .keys()
            .chain(other.holds.keys())
            .copied()
            .collect();
        let mine = std::mem::take(&mut self.holds);
        let mut ours = 0;
        let mut theirs = 0;
        self.held = 0;
        for at in times.into_iter().rev() {
            ours += mine.get(&at).unwrap_or(&0);
            theirs += other.holds.get(&at).unwrap_or(&0);
            self.hold(ours.max(theirs) - self.held, at);
        }
        if self.announced.is_none() {
            self.announced = other.announced;
            self.announced_until = other.announced_until;
        }
        if other.spent_by_others() > self.spent_by_others() {
            self.report = other.report;
        }
    }

    /// Keeps `share` of every hold, rounding up.
    pub fn scale(&mut self, share: f64) {
        let mut all = 0;
        let report = self.report.take();
        let mut holds = std::mem::take(&mut self.holds);
        if let Some(report) = report.filter(|report| report.excess > 0) {
            *holds.entry(report.until).or_default() += report.excess as u32;
        }
        self.held = 0;
        for (at, count) in holds.into_iter().rev() {
            all += count;
            self.hold((f64::from(all) * share).ceil() as u32 - self.held, at);
        }
    }
}

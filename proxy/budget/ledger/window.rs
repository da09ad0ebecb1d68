//! One of a vendor's limits: which of its slots are taken, and when each is free again.
//!
//! # Other users of the key
//!
//! If the vendor's `Remaining` is lower than ours, somebody else has spent the difference, and the window
//! takes the vendor's figure until the reset. When replies overlap it takes the lowest figure, and assumes
//! that unanswered calls are not in that figure yet. It cannot know what others spend between two of our own
//! calls.

use super::arrival::Arrival;
use super::boundary::WindowBoundary;
use crate::budget::signals::RateReading;
use crate::clock::{Moment, SECOND, micros};
use crate::config::Rate;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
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
    /// The window turns on the vendor's clock, at whole multiples of the period.
    pub utc: bool,
    /// The configured limit. A window that the config has dropped has none: it goes on counting
    /// for a while, so that putting it back grants no fresh burst.
    #[serde(skip)]
    pub configured: Option<u32>,
    /// An announced limit holds even if it is higher than the configured one.
    #[serde(skip)]
    pub follow_vendor: bool,
    /// When a config last had this window.
    pub wanted_at: Moment,
    /// The limit in the vendor's rate headers.
    pub announced: Option<u32>,
    /// When `announced` is forgotten. Earlier releases stored no such time, so [`RateWindow::advance`] sets
    /// one when it first sees their announcement.
    #[serde(default)]
    pub announced_until: Option<Moment>,
    #[serde(rename = "edge")]
    pub boundary: WindowBoundary,
    /// How many slots come free at each time.
    holds: BTreeMap<Moment, u32>,
    /// The sum of `holds`.
    held: u32,
    /// How many slots have ever come free.
    freed: u64,
    report: Option<VendorReport>,
}

/// The vendor's latest figure for what is left.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct VendorReport {
    /// The value of the `Remaining` header.
    left: u32,
    /// The call whose reply had the figure.
    call: Arrival,
    /// When that reply came.
    heard: Moment,
    /// When the figure stops holding.
    until: Moment,
    /// Calls that the vendor counts beyond ours. Negative when it has not yet counted all of ours.
    excess: i64,
    /// Our unanswered calls that the figure may not include. For each that it lacks, somebody else has made
    /// one more call than `excess` shows.
    #[serde(rename = "doubt")]
    uncertain: u32,
}

/// A written call's place in one window.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct WindowSlot {
    free_at: Moment,
    /// The window's `freed` when the call was written.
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

    pub fn is_enforced(&self) -> bool {
        self.configured.is_some()
    }

    /// The limit in force: the vendor's if that is lower or `budget.follow_vendor` is set, or else the config's.
    pub fn limit(&self) -> u32 {
        let configured = self.configured.unwrap_or(u32::MAX);
        self.announced
            .filter(|limit| self.follow_vendor || *limit < configured)
            .unwrap_or(configured)
            .max(1)
    }

    /// How many slots a reserve of `share` is. A short window has no reserve.
    pub fn reserve(&self, share: f64) -> u32 {
        if self.period >= LONG {
            share_of(self.limit(), share)
        } else {
            0
        }
    }

    /// Whether the budget counts as saturated, if a call last had to wait at `saturated_at`.
    pub fn is_saturated(&self, saturated_at: Moment, now: Moment) -> bool {
        now < saturated_at + self.period * 2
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
            let until = *self.announced_until.get_or_insert(fresh);
            if until <= now {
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
        if self.utc {
            return rolled.min(self.utc_turned_by(call.by, skew));
        }
        match self.boundary.turned_by(call.by, self.period) {
            // A learnt boundary wins back the guard, but never beats the nominal rate.
            Some(turned) => rolled.min(turned.max(call.from + self.period)),
            None => rolled,
        }
    }

    /// A time by which a `utc` window has certainly turned since `at`, rounded up to 10 ms.
    fn utc_turned_by(&self, at: Moment, skew: Skew) -> Moment {
        // `Date` is too coarse to place a short window's boundary. So for such a window the two clocks
        // are taken to agree, unless `Date` has proved that they do not.
        let clocks_may_agree = (skew.0..=skew.1).contains(&0);
        let (least, most) = if self.period < LONG && clocks_may_agree {
            (0, 0)
        } else {
            skew
        };
        let at_vendor = at.shifted(most);
        let boundary_at_vendor = Moment((at_vendor.0 + 1).next_multiple_of(micros(self.period)));
        let boundary = boundary_at_vendor.shifted(-least);
        Moment(boundary.0.next_multiple_of(10_000))
    }

    /// Takes `count` slots until `free_at`.
    pub fn hold(&mut self, count: u32, mut free_at: Moment) -> WindowSlot {
        if self.holds.len() >= EXACT_TIMES && !self.holds.contains_key(&free_at) {
            let batch = (micros(self.period) / 512).max(1);
            free_at = Moment(free_at.0.next_multiple_of(batch));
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
        if free_at == slot.free_at {
            return;
        }
        let Some(count) = self.holds.get_mut(&slot.free_at) else {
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
        let until = self.reading_holds_until(reading, call, heard, skew);
        // Replies overtake each other: of two calls that were open together, the lower count is the later.
        let is_superseded = self
            .report
            .is_some_and(|known| call.from < known.heard && left >= known.left);
        if until <= heard || is_superseded {
            return;
        }
        // Our calls in the vendor's figure: those still held, and those freed since `call` was written,
        // but not those that certainly arrived after it.
        let freed_since = self.freed.saturating_sub(slot.freed_before) as i64;
        let arrived_later = unanswered
            .iter()
            .filter(|other| other.from > call.by)
            .count() as i64;
        let ours = i64::from(self.held) + freed_since - arrived_later;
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

    /// Until the reset that the reading names, or else until the call's window has passed.
    fn reading_holds_until(
        &self,
        reading: &RateReading,
        call: Arrival,
        heard: Moment,
        skew: Skew,
    ) -> Moment {
        if let Some(wait) = reading.reset_in {
            heard + wait.min(self.period)
        } else if self.utc {
            // Near the boundary, the reading may be about the window that is ending. It must not block
            // the next window, so the call is taken to have arrived as early as it could have.
            self.free_at(Arrival::exactly(call.from), (skew.0, skew.0))
        } else {
            call.by + self.period
        }
    }

    /// Recounts the unanswered calls that the vendor's last report may not include. A short window
    /// does without that margin.
    pub fn count_uncertain_calls(&mut self, unanswered: impl Iterator<Item = Arrival>) {
        if self.period >= LONG
            && let Some(report) = &mut self.report
        {
            let overlapping = unanswered.filter(|other| other.overlaps(report.call));
            report.uncertain = overlapping.count() as u32;
        }
    }

    /// Takes the window as spent but for `left` calls, until the vendor says otherwise.
    pub fn assume_only(&mut self, left: u32, now: Moment, skew: Skew) {
        let call = Arrival::exactly(now);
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

    /// Slots that are certainly taken, by us or by somebody else.
    pub fn taken(&self) -> u64 {
        u64::from(self.held) + u64::from(self.spent_by_others())
    }

    /// When `count` slots will have come free. `more` is a time and a number of slots that are held until
    /// then, besides the window's own.
    pub fn freed_by(&self, count: u64, more: (Moment, u32)) -> Moment {
        let reported_until = self.report.map_or(Moment(0), |report| report.until);
        let mut extra = [(reported_until, self.spent_by_others()), more];
        extra.sort();
        let mut extra = extra.into_iter().peekable();
        let mut holds = self.holds.iter().map(|(at, n)| (*at, *n)).peekable();
        let mut sum = 0;
        let mut last = Moment(0);
        while sum < count {
            // Both lists are in order of time, and the earlier of their heads comes next.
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

    /// Holds the slots of `other` as well as its own.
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
            // The time at which a `utc` window frees a slot does not show when the call was made.
            let by = if other.utc {
                now
            } else {
                now.min(*free_at - other.period + SECOND)
            };
            self.hold(*count, self.free_at(Arrival::exactly(by), skew));
        }
    }

    /// Holds, at every future time, at least as many slots as `other` does.
    pub fn raise_to(&mut self, other: &RateWindow) {
        let times: BTreeSet<Moment> = self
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

    /// Holds only `share` of the slots that are taken at every future time, rounding up.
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

/// `share` of `whole`, rounded down. The tiny extra keeps a product such as 100 × 0.29, which comes out
/// just under 29, from losing a call.
pub fn share_of(whole: u32, share: f64) -> u32 {
    (f64::from(whole) * share + 1e-9) as u32
}

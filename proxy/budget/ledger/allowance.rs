//! What a vendor has said of one part of its API, and which holds for that part alone.
//!
//! Many APIs report on whichever limit the path falls under, in the same headers: 5,000 on most paths, and 30
//! on a search. Taken for the account's, that 30 would stop every call for an hour. So a limit that is lower
//! than the account's is kept as an *allowance*, and binds only the *scope* that announced it. The queue
//! passes over calls whose allowance is spent.
//!
//! The lower limit becomes the account's once a second scope announces the same limit. If the vendor has
//! already announced a higher limit for the account, it takes a third scope.
//!
//! A scope may say that its limit is spent, and name no reset. One call, the *probe*, then goes after
//! [`FIRST_PROBE`], and its reply shows whether the window has turned.
//!
//! Two cases cannot be told from the account's own figures, and need a route with the limit in the config: a
//! limit above the account's, and two scopes with the same limit that are called before any other.

use super::arrival::Arrival;
use super::window::{ANNOUNCEMENT_GRACE, LONG, RateWindow, share_of};
use crate::budget::signals::{ApiPart, RateReading};
use crate::clock::Moment;
use serde::{Deserialize, Serialize};
use std::hash::BuildHasher;
use std::time::Duration;

/// Callers choose the paths, so the number of scopes needs a bound. The least recently reported gives way.
const MAX_ALLOWANCES: usize = 64;
/// How soon to probe a scope when neither the vendor nor the config says how long its window is. Each probe
/// that is refused makes the wait four times as long, up to the window.
const FIRST_PROBE: Duration = Duration::from_secs(60);
const MAX_NAME: usize = 64;
/// Segments that many APIs put before all their paths.
const PREFIX_SEGMENTS: [&str; 2] = ["api", "rest"];

/// A part of the API that may have a limit of its own: a route with limits in the config, or else all paths
/// with the same [`PathScope::start_of`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PathScope(u64);

impl PathScope {
    pub fn named(name: &str) -> PathScope {
        PathScope(foldhash::quality::FixedState::default().hash_one(name))
    }

    /// The path up to its first segment that is no common prefix, version or id: `/api/v3/search` of
    /// `/api/v3/search/code`.
    pub fn start_of(path: &str) -> &str {
        let mut end = 0;
        for segment in path.split('/').skip(1) {
            end += 1 + segment.len();
            let unversioned = segment.strip_prefix('v').unwrap_or(segment);
            let is_numbered = unversioned.starts_with(|c: char| c.is_ascii_digit());
            if !is_numbered && !PREFIX_SEGMENTS.contains(&segment) {
                break;
            }
        }
        let start = path.get(..end).unwrap_or(path);
        &start[..start.floor_char_boundary(MAX_NAME)]
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Allowance {
    pub scope: PathScope,
    /// The scope as ops see it, such as `/search/**`.
    pub name: String,
    /// The window whose headers it was read from.
    pub period: Duration,
    pub limit: Option<u32>,
    /// The calls that remain. Unanswered calls have not been taken out of it yet.
    pub left: u32,
    pub resets: Moment,
    /// When the allowance is forgotten, unless the vendor reports on it again.
    pub expires: Moment,
    /// When the latest reply about it came.
    heard: Moment,
    /// The config gives the scope's route a limit like this one, so it is never the account's.
    is_configured: bool,
    /// Set if `resets` is only a guess: the wait that was guessed. A probe goes after that wait.
    guess: Option<Duration>,
    /// The guessed reset has come, and only the probe may go.
    #[serde(rename = "is_trying")]
    is_probing: bool,
}

/// One reading, with the call whose reply had it.
pub struct ScopedReading<'a> {
    pub reading: &'a RateReading,
    pub source: &'a ApiPart,
    pub scope: PathScope,
    pub call: Arrival,
    pub at: Moment,
    /// The reply was a 429, or asked for a wait.
    pub is_refusal: bool,
    pub stated_wait: Option<Duration>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Allowances(Vec<Allowance>);

impl Allowances {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Allowance> {
        self.0.iter()
    }

    pub fn of(&self, scope: PathScope) -> impl Iterator<Item = &Allowance> {
        self.iter()
            .filter(move |allowance| allowance.scope == scope)
    }

    /// Drops the allowances that have expired, and refills those whose reset has come.
    pub fn advance(&mut self, now: Moment) {
        self.0.retain(|allowance| now < allowance.expires);
        for allowance in &mut self.0 {
            if allowance.resets <= now {
                allowance.refill(now);
            }
        }
    }

    /// Counts a call that the vendor has had.
    pub fn spend(&mut self, scope: PathScope) {
        for allowance in &mut self.0 {
            if allowance.scope == scope {
                allowance.left = allowance.left.saturating_sub(1);
            }
        }
    }

    /// Records the reading if it is about its scope alone, and returns whether it is. Any other reading
    /// is for the account's `window`.
    pub fn record(&mut self, scoped: &ScopedReading, window: &RateWindow) -> bool {
        let reading = scoped.reading;
        if reading.limit.is_none() && reading.remaining.is_none() {
            return false;
        }
        let is_same_scope =
            |known: &Allowance| known.period == reading.period && known.scope == scoped.scope;
        if self.is_about_account(scoped, window) {
            self.0
                .retain(|known| !is_same_scope(known) && !known.has_learnt_limit_of(reading));
            return false;
        }
        let position = self.0.iter().position(is_same_scope);
        let earlier = position.map(|at| self.0.remove(at));
        if self.0.len() >= MAX_ALLOWANCES {
            self.0.remove(0);
        }
        self.0.push(Allowance::of(scoped, window, earlier.as_ref()));
        true
    }

    fn is_about_account(&self, scoped: &ScopedReading, window: &RateWindow) -> bool {
        let Some(limit) = scoped.reading.limit else {
            return !scoped.is_count_of_route(window);
        };
        if limit == window.limit() || Some(limit) == window.announced {
            return true;
        }
        if scoped.configured_period().is_some() {
            return false;
        }
        let agreeing = self.iter().filter(|other| {
            other.scope != scoped.scope && other.has_learnt_limit_of(scoped.reading)
        });
        let needed = if window.announced.is_some() { 2 } else { 1 };
        limit > window.limit() || agreeing.count() >= needed
    }

    /// Adds each allowance of `other` whose scope has none here.
    pub fn raise_to(&mut self, other: &Allowances) {
        for allowance in other.iter() {
            if self.0.len() < MAX_ALLOWANCES && self.of(allowance.scope).next().is_none() {
                self.0.push(allowance.clone());
            }
        }
    }

    /// As [`RateWindow::move_times`].
    pub fn move_times(
        &mut self,
        past: impl Fn(Moment) -> Moment,
        freeing: impl Fn(Duration, Moment) -> Moment,
    ) {
        for allowance in &mut self.0 {
            allowance.heard = past(allowance.heard);
            allowance.resets = freeing(allowance.period, allowance.resets);
            let longest = allowance.period * 2 + ANNOUNCEMENT_GRACE;
            allowance.expires = freeing(longest, allowance.expires);
        }
    }
}

impl ScopedReading<'_> {
    /// For a reading that names no limit. A count that fits the route's limit is the route's, if the
    /// account's `window` is known to have far more room.
    fn is_count_of_route(&self, window: &RateWindow) -> bool {
        let Some(highest) = self.source.limits.iter().map(|rate| rate.limit).max() else {
            return false;
        };
        self.reading.remaining < Some(highest) && window.room() > 2 * i64::from(highest)
    }

    /// The calls that remain in the scope, given what was known `earlier`.
    fn left(&self, earlier: Option<&Allowance>) -> u32 {
        let Some(earlier) = earlier else {
            let all_but_this_call = self.reading.limit.unwrap_or(1).saturating_sub(1);
            return self.reading.remaining.unwrap_or(all_but_this_call);
        };
        let Some(remaining) = self.reading.remaining else {
            return earlier.left;
        };
        // Replies overtake each other: of two calls that were open together, the lower count is the later.
        let is_latest = self.call.from >= earlier.heard || earlier.is_probing;
        if is_latest {
            remaining
        } else {
            remaining.min(earlier.left)
        }
    }

    /// How long to wait before a probe, where nothing states the reset.
    fn guess_reset(&self, earlier: Option<&Allowance>) -> Duration {
        let last = earlier
            .and_then(|earlier| earlier.guess)
            .unwrap_or(FIRST_PROBE);
        let guess = if self.is_refusal { last * 4 } else { last };
        guess.min(self.reading.period)
    }

    /// The period of the route's configured limit that the reading matches, if there is one.
    fn configured_period(&self) -> Option<Duration> {
        let rates = self.source.limits.iter();
        let named = rates.filter(|rate| self.reading.limit.is_none_or(|limit| limit == rate.limit));
        named.map(|rate| rate.period).max()
    }
}

impl Allowance {
    fn of(scoped: &ScopedReading, window: &RateWindow, earlier: Option<&Allowance>) -> Allowance {
        let period = scoped.reading.period;
        let configured_period = scoped.configured_period();
        let stated = scoped
            .stated_wait
            .or(scoped.reading.reset_in)
            .or(configured_period);
        // A limit that differs from what the vendor says elsewhere is likely to have another period too.
        let guess = if stated.is_none() && window.announced.is_some() {
            Some(scoped.guess_reset(earlier))
        } else {
            None
        };
        let resets = scoped.at + stated.or(guess).unwrap_or(period).min(period);
        let is_configured = configured_period.is_some();
        // After the reset, a route's own ledger holds the route to a limit that the config has.
        let expires = if is_configured {
            resets
        } else {
            resets + period + ANNOUNCEMENT_GRACE
        };
        Allowance {
            scope: scoped.scope,
            name: scoped.source.name.clone(),
            period,
            limit: scoped.reading.limit,
            left: scoped.left(earlier),
            resets,
            expires,
            heard: scoped.at,
            is_configured,
            guess,
            is_probing: false,
        }
    }

    /// Whether it has the limit that `reading` names, and has it from the vendor alone.
    fn has_learnt_limit_of(&self, reading: &RateReading) -> bool {
        let is_same_limit = self.period == reading.period && self.limit == reading.limit;
        is_same_limit && !self.is_configured
    }

    /// Starts the next window. If the reset was only a guess, there is room for the probe alone.
    fn refill(&mut self, now: Moment) {
        self.is_probing = self.guess.is_some();
        self.left = if self.is_probing {
            1
        } else {
            self.limit.unwrap_or(1)
        };
        let span = self.guess.unwrap_or(self.period);
        self.resets = self.expires.min(now + span);
    }

    /// What is left for a call that may not spend the last `reserve` of a long window. The reserve never
    /// takes the whole limit.
    pub fn usable(&self, reserve: f64) -> u32 {
        if self.is_probing || self.period < LONG {
            return self.left;
        }
        let limit = self.limit.unwrap_or(0);
        let reserved = share_of(limit, reserve).min(limit.saturating_sub(1));
        self.left.saturating_sub(reserved)
    }

    /// When `count` calls can go, if that is not now. While a probe is due, only its reply can tell whether
    /// there is room for more, so only the probe is asked about.
    pub fn turn(&self, count: u64, reserve: f64) -> Option<Moment> {
        let count = if self.is_probing { 1 } else { count };
        if count > self.usable(reserve).into() {
            Some(self.resets)
        } else {
            None
        }
    }
}

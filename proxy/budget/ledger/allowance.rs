//! What a vendor has said of one part of its API, and which holds for that part alone.
//!
//! Many APIs report on whichever limit the path falls under, in the same headers: 5,000 on most paths,
//! and 30 on a search. Taken for the account's, that 30 would stop every call for an hour. So a limit
//! that is lower than the account's binds only the *scope* that announced it. It becomes the
//! account's once a second scope announces the same, or a third where the account's has been announced.

use super::boundary::Arrival;
use super::window::{ANNOUNCEMENT_GRACE, LONG, RateWindow};
use crate::budget::signals::{ApiPart, RateReading};
use crate::clock::Moment;
use serde::{Deserialize, Serialize};
use std::hash::BuildHasher;
use std::time::Duration;

const MAX_ALLOWANCES: usize = 64;
/// How soon to try a scope again when neither the vendor nor the config says how long its window is.
/// Each try that is refused makes it four times as long.
const FIRST_PROBE: Duration = Duration::from_secs(60);
const MAX_NAME: usize = 64;

/// A route with limits of its own. For other paths, all that share their first telling segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PathScope(u64);

impl PathScope {
    pub fn named(name: &str) -> PathScope {
        PathScope(foldhash::quality::FixedState::default().hash_one(name))
    }

    /// `/api/v3/search` of `/api/v3/search/code`. A prefix, a version and an id tell nothing.
    pub fn start_of(path: &str) -> &str {
        let mut end = 0;
        for segment in path.split('/').skip(1) {
            end += 1 + segment.len();
            let unversioned = segment.strip_prefix('v').unwrap_or(segment);
            let is_numbered = unversioned.starts_with(|c: char| c.is_ascii_digit());
            if !is_numbered && !matches!(segment, "api" | "rest") {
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
    pub name: String,
    /// The window whose headers it was read from.
    pub period: Duration,
    pub limit: Option<u32>,
    /// Calls that are open have yet to come out of it.
    pub left: u32,
    pub resets: Moment,
    pub expires: Moment,
    heard: Moment,
    /// The config gives the scope's route a limit like this one, so it is never the account's.
    is_configured: bool,
    /// Set if `resets` is only a guess: how long it guessed. After it, one call finds out more.
    guess: Option<Duration>,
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
    /// The reply was a refusal, and asked for this wait if for any.
    pub refusal: Option<Option<Duration>>,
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

    pub fn advance(&mut self, now: Moment) {
        self.0.retain(|allowance| now < allowance.expires);
        for allowance in self
            .0
            .iter_mut()
            .filter(|allowance| allowance.resets <= now)
        {
            allowance.is_probing = allowance.guess.is_some();
            allowance.left = match allowance.limit {
                Some(limit) if !allowance.is_probing => limit,
                _ => 1,
            };
            let span = allowance.guess.unwrap_or(allowance.period);
            allowance.resets = allowance.expires.min(now + span);
        }
    }

    /// Counts a call that the vendor has had.
    pub fn spend(&mut self, scope: PathScope) {
        for allowance in self
            .0
            .iter_mut()
            .filter(|allowance| allowance.scope == scope)
        {
            allowance.left = allowance.left.saturating_sub(1);
        }
    }

    /// Keeps the reading if it is about its scope alone. If not, it is `window`'s to take.
    pub fn take(&mut self, heard: &ScopedReading, window: &RateWindow) -> bool {
        let RateReading {
            period,
            limit,
            remaining,
            ..
        } = *heard.reading;
        if limit.is_none() && remaining.is_none() {
            return false;
        }
        let is_known = |known: &Allowance| known.period == period && known.scope == heard.scope;
        if self.is_about_account(heard, window) {
            let is_superseded = |known: &Allowance| {
                is_known(known)
                    || (known.period == period && known.limit == limit && !known.is_configured)
            };
            self.0.retain(|known| !is_superseded(known));
            return false;
        }
        let earlier = self.0.iter().position(is_known).map(|at| self.0.remove(at));
        if self.0.len() >= MAX_ALLOWANCES {
            self.0.remove(0);
        }
        self.0.push(Allowance::of(heard, window, earlier));
        true
    }

    fn is_about_account(&self, heard: &ScopedReading, window: &RateWindow) -> bool {
        let RateReading {
            period,
            limit,
            remaining,
            ..
        } = *heard.reading;
        let Some(limit) = limit else {
            // A count that fits the route's limit is the route's, if the account is known to have far more.
            let most = heard.source.limits.iter().map(|rate| rate.limit).max();
            let is_routes =
                |most: u32| remaining < Some(most) && window.room() > 2 * i64::from(most);
            return !most.is_some_and(is_routes);
        };
        if limit == window.limit() || Some(limit) == window.announced {
            return true;
        }
        if heard.configured_period().is_some() {
            return false;
        }
        let is_echo = |other: &&Allowance| {
            let is_same = other.period == period && other.limit == Some(limit);
            is_same && other.scope != heard.scope && !other.is_configured
        };
        let echoes_needed = if window.announced.is_some() { 2 } else { 1 };
        limit > window.limit() || self.iter().filter(is_echo).count() >= echoes_needed
    }

    /// Adds those of `other` that are about a scope of which nothing is known here.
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
    /// The period of the route's limit that the reading names.
    fn configured_period(&self) -> Option<Duration> {
        let rates = self.source.limits.iter();
        let named = rates.filter(|rate| self.reading.limit.is_none_or(|limit| limit == rate.limit));
        named.map(|rate| rate.period).max()
    }
}

impl Allowance {
    fn of(heard: &ScopedReading, window: &RateWindow, earlier: Option<Allowance>) -> Allowance {
        let RateReading {
            period,
            limit,
            remaining,
            reset_in,
        } = *heard.reading;
        let earlier = earlier.as_ref();
        let counted = earlier.map(|earlier| earlier.left);
        // Replies overtake each other: of two calls open together, the lower count is the later one.
        let is_latest =
            earlier.is_none_or(|earlier| heard.call.from >= earlier.heard || earlier.is_probing);
        let left = match (remaining, counted) {
            (Some(left), Some(counted)) if !is_latest => left.min(counted),
            (Some(left), _) | (None, Some(left)) => left,
            (None, None) => limit.unwrap_or(1) - 1,
        };
        let stated = heard
            .refusal
            .flatten()
            .or(reset_in)
            .or(heard.configured_period());
        // A limit that differs from what the vendor says elsewhere is likely to have another period too.
        let guess = (stated.is_none() && window.announced.is_some()).then(|| {
            let last = earlier
                .and_then(|earlier| earlier.guess)
                .unwrap_or(FIRST_PROBE);
            period.min(if heard.refusal.is_some() {
                last * 4
            } else {
                last
            })
        });
        let resets = heard.at + stated.or(guess).unwrap_or(period).min(period);
        let is_configured = heard.configured_period().is_some();
        Allowance {
            scope: heard.scope,
            name: heard.source.name.clone(),
            period,
            limit,
            left,
            resets,
            // After the reset, a route's own ledger holds it to a limit that the config has.
            expires: if is_configured {
                resets
            } else {
                resets + period + ANNOUNCEMENT_GRACE
            },
            heard: heard.at,
            is_configured,
            guess,
            is_probing: false,
        }
    }

    /// What is left for a call that may not spend the last `reserve` of a long window.
    pub fn usable(&self, reserve: f64) -> u32 {
        if self.is_probing || self.period < LONG {
            return self.left;
        }
        let limit = self.limit.unwrap_or(0);
        let kept = (f64::from(limit) * reserve + 1e-9) as u32;
        self.left.saturating_sub(kept.min(limit.saturating_sub(1)))
    }

    /// When `count` calls can go, if that is not now. While a try is due, only its reply can tell.
    pub fn turn(&self, count: u64, reserve: f64) -> Option<Moment> {
        let count = if self.is_probing { 1 } else { count };
        (count > self.usable(reserve).into()).then_some(self.resets)
    }
}

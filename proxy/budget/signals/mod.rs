//! What a vendor's reply says about the budget. No I/O: the status, the headers and the date come in.
//!
//! `budget.headers` names the headers in which the vendor reports on each window. A *figure* is one number in
//! them: the limit, what remains, or the reset. A [`RateReading`] is one window's figures.
//!
//! Nothing is guessed. A value that cannot be read counts as missing, and its header is named in
//! [`Signals::unreadable`]. A date is compared with the reply's own `Date`, so the vendor's clock may be
//! wrong by any amount.
//!
//! | File | Job |
//! |---|---|
//! | `figures` | Finds a figure in a header's value |
//! | `time` | Reads and writes times and durations |

pub mod figures;
#[cfg(test)]
mod tests;
pub mod time;

use crate::clock::WallTime;
use crate::config::{self, Rate};
use crate::message::fields;
use figures::{Figure, WantedWindow};
use http::{HeaderMap, StatusCode, header};
use std::borrow::Cow;
use std::time::Duration;
use time::When;

/// With no `Date` to go by, a time further in the past than this shows that the clocks differ.
const PLAUSIBLY_PAST: Duration = Duration::from_secs(60);
/// The header that gives the period of each window which `RateLimit` names.
pub const POLICIES: &str = "ratelimit-policy";

#[derive(Clone, Debug, Default)]
pub struct Signals {
    pub readings: Vec<RateReading>,
    /// Where the reply came from. Without it, the readings are taken to be about the whole account.
    pub source: Option<ApiPart>,
    /// The reply's `Date`. It is read only if a window turns on the vendor's clock.
    pub date: Option<WallTime>,
    pub refusal: Option<TooManyRequests>,
    /// The `Retry-After` of a 403 or 503.
    pub pause: Option<Duration>,
    /// The headers that the config names, and whose values made no sense.
    pub unreadable: Vec<String>,
}

/// What one reply says of one window.
#[derive(Clone, Copy, Debug, Default)]
pub struct RateReading {
    pub period: Duration,
    pub limit: Option<u32>,
    pub remaining: Option<u32>,
    pub reset_in: Option<Duration>,
}

/// The part of the API that a reply came from.
#[derive(Clone, Debug)]
pub struct ApiPart {
    /// As ops see it, such as `/search/**`.
    pub name: String,
    /// The limits of its route in the config.
    pub limits: Vec<Rate>,
}

/// A 429.
#[derive(Clone, Copy, Debug, Default)]
pub struct TooManyRequests {
    pub wait: Option<Duration>,
    /// From 0 to 1, for when the vendor names no time.
    pub jitter: f64,
}

/// How long a header says to wait. `None` also if that time has come.
pub fn wait_in(headers: &HeaderMap, name: &str, wall: WallTime) -> Option<Duration> {
    SignalReader::new(headers, wall).wait(name)
}

/// Reads one reply's headers, and notes those that it cannot.
struct SignalReader<'a> {
    headers: &'a HeaderMap,
    wall: WallTime,
    unreadable: Vec<String>,
}

impl<'a> SignalReader<'a> {
    fn new(headers: &'a HeaderMap, wall: WallTime) -> SignalReader<'a> {
        SignalReader {
            headers,
            wall,
            unreadable: Vec::new(),
        }
    }

    /// A list of windows may take several lines. Any other header that is repeated counts once.
    fn text(&self, name: &str) -> Option<Cow<'a, str>> {
        let first = fields::text(self.headers, name)?;
        if !first.contains(';') {
            return Some(first.into());
        }
        let members: Vec<_> = fields::members(self.headers, name).collect();
        Some(members.join(", ").into())
    }

    /// `None` if the header is missing, or if `parse` makes nothing of it.
    fn read<T>(&mut self, name: &str, parse: impl FnOnce(&str) -> Option<T>) -> Option<T> {
        let parsed = parse(&self.text(name)?);
        if parsed.is_none() {
            self.unreadable.push(name.to_owned());
        }
        parsed
    }

    /// `None` for a date so long past that the vendor's clock must be wrong, if no `Date` shows by how much.
    fn time_until(&self, when: When) -> Option<Duration> {
        let at = match when {
            When::After(span) => return Some(span),
            When::At(at) => at,
        };
        if let Some(date) = fields::date(self.headers, header::DATE) {
            return Some(at.since(date));
        }
        if self.wall < at + PLAUSIBLY_PAST {
            Some(at.since(self.wall))
        } else {
            None
        }
    }

    fn wait(&mut self, name: &str) -> Option<Duration> {
        match self.read(name, time::parse)? {
            (When::After(span), _) => Some(span),
            (when, _) => self.time_until(when).filter(|wait| !wait.is_zero()),
        }
    }

    fn readings(&mut self, terms: &config::Budget) -> Vec<RateReading> {
        if terms.headers.is_empty() {
            return Vec::new();
        }
        let policies = self.text(POLICIES).unwrap_or_default();
        let readings = terms.headers.iter().map(|names| {
            let meant = WantedWindow {
                period: names.window.0,
                policies: &policies,
            };
            let mut count = |name: &Option<String>, figure: Figure| {
                self.read(name.as_deref()?, |text| {
                    figures::count(figure.find(text, meant)?)
                })
            };
            let limit = count(&names.limit, Figure::Limit);
            let remaining = count(&names.remaining, Figure::Remaining);
            let parse_reset = |text: &str| time::parse(Figure::Reset.find(text, meant)?);
            let reset = names
                .reset
                .as_deref()
                .and_then(|name| self.read(name, parse_reset));
            RateReading {
                period: meant.period,
                limit: limit.filter(|limit| *limit > 0),
                remaining,
                reset_in: reset.and_then(|(when, _)| self.time_until(when)),
            }
        });
        readings.collect()
    }

    /// The wait is taken from `Retry-After`, or else `budget.retry_at_header`, or else the reset of a spent
    /// window.
    fn refusal(&mut self, terms: &config::Budget, readings: &[RateReading]) -> TooManyRequests {
        let mut named = ["retry-after"]
            .into_iter()
            .chain(terms.retry_at_header.as_deref());
        // With calls left in the window, the 429 is about something else, and its reset says nothing.
        let spent = readings
            .iter()
            .filter(|reading| reading.remaining.is_none_or(|left| left == 0));
        let reset = spent.filter_map(|reading| reading.reset_in).max();
        TooManyRequests {
            wait: named
                .find_map(|name| self.wait(name))
                .or(reset.filter(|wait| !wait.is_zero())),
            jitter: fastrand::f64(),
        }
    }
}

impl Signals {
    /// Whether the reply was a 429, or asked for a wait.
    pub fn is_refusal(&self) -> bool {
        self.refusal.is_some() || self.pause.is_some()
    }

    /// The wait that the reply asked for.
    pub fn stated_wait(&self) -> Option<Duration> {
        self.refusal.and_then(|refusal| refusal.wait).or(self.pause)
    }

    /// `wall` is the date at which the reply came.
    pub fn read(
        terms: &config::Budget,
        status: StatusCode,
        headers: &HeaderMap,
        wall: WallTime,
    ) -> Signals {
        let mut reader = SignalReader::new(headers, wall);
        let mut signals = Signals {
            readings: reader.readings(terms),
            ..Signals::default()
        };
        match status.as_u16() {
            429 => signals.refusal = Some(reader.refusal(terms, &signals.readings)),
            403 | 503 => signals.pause = reader.wait("retry-after"),
            _ => {}
        }
        if terms.limits.iter().any(|rate| rate.utc) {
            signals.date = fields::date(headers, header::DATE);
        }
        signals.unreadable = reader.unreadable;
        signals
    }
}

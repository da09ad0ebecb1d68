//! What a vendor's reply says about the budget.

use crate::clock::Moment;
use crate::config::Budget;
use crate::message::fields;
use http::{HeaderMap, StatusCode, header};
use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub struct Signals {
    pub readings: Vec<Reading>,
    pub date: Option<Moment>,
    pub refusal: Option<Refusal>,
    /// The `Retry-After` of a 403 or 503.
    pub pause: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    pub period: Duration,
    pub limit: Option<u32>,
    pub remaining: Option<u32>,
    pub reset_in: Option<Duration>,
}

/// A 429.
#[derive(Clone, Copy, Debug, Default)]
pub struct Refusal {
    pub wait: Option<Duration>,
    /// From 0 to 1, for when the vendor names no time.
    pub jitter: f64,
}

/// Smaller numbers are a count of seconds; larger ones are a Unix time, and from a thousand times that, in milliseconds.
pub const UNIX_TIMES: f64 = 1e9;

/// How long a header says to wait. Times are taken against the reply's own `Date`, so the
/// vendor's clock may be wrong by any amount.
pub fn wait_in(headers: &HeaderMap, name: &str, wall: Moment) -> Option<Duration> {
    let vendor_now = fields::date(headers, header::DATE).unwrap_or(wall);
    let at = match fields::text(headers, name)?.parse::<f64>() {
        Ok(secs) if secs < UNIX_TIMES => return Duration::try_from_secs_f64(secs).ok(),
        Ok(secs) if secs < UNIX_TIMES * 1e3 => Moment((secs * 1e6) as u64),
        Ok(millis) => Moment((millis * 1e3) as u64),
        Err(_) => fields::date(headers, name)?,
    };
    (at > vendor_now).then(|| at.since(vendor_now))
}

impl Signals {
    pub fn read(terms: &Budget, status: StatusCode, headers: &HeaderMap, wall: Moment) -> Signals {
        let count = |name: &Option<String>| {
            let number: i64 = fields::text(headers, name.as_deref()?)?.parse().ok()?;
            Some(number.clamp(0, u32::MAX.into()) as u32)
        };
        let readings = terms.headers.iter().map(|names| Reading {
            period: names.window.0,
            limit: count(&names.limit).filter(|limit| *limit > 0),
            remaining: count(&names.remaining),
            reset_in: names
                .reset
                .as_ref()
                .and_then(|name| wait_in(headers, name, wall)),
        });
        let readings: Vec<Reading> = readings.collect();
        let refusal = (status == StatusCode::TOO_MANY_REQUESTS).then(|| {
            let mut named = ["retry-after"]
                .into_iter()
                .chain(terms.retry_at_header.as_deref());
            // With calls left in the window, the 429 is about something else, and its reset says nothing.
            let spent = readings
                .iter()
                .filter(|reading| reading.remaining.is_none_or(|left| left == 0));
            let wait = named
                .find_map(|name| wait_in(headers, name, wall))
                .or(spent.filter_map(|r| r.reset_in).max());
            Refusal {
                wait,
                jitter: fastrand::f64(),
            }
        });
        let pause = matches!(status.as_u16(), 403 | 503)
            .then(|| wait_in(headers, "retry-after", wall))
            .flatten();
        let on_calendar = terms.limits.iter().any(|rate| rate.utc);
        Signals {
            readings,
            date: on_calendar
                .then(|| fields::date(headers, header::DATE))
                .flatten(),
            refusal,
            pause,
        }
    }
}

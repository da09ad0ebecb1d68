//! The one parser for the times and durations that vendors put in headers.

use crate::clock::{self, WallTime};
use chrono::{DateTime, SecondsFormat};
use std::time::Duration;

/// Smaller numbers are a count of seconds. Larger ones are a Unix time, in a unit that their size gives away.
const UNIX_TIMES: f64 = 1e9;
/// From here on a number is no date in any unit.
const NO_UNIX_TIMES: f64 = 1e21;
/// Each unit's name, and its length in seconds.
const UNITS: [(&str, f64); 8] = [
    ("ms", 1e-3),
    ("us", 1e-6),
    ("ns", 1e-9),
    ("d", 86_400.0),
    ("h", 3600.0),
    ("min", 60.0),
    ("m", 60.0),
    ("s", 1.0),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum When {
    After(Duration),
    At(WallTime),
}

/// How a time was written, so that another can be written alike.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TimeForm {
    /// `360` or `0.25`.
    Seconds,
    /// `6m0s` or `250ms`.
    Units,
    /// `PT6M`.
    Iso8601Span,
    Unix {
        per_second: u64,
    },
    HttpDate,
    Rfc3339,
}

pub fn parse(text: &str) -> Option<(When, TimeForm)> {
    if let Ok(number) = text.parse::<f64>() {
        return of_number(number);
    }
    if let Some(span) = with_units(text) {
        return Some((When::After(span), TimeForm::Units));
    }
    if let Some(span) = text.strip_prefix("PT").and_then(with_units) {
        return Some((When::After(span), TimeForm::Iso8601Span));
    }
    if let Ok(date) = httpdate::parse_http_date(text) {
        return Some((When::At(date.into()), TimeForm::HttpDate));
    }
    let (date, form) = match DateTime::parse_from_rfc3339(text) {
        Ok(date) => (date, TimeForm::Rfc3339),
        Err(_) => (DateTime::parse_from_rfc2822(text).ok()?, TimeForm::HttpDate),
    };
    let micros = u64::try_from(date.timestamp_micros()).ok()?;
    Some((When::At(WallTime(micros)), form))
}

fn of_number(number: f64) -> Option<(When, TimeForm)> {
    if number < UNIX_TIMES {
        let span = Duration::try_from_secs_f64(number).ok()?;
        return Some((When::After(span), TimeForm::Seconds));
    }
    if number < NO_UNIX_TIMES {
        let per_second = clock::unix_units_per_second(number);
        let at = WallTime::from_unix(number);
        return Some((When::At(at), TimeForm::Unix { per_second }));
    }
    None
}

/// A sum of numbers with units, such as `6m0s` or `5 min 59s`.
fn with_units(text: &str) -> Option<Duration> {
    let text = text.to_ascii_lowercase();
    let mut rest = text.as_str();
    let mut seconds = 0.0;
    loop {
        let digits = rest.find(|c: char| !c.is_ascii_digit() && c != '.')?;
        let (number, after) = rest.split_at(digits);
        let after = after.trim_start();
        let letters = after.bytes().take_while(u8::is_ascii_alphabetic).count();
        let (word, after) = after.split_at(letters);
        let (_, unit) = UNITS.iter().find(|(name, _)| *name == word)?;
        seconds += number.parse::<f64>().ok()? * unit;
        rest = after.trim_start();
        if rest.is_empty() {
            return Duration::try_from_secs_f64(seconds).ok();
        }
    }
}

impl TimeForm {
    /// The time that is `wait` after `wall`, rounded up to a second.
    pub fn write(self, wait: Duration, wall: WallTime) -> String {
        let seconds = clock::ceil_secs(wait);
        let at = WallTime::from_secs(wall.secs().saturating_add(seconds));
        match self {
            TimeForm::Seconds => seconds.to_string(),
            TimeForm::Units if seconds < 60 => format!("{seconds}s"),
            TimeForm::Units => format!("{}m{}s", seconds / 60, seconds % 60),
            TimeForm::Iso8601Span => format!("PT{seconds}S"),
            TimeForm::Unix { per_second } => at.secs().saturating_mul(per_second).to_string(),
            TimeForm::HttpDate => at.http_date(),
            TimeForm::Rfc3339 => at.rfc3339(SecondsFormat::Secs),
        }
    }
}

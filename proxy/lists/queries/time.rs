//! A time that is known only within limits.

use crate::clock::WallTime;
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};

const HOUR: i64 = 3_600_000_000;
/// No time zone is further from UTC.
const ANY_ZONE: i64 = 14 * HOUR;

/// Microseconds since the Unix epoch. Both limits count.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Interval {
    pub earliest: i64,
    pub latest: i64,
}

pub fn micros(time: WallTime) -> i64 {
    i64::try_from(time.0).unwrap_or(i64::MAX)
}

impl Interval {
    /// A time in an item. The vendor's database may hold digits that the item leaves out.
    pub fn shown(text: &str) -> Option<Interval> {
        let earliest = DateTime::parse_from_rfc3339(text).ok()?.timestamp_micros();
        let fraction = text.split_once('.').map_or("", |(_, fraction)| fraction);
        let digits = fraction.bytes().take_while(u8::is_ascii_digit).count();
        let hidden_digits = 6 - digits.min(6) as u32;
        Some(Interval {
            earliest,
            latest: earliest + 10_i64.pow(hidden_digits) - 1,
        })
    }

    /// A time in a query. Without a zone it is in the vendor's, which may be any. A date alone may
    /// stand for either end of its day.
    pub fn asked(text: &str) -> Option<Interval> {
        if let Ok(time) = DateTime::parse_from_rfc3339(text) {
            let earliest = time.timestamp_micros();
            let may_round_up = time.timestamp_subsec_nanos() % 1000 != 0;
            return Some(Interval {
                earliest,
                latest: earliest + i64::from(may_round_up),
            });
        }
        let with_time = ["%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%d %H:%M:%S%.f"]
            .into_iter()
            .find_map(|format| NaiveDateTime::parse_from_str(text, format).ok());
        let (local, length) = match with_time {
            Some(local) => (local, 0),
            None => {
                let date = NaiveDate::parse_from_str(text, "%Y-%m-%d").ok()?;
                (date.and_time(NaiveTime::MIN), 24 * HOUR)
            }
        };
        // The parser takes `24-01-02` for the year 24, which a vendor may not.
        let has_full_year = text.find('-') == Some(4);
        if !has_full_year {
            return None;
        }
        let start = local.and_utc().timestamp_micros();
        Some(Interval {
            earliest: start - ANY_ZONE,
            latest: start + length + ANY_ZONE,
        })
    }
}

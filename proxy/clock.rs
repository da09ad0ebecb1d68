//! The only place that reads a clock. Policy takes the time as an argument.
//!
//! There are two clocks, and each has a type of its own, so that their times cannot be compared
//! by mistake. [`now`] gives a [`Moment`] of the monotonic clock, which measures waits, ages and
//! windows. [`wall`] gives a [`WallTime`], the date that other systems read and write.
#![allow(clippy::disallowed_methods)]

use serde::{Deserialize, Serialize};
use std::cell::Cell;
use std::ops::{Add, Sub};
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::Poll;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use tokio::time::Sleep;

/// A time on a monotonic clock, in microseconds. Arithmetic saturates.
///
/// The count starts from the Unix time at start-up, so that a stored moment still means something
/// after a restart. What replicas share is on the store's clock, and `StoredClock` converts it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Moment(pub u64);

/// A date, in microseconds since the Unix epoch: the system's, or one in a header, a token or a
/// vendor's item. The system's date can be set back. Arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct WallTime(pub u64);

pub const SECOND: Duration = Duration::from_secs(1);
const FOREVER: Duration = Duration::from_secs(365 * 86_400);

static ANCHOR: LazyLock<(Instant, Moment)> =
    LazyLock::new(|| (Instant::now(), Moment(WallTime::from(SystemTime::now()).0)));

thread_local! {
    /// In a simulation: an instant of the runtime's clock, and the date that it stands for.
    static SIMULATED: Cell<Option<(tokio::time::Instant, Moment)>> = const { Cell::new(None) };
}

/// Sets this thread's date, so that a simulation runs alike on any day.
#[cfg(test)]
pub fn simulate_from(date: Moment) {
    SIMULATED.set(Some((tokio::time::Instant::now(), date)));
}

/// Never true outside unit tests.
pub fn is_simulated() -> bool {
    cfg!(test) && SIMULATED.get().is_some()
}

/// The wall clock at start-up plus monotonic time since, so that a stepped clock frees no budget.
pub fn now() -> Moment {
    if cfg!(test)
        && let Some((instant, date)) = SIMULATED.get()
    {
        return date + instant.elapsed();
    }
    ANCHOR.1 + elapsed()
}

/// The system's date, for times that others read or wrote: logs, JWTs and HTTP dates.
pub fn wall() -> WallTime {
    if cfg!(test) {
        WallTime(now().0)
    } else {
        WallTime::from(SystemTime::now())
    }
}

/// In unit tests this follows the runtime's clock, which a simulation pauses and moves.
fn elapsed() -> Duration {
    if cfg!(test) {
        tokio::time::Instant::now()
            .into_std()
            .saturating_duration_since(ANCHOR.0)
    } else {
        ANCHOR.0.elapsed()
    }
}

pub async fn sleep_until(moment: Moment) {
    tokio::time::sleep(moment.since(now())).await;
}

/// Made on first need and used again, since putting a timer off costs less than setting a new one.
#[derive(Default)]
pub struct Timer(Option<Pin<Box<Sleep>>>);

impl Timer {
    /// `None` if `work` takes longer than `limit`. Work that is ready at once does not touch the timer.
    pub async fn within<F: Future + Unpin>(
        &mut self,
        limit: Duration,
        mut work: F,
    ) -> Option<F::Output> {
        let mut limit = Some(limit);
        std::future::poll_fn(|cx| {
            if let Poll::Ready(output) = Pin::new(&mut work).poll(cx) {
                return Poll::Ready(Some(output));
            }
            let sleep = self
                .0
                .get_or_insert_with(|| Box::pin(tokio::time::sleep(FOREVER)));
            if let Some(limit) = limit.take() {
                sleep
                    .as_mut()
                    .reset(tokio::time::Instant::now() + limit.min(FOREVER));
            }
            sleep.as_mut().poll(cx).map(|()| None)
        })
        .await
    }
}

pub fn micros(span: Duration) -> u64 {
    u64::try_from(span.as_micros()).unwrap_or(u64::MAX)
}

/// Whole seconds, rounded up, as `Retry-After` needs them.
pub fn ceil_secs(span: Duration) -> u64 {
    micros(span).div_ceil(1_000_000)
}

impl Moment {
    pub const NEVER: Moment = Moment(u64::MAX);

    pub fn from_secs(secs: u64) -> Moment {
        Moment(secs.saturating_mul(1_000_000))
    }

    pub fn secs(self) -> u64 {
        self.0 / 1_000_000
    }

    pub fn since(self, earlier: Moment) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    /// The date of this past moment, by the system's clock as it is set at present.
    pub fn on_wall_clock(self) -> WallTime {
        wall() - now().since(self)
    }

    /// Signed microseconds from `other` to `self`.
    pub fn offset_from(self, other: Moment) -> i64 {
        self.0.wrapping_sub(other.0) as i64
    }

    pub fn shifted(self, micros: i64) -> Moment {
        if self == Moment::NEVER {
            self
        } else {
            Moment(self.0.saturating_add_signed(micros))
        }
    }
}

impl WallTime {
    pub fn from_secs(secs: u64) -> WallTime {
        WallTime(secs.saturating_mul(1_000_000))
    }

    /// A Unix time whose unit is not stated.
    pub fn from_unix(number: f64) -> WallTime {
        let micros_each = 1e6 / unix_units_per_second(number) as f64;
        WallTime((number * micros_each) as u64)
    }

    /// A time in a vendor's JSON: a Unix time, or RFC 3339. `None` for a date before 1970.
    pub fn parse(text: &str) -> Option<WallTime> {
        if let Ok(number) = text.parse::<f64>() {
            return Some(WallTime::from_unix(number));
        }
        let date = chrono::DateTime::parse_from_rfc3339(text).ok()?;
        u64::try_from(date.timestamp_micros()).ok().map(WallTime)
    }

    pub fn secs(self) -> u64 {
        self.0 / 1_000_000
    }

    pub fn since(self, earlier: WallTime) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    /// Signed microseconds by which this date is ahead of a reading of the monotonic clock.
    pub fn ahead_of(self, moment: Moment) -> i64 {
        self.0.wrapping_sub(moment.0) as i64
    }

    pub fn rfc3339(self, precision: chrono::SecondsFormat) -> String {
        let time = chrono::DateTime::from_timestamp_micros(self.0 as i64).unwrap_or_default();
        time.to_rfc3339_opts(precision, true)
    }

    pub fn http_date(self) -> String {
        httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(self.secs()))
    }
}

/// The unit of a Unix time, which its size gives away: 1 for seconds, 1,000 for milliseconds, and
/// so on to nanoseconds. It is the coarsest unit that puts the date before the year 5138.
pub fn unix_units_per_second(number: f64) -> u64 {
    const YEAR_5138: f64 = 1e11;
    [1, 1000, 1_000_000]
        .into_iter()
        .find(|per_second| number <= YEAR_5138 * *per_second as f64)
        .unwrap_or(1_000_000_000)
}

impl From<SystemTime> for WallTime {
    fn from(time: SystemTime) -> WallTime {
        WallTime(micros(time.duration_since(UNIX_EPOCH).unwrap_or_default()))
    }
}

impl Add<Duration> for Moment {
    type Output = Moment;
    fn add(self, span: Duration) -> Moment {
        Moment(self.0.saturating_add(micros(span)))
    }
}

impl Sub<Duration> for Moment {
    type Output = Moment;
    fn sub(self, span: Duration) -> Moment {
        Moment(self.0.saturating_sub(micros(span)))
    }
}

impl Add<Duration> for WallTime {
    type Output = WallTime;
    fn add(self, span: Duration) -> WallTime {
        WallTime(self.0.saturating_add(micros(span)))
    }
}

impl Sub<Duration> for WallTime {
    type Output = WallTime;
    fn sub(self, span: Duration) -> WallTime {
        WallTime(self.0.saturating_sub(micros(span)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_in_any_unit() {
        for text in [
            "1800000000",
            "1800000000000",
            "1800000000000000",
            "1800000000000000000",
            "2027-01-15T09:00:00+01:00",
        ] {
            let expected = WallTime::from_secs(1_800_000_000);
            assert_eq!(WallTime::parse(text), Some(expected), "{text}");
        }
    }
}

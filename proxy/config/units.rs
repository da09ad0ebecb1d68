//! Values that people write as text: durations, sizes, rates, addresses and patterns.

use super::textual::textual;
use crate::message::path::Pattern;
use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

const DAY: u64 = 86_400;

textual!(
    Span,
    "string",
    "a duration such as \"30s\", \"5 min\" or \"1h30m\""
);
textual!(
    Size,
    ["string", "integer"],
    "a size such as \"16MiB\" or \"500 kB\""
);
textual!(
    Rate,
    "string",
    "a rate such as \"2/s\", \"10k/h\" or \"20000/d utc\""
);
textual!(
    Share,
    ["string", "number"],
    "a share such as \"10%\" or 0.1"
);
textual!(
    Address,
    "string",
    "an address and port such as \"127.0.0.1:8080\""
);
textual!(
    PathRule,
    "string",
    "a path pattern such as \"/v2/users/**\""
);

/// Splits a leading number from its unit. `1,000` and `10 000` are thousands; `1,5` and `1.000` are ambiguous.
fn quantity(text: &str) -> Result<(f64, &str), String> {
    let grouping = [',', '_', '\'', ' ', '\u{a0}', '\u{202f}'];
    let end = text
        .find(|c: char| !c.is_ascii_digit() && c != '.' && !grouping.contains(&c))
        .unwrap_or(text.len());
    let number = text[..end].trim();
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let has_odd_group = whole.split(grouping).skip(1).any(|group| group.len() != 3);
    let comma_may_be_decimal = has_odd_group || whole.starts_with("0,");
    let point_may_be_thousands = fraction.len() == 3 && !matches!(whole, "" | "0");
    if comma_may_be_decimal || point_may_be_thousands {
        return Err(format!(
            "`{number}` could be a fraction or thousands; write it like 1500 or 1.5"
        ));
    }
    let value = number
        .replace(grouping, "")
        .parse()
        .map_err(|_| "expected a number first".to_owned())?;
    Ok((value, text[end..].trim_start()))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

impl Span {
    pub const fn secs(secs: u64) -> Span {
        Span(Duration::from_secs(secs))
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Span, String> {
        let mut rest = text.trim();
        let mut secs = 0.0;
        loop {
            let (count, tail) =
                quantity(rest).map_err(|cause| format!("{cause}, as in \"30s\" or \"5 min\""))?;
            let (unit, tail) = tail.split_at(
                tail.find(|c: char| !c.is_alphabetic())
                    .unwrap_or(tail.len()),
            );
            if unit == "M" {
                return Err("`M` could be minutes or months; write `min` or `d`".into());
            }
            let scale = match unit.to_lowercase().as_str() {
                "" if count == 0.0 => 0.0,
                "" => {
                    return Err(format!(
                        "{count} needs a unit, as in \"{count}s\" or \"{count} min\""
                    ));
                }
                "ms" | "msec" | "millisecond" | "milliseconds" => 0.001,
                "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
                "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
                "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
                "d" | "day" | "days" => DAY as f64,
                _ => {
                    return Err(format!(
                        "`{unit}` is not a unit of time; use ms, s, min, h or d"
                    ));
                }
            };
            secs += count * scale;
            rest = tail.trim_start();
            if secs > (366 * DAY) as f64 {
                return Err("a duration can be at most 366 days".into());
            }
            if rest.is_empty() {
                return Ok(Span(Duration::from_millis((secs * 1000.0).round() as u64)));
            }
        }
    }
}

impl Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let millis = self.0.as_millis() as u64;
        let units = [
            (DAY * 1000, "d"),
            (3_600_000, "h"),
            (60_000, "m"),
            (1000, "s"),
            (1, "ms"),
        ];
        let fits = |(scale, _): &(u64, &str)| millis > 0 && millis.is_multiple_of(*scale);
        let (scale, unit) = units.into_iter().find(fits).unwrap_or((1, "s"));
        write!(f, "{}{unit}", millis / scale)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub usize);

impl Size {
    pub const fn mib(count: usize) -> Size {
        Size(count << 20)
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Size, String> {
        let (count, unit) =
            quantity(text.trim()).map_err(|cause| format!("{cause}, as in \"16MiB\""))?;
        let scale: u64 = match unit.to_lowercase().as_str() {
            "" | "b" | "bytes" => 1,
            "kb" => 1000,
            "mb" => 1_000_000,
            "gb" => 1_000_000_000,
            "k" | "ki" | "kib" => 1 << 10,
            "m" | "mi" | "mib" => 1 << 20,
            "g" | "gi" | "gib" => 1 << 30,
            _ => {
                return Err(format!(
                    "`{unit}` is not a unit of size; use KiB, MiB, GiB, kB, MB or GB"
                ));
            }
        };
        Ok(Size((count * scale as f64) as usize))
    }
}

impl Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")];
        let fits = |(scale, _): &(usize, &str)| self.0 > 0 && self.0.is_multiple_of(*scale);
        let (scale, unit) = units.into_iter().find(fits).unwrap_or((1, "B"));
        write!(f, "{}{unit}", self.0 / scale)
    }
}

/// So many calls in a period, which rolls, or with `utc` starts anew on the calendar.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub limit: u32,
    pub period: Duration,
    pub utc: bool,
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Rate, String> {
        let text = text.trim();
        let split = text
            .split_once('/')
            .or(text.split_once(" per "))
            .or(text.split_once(" PER "));
        let (count, period) =
            split.ok_or("a rate needs a period, as in \"2/s\" or \"1200/h utc\"")?;
        let (number, noun) = quantity(count)?;
        let noun = noun.trim().to_lowercase();
        let (limit, noun) = noun
            .strip_prefix('k')
            .map_or((number, &*noun), |rest| (number * 1000.0, rest.trim()));
        if ![
            "", "r", "req", "reqs", "request", "requests", "call", "calls",
        ]
        .contains(&noun)
        {
            return Err(format!(
                "`{noun}` is not understood in a rate; write it like \"2/s\" or \"10k/h\""
            ));
        }
        if !(1.0..=1e9).contains(&limit) || (limit - limit.round()).abs() > 1e-6 {
            return Err("the count must be a whole number from 1 to a billion; for a slow rate write \"1/2s\"".into());
        }
        let period = period.trim();
        let calendar = period
            .rsplit_once(' ')
            .filter(|(_, word)| word.eq_ignore_ascii_case("utc"));
        let period = calendar.map_or(period, |(period, _)| period);
        let counted = period.starts_with(|c: char| c.is_ascii_digit());
        let Span(period) = if counted {
            period.parse()?
        } else {
            format!("1 {period}").parse()?
        };
        if period.is_zero() {
            return Err("the period cannot be zero".into());
        }
        if calendar.is_some() && !u128::from(DAY * 1000).is_multiple_of(period.as_millis()) {
            return Err("a `utc` period must divide a day evenly".into());
        }
        Ok(Rate {
            limit: limit.round() as u32,
            period,
            utc: calendar.is_some(),
        })
    }
}

impl Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let period = Span(self.period).to_string();
        let period = period
            .strip_prefix('1')
            .filter(|unit| unit.starts_with(char::is_alphabetic))
            .unwrap_or(&period);
        write!(
            f,
            "{}/{period}{}",
            self.limit,
            if self.utc { " utc" } else { "" }
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Share(pub f64);

impl FromStr for Share {
    type Err = String;

    fn from_str(text: &str) -> Result<Share, String> {
        match quantity(text.trim())? {
            (percent, "%") if percent <= 100.0 => Ok(Share(percent / 100.0)),
            (fraction, "") if fraction < 1.0 => Ok(Share(fraction)),
            _ => Err("write a share from 0 to 100 with its sign, as in \"10%\"".into()),
        }
    }
}

impl Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%", (self.0 * 10_000.0).round() / 100.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address(pub SocketAddr);

impl Address {
    pub fn is_loopback(self) -> bool {
        self.0.ip().to_canonical().is_loopback()
    }
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Address, Self::Err> {
        let address = text
            .trim()
            .to_lowercase()
            .replace("localhost:", "127.0.0.1:")
            .parse();
        address.map(Address).map_err(
            |_| "expected an IP address and a port: \"127.0.0.1:8080\" for this machine only, \"0.0.0.0:8080\" for all",
        )
    }
}

impl Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct PathRule {
    text: String,
    pub pattern: Pattern,
}

impl FromStr for PathRule {
    type Err = String;

    fn from_str(text: &str) -> Result<PathRule, String> {
        Ok(PathRule {
            text: text.to_owned(),
            pattern: Pattern::parse(text.trim())?,
        })
    }
}

impl Display for PathRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read<T: FromStr<Err: Display> + Display>(text: &str) -> String {
        text.parse::<T>()
            .map_or_else(|error| format!("error: {error}"), |value| value.to_string())
    }

    #[test]
    fn rates_as_people_write_them() {
        for (text, expected) in [
            ("2 req/s", "2/s"),
            ("10k/h", "10000/h"),
            ("1.2K / Hour", "1200/h"),
            ("10,000/hour", "10000/h"),
            ("10 000 requests per hour", "10000/h"),
            ("5/10s", "5/10s"),
            ("20000/d UTC", "20000/d utc"),
        ] {
            assert_eq!(read::<Rate>(text), expected);
        }
        for (text, cause) in [
            ("1.200/h", "fraction or thousands"),
            ("1,5/s", "fraction or thousands"),
            ("0/s", "whole number"),
            ("5/M", "minutes or months"),
            ("5/7h utc", "divide a day"),
            ("5", "needs a period"),
        ] {
            assert!(
                read::<Rate>(text).contains(cause),
                "{text}: {}",
                read::<Rate>(text)
            );
        }
    }

    #[test]
    fn durations_sizes_and_shares() {
        assert_eq!(
            ["5 min", "1h 30m", "1.5s", "0"].map(read::<Span>),
            ["5m", "90m", "1500ms", "0s"]
        );
        assert!(read::<Span>("60").contains("needs a unit"));
        assert_eq!(
            ["16 MiB", "1kB", "2048"].map(read::<Size>),
            ["16MiB", "1000B", "2KiB"]
        );
        assert_eq!(["10%", "0.25"].map(read::<Share>), ["10%", "25%"]);
        assert!(read::<Share>("10").starts_with("error"));
    }
}

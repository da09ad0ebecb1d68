//! The forms in which APIs send their limits.

use super::Signals;
use super::time::{self, When};
use crate::clock::{SECOND, WallTime};
use crate::config;
use http::{HeaderMap, StatusCode};
use std::time::Duration;

/// Friday, 15 January 2027, at 08:00 UTC.
const NOW: WallTime = WallTime(1_800_000_000_000_000);

fn read(names: &str, lines: &[(&str, &str)]) -> Signals {
    let terms = config::Budget {
        headers: vec![toml::from_str(&format!("window = '1h'\n{names}")).unwrap()],
        ..config::Budget::default()
    };
    let parse = |(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
    let headers: HeaderMap = lines.iter().map(parse).collect();
    Signals::read(&terms, StatusCode::OK, &headers, NOW)
}

#[test]
fn six_minutes_are_read_in_every_form_and_written_back_in_the_same() {
    for (text, written) in [
        ("360", "90"),
        ("360.0", "90"),
        ("6m0s", "1m30s"),
        ("0.1h", "1m30s"),
        ("5 min 59s 1000ms", "1m30s"),
        ("PT6M", "PT90S"),
        ("1800000360", "1800000090"),
        ("1800000360.000", "1800000090"),
        ("1800000360000", "1800000090000"),
        ("1800000360000000", "1800000090000000"),
        ("2027-01-15T08:06:00Z", "2027-01-15T08:01:30Z"),
        ("2027-01-15T09:06:00.000+01:00", "2027-01-15T08:01:30Z"),
        (
            "Fri, 15 Jan 2027 08:06:00 GMT",
            "Fri, 15 Jan 2027 08:01:30 GMT",
        ),
        (
            "fri, 15 jan 2027 09:06:00 +0100",
            "Fri, 15 Jan 2027 08:01:30 GMT",
        ),
    ] {
        let reading = read("reset = 'reset'", &[("reset", text)]).readings[0];
        assert_eq!(reading.reset_in, Some(SECOND * 360), "reading {text}");
        let (_, form) = time::parse(text).unwrap();
        assert_eq!(form.write(SECOND * 90, NOW), written, "writing like {text}");
    }
    let (short, _) = time::parse("250ms").unwrap();
    assert_eq!(short, When::After(SECOND / 4), "less than a second");
}

#[test]
fn what_is_no_time_is_not_guessed_at() {
    for text in [
        "",
        "soon",
        "-5",
        "NaN",
        "inf",
        "5x",
        "m",
        "6m0",
        "1e40",
        "PT",
        "1969-01-01T00:00:00Z",
    ] {
        assert_eq!(time::parse(text), None, "{text:?}");
    }
}

#[test]
fn a_reset_that_has_come_is_no_wait_unless_the_clocks_may_differ() {
    let date = NOW.http_date();
    for (lines, expected) in [
        (
            &[("reset", "1800000000"), ("date", &*date)][..],
            Some(Duration::ZERO),
        ),
        (
            &[("reset", "1799990000"), ("date", &*date)],
            Some(Duration::ZERO),
        ),
        (&[("reset", "1799999999")], Some(Duration::ZERO)),
        (&[("reset", "1799990000")], None),
    ] {
        let reading = read("reset = 'reset'", lines).readings[0];
        assert_eq!(reading.reset_in, expected, "{lines:?}");
    }
}

#[test]
fn a_windows_figures_are_found_among_those_of_others() {
    let apart = "limit = 'limit'\nremaining = 'left'\nreset = 'reset'";
    let structured = "limit = 'ratelimit-policy'\nremaining = 'ratelimit'\nreset = 'ratelimit'";
    let together = "limit = 'ratelimit'\nremaining = 'ratelimit'\nreset = 'ratelimit'";
    for (names, lines) in [
        (
            apart,
            &[("limit", "100.0"), ("left", "2.9"), ("reset", "600")][..],
        ),
        (
            apart,
            &[
                ("limit", "100;w=3600"),
                ("left", "2;w=3600"),
                ("reset", "600"),
            ],
        ),
        (
            apart,
            &[
                ("limit", "10, 10;w=1, 100;w=3600"),
                ("left", "2"),
                ("reset", "600"),
            ],
        ),
        (
            together,
            &[("ratelimit", "limit=100, remaining=2, reset=600")],
        ),
        (
            together,
            &[(
                "ratelimit",
                r#""a";q=9;r=8;t=1, "b";q=100;r=2;t=600, "c";q=500;r=7;t=9000"#,
            )],
        ),
        (
            structured,
            &[
                ("ratelimit-policy", r#""requests";q=100;w=3600"#),
                ("ratelimit", r#""requests";r=2;t=600"#),
            ],
        ),
        (
            structured,
            &[
                (
                    "ratelimit-policy",
                    r#""day";q=500;w=86400, "hour";q=100;w=3600"#,
                ),
                ("ratelimit", r#""day";r=70;t=900"#),
                ("ratelimit", r#""hour";r=2;t=600"#),
            ],
        ),
    ] {
        let signals = read(names, lines);
        let reading = signals.readings[0];
        assert_eq!(reading.limit, Some(100), "the limit in {lines:?}");
        assert_eq!(reading.remaining, Some(2), "what remains in {lines:?}");
        assert_eq!(
            reading.reset_in,
            Some(SECOND * 600),
            "the reset in {lines:?}"
        );
        assert!(signals.unreadable.is_empty(), "{lines:?}");
    }
}

#[test]
fn a_count_that_could_mean_two_things_is_named_as_unreadable() {
    for text in ["32/40", "600,30000", "plenty", "NaN", r#""requests";t=600"#] {
        let signals = read("remaining = 'Left'", &[("left", text)]);
        assert_eq!(signals.readings[0].remaining, None, "{text}");
        assert_eq!(signals.unreadable, ["Left"], "{text}");
    }
}

//! Freshness on a simulated clock, and the marks that writes leave. Tests are named for their
//! section of RFC 9111. The rules that need no passing of time are in `tests/cache/rfc9111/`.

use super::directives::Directives;
use super::freshness::{Freshness, ReplyLife};
use super::invalidations::{Invalidations, Outdated};
use crate::clock::{Moment, SECOND, WallTime};
use crate::config::{Rules, Upstream};
use crate::message::path::NormalizedPath;
use crate::seeded;
use http::{HeaderMap, StatusCode};
use proptest::prelude::*;

const NOW: Moment = Moment(1_800_000_000_000_000);
/// Fri, 15 Jan 2027 08:00:00 GMT.
const TODAY: WallTime = WallTime(1_800_000_000_000_000);

fn headers(lines: &str) -> HeaderMap {
    let line = |line: &str| {
        line.split_once(": ")
            .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
    };
    lines.lines().filter_map(line).collect()
}

fn rules(table: &str) -> Rules {
    toml::from_str::<Upstream>(table)
        .unwrap()
        .rules_for(&NormalizedPath::read("/").unwrap())
}

fn life(reply: &str) -> ReplyLife {
    ReplyLife::of(StatusCode::OK, &headers(reply), NOW, NOW, TODAY)
}

fn verdict(table: &str, reply: &str, request: &str, secs: u32) -> Freshness {
    life(reply).judge(
        &rules(table),
        &Directives::of_request(&headers(request)),
        NOW + SECOND * secs,
    )
}

fn fresh_for(reply: &str) -> u32 {
    (0..5000)
        .find(|secs| verdict("", reply, "", *secs) != Freshness::Fresh)
        .unwrap_or(u32::MAX)
}

fn covers(table: &str, reply: &str, request: &str, secs: u32) -> bool {
    life(reply).covers_error(
        &rules(table),
        &Directives::of_request(&headers(request)),
        NOW + SECOND * secs,
    )
}

#[test]
fn section_1_2_2_huge_seconds_do_not_overflow() {
    assert_eq!(
        fresh_for("cache-control: max-age=99999999999999999999999"),
        u32::MAX
    );
    assert_eq!(
        fresh_for("cache-control: max-age=60\nage: 99999999999999999999999"),
        0
    );
}

#[test]
fn section_4_2_1_s_maxage_beats_max_age_beats_expires() {
    let expires = "expires: Fri, 15 Jan 2027 08:00:30 GMT";
    assert_eq!(
        fresh_for(&format!(
            "cache-control: max-age=20, s-maxage=10\n{expires}"
        )),
        10
    );
    assert_eq!(
        fresh_for(&format!("cache-control: max-age=20\n{expires}")),
        20
    );
    assert_eq!(fresh_for(expires), 30);
    assert_eq!(
        fresh_for("date: Fri, 15 Jan 2027 09:00:00 GMT\nexpires: Fri, 15 Jan 2027 09:00:30 GMT"),
        30
    );
}

#[test]
fn section_4_2_1_odd_and_invalid_spellings() {
    for (value, secs) in [
        ("MaX-AgE=060", 60),
        ("max-age=\"60\"", 60),
        (",, foo, max-age=60 ,", 60),
        ("max-age=60, max-age=600", 60),
        ("ext=\"max-age=600, no-store\", max-age=60", 60),
        ("max-age=-60", 0),
        ("max-age=+60", 0),
        ("max-age='60'", 0),
        ("max-age=60.5", 0),
        ("max-age=60s", 0),
        ("max-age", 0),
    ] {
        assert_eq!(
            fresh_for(&format!(
                "cache-control: {value}\nexpires: Fri, 15 Jan 2027 08:00:30 GMT"
            )),
            secs,
            "{value}"
        );
    }
}

#[test]
fn section_4_2_2_a_heuristic_is_a_tenth_of_the_age_and_at_most_an_hour() {
    assert_eq!(
        fresh_for("last-modified: Fri, 15 Jan 2027 07:50:00 GMT"),
        60
    );
    assert_eq!(
        fresh_for("last-modified: Wed, 15 Jan 2020 07:50:00 GMT"),
        3600
    );
    assert_eq!(
        fresh_for("last-modified: Wed, 15 Jan 2020 07:50:00 GMT\nexpires: 0"),
        0
    );
    assert_eq!(fresh_for(""), 0);
}

#[test]
fn section_4_2_3_age_counts_date_age_and_the_time_on_the_way() {
    assert_eq!(fresh_for("cache-control: max-age=60\nage: 25"), 35);
    assert_eq!(
        fresh_for("cache-control: max-age=60\ndate: Fri, 15 Jan 2027 07:59:20 GMT\nage: 25"),
        20
    );
    assert_eq!(fresh_for("cache-control: max-age=60\ndate: nonsense"), 60);
    let slow = ReplyLife::of(
        StatusCode::OK,
        &headers("age: 25"),
        NOW - SECOND * 5,
        NOW,
        TODAY,
    );
    assert_eq!(slow.age(&rules(""), NOW + SECOND), SECOND * 31);
}

#[test]
fn section_4_2_4_some_replies_are_never_served_stale() {
    for forbids in [
        "must-revalidate",
        "proxy-revalidate",
        "s-maxage=10",
        "no-cache",
    ] {
        let reply = format!(
            "cache-control: max-age=10, stale-while-revalidate=99, stale-if-error=99, {forbids}"
        );
        assert_eq!(
            verdict("", &reply, "cache-control: max-stale", 20),
            Freshness::Expired,
            "{forbids}"
        );
        assert!(
            !covers("cache.stale_if_error = '1h'", &reply, "", 20),
            "{forbids}"
        );
    }
}

#[test]
fn section_5_1_only_the_first_age_counts_and_an_invalid_one_is_ignored() {
    for (age, secs) in [
        ("10, 50", 50),
        ("10\nage: 50", 50),
        ("-10", 60),
        ("1.5", 60),
        ("abc", 60),
    ] {
        assert_eq!(
            fresh_for(&format!("cache-control: max-age=60\nage: {age}")),
            secs,
            "{age}"
        );
    }
}

#[test]
fn section_5_2_1_request_directives() {
    for (request, secs, expected) in [
        ("max-age=10", 9, Freshness::Fresh),
        ("max-age=10", 11, Freshness::Declined),
        ("max-age=0", 0, Freshness::Declined),
        ("min-fresh=20", 39, Freshness::Fresh),
        ("min-fresh=20", 41, Freshness::Declined),
        ("max-stale=30", 89, Freshness::Tolerated),
        ("max-stale=30", 91, Freshness::Expired),
        ("max-stale", 9999, Freshness::Tolerated),
        ("max-stale, max-age=70", 80, Freshness::Expired),
        ("no-cache", 1, Freshness::Declined),
    ] {
        assert_eq!(
            verdict(
                "",
                "cache-control: max-age=60",
                &format!("cache-control: {request}"),
                secs
            ),
            expected,
            "{request}"
        );
    }
}

#[test]
fn section_5_3_expires_in_every_date_format_and_invalid() {
    for (date, secs) in [
        ("Friday, 15-Jan-27 08:00:30 GMT", 30),
        ("Fri Jan 15 08:00:30 2027", 30),
        ("FRI, 15 JAN 2027 08:00:30 gmt", 30),
        ("Fri, 15 Jan 2027 08:00:30 UTC", 0),
        ("Fri,  15  Jan  2027 08:00:30 GMT", 0),
        ("Fri, 15 Jan 2027 8:00:30 GMT", 0),
        ("Fri,  15 Jan 2027 8:00:30 GMT", 0),
        ("0", 0),
        ("-1", 0),
    ] {
        assert_eq!(fresh_for(&format!("expires: {date}")), secs, "{date}");
    }
}

#[test]
fn rfc_5861_section_3_stale_while_revalidate() {
    let at = |secs| {
        verdict(
            "",
            "cache-control: max-age=10, stale-while-revalidate=20",
            "",
            secs,
        )
    };
    assert_eq!(
        [9, 10, 29, 30].map(at),
        [
            Freshness::Fresh,
            Freshness::Refresh,
            Freshness::Refresh,
            Freshness::Expired
        ]
    );
}

#[test]
fn rfc_5861_section_4_stale_if_error() {
    let reply = "cache-control: max-age=10, stale-if-error=20";
    assert_eq!(
        [29, 30].map(|secs| covers("", reply, "", secs)),
        [true, false]
    );
    assert!(covers(
        "",
        "cache-control: max-age=10",
        "cache-control: stale-if-error=20",
        29
    ));
    assert!(!covers("", reply, "cache-control: no-cache", 15));
}

#[test]
fn a_ttl_replaces_the_vendors_freshness() {
    let table = "cache = { ttl = '60s', stale_if_error = '1h' }";
    let reply = "cache-control: max-age=0, private, must-revalidate\nage: 500";
    assert_eq!(
        [59, 60].map(|secs| verdict(table, reply, "", secs)),
        [Freshness::Fresh, Freshness::Expired]
    );
    assert_eq!(
        [3659, 3660].map(|secs| covers(table, reply, "", secs)),
        [true, false]
    );
    let never = "cache = { ttl = '0s', stale_while_revalidate = '1h' }";
    assert_eq!(
        verdict(
            never,
            "cache-control: max-age=60",
            "cache-control: max-stale",
            0
        ),
        Freshness::Expired
    );
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn marks_never_spare_what_a_write_outdated(writes in proptest::collection::vec((0..20_u8, 0..12_u8), 1..80), bound in 1..100_usize) {
        let mut invalidations = Invalidations::default();
        let mut history = Vec::new();
        for (kind, path) in writes {
            let what = match kind {
                0 => Outdated::Everything,
                1..10 => Outdated::Prefix(format!("/{path}")),
                _ => Outdated::Paths(vec![format!("/{path}")]),
            };
            history.push((invalidations.generation, what.clone()));
            invalidations.outdate(&what, 0, bound);
        }
        for (at, path) in (0..history.len()).flat_map(|at| (0..12).map(move |path| (at, format!("/{path}")))) {
            let outdated = history[at..].iter().any(|(_, what)| match what {
                Outdated::Everything => true,
                Outdated::Prefix(prefix) => path.starts_with(prefix),
                Outdated::Paths(paths) => paths.contains(&path),
                Outdated::Several(_) => unreachable!(),
            });
            let exact = bound >= 12 && history.len() <= 32;
            let spared = invalidations.is_valid(history[at].0, &path);
            if outdated {
                prop_assert!(!spared, "{path} was spared, although a write from number {at} on outdated it");
            } else if exact {
                prop_assert!(spared, "{path} was outdated, although no write from number {at} on touched it");
            }
        }
    }
}

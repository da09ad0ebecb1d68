//! The scheduler and the ledger, one rule at a time.

use super::ledger::{Ledger, LedgerGate, TicketEvent};
use super::local::SavedLedger;
use super::queue::round::{RoomClaim, Round};
use super::queue::scheduler::{QueueRefusal, Scheduler};
use super::queue::{Ask, QueueRank, RANKS};
use super::signals::{RateReading, Signals};
use crate::clock::{Moment, SECOND};
use crate::config;
use crate::config::Priority::{self, High, Low, Normal};
use crate::seeded;
use http::{HeaderMap, StatusCode};
use proptest::prelude::*;
use std::time::Duration;

const START: Moment = Moment(1_800_000_000_000_000);

pub fn terms(limits: &[&str]) -> config::Budget {
    config::Budget {
        limits: limits.iter().map(|rate| rate.parse().unwrap()).collect(),
        ..config::Budget::default()
    }
}

/// A scheduler whose calls are answered at once.
struct Harness {
    terms: config::Budget,
    ledger: Ledger,
    scheduler: Scheduler<String>,
    rivals: Vec<RoomClaim>,
    now: Moment,
    wake: Moment,
    places: u64,
    served: Vec<String>,
    refused: Vec<(String, QueueRefusal)>,
    /// When set, calls stay open.
    open: Option<Vec<u64>>,
}

impl Harness {
    fn new(terms: config::Budget) -> Harness {
        let mut ledger = Ledger::default();
        ledger.conform(&terms, START);
        Harness {
            terms,
            ledger,
            scheduler: Scheduler::new(0, 0),
            rivals: Vec::new(),
            now: START,
            wake: START,
            places: 0,
            served: Vec::new(),
            refused: Vec::new(),
            open: None,
        }
    }

    /// A caller whose name ends in `!` writes.
    fn ask(&mut self, caller: &str, priority: Priority, count: usize, wait: Duration) {
        for _ in 0..count {
            self.places += 1;
            let rank = QueueRank::Caller(priority);
            let write = caller.ends_with('!');
            let ask = Ask {
                place: self.places,
                caller: caller.trim_end_matches('!').into(),
                rank,
                write,
                deadline: self.now + wait,
                reserved: false,
                route: None,
                scope: Default::default(),
            };
            self.scheduler.arrive(ask, caller.to_owned());
        }
        self.round();
    }

    fn round(&mut self) {
        let now = self.now;
        let terms = &self.terms;
        let mut round = Round::alone(&mut self.ledger, terms, now);
        round.account.rivals = &self.rivals;
        let decisions = self.scheduler.round(&mut round, |_, _| ());
        self.refused.extend(decisions.refused);
        self.wake = if decisions.granted.is_empty() {
            decisions.wake
        } else {
            now
        };
        for (_, caller, ticket) in decisions.granted {
            self.served.push(caller);
            self.ledger.apply(
                terms,
                ticket,
                &TicketEvent::Written {
                    began: now,
                    ended: now,
                },
            );
            match &mut self.open {
                Some(open) => open.push(ticket),
                None => {
                    self.ledger.apply(
                        terms,
                        ticket,
                        &TicketEvent::Answered {
                            at: now,
                            signals: Signals::default(),
                        },
                    );
                    self.ledger.apply(terms, ticket, &TicketEvent::Ended);
                }
            }
        }
    }

    fn run_until(&mut self, end: Moment) {
        while self.wake <= end && self.wake != Moment::NEVER {
            self.now = self.wake;
            self.round();
        }
    }

    fn answer(&mut self, ticket: u64, signals: Signals) {
        self.ledger.apply(
            &self.terms,
            ticket,
            &TicketEvent::Answered {
                at: self.now,
                signals,
            },
        );
        self.ledger.apply(&self.terms, ticket, &TicketEvent::Ended);
    }

    fn left(&self) -> i64 {
        self.ledger
            .enforced()
            .map(|window| window.room())
            .min()
            .unwrap()
    }
}

const HOUR: Duration = Duration::from_secs(3600);

fn hourly(limit: u32, remaining: u32) -> Signals {
    let reading = RateReading {
        period: HOUR,
        limit: Some(limit),
        remaining: Some(remaining),
        reset_in: None,
    };
    Signals {
        readings: vec![reading],
        ..Signals::default()
    }
}

#[test]
fn high_priority_goes_first_and_equals_take_turns() {
    let mut harness = Harness::new(terms(&["1/s"]));
    harness.ask("l", Low, 3, HOUR);
    harness.ask("a", Normal, 4, HOUR);
    harness.ask("b", Normal, 2, HOUR);
    harness.ask("H", High, 1, HOUR);
    harness.run_until(Moment::NEVER);
    assert_eq!(harness.served.concat(), "lHababaall");
}

#[test]
fn a_high_call_behind_thirty_low_ones_waits_one_window() {
    let mut harness = Harness::new(terms(&["2/s"]));
    harness.ask("l", Low, 32, HOUR);
    harness.ask("H", High, 1, HOUR);
    harness.run_until(START + SECOND);
    assert_eq!(harness.served.concat(), "llHl");
}

#[test]
fn low_priority_leaves_the_reserve() {
    let mut harness = Harness::new(terms(&["100/h"]));
    harness.ask("l", Low, 100, SECOND);
    assert_eq!(harness.served.len(), 90, "served, after the low calls");
    assert_eq!(harness.refused.len(), 10, "refused, after the low calls");
    harness.ask("n", Normal, 11, SECOND);
    assert_eq!(harness.served.len(), 100, "served, after the normal calls");
    assert_eq!(harness.refused.len(), 11, "refused, after the normal calls");
}

#[test]
fn a_waiting_write_holds_up_no_read() {
    let mut harness = Harness::new(config::Budget {
        concurrency: Some(2),
        write_concurrency: Some(1),
        ..terms(&[])
    });
    harness.open = Some(Vec::new());
    harness.ask("a!", Normal, 2, HOUR);
    harness.ask("a", Normal, 2, HOUR);
    assert_eq!(harness.served, ["a!", "a"]);
    harness.answer(1, Signals::default());
    harness.round();
    assert_eq!(harness.served, ["a!", "a", "a!"]);
}

#[test]
fn a_full_queue_sheds_the_flood_and_not_the_newcomer() {
    let mut harness = Harness::new(config::Budget {
        max_queue: 5,
        ..terms(&["1/s"])
    });
    harness.ask("flood", Normal, 6, HOUR);
    harness.ask("other", Normal, 1, HOUR);
    assert_eq!(
        harness.refused,
        [("flood".to_owned(), QueueRefusal::QueueFull)]
    );
}

#[test]
fn room_is_left_for_a_replica_that_ranks_higher_or_has_waited_longer() {
    let claim = |priority, count| RoomClaim {
        rank: QueueRank::Caller(priority),
        count,
        since: START - SECOND,
        write: None,
    };
    for (rival, expected) in [
        (claim(High, 3), 1),
        (claim(Normal, 3), 3),
        (claim(Low, 3), 4),
    ] {
        let mut harness = Harness::new(terms(&["4/s"]));
        harness.rivals = vec![rival];
        harness.ask("n", Normal, 9, HOUR);
        assert_eq!(harness.served.len(), expected, "beside {rival:?}");
    }
    let mut harness = Harness::new(config::Budget {
        write_concurrency: Some(1),
        ..terms(&[])
    });
    harness.rivals = vec![RoomClaim {
        write: Some((QueueRank::Caller(Normal), START - SECOND)),
        ..claim(Normal, 0)
    }];
    harness.ask("n!", Normal, 1, HOUR);
    assert!(harness.served.is_empty());
}

#[test]
fn reports_out_of_order_settle_on_the_lowest() {
    let mut harness = Harness::new(terms(&["100/h"]));
    harness.open = Some(Vec::new());
    harness.ask("a", Normal, 3, HOUR);
    harness.now = START + SECOND / 100;
    harness.answer(1, hourly(100, 39));
    assert_eq!(harness.left(), 37, "the two in flight may be uncounted");
    harness.answer(3, hourly(100, 37));
    harness.answer(2, hourly(100, 38));
    assert_eq!(harness.left(), 37);
}

#[test]
fn a_higher_limit_is_followed_only_on_request_and_a_lower_one_always() {
    for (announced, follow_vendor, expected) in
        [(500, false, 99), (500, true, 499), (50, false, 49)]
    {
        let mut harness = Harness::new(config::Budget {
            follow_vendor,
            ..terms(&["100/h"])
        });
        harness.open = Some(Vec::new());
        harness.ask("a", Normal, 1, HOUR);
        harness.answer(1, hourly(announced, announced - 1));
        assert_eq!(harness.left(), expected);
    }
}

#[test]
fn a_429_pauses_until_the_vendors_time_on_the_vendors_clock() {
    let mut terms = terms(&["100/h"]);
    terms.retry_at_header = Some("retry-at".into());
    terms.headers =
        vec![toml::from_str("window = '1h'\nremaining = 'left'\nreset = 'reset'").unwrap()];
    let here = crate::clock::WallTime(START.0);
    let there = here - SECOND * 300;
    let at = |secs: u64| (there.secs() + secs).to_string();
    let date = |secs: u32| (there + SECOND * secs).http_date();
    for (headers, least, most) in [
        (
            vec![("retry-after", "7".to_owned()), ("retry-at", at(50))],
            7.0,
            7.0,
        ),
        (vec![("retry-after", date(9))], 9.0, 9.0),
        (vec![("retry-at", at(11)), ("reset", at(900))], 11.0, 11.0),
        (vec![("reset", at(13)), ("left", "0".into())], 13.0, 13.0),
        (vec![("reset", at(900)), ("left", "50".into())], 1.0, 1.5),
        (vec![("retry-after", "soon".into())], 1.0, 1.5),
        (vec![("retry-after", "999999999".into())], 3600.0, 3600.0),
    ] {
        let map: HeaderMap = headers
            .iter()
            .chain([&("date", date(0))])
            .map(|(n, v)| (n.parse().unwrap(), v.parse().unwrap()))
            .collect();
        let mut harness = Harness::new(terms.clone());
        harness.open = Some(Vec::new());
        harness.ask("a", Normal, 1, HOUR);
        harness.answer(
            1,
            Signals::read(&terms, StatusCode::TOO_MANY_REQUESTS, &map, here),
        );
        let pause = harness
            .ledger
            .turn(&terms, High, 1, START)
            .since(START)
            .as_secs_f64();
        assert!((least..=most).contains(&pause), "{headers:?}: {pause}");
    }
}

#[test]
fn changing_the_limits_grants_no_fresh_burst() {
    let mut harness = Harness::new(terms(&["100/h"]));
    harness.ask("a", Normal, 60, HOUR);
    for (limits, left) in [
        (&["70/h"][..], 10),
        (&["100/d utc"], 40),
        (&["1000/m", "65/2h"], 5),
        (&["100/h"], 40),
    ] {
        harness.ledger.conform(&terms(limits), START + SECOND);
        assert_eq!(harness.left(), left, "{limits:?}");
    }
}

#[test]
fn a_crash_overcounts_by_two_percent_or_one_call_at_most() {
    for (limit, most) in [(10, 1), (1200, 24), (10_000, 200)] {
        let mut harness = Harness::new(terms(&[&format!("{limit}/h")]));
        harness.ask("a", Normal, 5, HOUR);
        harness
            .ledger
            .grant(99, 0, false, Default::default(), START);
        harness.ledger = SavedLedger::of(&harness.ledger, true).recover(&harness.terms, START);
        assert_eq!(harness.left(), limit - 5 - most);
    }
}

#[test]
fn restoring_takes_the_fuller_of_two_copies_and_not_their_sum() {
    let mut harness = Harness::new(terms(&["100/h"]));
    harness.ask("a", Normal, 10, HOUR);
    let older = harness.ledger.clone();
    harness.now = START + SECOND * 60;
    harness.ask("a", Normal, 5, HOUR);
    let mut emptied = Harness::new(terms(&["100/h"]));
    for copy in [older.clone(), harness.ledger.clone(), older] {
        emptied.ledger.restore(copy, 0, &harness.terms, harness.now);
    }
    assert_eq!(emptied.left(), 85);
    emptied.ledger.advance(START + HOUR + SECOND);
    assert_eq!(emptied.left(), 95);
}

#[test]
fn an_outage_share_is_a_share_of_what_is_left() {
    let mut harness = Harness::new(terms(&["90/h"]));
    harness.ask("a", Normal, 30, HOUR);
    harness.ledger = harness.ledger.share(1.0 / 3.0, &harness.terms, START).0;
    assert_eq!(harness.left(), 20);
    assert_eq!(
        harness.ledger.share(0.25, &terms(&["2/s"]), START).1.limits[0].to_string(),
        "1/2s"
    );
}

fn any_limits() -> impl Strategy<Value = Vec<&'static str>> {
    proptest::sample::subsequence(vec!["2/s", "7/10s", "20/m utc", "33/h"], 1..4)
}

/// Pauses in milliseconds, callers, counts and patience in seconds.
fn any_traffic() -> impl Strategy<Value = Vec<(u64, usize, usize, u32)>> {
    proptest::collection::vec((0..4000_u64, 0..6_usize, 1..6_usize, 0..40_u32), 1..30)
}

fn play(harness: &mut Harness, traffic: &[(u64, usize, usize, u32)]) {
    for (pause, caller, count, patience) in traffic {
        let at = harness.now + Duration::from_millis(*pause);
        harness.run_until(at);
        harness.now = at;
        harness.ask(
            &caller.to_string(),
            RANKS[1 + caller % 3].priority(),
            *count,
            SECOND * *patience,
        );
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn every_waiter_is_served_or_refused_by_its_deadline(limits in any_limits(), traffic in any_traffic()) {
        let mut harness = Harness::new(terms(&limits));
        play(&mut harness, &traffic);
        harness.run_until(harness.now + SECOND * 40);
        prop_assert_eq!(harness.scheduler.len(), 0);
        prop_assert_eq!(harness.served.len() + harness.refused.len(), traffic.iter().map(|burst| burst.2).sum::<usize>());
    }

    /// With no newcomers, a call is admitted at the time that the refusal named, and not a moment before.
    #[test]
    fn retry_after_is_the_first_moment_that_works(limits in any_limits(), traffic in any_traffic(), rank in 1..4_usize) {
        let mut harness = Harness::new(terms(&limits));
        let priority = RANKS[rank].priority();
        play(&mut harness, &traffic);
        harness.run_until(Moment::NEVER);
        harness.refused.clear();
        while harness.refused.is_empty() {
            harness.ask("me", priority, 1, Duration::ZERO);
        }
        let QueueRefusal::TooLate(wait) = harness.refused[0].1 else { panic!("not refused for time") };
        for (at, open) in [((harness.now + wait).shifted(-1), false), (harness.now + wait, true)] {
            harness.ledger.advance(at);
            prop_assert_eq!(harness.ledger.gate(&harness.terms, priority, 0, at) == LedgerGate::Open, open);
        }
    }

    #[test]
    fn retry_after_allows_for_those_ahead(limit in 1..5_u32, ahead in 5..40_usize) {
        let mut harness = Harness::new(terms(&[&format!("{limit}/s")]));
        harness.ask("me", Normal, ahead, HOUR);
        harness.ask("me", Normal, 1, Duration::ZERO);
        let QueueRefusal::TooLate(wait) = harness.refused[0].1 else { panic!("not refused for time") };
        harness.run_until(Moment::NEVER);
        prop_assert_eq!(wait, SECOND * (ahead as u32 / limit));
        harness.now = harness.now.max(START + wait);
        harness.ask("me", Normal, 1, Duration::ZERO);
        prop_assert_eq!(harness.now, START + wait, "the time of the retry");
        prop_assert_eq!(harness.served.len(), ahead + 1, "calls served");
    }
}

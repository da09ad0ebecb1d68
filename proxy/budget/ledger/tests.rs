//! How long what a vendor has announced lasts and for which paths, and the form in which a ledger is stored.

use super::allowance::PathScope;
use super::{Ledger, LedgerGate, TicketEvent};
use crate::budget::signals::{ApiPart, RateReading, Signals, TooManyRequests};
use crate::budget::tests::terms;
use crate::clock::{Moment, SECOND};
use crate::config::{self, Priority};
use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3600);

struct TestAccount {
    ledger: Ledger,
    terms: config::Budget,
    now: Moment,
    tickets: u64,
}

impl TestAccount {
    fn new() -> TestAccount {
        let terms = terms(&["5000/h"]);
        let mut ledger = Ledger::default();
        let now = Moment::from_secs(1_800_000_000);
        ledger.conform(&terms, now);
        TestAccount {
            ledger,
            terms,
            now,
            tickets: 0,
        }
    }

    fn send(&mut self, path: &str) -> u64 {
        self.tickets += 1;
        let (began, ended) = (self.now, self.now);
        self.ledger
            .grant(self.tickets, 0, false, PathScope::named(path), began);
        self.ledger.apply(
            &self.terms,
            self.tickets,
            &TicketEvent::Written { began, ended },
        );
        self.tickets
    }

    /// A call whose reply names no reset.
    fn call(&mut self, path: &str, limit: u32, remaining: u32, refusal: Option<TooManyRequests>) {
        let ticket = self.send(path);
        let signals = Signals {
            readings: vec![RateReading {
                period: HOUR,
                limit: Some(limit),
                remaining: Some(remaining),
                reset_in: None,
            }],
            source: Some(ApiPart {
                name: path.to_owned(),
                limits: Vec::new(),
            }),
            refusal,
            ..Signals::default()
        };
        let at = self.now;
        self.ledger
            .apply(&self.terms, ticket, &TicketEvent::Answered { at, signals });
        self.ledger.apply(&self.terms, ticket, &TicketEvent::Ended);
    }

    fn pass(&mut self, time: Duration) {
        self.now = self.now + time;
        self.ledger.advance(self.now);
    }

    fn gate(&self, path: &str) -> LedgerGate {
        match self.ledger.gate(&self.terms, Priority::Normal, 0, self.now) {
            LedgerGate::Open => self.ledger.gate_of_scope(
                PathScope::named(path),
                &self.terms,
                Priority::Normal,
                self.now,
            ),
            closed => closed,
        }
    }
}

#[test]
fn a_scope_is_a_paths_first_segment_that_is_no_prefix() {
    for (path, start) in [
        ("/search/code", "/search"),
        ("/api/v3/search/code", "/api/v3/search"),
        ("/2010-04-01/calls/7", "/2010-04-01/calls"),
        ("/videos/7", "/videos"),
        ("/v2", "/v2"),
        ("/", "/"),
    ] {
        assert_eq!(PathScope::start_of(path), start);
    }
}

#[test]
fn a_scope_that_names_no_reset_is_tried_again_after_growing_pauses() {
    let mut account = TestAccount::new();
    account.call("/repos", 5000, 4999, None);
    account.call("/search", 30, 0, None);
    for minutes in [1, 4, 16] {
        let pause = SECOND * 60 * minutes;
        assert_eq!(
            account.gate("/search"),
            LedgerGate::Until(account.now + pause)
        );
        assert_eq!(account.gate("/repos"), LedgerGate::Open, "other paths");
        account.pass(pause);
        assert_eq!(
            account.gate("/search"),
            LedgerGate::Open,
            "after {minutes} minutes"
        );
        account.call("/search", 30, 0, Some(TooManyRequests::default()));
    }
}

#[test]
fn calls_that_are_open_count_against_their_scope() {
    let mut account = TestAccount::new();
    account.call("/search", 30, 2, None);
    account.send("/search");
    assert_eq!(
        account.gate("/search"),
        LedgerGate::Open,
        "one of two is open"
    );
    account.send("/search");
    assert_eq!(account.gate("/search"), LedgerGate::Busy, "both are open");
}

#[test]
fn two_scopes_do_not_outvote_what_the_vendor_says_of_the_account() {
    let mut account = TestAccount::new();
    account.call("/repos", 5000, 4999, None);
    account.call("/search", 30, 0, None);
    account.call("/graphql", 30, 0, None);
    assert_eq!(account.gate("/repos"), LedgerGate::Open);
}

#[test]
fn all_that_was_announced_is_forgotten_unless_it_is_announced_again() {
    let mut account = TestAccount::new();
    account.call("/repos", 50, 49, None);
    account.call("/users", 50, 48, None);
    account.call("/search", 30, 29, None);
    account.pass(HOUR);
    assert_eq!(
        account.ledger.windows[0].limit(),
        50,
        "through the next window's start"
    );
    account.pass(HOUR);
    assert_eq!(
        account.ledger.windows[0].limit(),
        5000,
        "the account's limit"
    );
    assert!(account.ledger.allowances.is_empty(), "the scope's");
}

#[test]
fn a_scopes_limit_outlives_a_quiet_window() {
    let mut account = TestAccount::new();
    account.call("/search", 1, 0, None);
    account.pass(HOUR);
    account.pass(HOUR + SECOND);
    account.send("/search");
    assert_eq!(account.gate("/search"), LedgerGate::Busy);
}

#[test]
fn callers_cannot_make_the_allowances_grow_without_bound() {
    let mut account = TestAccount::new();
    account.call("/repos", 5000, 4999, None);
    for n in 0..200 {
        // Equal limits would be taken for the account's.
        account.call(&format!("/path{n}"), 30 + n, 29, None);
    }
    assert_eq!(account.ledger.allowances.iter().count(), 64);
}

#[test]
fn a_ledger_is_read_and_written_under_its_stored_names() {
    let pinned = concat!(
        r#"{"windows":[{"period":{"secs":1,"nanos":0},"utc":false,"wanted_at":1,"announced":2,"#,
        r#""announced_until":3,"edge":{"excluded":[0,1,2,3],"pairs":4,"fixed":true,"spread_at":5,"#,
        r#""recent":[[{"from":6,"by":7},true]],"tries":8,"resting_until":9},"holds":{"10":1},"held":1,"#,
        r#""freed":11,"report":{"left":1,"call":{"from":6,"by":7},"heard":8,"until":12,"excess":-1,"#,
        r#""doubt":2}}],"open":{"13":{"owner":14,"write":true,"arrival":{"from":6,"by":7},"#,
        r#""answered":false,"slots":[{"free_at":10,"freed_before":11}],"scope":15}},"unwritten":0,"#,
        r#""writes":1,"paused_until":16,"paused_at":17,"refusals":3,"extra_guard":{"secs":0,"nanos":18},"#,
        r#""skew":[-19,20],"lag":{"secs":0,"nanos":21},"granted_at":22,"crowded_at":23,"#,
        r#""absorbed":["former"],"allowances":[{"scope":15,"name":"/search/**","#,
        r#""period":{"secs":1,"nanos":0},"limit":30,"left":29,"resets":24,"expires":25,"heard":26,"#,
        r#""is_configured":false,"guess":null,"is_trying":true}]}"#,
    );
    let ledger: Ledger = serde_json::from_str(pinned).unwrap();
    assert_eq!(serde_json::to_string(&ledger).unwrap(), pinned);
}

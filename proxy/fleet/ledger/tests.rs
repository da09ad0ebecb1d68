//! What a replica makes of a shared ledger that lacks its entry.

use super::draft::Draft;
use super::membership::Membership;
use super::shared::SharedLedger;
use crate::budget::{Book, BookPlan};
use crate::clock::{Moment, SECOND};
use crate::config;
use crate::store::StoredValue;
use std::time::Duration;

const ME: u64 = 7;
const START: Moment = Moment(1_800_000_000_000_000);

/// Whether a replica that finds itself gone after `silence` closes the ledger to everybody.
fn pauses_the_fleet(silence: Duration, era: u64) -> bool {
    let mut book = Book::new(&BookPlan {
        key: "budget".into(),
        former_keys: Vec::new(),
        terms: config::Budget::default(),
    });
    let mut membership = Membership::default();
    let draft_at = |book: &Book, now, era| {
        let record = StoredValue {
            now,
            era,
            ..StoredValue::default()
        };
        Draft::new(book, false, record, SharedLedger::default())
    };
    let mut first = draft_at(&book, START, 1);
    membership.prepare(&mut first, &mut book, ME);
    membership.write_own_entry(&mut first, None, ME);
    membership.commit(first, &mut book, ME);

    let mut second = draft_at(&book, START + silence, era);
    membership.prepare(&mut second, &mut book, ME);
    second.closed_until().is_some()
}

#[test]
fn a_replica_that_was_dropped_for_its_silence_pauses_nobody() {
    assert!(!pauses_the_fleet(SECOND * 6, 1), "after a stall");
    assert!(
        pauses_the_fleet(SECOND, 1),
        "gone too soon to have been dropped"
    );
    assert!(
        pauses_the_fleet(SECOND * 6, 2),
        "another Redis process answers"
    );
}

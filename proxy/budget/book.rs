//! One stored ledger with its terms. A budget has one for its account, and one for each route that has limits.

use super::ledger::Ledger;
use super::queue::reservation::Reservations;
use super::queue::round::LedgerView;
use crate::clock::{self, Moment};
use crate::config;
use std::sync::Arc;

/// Where a ledger is stored, and what it has to hold to.
#[derive(Clone)]
pub struct BookPlan {
    pub key: Arc<str>,
    /// Keys under which earlier releases counted calls that belong here.
    pub former_keys: Vec<String>,
    pub terms: config::Budget,
}

pub struct Book {
    pub key: Arc<str>,
    /// See [`super::ledger::compat`].
    pub former_keys: Vec<String>,
    pub terms: Arc<config::Budget>,
    pub ledger: Ledger,
    /// By how many microseconds the ledger's clock is ahead of ours. In a fleet that is Redis's clock.
    pub offset: i64,
    pub reservations: Reservations,
    /// What another book had spent when this one took its place, until the store has taken that in.
    pub inherited: Option<Ledger>,
    /// Nothing spends from the book any more, so the driver saves the exact count and drops the book.
    pub closing: bool,
    /// Calls that may be granted without asking the store.
    pub(super) credit: u32,
    /// On one node: the file lacks something that the credit does not allow for, such as a pause or new
    /// terms.
    pub(super) must_save: bool,
    /// On one node: the file has been read.
    pub(super) is_loaded: bool,
}

impl Book {
    pub fn new(plan: &BookPlan) -> Book {
        let mut ledger = Ledger::default();
        ledger.conform(&plan.terms, clock::now());
        Book {
            key: plan.key.clone(),
            former_keys: plan.former_keys.clone(),
            terms: Arc::new(plan.terms.clone()),
            ledger,
            offset: 0,
            reservations: Reservations::default(),
            inherited: None,
            closing: false,
            credit: 0,
            must_save: false,
            is_loaded: false,
        }
    }

    /// The present, on the ledger's clock.
    pub(super) fn now(&self) -> Moment {
        clock::now().shifted(self.offset)
    }

    pub(super) fn set_terms(&mut self, terms: &config::Budget) {
        if *self.terms != *terms {
            self.terms = Arc::new(terms.clone());
            self.ledger.conform(terms, self.now());
            self.credit = 0;
            self.must_save = true;
        }
    }

    /// Holds at least what `spent` does, so that giving a budget another name grants no fresh burst.
    pub(super) fn take_over(&mut self, spent: Ledger) {
        self.ledger.raise_to(spent, &self.terms, self.now());
        self.inherited = Some(self.ledger.clone());
        self.credit = 0;
        self.must_save = true;
    }

    /// For a round on one node.
    pub(super) fn view(&mut self, now: Moment) -> LedgerView<'_> {
        LedgerView {
            credit: self.credit,
            reserved: self.reservations.total().all,
            ..LedgerView::alone(&mut self.ledger, &self.terms, now)
        }
    }

    pub(super) fn spend_credit(&mut self) {
        self.credit = self.credit.saturating_sub(1);
    }
}

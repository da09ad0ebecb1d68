//! A shared ledger between its read and its swap.

use super::compat::FormerLedgers;
use super::shared::{Member, SharedLedger};
use crate::budget::queue::round::{LedgerView, RoomClaim};
use crate::budget::{Book, Reserved};
use crate::clock::Moment;
use crate::config;
use crate::store::StoredValue;
use std::sync::Arc;

pub struct Draft {
    pub key: Arc<str>,
    /// What was read, which the swap expects to find.
    pub record: StoredValue,
    pub shared: SharedLedger,
    /// Empty, except in a replica's first round.
    pub former: FormerLedgers,
    /// A draft that is unchanged needs no swap.
    pub is_changed: bool,
    /// This is the replica's last round in the ledger.
    pub is_leaving: bool,
    /// The draft has the calls in the book's `inherited`.
    pub has_inherited: bool,
    pub terms: Arc<config::Budget>,
    /// This replica's entry, which is out of `shared` during the round.
    pub mine: Option<Member>,
    /// What the other replicas are waiting for.
    pub rivals: Vec<RoomClaim>,
    /// This replica's reserved calls.
    pub reserved: Reserved,
}

impl Draft {
    pub fn new(book: &Book, is_leaving: bool, record: StoredValue, shared: SharedLedger) -> Draft {
        Draft {
            key: book.key.clone(),
            record,
            shared,
            former: FormerLedgers::default(),
            is_changed: false,
            is_leaving,
            has_inherited: false,
            terms: book.terms.clone(),
            mine: None,
            rivals: Vec::new(),
            reserved: Reserved::default(),
        }
    }

    /// When the ledger opens again, on our clock, if replicas are still restoring it.
    pub fn closed_until(&self) -> Option<Moment> {
        let until = self.shared.closed_until;
        if self.record.now < until {
            Some(self.record.clock.to_local(until))
        } else {
            None
        }
    }

    pub fn view(&mut self) -> LedgerView<'_> {
        let is_open = self.closed_until().is_none() && !self.is_leaving;
        LedgerView {
            credit: if is_open { u32::MAX } else { 0 },
            reserved: self.reserved.plus(self.shared.reserved()).all,
            claim: self.mine.as_ref().and_then(|mine| mine.claim),
            rivals: &self.rivals,
            ledger: &mut self.shared.ledger,
            terms: &self.terms,
            now: self.record.now,
        }
    }
}

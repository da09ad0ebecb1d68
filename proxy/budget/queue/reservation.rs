//! Calls that are set aside for a walk, so that what was admitted gets finished.

use crate::config::Priority;
use serde::{Deserialize, Serialize};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

/// In the queue, long walks take turns with callers as if they all were one caller of this name.
pub const WALKS: &str = "(walks)";

/// The calls that one walk still needs. Each page that is granted comes out of them.
pub struct Reservation {
    calls: AtomicU32,
    is_high: bool,
    /// Long walks go in this order, so that they finish one after another.
    order: u64,
    is_long: AtomicBool,
}

/// The reservations on one budget. There is at most one for each walk under way.
#[derive(Default)]
pub struct Reservations {
    own: Vec<Weak<Reservation>>,
    /// The sum of the other replicas' reservations.
    pub elsewhere: Reserved,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reserved {
    pub all: u32,
    /// The part that is for high priority.
    pub high: u32,
}

impl Reservation {
    /// A number for a new walk, which it keeps through pauses.
    pub fn next_order() -> u64 {
        static WALKS_BEGUN: AtomicU64 = AtomicU64::new(0);
        WALKS_BEGUN.fetch_add(1, Relaxed)
    }

    pub fn new(priority: Priority, order: u64) -> Arc<Reservation> {
        let is_high = priority == Priority::High;
        Arc::new(Reservation {
            calls: 0.into(),
            is_high,
            order,
            is_long: false.into(),
        })
    }

    pub fn calls(&self) -> u64 {
        self.calls.load(Relaxed).into()
    }

    pub fn set_calls(&self, calls: u64) {
        self.calls
            .store(u32::try_from(calls).unwrap_or(u32::MAX), Relaxed);
    }

    pub fn set_long(&self) {
        self.is_long.store(true, Relaxed);
    }

    pub(in crate::budget) fn spend(&self) {
        let _ = self
            .calls
            .fetch_update(Relaxed, Relaxed, |calls| calls.checked_sub(1));
    }

    /// For a page of a long walk: a place behind every page of the walks before it.
    pub(in crate::budget) fn place(&self) -> Option<u64> {
        const PAGE_BITS: u32 = 24;
        // Counted across reservations: a walk that resumes may still have pages in the queue from before.
        static PAGES: AtomicU64 = AtomicU64::new(0);
        let page = PAGES.fetch_add(1, Relaxed) % (1 << PAGE_BITS);
        if !self.is_long.load(Relaxed) {
            return None;
        }
        // The top bit keeps these numbers apart from those of other calls.
        Some(1 << 63 | self.order << PAGE_BITS | page)
    }
}

impl Reservations {
    pub fn add(&mut self, reservation: &Arc<Reservation>) {
        self.own
            .retain(|other| other.strong_count() > 0 && other.as_ptr() != Arc::as_ptr(reservation));
        self.own.push(Arc::downgrade(reservation));
    }

    /// The sum of this process's reservations.
    pub fn own(&self) -> Reserved {
        let mut sum = Reserved::default();
        for reservation in self.own.iter().filter_map(Weak::upgrade) {
            let all = reservation.calls.load(Relaxed);
            let high = if reservation.is_high { all } else { 0 };
            sum = sum.plus(Reserved { all, high });
        }
        sum
    }

    pub fn total(&self) -> Reserved {
        self.own().plus(self.elsewhere)
    }
}

impl Reserved {
    pub fn plus(self, other: Reserved) -> Reserved {
        Reserved {
            all: self.all.saturating_add(other.all),
            high: self.high.saturating_add(other.high),
        }
    }
}

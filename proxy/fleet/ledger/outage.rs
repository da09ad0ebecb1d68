//! Going on alone while Redis is unreachable, within a fixed share of one ledger.
//!
//! Nothing can check that the replicas' shares add up to at most the whole, so this risks 429s. That is why
//! ops have to opt in, with `store.outage_share`.

use crate::budget::Book;
use crate::budget::ledger::Ledger;
use crate::clock::Moment;
use crate::config;
use std::collections::BTreeMap;

/// Beyond this many seconds with calls, the oldest calls are counted as made later, which only overcounts.
const MAX_ENTRIES: usize = 1024;

pub struct OutageLedger {
    pub ledger: Ledger,
    pub terms: config::Budget,
    /// Calls made meanwhile, by the second that ends after them.
    made: BTreeMap<Moment, u32>,
}

impl OutageLedger {
    /// `now` is on the ledger's clock, as all times here are.
    pub fn begin(book: &Book, share: f64, now: Moment) -> OutageLedger {
        let (ledger, terms) = book.ledger.share(share, &book.terms, now);
        OutageLedger {
            ledger,
            terms,
            made: BTreeMap::new(),
        }
    }

    pub fn note_call(&mut self, now: Moment) {
        let next_second = Moment::from_secs(now.secs() + 1);
        *self.made.entry(next_second).or_default() += 1;
        if self.made.len() > MAX_ENTRIES
            && let Some((_, oldest)) = self.made.pop_first()
            && let Some(mut next) = self.made.first_entry()
        {
            *next.get_mut() += oldest;
        }
    }

    /// Adds the calls that were made meanwhile to the shared `ledger`.
    pub fn settle(&self, ledger: &mut Ledger, terms: &config::Budget) {
        for (at, count) in &self.made {
            ledger.assume_spent(*count, terms, *at);
        }
    }
}

//! Reads the ledgers that earlier releases kept apart for one account. See [`crate::budget::ledger::compat`].
//!
//! They are added once, in a replica's first round. Replicas of those releases go on spending from them,
//! so such an account can be overspent until the last old replica is replaced.

use super::shared::SharedLedger;
use crate::budget::Budget;
use crate::budget::ledger::{Ledger, compat};
use crate::clock::Moment;
use crate::config;
use crate::store::{Store, StoreError};

/// Each ledger with the key under which it is stored.
#[derive(Default)]
pub struct FormerLedgers(Vec<(String, Ledger)>);

impl FormerLedgers {
    /// Reads the former ledgers of the budget's book under `key`.
    pub async fn read(
        store: &dyn Store,
        budget: &Budget,
        key: &str,
    ) -> Result<FormerLedgers, StoreError> {
        let keys = budget.lock().book(key).map(|book| book.former_keys.clone());
        let mut ledgers = Vec::new();
        for key in keys.unwrap_or_default() {
            if let Some(shared) = store.read(&key).await?.decode::<SharedLedger>() {
                ledgers.push((key, shared.ledger));
            }
        }
        Ok(FormerLedgers(ledgers))
    }

    pub fn move_into(&mut self, ledger: &mut Ledger, terms: &config::Budget, now: Moment) {
        for (key, former) in self.0.drain(..) {
            compat::absorb(ledger, &key, former, terms, now);
        }
    }
}

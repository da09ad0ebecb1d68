//! Carries over the calls that earlier releases counted under another key.
//!
//! Those releases could give one account two ledgers. A book's `former_keys` name the extra ledgers,
//! and the store adds each of them to the book's own ledger when it first reads the book.

use super::Ledger;
use super::window::RateWindow;
use crate::clock::Moment;
use crate::config;

/// Adds the calls of `former`, which was stored under `key`, to `ledger`. The ledger remembers the key,
/// so that a restart or another replica does not add the same calls again.
pub fn absorb(
    ledger: &mut Ledger,
    key: &str,
    mut former: Ledger,
    terms: &config::Budget,
    now: Moment,
) {
    if ledger.absorbed.iter().any(|absorbed| absorbed == key) {
        return;
    }
    ledger.absorbed.push(key.to_owned());
    former.conform(terms, now);
    former.cap_times(now);
    former.write_off(|_| true, terms, now);
    ledger.combine(&former, RateWindow::add);
}

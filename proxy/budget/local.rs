//! Drives a budget on one node, and saves its ledgers in the state folder.
//!
//! Each saved ledger carries a *credit*: a number of further calls that may have been made. Calls are granted
//! only within the credit, and after a crash all of it counts as spent. So a crash never undercounts, and
//! most calls do not wait for the disk. The driver saves again when half of the credit is used.
//!
//! Calls go on while a file is being written, and a crash may leave either the old file or the new. So during
//! the write the book has the lower of the two credits, and the calls that were granted meanwhile come out of
//! the new credit.

use super::book::Book;
use super::clock_reading::ClockReading;
use super::ledger::{Ledger, TicketEvent, compat};
use super::{Budget, BudgetState, LedgerStore};
use crate::clock::{self, Moment, SECOND};
use crate::config;
use crate::store::{self, Disk, Store, StoreError};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::task::JoinHandle;

/// Unused credit is given back after this long, so that a crash at rest overcounts nothing.
const IDLE: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub(super) struct SavedLedger {
    pub ledger: Ledger,
    pub credit: u32,
    /// Shows at the next start whether the date was stepped meanwhile.
    #[serde(default)]
    pub clock: Option<ClockReading>,
}

impl SavedLedger {
    pub fn of(ledger: &Ledger, with_credit: bool) -> SavedLedger {
        // A call that is granted but unwritten is counted after a crash too, so it comes out of the credit.
        let credit = if with_credit {
            ledger.max_credit().saturating_sub(ledger.unwritten)
        } else {
            0
        };
        SavedLedger {
            ledger: ledger.clone(),
            credit,
            clock: None,
        }
    }

    /// The ledger to start from. The calls that were open, and the whole credit, count as spent.
    pub fn recover(mut self, terms: &config::Budget, now: Moment) -> Ledger {
        if let Some(then) = &self.clock {
            self.ledger
                .follow_step(ClockReading::take(now).step_since(then));
        }
        self.ledger.cap_times(now);
        self.ledger.conform(terms, now);
        self.ledger.write_off(|_| true, terms, now);
        self.ledger.assume_spent(self.credit, terms, now);
        self.ledger
    }
}

pub struct LocalLedger {
    disk: Arc<Disk>,
}

impl LocalLedger {
    pub fn new(disk: Arc<Disk>) -> LocalLedger {
        LocalLedger { disk }
    }

    /// Loads the book under `key` from its file, unless that has been done.
    async fn read(&self, budget: &Budget, key: &str) -> Result<(), StoreError> {
        let former_keys = match budget.lock().book(key) {
            Some(book) if !book.is_loaded => book.former_keys.clone(),
            _ => return Ok(()),
        };
        let record = self.disk.read(key).await?;
        let mut former = Vec::new();
        for key in &former_keys {
            let saved = self.disk.read(key).await?.decode::<SavedLedger>();
            former.extend(saved.map(|saved| (key, saved)));
        }
        let state = &mut *budget.lock();
        // The driver and a reload may both have read it.
        let Some(book) = state.book(key).filter(|book| !book.is_loaded) else {
            return Ok(());
        };
        let now = clock::now();
        match record.decode::<SavedLedger>() {
            Some(saved) => book.ledger = saved.recover(&book.terms, now),
            None if record.damaged || record.value.is_some() => {
                tracing::error!(
                    file = format!("{key}.state"),
                    "a file in the state folder is damaged, so its budget counts as spent until the window has passed \
                     or the vendor reports otherwise; to start afresh instead, stop the gateway and delete the file"
                );
                book.ledger.assume_the_worst(&book.terms, now);
                book.must_save = true;
            }
            None => {}
        }
        for (key, saved) in former {
            let former = saved.recover(&book.terms, now);
            compat::absorb(&mut book.ledger, key, former, &book.terms, now);
        }
        book.is_loaded = true;
        Ok(())
    }
}

#[async_trait::async_trait]
impl LedgerStore for LocalLedger {
    fn owner(&self) -> u64 {
        0
    }

    async fn load(&self, budget: &Budget, key: &str) {
        if let Err(error) = self.read(budget, key).await {
            tracing::error!(%error, "cannot load the spent budget");
        }
    }

    fn start(self: Arc<Self>, budget: Arc<Budget>) -> JoinHandle<()> {
        let driver = LocalDriver {
            budget,
            store: self,
            files: HashMap::new(),
        };
        tokio::spawn(driver.run())
    }

    fn record(&self, state: &mut BudgetState, ticket: u64, event: TicketEvent) -> bool {
        // A pause has to outlive a crash, and so does the end of one.
        state.account.must_save |= match &event {
            TicketEvent::Answered { signals, .. } => signals.is_refusal(),
            TicketEvent::Resumed => true,
            TicketEvent::Written { .. } | TicketEvent::Ended => false,
        };
        state.apply(ticket, &event);
        state.account.must_save || state.scheduler.len() > 0
    }
}

struct LocalDriver {
    store: Arc<LocalLedger>,
    budget: Arc<Budget>,
    /// One for each of the budget's books.
    files: HashMap<Arc<str>, BookFile>,
}

/// What the driver remembers about one book's file.
#[derive(Default)]
struct BookFile {
    /// The book's credit at the last look, and when it last changed.
    credit: u32,
    credit_changed: Moment,
    /// The last write failed with this error. No write for more credit is tried before this time.
    failing_until: Option<(Moment, StoreError)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Save {
    /// The count, with new credit.
    WithCredit,
    /// The exact count, which gives unused credit back.
    Exact,
    /// The exact count, of a book that is closing.
    Last,
}

impl LocalDriver {
    async fn run(mut self) {
        loop {
            let wake = self.round();
            let (closing, saves) = self.plan();
            if saves.is_empty() {
                self.budget.wait_until(wake.min(clock::now() + IDLE)).await;
            }
            for (key, save) in saves {
                self.save(&key, save).await;
            }
            if closing {
                self.budget.lock().scheduler.drain(None);
                return;
            }
        }
    }

    fn round(&self) -> Moment {
        let decisions = {
            let state = &mut *self.budget.lock();
            // Without limits there is nothing to save, and so no need for credit.
            if state.account.terms.limits.is_empty() {
                state.account.credit = u32::MAX;
            }
            state.round(clock::now())
        };
        let wake = decisions.wake;
        self.budget.announce(decisions);
        wake
    }

    /// Whether to stop, and which books to save now.
    fn plan(&mut self) -> (bool, Vec<(Arc<str>, Save)>) {
        let state = &mut *self.budget.lock();
        let closing = state.account.closing;
        self.files.retain(|key, _| state.book(key).is_some());
        let keys: Vec<Arc<str>> = state.books().map(|book| book.key.clone()).collect();
        let mut saves = Vec::new();
        for key in keys {
            let is_awaited = state.is_awaited(&key);
            let Some(book) = state.book(&key) else {
                continue;
            };
            book.closing |= closing;
            let file = self.files.entry(key.clone()).or_default();
            if let Some(save) = file.plan(book, is_awaited) {
                saves.push((key, save));
            }
        }
        (closing, saves)
    }

    async fn save(&mut self, key: &Arc<str>, save: Save) {
        let file = self.files.get(key);
        let earlier = file.and_then(|file| file.failing_until.clone());
        let is_too_soon = earlier
            .as_ref()
            .is_some_and(|(until, _)| clock::now() < *until);
        let failure = if is_too_soon && save == Save::WithCredit {
            earlier
        } else if let Err(error) = self.write(key, save).await {
            if earlier.is_none() {
                tracing::error!(%error, "cannot save the spent budget, so vendor calls will be refused");
            }
            Some((clock::now() + SECOND, error))
        } else {
            None
        };
        if let Some((_, error)) = &failure {
            self.refuse_without_credit(key, error);
        }
        self.files.entry(key.clone()).or_default().failing_until = failure;
        if save == Save::Last {
            self.budget.lock().remove_if_closing(key);
        }
    }

    /// Refuses the calls that wait for a book which has no credit and cannot be saved.
    fn refuse_without_credit(&self, key: &Arc<str>, error: &StoreError) {
        let mut state = self.budget.lock();
        let route = if state.account.key == *key {
            None
        } else {
            Some(key)
        };
        let has_no_credit = state.book(key).is_some_and(|book| book.credit == 0);
        drop(state);
        if has_no_credit {
            self.budget.refuse_all(route, &error.clone().into());
        }
    }

    async fn write(&self, key: &str, save: Save) -> Result<(), StoreError> {
        self.with_book(key, |book| book.must_save = false);
        self.store.read(&self.budget, key).await?;
        let reading = ClockReading::take(clock::now());
        let Some((saved, credit_before)) = self.with_book(key, |book| {
            let saved = SavedLedger {
                clock: Some(reading),
                ..SavedLedger::of(&book.ledger, save == Save::WithCredit)
            };
            book.credit = book.credit.min(saved.credit);
            book.inherited = None;
            (saved, book.credit)
        }) else {
            return Ok(());
        };
        let disk = &self.store.disk;
        let seen = disk.read(key).await?;
        let value = store::encode(&saved);
        let is_stored = disk.swap(key, &seen, &value, Duration::MAX).await?;
        if !is_stored {
            return Err(StoreError(
                "something else is writing in the state folder".into(),
            ));
        }
        // A book that changed during the write in a way that must be saved gets no credit from this file.
        self.with_book(key, |book| {
            if !book.must_save {
                let used_meanwhile = credit_before.saturating_sub(book.credit);
                book.credit = saved.credit.saturating_sub(used_meanwhile);
            }
        });
        Ok(())
    }

    /// `None` if the book has gone to another budget.
    fn with_book<R>(&self, key: &str, change: impl FnOnce(&mut Book) -> R) -> Option<R> {
        self.budget.lock().book(key).map(change)
    }
}

impl BookFile {
    /// How the book has to be saved now, if at all. `is_awaited` says whether a call waits for the book.
    fn plan(&mut self, book: &mut Book, is_awaited: bool) -> Option<Save> {
        let now = clock::now();
        if self.credit != book.credit {
            self.credit = book.credit;
            self.credit_changed = now;
        }
        if book.closing {
            return Some(Save::Last);
        }
        if book.terms.limits.is_empty() {
            book.must_save = false;
            return None;
        }
        let max_credit = book.ledger.max_credit();
        let is_running_low = match book.credit {
            0 => is_awaited,
            credit => credit <= max_credit / 2 && self.failing_until.is_none(),
        };
        let new_credit = max_credit.saturating_sub(book.ledger.unwritten);
        if is_running_low && new_credit > book.credit + max_credit / 4 {
            return Some(Save::WithCredit);
        }
        let is_idle = book.credit > 0 && now >= self.credit_changed + IDLE;
        if book.must_save || is_idle {
            Some(Save::Exact)
        } else {
            None
        }
    }
}

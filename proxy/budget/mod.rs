//! Keeps within a vendor's limits. Every call to a vendor goes through here.
//!
//! A [`Budget`] is one queue and its books: a ledger for the account, and one for each route that has
//! limits of its own. A call gets one permit for all that it counts against, and holds nothing while it waits.
//!
//! | Part | Job |
//! |---|---|
//! | `ledger/` | What has been spent, and when it is free again. No I/O |
//! | `queue/` | Who goes next, who waits and who is refused. No I/O |
//! | `signals/` | What a vendor's reply says about its limits. No I/O |
//! | [`LedgerStore`] | Drives the three, and saves the ledgers: `local` on one node, `fleet` otherwise |
//! | `dispatcher` | Takes a call from the queue to the wire |

mod account;
mod admission;
mod book;
pub(crate) mod clock_reading;
mod destination;
mod dispatcher;
pub(crate) mod ledger;
mod local;
mod permit;
mod place;
pub(crate) mod queue;
mod rate_headers;
pub(crate) mod signals;
#[cfg(test)]
mod simulation;
mod state;
mod status;
#[cfg(test)]
mod tests;

pub use account::AccountBudget;
pub use book::{Book, BookPlan};
pub use dispatcher::{Budgets, Dispatcher, ReadyCall};
pub use ledger::window::LONG;
pub use local::LocalLedger;
pub use place::QueuePlace;
pub use queue::reservation::{Reservation, Reserved};
pub use signals::wait_in;
pub use state::{BudgetState, QueueWaiter, note_expected_turn};
pub use status::BudgetStatus;

use crate::clock::{self, Moment};
use crate::config;
use crate::context::RequestContext;
use crate::problem::{Code, Problem};
use ledger::Event;
use parking_lot::{Mutex, MutexGuard};
use permit::Permit;
use queue::scheduler::{Decisions, QueueRefusal, Scheduler};
use queue::{Ask, RouteKey};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;

/// Keeps a budget's ledgers somewhere that outlives the process, and holds the scheduler's rounds.
#[async_trait::async_trait]
pub trait LedgerStore: Send + Sync {
    /// Tells this process's calls from those of others in the ledger.
    fn owner(&self) -> u64;

    /// Loads what was spent before into the book under `key`, unless every round does so anyway.
    async fn load(&self, _budget: &Budget, _key: &str) {}

    /// Starts the task that serves the queue until the account's book is closing.
    fn start(self: Arc<Self>, budget: Arc<Budget>) -> JoinHandle<()>;

    /// Takes in what happened to a call. Returns whether that task has to wake.
    fn record(&self, state: &mut BudgetState, ticket: u64, event: Event) -> bool;

    /// Returns when other processes know of this one's reservations, and it knows of theirs.
    async fn publish(&self, _budget: &Budget) {}
}

pub struct Budget {
    store: Arc<dyn LedgerStore>,
    state: Mutex<BudgetState>,
    /// Wakes the driver.
    changed: Notify,
    driver: Mutex<Option<JoinHandle<()>>>,
    /// Held while a walk is admitted.
    admitting: tokio::sync::Mutex<()>,
}

impl Budget {
    /// Loads what was spent before, and starts serving the queue.
    pub async fn start(plan: &BookPlan, store: Arc<dyn LedgerStore>) -> Arc<Budget> {
        let state = BudgetState {
            account: Book::new(plan),
            routes: Default::default(),
            scheduler: Scheduler::new(store.owner(), fastrand::u64(..1 << 62)),
            backoffs: Default::default(),
            unreadable: Default::default(),
        };
        let budget = Arc::new(Budget {
            store: store.clone(),
            state: Mutex::new(state),
            changed: Notify::new(),
            driver: Mutex::new(None),
            admitting: Default::default(),
        });
        store.load(&budget, &plan.key).await;
        *budget.driver.lock() = Some(store.start(budget.clone()));
        budget
    }

    /// For the budget's [`LedgerStore`].
    pub fn lock(&self) -> MutexGuard<'_, BudgetState> {
        self.state.lock()
    }

    pub fn set_terms(&self, terms: &config::Budget) {
        self.lock().account.set_terms(terms);
        self.wake();
    }

    /// Adds a route's book with what it had spent before, or gives it new terms.
    async fn open_route(&self, plan: &BookPlan) {
        {
            let routes = &mut self.lock().routes;
            let book = routes
                .entry(plan.key.clone())
                .or_insert_with(|| Book::new(plan));
            book.closing = false;
            book.set_terms(&plan.terms);
        }
        self.store.load(self, &plan.key).await;
        self.wake();
    }

    fn close_route(&self, key: &RouteKey) {
        if let Some(book) = self.lock().routes.get_mut(key) {
            book.closing = true;
        }
        self.wake();
    }

    /// Saves the exact count and stops.
    pub async fn close(&self) {
        self.lock().account.closing = true;
        self.wake();
        let driver = self.driver.lock().take();
        if let Some(driver) = driver {
            let _ = driver.await;
        }
    }

    /// Clears all that was learnt from the vendor: its pauses, its limits and its counts.
    pub fn resume(&self) {
        self.lock().backoffs.clear();
        self.lock().unreadable = Default::default();
        self.report(0, Event::Resumed);
    }

    /// Has the store's task hold a round.
    pub fn wake(&self) {
        self.changed.notify_one();
    }

    /// How long a request that has drawn 429s must wait, apart from the queue.
    fn backoff(&self, request: impl FnOnce() -> u64) -> Option<Duration> {
        let state = self.state.lock();
        if state.backoffs.is_empty() {
            return None;
        }
        let Book { ledger, offset, .. } = &state.account;
        let until = state
            .backoffs
            .until(request(), ledger.pause.until.shifted(-offset))?;
        Some(until.since(clock::now())).filter(|wait| !wait.is_zero())
    }

    fn is_paused(&self) -> bool {
        let account = &self.lock().account;
        account.now() < account.ledger.pause.until
    }

    fn try_pass(self: &Arc<Self>, ask: &Ask, now: Moment) -> Option<Permit> {
        let state = &mut *self.lock();
        let ticket = state.pass(ask, now)?;
        let mut books = state.books_of(ask.route.as_ref());
        if books.any(|book| book.credit == book.ledger.max_credit() / 2) {
            self.wake();
        }
        Some(Permit::new(self.clone(), ticket))
    }

    /// Queues until `ask` is decided. Dropping the future leaves the queue.
    async fn queue(&self, ask: Ask, context: &Arc<RequestContext>) -> Result<Permit, Problem> {
        struct Place<'a>(&'a Budget, &'a RequestContext, u64);
        impl Drop for Place<'_> {
            fn drop(&mut self) {
                self.0.state.lock().scheduler.leave(self.2);
                self.1.set_queued_until(None);
            }
        }
        let (answer, answered) = oneshot::channel();
        let _place = Place(self, context, ask.place);
        {
            let state = &mut *self.state.lock();
            // With no driver left, dropping the sender is the answer.
            if state.account.closing {
                drop(answer);
            } else {
                state.scheduler.arrive(
                    ask,
                    QueueWaiter {
                        context: context.clone(),
                        answer,
                    },
                );
            }
        }
        self.changed.notify_one();
        answered.await.unwrap_or_else(|_| {
            Err(Code::Overloaded.because("The gateway is stopping. Try again."))
        })
    }

    fn report(&self, ticket: u64, event: Event) {
        if self.store.record(&mut self.state.lock(), ticket, event) {
            self.changed.notify_one();
        }
    }

    /// Must be called without the lock: a permit that nobody takes reports its own end.
    pub fn announce(self: &Arc<Self>, decisions: Decisions<QueueWaiter>) {
        for (_, waiter, ticket) in decisions.granted {
            let _ = waiter.answer.send(Ok(Permit::new(self.clone(), ticket)));
        }
        for (waiter, refusal) in decisions.refused {
            let _ = waiter.answer.send(Err(match refusal {
                QueueRefusal::TooLate(wait) => exhausted(wait),
                QueueRefusal::QueueFull => Code::Overloaded
                    .because("This upstream's queue is at `budget.max_queue`. Send fewer requests at once.")
                    .retry_after(clock::SECOND),
            }));
        }
    }

    /// Refuses all who wait, or with a `route` those on it.
    pub fn refuse_all(&self, route: Option<&RouteKey>, problem: &Problem) {
        let waiters = self.state.lock().scheduler.drain(route);
        for waiter in waiters {
            let _ = waiter.answer.send(Err(problem.clone()));
        }
    }

    pub async fn wait_until(&self, wake: Moment) {
        tokio::select! {
            biased;
            () = self.changed.notified() => {}
            () = clock::sleep_until(wake) => {}
        }
    }
}

pub fn exhausted(wait: Duration) -> Problem {
    let detail = format!(
        "The vendor's budget allows this call in about {} s, which is later than `budget.max_wait` or \
         `Prefer: wait` allows. Try again then.",
        clock::ceil_secs(wait).max(1)
    );
    Code::BudgetExhausted.because(detail).retry_after(wait)
}

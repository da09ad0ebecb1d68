//! Keeps an account's calls within the vendor's limits. Every call to a vendor goes through here.
//!
//! A call takes a [`QueuePlace`] to the [`Dispatcher`], waits in the queue of its account's [`Budget`] until
//! it gets a permit, and is then sent. Its reply corrects the count.
//!
//! # Terms
//!
//! - A *ledger* counts the calls that were made against a set of limits.
//! - A budget's *terms* are its limits and settings from the config.
//! - A *book* is a ledger with its terms and the key under which it is stored. A budget has one book for the
//!   account, and one for each route that has limits of its own.
//! - A *round* is one pass of the scheduler, which grants or refuses waiting calls. The *driver* is the task
//!   that holds the rounds and stores the ledgers.
//! - A *ticket* is a granted call's entry in the ledgers. A *permit* is the call's handle on its ticket.
//! - A *reservation* sets calls aside for the walk of a list. The *reserve* is something else: the share of a
//!   long window that calls of low priority may not spend.
//! - *Credit* is the number of calls that the store has allowed for in advance.
//!
//! # Invariants
//!
//! - A call that waits holds nothing. Its one ticket is entered in the account's book and in its route's book
//!   in the same round.
//! - No call is granted before the store has allowed for it, so a crash never undercounts.
//! - Logins go ahead of all callers, whose calls may be waiting for those logins.
//! - A call that was never written costs nothing.
//! - A reload, or a new name for a budget, grants no fresh burst.
//!
//! | Part | Job |
//! |---|---|
//! | `ledger/` | What has been spent, and when it is free again. No I/O |
//! | `queue/` | Who goes next, who waits and who is refused. No I/O |
//! | `signals/` | What a vendor's reply says about its limits: rate headers, reset times and `Retry-After`. No I/O |
//! | `dispatcher`, `place`, `permit` | Take a call from the queue to the wire, and report what became of it |
//! | `destination` | Which route or part of the API a call goes to |
//! | `admission` | Whether several calls fit, and reserving them |
//! | `account` | Which budget an account spends from, across reloads |
//! | `state`, `book` | What is under a budget's lock |
//! | `local`, `clock_reading` | The [`LedgerStore`] of one node. A fleet's is in `fleet/ledger/` |
//! | `rate_headers`, `status` | The rate headers that callers get, and the figures that ops see |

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
use ledger::TicketEvent;
use parking_lot::{Mutex, MutexGuard};
use permit::Permit;
use queue::scheduler::{Decisions, QueueRefusal, Scheduler};
use queue::{Ask, RouteKey};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;

/// Stores a budget's ledgers somewhere that outlives the process, and runs the budget's driver.
#[async_trait::async_trait]
pub trait LedgerStore: Send + Sync {
    /// The number that tells this process's tickets from those of other processes.
    fn owner(&self) -> u64;

    /// Loads what was spent before into the book under `key`, unless every round does so anyway.
    async fn load(&self, _budget: &Budget, _key: &str) {}

    /// Starts the driver, which serves the queue until the account's book is closing.
    fn start(self: Arc<Self>, budget: Arc<Budget>) -> JoinHandle<()>;

    /// Takes in what happened to a call. Returns whether the driver has to wake.
    fn record(&self, state: &mut BudgetState, ticket: u64, event: TicketEvent) -> bool;

    /// Returns when other processes know of this one's reservations, and it knows of theirs.
    async fn publish(&self, _budget: &Budget) {}
}

/// One queue and its books.
pub struct Budget {
    store: Arc<dyn LedgerStore>,
    state: Mutex<BudgetState>,
    /// Wakes the driver.
    changed: Notify,
    driver: Mutex<Option<JoinHandle<()>>>,
    /// Held while a walk is admitted, so that two walks are not both refused for each other's reservations.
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
        {
            let state = &mut *self.lock();
            state.backoffs.clear();
            state.unreadable = Default::default();
        }
        self.report(0, TicketEvent::Resumed);
    }

    /// Has the driver hold a round.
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
        let paused_until = ledger.pause.until.shifted(-offset);
        let until = state.backoffs.until(request(), paused_until)?;
        let wait = until.since(clock::now());
        if wait.is_zero() { None } else { Some(wait) }
    }

    fn is_paused(&self) -> bool {
        let account = &self.lock().account;
        account.now() < account.ledger.pause.until
    }

    /// A permit without queueing, if nobody waits and the books have room and credit.
    fn try_pass(self: &Arc<Self>, ask: &Ask, now: Moment) -> Option<Permit> {
        let state = &mut *self.lock();
        let ticket = state.pass(ask, now)?;
        let mut books = state.books_of(ask.route.as_ref());
        // At half of the credit, the driver saves the ledger to get more before it runs out.
        if books.any(|book| book.credit == book.ledger.max_credit() / 2) {
            self.wake();
        }
        Some(Permit::new(self.clone(), ticket))
    }

    /// Queues until `ask` is decided. Dropping the future leaves the queue.
    async fn queue(&self, ask: Ask, context: &Arc<RequestContext>) -> Result<Permit, Problem> {
        let (answer, answered) = oneshot::channel();
        let _leave = LeaveOnDrop {
            budget: self,
            context,
            place: ask.place,
        };
        {
            let state = &mut *self.state.lock();
            // With no driver left, dropping the sender is the answer.
            if state.account.closing {
                drop(answer);
            } else {
                let context = context.clone();
                state.scheduler.arrive(ask, QueueWaiter { context, answer });
            }
        }
        self.wake();
        answered.await.unwrap_or_else(|_| {
            Err(Code::Overloaded.because("The gateway is stopping. Try again."))
        })
    }

    fn report(&self, ticket: u64, event: TicketEvent) {
        if self.store.record(&mut self.state.lock(), ticket, event) {
            self.wake();
        }
    }

    /// Tells each call what a round has decided. The budget's lock must not be held: if a call has left
    /// meanwhile, its permit is dropped here and takes that lock to report its end.
    pub fn announce(self: &Arc<Self>, decisions: Decisions<QueueWaiter>) {
        for (_, waiter, ticket) in decisions.granted {
            let _ = waiter.answer.send(Ok(Permit::new(self.clone(), ticket)));
        }
        for (waiter, refusal) in decisions.refused {
            let _ = waiter.answer.send(Err(problem_of(refusal)));
        }
    }

    /// Refuses all waiting calls, or only those on `route` if one is given.
    pub fn refuse_all(&self, route: Option<&RouteKey>, problem: &Problem) {
        let waiters = self.state.lock().scheduler.drain(route);
        for waiter in waiters {
            let _ = waiter.answer.send(Err(problem.clone()));
        }
    }

    /// For the driver: sleeps until `wake`, or until something has changed.
    pub async fn wait_until(&self, wake: Moment) {
        tokio::select! {
            biased;
            () = self.changed.notified() => {}
            () = clock::sleep_until(wake) => {}
        }
    }
}

/// Takes a call out of the queue, however its wait ends.
struct LeaveOnDrop<'a> {
    budget: &'a Budget,
    context: &'a RequestContext,
    place: u64,
}

impl Drop for LeaveOnDrop<'_> {
    fn drop(&mut self) {
        self.budget.lock().scheduler.leave(self.place);
        self.context.set_queued_until(None);
    }
}

fn problem_of(refusal: QueueRefusal) -> Problem {
    match refusal {
        QueueRefusal::TooLate(wait) => exhausted(wait),
        QueueRefusal::QueueFull => {
            let detail =
                "This upstream's queue is at `budget.max_queue`. Send fewer requests at once.";
            Code::Overloaded.because(detail).retry_after(clock::SECOND)
        }
    }
}

/// The refusal of a call whose turn would come only after `wait`.
pub fn exhausted(wait: Duration) -> Problem {
    let detail = format!(
        "The vendor's budget allows this call in about {} s, which is later than `budget.max_wait` or \
         `Prefer: wait` allows. Try again then.",
        clock::ceil_secs(wait).max(1)
    );
    Code::BudgetExhausted.because(detail).retry_after(wait)
}

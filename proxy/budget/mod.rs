//! Keeps within a vendor's limits. Every call to a vendor goes through here.
//!
//! `ledger` and `queue` are policy. A [`LedgerStore`] drives them
//! and saves the ledger. `dispatcher` takes a call from the queue to the wire.

mod account;
mod admission;
mod dispatcher;
pub(crate) mod ledger;
mod local;
mod place;
pub(crate) mod queue;
mod signals;
#[cfg(test)]
mod simulation;
mod status;
#[cfg(test)]
mod tests;

pub use account::AccountBudget;
pub use dispatcher::{Budgets, Dispatcher, ReadyCall};
pub use local::LocalLedger;
pub use place::QueuePlace;
pub use queue::reservation::{Reservation, Reserved};
pub use signals::wait_in;
pub use status::BudgetStatus;

use crate::clock::{self, Moment};
use crate::config;
use crate::context::RequestContext;
use crate::problem::{Code, Problem};
use crate::transport::Incoming;
use queue::backoff::Backoffs;
use signals::Signals;

use ledger::{Event, Ledger};
use parking_lot::{Mutex, MutexGuard};
use queue::Ask;
use queue::scheduler::{Decisions, Refusal, Scheduler};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;

/// Keeps a budget's ledger somewhere that outlives the process, and holds the scheduler's rounds.
#[async_trait::async_trait]
pub trait LedgerStore: Send + Sync {
    /// Tells this process's calls from those of others in the ledger.
    fn owner(&self) -> u64;

    /// Loads what was spent before, and starts the task that serves the queue until `State::closing`.
    async fn start(self: Arc<Self>, budget: Arc<Budget>) -> JoinHandle<()>;

    /// Takes in what happened to a call. Returns whether that task has to wake.
    fn record(&self, state: &mut State, ticket: u64, event: Event) -> bool;

    /// The ledger in `state` has taken on what another budget had spent.
    fn inherited(&self, _state: &State) {}

    /// Returns when other processes know of this one's reservations, and it knows of theirs.
    async fn publish(&self, _budget: &Budget) {}
}

pub struct Budget {
    store: Arc<dyn LedgerStore>,
    state: Mutex<State>,
    /// Wakes the driver.
    changed: Notify,
    driver: Mutex<Option<JoinHandle<()>>>,
    /// Held while a walk is admitted.
    admitting: tokio::sync::Mutex<()>,
}

/// What a [`LedgerStore`] works on.
pub struct State {
    pub terms: Arc<config::Budget>,
    pub ledger: Ledger,
    /// How far the ledger's clock is ahead of ours.
    pub offset: i64,
    pub scheduler: Scheduler<Waiter>,
    /// Calls that may be granted without asking the store.
    credit: u32,
    must_save: bool,
    backoffs: Backoffs,
    pub closing: bool,
}

pub struct Waiter {
    context: Arc<RequestContext>,
    answer: oneshot::Sender<Result<Permit, Problem>>,
}

/// The right to make one call. Dropping it ends the call, and refunds it if it was never begun.
struct Permit {
    budget: Arc<Budget>,
    ticket: u64,
    /// Set while the request is being written.
    began: Option<Moment>,
}

impl Budget {
    /// Loads what was spent before, and starts serving the queue.
    pub async fn start(terms: &config::Budget, store: Arc<dyn LedgerStore>) -> Arc<Budget> {
        let mut ledger = Ledger::default();
        ledger.conform(terms, clock::now());
        let state = State {
            terms: Arc::new(terms.clone()),
            ledger,
            offset: 0,
            scheduler: Scheduler::new(store.owner(), fastrand::u64(..1 << 62)),
            credit: 0,
            must_save: false,
            backoffs: Backoffs::default(),
            closing: false,
        };
        let budget = Arc::new(Budget {
            store: store.clone(),
            state: Mutex::new(state),
            changed: Notify::new(),
            driver: Mutex::new(None),
            admitting: Default::default(),
        });
        let driver = store.start(budget.clone()).await;
        *budget.driver.lock() = Some(driver);
        budget
    }

    /// For the budget's [`LedgerStore`].
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn set_terms(&self, terms: &config::Budget) {
        let mut state = self.state.lock();
        if *state.terms != *terms {
            let now = clock::now().shifted(state.offset);
            state.terms = Arc::new(terms.clone());
            state.ledger.conform(terms, now);
            state.credit = 0;
            state.must_save = true;
            self.changed.notify_one();
        }
    }

    /// Holds at least what `other` does, so that giving a budget another name grants no fresh burst.
    fn take_over(&self, other: &Budget) {
        let spent = other.state.lock().ledger.clone();
        let state = &mut *self.state.lock();
        state
            .ledger
            .cover(spent, &state.terms, clock::now().shifted(state.offset));
        self.store.inherited(state);
        state.credit = 0;
        state.must_save = true;
        self.changed.notify_one();
    }

    /// Saves the exact count and stops.
    pub async fn close(&self) {
        self.state.lock().closing = true;
        self.changed.notify_one();
        let driver = self.driver.lock().take();
        if let Some(driver) = driver {
            let _ = driver.await;
        }
    }

    /// Ends every pause that the vendor asked for.
    pub fn resume(&self) {
        self.state.lock().backoffs.clear();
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
        let until = state
            .backoffs
            .until(request(), state.ledger.paused_until.shifted(-state.offset))?;
        Some(until.since(clock::now())).filter(|wait| !wait.is_zero())
    }

    fn is_paused(&self) -> bool {
        let state = self.state.lock();
        clock::now().shifted(state.offset) < state.ledger.paused_until
    }

    fn permit(self: &Arc<Self>, ticket: u64) -> Permit {
        Permit {
            budget: self.clone(),
            ticket,
            began: None,
        }
    }

    fn try_pass(self: &Arc<Self>, ask: &Ask, now: Moment) -> Option<Permit> {
        let state = &mut *self.state.lock();
        if state.credit == 0 {
            return None;
        }
        let ticket = state
            .scheduler
            .pass(&mut state.ledger, &state.terms, ask, now)?;
        state.credit -= 1;
        if state.credit == state.ledger.trust() / 2 {
            self.changed.notify_one();
        }
        Some(self.permit(ticket))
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
            if state.closing {
                drop(answer);
            } else {
                state.scheduler.arrive(
                    ask,
                    Waiter {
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
    pub fn announce(self: &Arc<Self>, decisions: Decisions<Waiter>) {
        for (_, waiter, ticket) in decisions.granted {
            let _ = waiter.answer.send(Ok(self.permit(ticket)));
        }
        for (waiter, refusal) in decisions.refused {
            let _ = waiter.answer.send(Err(match refusal {
                Refusal::TooLate(wait) => exhausted(wait),
                Refusal::QueueFull => Code::Overloaded
                    .because("This upstream's queue is at `budget.max_queue`. Send fewer requests at once.")
                    .retry_after(clock::SECOND),
            }));
        }
    }

    pub fn refuse_all(&self, problem: &Problem) {
        let waiters = self.state.lock().scheduler.drain();
        for waiter in waiters {
            let _ = waiter.answer.send(Err(problem.clone()));
        }
    }

    pub async fn rest_until(&self, wake: Moment) {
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

/// Tells a waiting request when its turn should come.
pub fn expect(waiter: &Waiter, turn: Moment) {
    waiter.context.set_queued_until(Some(turn));
}

impl Permit {
    /// Reports the reply to a call that was sent at `began`.
    fn answered(
        &self,
        incoming: &Incoming,
        request: impl FnOnce() -> u64,
        began: Moment,
        at: Moment,
    ) {
        let budget = &self.budget;
        let state = &mut *budget.state.lock();
        let mut signals = Signals::read(&state.terms, incoming.status, &incoming.headers, at);
        match signals.refusal {
            Some(refusal) => {
                let is_alone = state.backoffs.note_refusal(request(), refusal.wait, at);
                let is_spent = signals
                    .readings
                    .iter()
                    .any(|reading| reading.remaining == Some(0));
                signals.refusal = signals.refusal.filter(|_| is_spent || !is_alone);
            }
            None if !state.backoffs.is_empty() => state.backoffs.note_success(request(), began),
            None => {}
        }
        if budget
            .store
            .record(state, self.ticket, Event::Answered { at, signals })
        {
            budget.wake();
        }
    }
    fn finish_writing(&mut self) {
        if let Some(began) = self.began.take() {
            self.budget.report(
                self.ticket,
                Event::Written {
                    began,
                    ended: clock::now(),
                },
            );
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.finish_writing();
        self.budget.report(self.ticket, Event::Ended);
    }
}

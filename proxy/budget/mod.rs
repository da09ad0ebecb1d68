//! Keeps within a vendor's limits, and is the one door through which every call to it goes.
//!
//! `ledger`, `window`, `edge`, `queue` and `scheduler` are policy. `alone` and `fleet` drive them
//! against the embedded store and Redis. `door` takes a call from the queue to the wire.

mod local;
mod dispatcher;
mod edge;
mod fleet;
pub(crate) mod ledger;
pub(crate) mod queue;
mod recovery;
pub(crate) mod scheduler;
mod signals;
#[cfg(test)]
mod simulation;
mod status;
#[cfg(test)]
mod tests;
mod window;

pub use dispatcher::{Dispatcher, QueuePlace};
pub use fleet::Replica;
pub use signals::wait_in;
pub use status::BudgetStatus;

use crate::clock::{self, Moment};
use crate::config::{self, Priority};
use crate::context::RequestContext;
use crate::problem::{Code, Problem};
use crate::store::Store;
use ledger::{Event, Ledger};
use parking_lot::Mutex;
use queue::{Ask, Rank};
use scheduler::{Decisions, Refusal, Scheduler};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;

pub struct Budget {
    key: String,
    store: Arc<dyn Store>,
    state: Mutex<State>,
    /// Wakes the driver.
    changed: Notify,
    driver: Mutex<Option<JoinHandle<()>>>,
}

struct State {
    terms: Arc<config::Budget>,
    /// In a fleet, this is the shared ledger as it was last seen.
    ledger: Ledger,
    /// How far the ledger's clock is ahead of ours.
    offset: i64,
    scheduler: Scheduler<Waiter>,
    /// Calls that may be granted without asking the store. Always zero in a fleet.
    credit: u32,
    /// In a fleet, events that the shared ledger has yet to hear of.
    outbox: Option<Vec<(u64, Event)>>,
    members: Vec<fleet::Replica>,
    store_error: Option<String>,
    /// In a fleet, what another budget had spent when this one took its place.
    inherited: Option<Ledger>,
    must_save: bool,
    closing: bool,
}

struct Waiter {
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
    pub fn open(key: String, terms: &config::Budget, store: Arc<dyn Store>) -> Arc<Budget> {
        let replica = store.fleet().map(|fleet| fleet.replica);
        let mut ledger = Ledger::default();
        ledger.conform(terms, clock::now());
        let state = State {
            terms: Arc::new(terms.clone()),
            ledger,
            offset: 0,
            scheduler: Scheduler::new(replica.unwrap_or(0), fastrand::u64(..1 << 62)),
            credit: 0,
            outbox: replica.map(|_| Vec::new()),
            members: Vec::new(),
            store_error: None,
            inherited: None,
            must_save: false,
            closing: false,
        };
        Arc::new(Budget { key, store, state: Mutex::new(state), changed: Notify::new(), driver: Mutex::new(None) })
    }

    /// Loads what was spent before, and starts serving the queue.
    pub async fn start(self: &Arc<Self>) {
        let driver = match self.store.fleet() {
            Some(fleet) => tokio::spawn(fleet::Driver::new(self.clone(), fleet).run()),
            None => tokio::spawn(local::Driver::load(self.clone()).await.run()),
        };
        *self.driver.lock() = Some(driver);
    }

    pub fn set_terms(&self, terms: &config::Budget) {
        let mut state = self.state.lock();
        if *state.terms != *terms {
            let now = clock::now().shifted(state.offset);
            state.terms = Arc::new(terms.clone());
            state.ledger.conform(terms, now);
            (state.credit, state.must_save) = (0, true);
            self.changed.notify_one();
        }
    }

    /// Holds at least what `other` does, so that giving a budget another name grants no fresh burst.
    pub fn take_over(&self, other: &Budget) {
        if self.key == other.key {
            return;
        }
        let spent = other.state.lock().ledger.clone();
        let state = &mut *self.state.lock();
        state.ledger.cover(spent, &state.terms, clock::now().shifted(state.offset));
        state.inherited = state.outbox.is_some().then(|| state.ledger.clone());
        (state.credit, state.must_save) = (0, true);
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

    /// How long until `calls` more calls could all have gone. `paced` also counts the short windows.
    fn wait_for(&self, calls: u64, priority: Priority, paced: bool) -> Duration {
        let state = &mut *self.state.lock();
        let now = clock::now().shifted(state.offset);
        state.ledger.advance(now);
        let shortest = if paced { Duration::ZERO } else { window::LONG };
        state.ledger.turn_within(shortest, &state.terms, priority, calls, now).since(now)
    }

    fn is_paused(&self) -> bool {
        let state = self.state.lock();
        clock::now().shifted(state.offset) < state.ledger.paused_until
    }

    fn permit(self: &Arc<Self>, ticket: u64) -> Permit {
        Permit { budget: self.clone(), ticket, began: None }
    }

    fn try_pass(self: &Arc<Self>, rank: Rank, write: bool) -> Option<Permit> {
        let state = &mut *self.state.lock();
        if state.credit == 0 {
            return None;
        }
        let ticket = state.scheduler.pass(&mut state.ledger, &state.terms, rank, write, clock::now())?;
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
            match state.closing {
                true => drop(answer),
                false => state.scheduler.arrive(ask, Waiter { context: context.clone(), answer }),
            }
        }
        self.changed.notify_one();
        answered.await.unwrap_or_else(|_| Err(Code::Overloaded.because("The gateway is stopping. Try again.")))
    }

    fn report(&self, ticket: u64, event: Event) {
        let state = &mut *self.state.lock();
        match &mut state.outbox {
            Some(outbox) => outbox.push((ticket, event)),
            None => {
                state.must_save |= matches!(&event, Event::Answered { signals, .. } if signals.refusal.is_some());
                state.ledger.apply(&state.terms, ticket, &event);
            }
        }
        if state.outbox.is_some() || state.must_save || state.scheduler.len() > 0 {
            self.changed.notify_one();
        }
    }

    /// Must be called without the lock: a permit that nobody takes reports its own end.
    fn announce(self: &Arc<Self>, decisions: Decisions<Waiter>) {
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

    fn refuse_all(&self, problem: &Problem) {
        let waiters = self.state.lock().scheduler.drain();
        for waiter in waiters {
            let _ = waiter.answer.send(Err(problem.clone()));
        }
    }

    async fn rest_until(&self, wake: Moment) {
        tokio::select! {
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

fn expect(waiter: &Waiter, turn: Moment) {
    waiter.context.set_queued_until(Some(turn));
}

impl Permit {
    fn finish_writing(&mut self) {
        if let Some(began) = self.began.take() {
            self.budget.report(self.ticket, Event::Written { began, ended: clock::now() });
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.finish_writing();
        self.budget.report(self.ticket, Event::Ended);
    }
}

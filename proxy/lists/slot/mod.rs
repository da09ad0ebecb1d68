//! A list's *slot*: the one owner of all that this process knows about that list.
//!
//! # Terms
//!
//! - A *waiter* is a GET, a poll or a stream that waits on the slot for the list.
//! - A *run* is the task that gets the next version. The slot only starts it and hears from it. The task is in `run/`.
//! - The *leader* is the waiter in whose name the run is made. A *follower* is a waiter that can use the same run.
//!   Any other waiter is *behind* the run, and waits for the next one.
//! - A kept list's slot has a *timer*, which starts runs although nobody waits.
//!
//! # Invariants
//!
//! - A slot has at most one run under way.
//! - A waiter never gets a version that lacks a write which had returned before the waiter came.
//! - All changes go through [`Machine::step`], under the slot's lock. That function does no I/O, reads no clock and
//!   writes no log line. It returns effects, which [`Slot::step`] carries out after it has released the lock.
//! - A slot lives for as long as somebody holds it: a waiter, a run, a kept list, or the bounded store of paused
//!   walks. So a list that is not kept loses its slot when its last waiter has been answered. Its version lives on
//!   in the cache, under `server.cache_size`.
//!
//! # Files
//!
//! | File | Job |
//! |---|---|
//! | `state.rs` | The states and the step function. Start here |
//! | `events.rs` | What the step function takes and returns |
//! | `waiter.rs`, `waiters.rs` | One waiter, and all the waiters of a slot |
//! | `active_run.rs` | What the slot knows of its run |
//! | `sharing.rs` | Which waiters get the result of a run |
//! | `streams.rs` | Which streams follow a walk |
//! | `timer.rs` | When a kept list is refreshed |
//! | `kept_view.rs` | Whether a kept list's version is served |
//! | `registry.rs` | Finds a slot by its key |
//! | `mod.rs` | The driver, which gives the step function its events and carries out its effects |

mod active_run;
mod events;
mod kept_view;
mod registry;
mod sharing;
mod state;
mod streams;
pub mod timer;
mod waiter;
mod waiters;

pub use events::{SlotEvent, Start};
pub use registry::Slots;
pub use state::Machine;
pub use waiter::{Answer, ListRequest, Offer, Storing};

use super::kept::RefreshRecord;
use super::render::lines;
use super::run;
use super::version::Version;
use crate::cache::{Directives, FlightResult};
use crate::clock::{self, Moment};
use crate::context::KEEPER;
use crate::problem::Problem;
use events::{Decision, SlotEffect};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;
use timer::{Due, TimerEvent};
use tokio::sync::Notify;
use waiter::{Notice, Waiter};

/// How often the machine looks whether a waiter should go on waiting.
const REVIEW_EVERY: Duration = Duration::from_millis(100);

pub struct Slot {
    id: u64,
    /// Empty for a private slot, which only one read has.
    key: String,
    slots: Weak<Slots>,
    machine: Mutex<Machine>,
    /// Only for a kept list.
    record: OnceLock<Arc<Mutex<RefreshRecord>>>,
    /// Wakes the run and the timer when what they wait for may have changed.
    pub changed: Notify,
}

/// Keeps a waiter on its slot. The waiter leaves when the ticket is dropped.
pub struct Ticket {
    slot: Arc<Slot>,
    request: Arc<ListRequest>,
}

/// What a timer's task holds. If the runtime drops the task while the timer is still set, the slot is abandoned.
struct TimerTask {
    slot: Arc<Slot>,
    request: Arc<ListRequest>,
}

impl Slot {
    fn new(slots: &Arc<Slots>, key: String) -> Arc<Slot> {
        static MADE: AtomicU64 = AtomicU64::new(0);
        Arc::new(Slot {
            id: MADE.fetch_add(1, Relaxed),
            key,
            slots: Arc::downgrade(slots),
            machine: Mutex::default(),
            record: OnceLock::new(),
            changed: Notify::new(),
        })
    }

    fn is_private(&self) -> bool {
        self.key.is_empty()
    }

    /// Reads the machine under the slot's lock.
    pub fn look<R>(&self, at: impl FnOnce(&Machine) -> R) -> R {
        at(&self.machine.lock())
    }

    /// The latest version, however old or outdated it is.
    pub fn version(&self) -> Option<Version> {
        self.look(|machine| machine.version().cloned())
    }

    pub fn record(&self) -> Arc<Mutex<RefreshRecord>> {
        self.record.get_or_init(Arc::default).clone()
    }

    /// A kept list's version, if it is fresh enough for `asked`. Whether a write has outdated it is not looked at.
    pub fn offer(&self, asked: &Directives, now: Moment) -> Option<Offer> {
        self.look(|machine| machine.kept()?.offer(asked, now))
    }

    /// Gives the machine an event, and carries out the effects that it returns.
    pub fn step(self: &Arc<Self>, event: SlotEvent) {
        let effects = self.machine.lock().step(event, clock::now());
        self.changed.notify_waiters();
        let Some(slots) = self.slots.upgrade() else {
            return;
        };
        for effect in effects {
            match effect {
                SlotEffect::Start(start) => {
                    if start.pages.is_some() {
                        slots.release_paused(self);
                    }
                    run::spawn(self.clone(), start);
                }
                SlotEffect::HoldPaused(bytes) => slots.hold_paused(self, bytes),
                SlotEffect::Withdraw => slots.withdraw(self),
                SlotEffect::Log(decision) => log_decision(&decision),
            }
        }
    }

    /// Empties the slot when the runtime ends under its run or its timer.
    ///
    /// The slot and the stage hold each other through the machine, so neither would be freed otherwise.
    pub fn abandon(&self) {
        let machine = std::mem::take(&mut *self.machine.lock());
        // The lock is free again by now, so that what the machine holds may take it as it is dropped.
        drop(machine);
    }

    /// Starts a task that tells the machine whenever its timer is due, until the timer is set to another request.
    pub fn spawn_timer(self: &Arc<Self>, request: Arc<ListRequest>) {
        let task = TimerTask {
            slot: self.clone(),
            request,
        };
        tokio::spawn(async move { task.run().await });
    }

    /// Waits for the list. `generation` is the cache's generation when the request came.
    pub async fn wait(self: &Arc<Self>, request: ListRequest, generation: u64) -> Answer {
        let request = Arc::new(request);
        let (waiter, mut notice) = Waiter::new(request.clone(), generation, clock::now());
        let ticket = Ticket {
            slot: self.clone(),
            request: request.clone(),
        };
        self.step(SlotEvent::Arrived(waiter));
        let mut hang_up = std::pin::pin!(request.context().unwanted.cancelled());
        let mut has_hung_up = false;
        loop {
            tokio::select! {
                biased;
                notice = &mut notice => return match notice {
                    Ok(Notice::Answer(answer)) => answer,
                    Ok(Notice::Subscribed(feed)) => Answer::Stream(lines::of_feed(feed, ticket)),
                    Err(_) => Answer::Shared(FlightResult::Failure(Problem::caller_gone())),
                },
                () = &mut hang_up, if !has_hung_up => has_hung_up = true,
                () = tokio::time::sleep(REVIEW_EVERY) => {}
            }
            self.step(SlotEvent::Waited(request.clone()));
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if !self.is_private()
            && let Some(slots) = self.slots.upgrade()
        {
            slots.withdraw(self);
        }
    }
}

fn log_decision(decision: &Decision) {
    tracing::debug!(
        id = decision.request.context().id(),
        list = decision.request.kept_path(),
        leader = decision.leader.as_ref().map(|leader| leader.id()),
        reason = decision.reason,
        "{}",
        decision.message
    );
}

impl Ticket {
    /// Says that a stream has taken all that there is, so that the walk may go on.
    pub fn ask_for_more(&self) {
        self.slot.changed.notify_waiters();
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.slot.step(SlotEvent::Left(self.request.clone()));
    }
}

impl TimerTask {
    async fn run(&self) {
        let mut logged = None;
        loop {
            // Asked for before the machine is read, so that no change in between is missed.
            let changed = self.slot.changed.notified();
            let Some(due) = self.due() else {
                return;
            };
            if logged != Some(due) {
                self.log_next_refresh(due);
                logged = Some(due);
            }
            tokio::select! {
                biased;
                () = changed => {}
                () = clock::sleep_until(due.at) => self.slot.step(SlotEvent::Timer(TimerEvent::Due)),
            }
        }
    }

    /// `None` once the timer has been unset, or set by another config.
    fn due(&self) -> Option<Due> {
        self.slot.look(|machine| machine.due_for(&self.request))
    }

    fn log_next_refresh(&self, due: Due) {
        if due != Due::NEVER {
            tracing::debug!(
                id = KEEPER,
                list = self.request.kept_path(),
                in_seconds = clock::ceil_secs(due.at.since(clock::now())),
                reason = due.reason,
                "the next refresh of a kept list is scheduled"
            );
        }
    }
}

impl Drop for TimerTask {
    fn drop(&mut self) {
        if self.due().is_some() {
            self.slot.abandon();
        }
    }
}

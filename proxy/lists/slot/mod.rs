//! The registry of slots, and the thin driver that feeds a slot's machine with events.
//!
//! A slot lives for as long as somebody holds it: a waiter, a run, a kept list, or the bounded store of
//! paused walks. So a list that is not kept loses its slot when its last waiter has been answered. Its
//! version lives on in the cache, under `server.cache_size`.

mod state;
pub mod timer;
mod waiter;

pub use state::{Machine, SlotEvent, Start};
pub use waiter::{Answer, ListRequest, Offer, Storing};

use super::PASS_IDLE;
use super::kept::RefreshRecord;
use super::poll::Polls;
use super::render::lines;
use super::version::Version;
use super::walk::resume::LIFE;
use crate::cache::{Directives, Share};
use crate::clock::{self, Moment, SECOND};
use crate::problem::Problem;
use parking_lot::Mutex;
use state::SlotEffect;
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use tokio::sync::Notify;
use waiter::{Notice, Waiter};

/// The slots of all upstreams. They outlive a reload.
pub struct Slots {
    by_key: Mutex<HashMap<String, Weak<Slot>>>,
    /// Holds each slot that has only a paused walk, with the bytes of that walk.
    paused: moka::sync::Cache<u64, (Arc<Slot>, u32)>,
    /// Versions that a pass may still need, and the answers to narrower queries, with their bytes.
    held: moka::sync::Cache<String, (Version, u32)>,
    pub(super) polls: Polls,
}

pub struct Slot {
    id: u64,
    /// Empty for a slot that only one read has.
    key: String,
    slots: Weak<Slots>,
    machine: Mutex<Machine>,
    /// Only for a kept list.
    record: OnceLock<Arc<Mutex<RefreshRecord>>>,
    /// Wakes the run and the timer when what they wait for may have changed.
    pub changed: Notify,
}

/// Keeps a waiter on its slot.
pub struct Ticket(Arc<Slot>, Arc<ListRequest>);

/// A timer's task.
struct Ticking(Arc<Slot>, Arc<ListRequest>);

impl Slots {
    /// Paused pages count against `max_buffered`, so they may take only a quarter of it. Held versions may take as much.
    pub fn new(max_buffered: usize) -> Arc<Slots> {
        let paused = moka::sync::Cache::builder()
            .max_capacity(max_buffered as u64 / 4)
            .weigher(|_, (_, bytes): &(Arc<Slot>, u32)| *bytes)
            .time_to_live(LIFE)
            .eviction_policy(moka::policy::EvictionPolicy::lru());
        let held = moka::sync::Cache::builder()
            .max_capacity(max_buffered as u64 / 4)
            .weigher(|_, (_, bytes): &(Version, u32)| *bytes)
            .time_to_idle(PASS_IDLE)
            .eviction_policy(moka::policy::EvictionPolicy::lru());
        Arc::new(Slots {
            held: held.build(),
            by_key: Mutex::default(),
            paused: paused.build(),
            polls: Polls::default(),
        })
    }

    fn slot(self: &Arc<Self>, key: String) -> Arc<Slot> {
        static MADE: AtomicU64 = AtomicU64::new(0);
        Arc::new(Slot {
            id: MADE.fetch_add(1, Relaxed),
            key,
            slots: Arc::downgrade(self),
            machine: Mutex::default(),
            record: OnceLock::new(),
            changed: Notify::new(),
        })
    }

    pub(super) fn private(self: &Arc<Self>) -> Arc<Slot> {
        self.slot(String::new())
    }

    pub(super) fn get(self: &Arc<Self>, key: String) -> Arc<Slot> {
        let mut by_key = self.by_key.lock();
        by_key.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let slot = self.slot(key.clone());
            by_key.insert(key, Arc::downgrade(&slot));
            slot
        })
    }

    /// The requests in `namespace` that wait on another's run.
    pub(super) fn joined(&self, namespace: &str) -> usize {
        let by_key = self.by_key.lock();
        let own = by_key.iter().filter(|(key, _)| key.starts_with(namespace));
        let slots: Vec<Arc<Slot>> = own.filter_map(|(_, slot)| slot.upgrade()).collect();
        // Dropping the last hold on a slot takes this lock.
        drop(by_key);
        slots.iter().map(|slot| slot.look(Machine::joined)).sum()
    }

    pub(super) fn hold(&self, key: String, version: &Version) {
        let bytes = u32::try_from(version.entry.weight() + key.len()).unwrap_or(u32::MAX);
        self.held.insert(key, (version.clone(), bytes));
    }

    pub(super) fn held(&self, key: &str) -> Option<Version> {
        self.held.get(key).map(|(version, _)| version)
    }

    pub fn tidy(&self) {
        self.paused.run_pending_tasks();
        self.held.run_pending_tasks();
        self.polls.tidy();
    }
}

impl Slot {
    pub fn look<R>(&self, at: impl FnOnce(&Machine) -> R) -> R {
        at(&self.machine.lock())
    }

    pub fn record(&self) -> Arc<Mutex<RefreshRecord>> {
        self.record.get_or_init(Arc::default).clone()
    }

    pub fn offer(&self, asked: &Directives, now: Moment) -> Option<Offer> {
        self.look(|machine| machine.offer(asked, now))
    }

    /// Gives the machine an event, and does what it says.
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
                        slots.paused.invalidate(&self.id);
                    }
                    start.request.lists.clone().spawn_run(self.clone(), start);
                }
                SlotEffect::Hold(_) if self.key.is_empty() => {}
                SlotEffect::Hold(bytes) => {
                    let bytes = u32::try_from(bytes + self.key.len()).unwrap_or(u32::MAX);
                    slots.paused.insert(self.id, (self.clone(), bytes));
                    slots.paused.run_pending_tasks();
                }
                SlotEffect::Withdraw => self.withdraw(),
            }
        }
    }

    /// For a runtime that ends under the slot's run or timer. The slot and the stage hold each other until then.
    pub fn abandon(&self) {
        let machine = std::mem::take(&mut *self.machine.lock());
        drop(machine);
    }

    /// Whoever asks for this key from now on gets a new slot.
    fn withdraw(&self) {
        let Some(slots) = self.slots.upgrade() else {
            return;
        };
        let mut by_key = slots.by_key.lock();
        if (by_key.get(&self.key)).is_some_and(|slot| std::ptr::eq(slot.as_ptr(), self)) {
            by_key.remove(&self.key);
        }
    }

    /// Tells the machine whenever its timer is due, until the timer is set to another order.
    pub fn spawn_timer(self: &Arc<Self>, request: Arc<ListRequest>) {
        let ticking = Ticking(self.clone(), request);
        tokio::spawn(async move {
            let Ticking(slot, request) = &ticking;
            loop {
                let changed = slot.changed.notified();
                let Some(due) = slot.look(|machine| machine.due_for(request)) else {
                    return;
                };
                tokio::select! {
                    biased;
                    () = changed => {}
                    () = clock::sleep_until(due) => slot.step(SlotEvent::Timer(timer::TimerEvent::Due)),
                }
            }
        });
    }

    /// Waits for the list. `generation` is the cache's when the request came.
    pub async fn wait(self: &Arc<Self>, request: ListRequest, generation: u64) -> Answer {
        let request = Arc::new(request);
        let (waiter, mut told) = Waiter::new(request.clone(), generation, clock::now());
        let ticket = Ticket(self.clone(), request.clone());
        self.step(SlotEvent::Arrived(waiter));
        let mut hang_up = std::pin::pin!(request.read.context.unwanted.cancelled());
        let mut has_hung_up = false;
        loop {
            tokio::select! {
                biased;
                told = &mut told => return match told {
                    Ok(Notice::Answer(answer)) => answer,
                    Ok(Notice::Subscribed(feed)) => Answer::Stream(lines::of_feed(feed, ticket)),
                    Err(_) => Answer::Shared(Share::Failure(Problem::caller_gone())),
                },
                () = &mut hang_up, if !has_hung_up => has_hung_up = true,
                () = tokio::time::sleep(SECOND / 10) => {}
            }
            self.step(SlotEvent::Waited(request.clone()));
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if !self.key.is_empty() {
            self.withdraw();
        }
    }
}

impl Ticket {
    /// A stream has taken all that there is, so the walk may go on.
    pub fn ask_for_more(&self) {
        self.0.changed.notify_waiters();
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.step(SlotEvent::Left(self.1.clone()));
    }
}

impl Drop for Ticking {
    fn drop(&mut self) {
        if self.0.look(|machine| machine.due_for(&self.1).is_some()) {
            self.0.abandon();
        }
    }
}

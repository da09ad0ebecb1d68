//! Makes the next version of a kept list, and stores it for other replicas and for the next process.
//!
//! A list with `full_every` first tries a cheap refresh: by the vendor's checksum (`by_checksum.rs`) if the vendor has
//! one, and else by its changes (`by_changes.rs`). Either ends with a version, or with the reason why the list has to
//! be read whole (`whole.rs`). A list without `full_every` is always read whole.

mod by_changes;
mod by_checksum;
mod whole;

use super::Run;
use crate::cache::{Entry, Facts, Fill, FillOutcome, Filler, Read, ReplyLife};
use crate::clock::{self, Moment};
use crate::config::Priority;
use crate::lists::kept::KeptList;
use crate::lists::kept::notes::PendingInvalidations;
use crate::lists::slot::{Machine, SlotEvent};
use crate::lists::version::{KeptFacts, Method, Version};
use crate::lists::{Lists, stored};
use crate::problem::Problem;
use http::{HeaderMap, StatusCode};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use whole::{NextMethod, WholeRead};

/// A store that fails is tried again while the lease is still held, since other replicas would else read the list anew.
const STORE_TRIES: usize = 3;
/// From this size, the memory of a list that is replaced is worth giving back at once.
const LARGE: usize = 1 << 20;

/// What the cache calls to fill a kept list.
pub struct KeptFiller<'a> {
    pub run: &'a Run,
    pub list: &'a KeptList,
}

/// One refresh, which this replica makes under the lease.
struct KeptRefresh<'a> {
    run: &'a Run,
    list: &'a KeptList,
    fill: &'a Fill<'a>,
    /// The version that the slot had when the refresh began.
    held: Option<&'a Version>,
}

/// How a try at a cheap refresh has ended.
enum CheapRefresh {
    Made(Version),
    Needs(WholeRead),
}

#[async_trait::async_trait]
impl Filler for KeptFiller<'_> {
    /// Adopts a later version from the store. It ends the run only if no refresh is due with that version either.
    async fn load(&self, _: &mut Fill<'_>) -> Option<Arc<Entry>> {
        let Run { slot, request, .. } = self.run;
        let archive = request.lists.archive.as_deref()?;
        let stored = stored::load_kept(archive, &self.list.key, slot.version().as_ref()).await?;
        slot.step(SlotEvent::Adopted(stored.clone()));
        let is_still_due = slot.look(|machine| machine.needs_run(clock::now()));
        tracing::debug!(
            id = self.run.id(),
            list = self.list.path_for_log(),
            is_still_due,
            "a later version is adopted from the store"
        );
        if is_still_due {
            return None;
        }
        Some(stored.entry)
    }

    async fn fill(&self, fill: &Fill<'_>) -> Result<FillOutcome, Problem> {
        let held = self.run.slot.version();
        let refresh = KeptRefresh {
            run: self.run,
            list: self.list,
            held: held.as_ref(),
            fill,
        };
        let mut filled = refresh.make_version().await;
        // The replica that took over may have stored a later version already.
        if fill.lost_lease.load(Relaxed) {
            refresh.log("another replica has taken the refresh over");
            return Err(Problem::caller_gone());
        }
        if let Ok(FillOutcome::New(entry, _)) = &mut filled {
            refresh.store(entry).await;
            if held.is_none_or(|held| held.entry.body.len() > LARGE) {
                crate::allocator::release_freed_memory();
            }
        }
        self.run.discard_journal().await;
        filled
    }

    fn lend(&self, read: &Read, priority: Option<Priority>) {
        let accepted = priority.filter(|priority| self.accepts_priority(read, *priority));
        self.run.slot.step(SlotEvent::Wanted(accepted));
    }

    fn is_incremental(&self) -> bool {
        true
    }
}

impl KeptFiller<'_> {
    /// Whether the refresh takes the priority of a waiter on another replica. As for a waiter on this replica, the
    /// rest of the walk has to fit the budget at that priority.
    fn accepts_priority(&self, read: &Read, priority: Priority) -> bool {
        // Another replica's timer waits at low priority too, and it is no caller.
        if priority == Priority::Low {
            return false;
        }
        let progress = read.context.progress().unwrap_or_default();
        if progress.is_reserved {
            return true;
        }
        let calls = progress.calls_left.unwrap_or(1);
        let max_wait = self.list.schedule.rules.max_wait;
        let lists = &self.run.request.lists;
        let room = lists.check_room(&read.call.target, calls, priority, max_wait);
        room.is_ok()
    }
}

impl<'a> KeptRefresh<'a> {
    async fn make_version(&self) -> Result<FillOutcome, Problem> {
        let began = clock::now();
        let Some(full_every) = self.list.config.full_every else {
            let whole = WholeRead::new("no-full-every", NextMethod::Given(Method::Whole));
            return whole.read(self, &PendingInvalidations::default()).await;
        };
        let as_of = self.held.map_or(Moment::NEVER, Version::as_of);
        let notes = &self.lists().kept.notes;
        let mut pending = notes.pending_for(self.list, as_of).await?;
        let cheap = match &self.list.probe {
            Some(probe) => by_checksum::refresh(self, probe, &pending, full_every.0).await?,
            None => by_changes::refresh(self, &mut pending, full_every.0, began).await?,
        };
        match cheap {
            CheapRefresh::Made(version) => Ok(outcome_of(version)),
            CheapRefresh::Needs(whole) => whole.read(self, &pending).await,
        }
    }

    fn lists(&self) -> &'a Arc<Lists> {
        &self.run.request.lists
    }

    fn is_awaited(&self) -> bool {
        self.run.slot.look(Machine::is_awaited)
    }

    /// The held version, with what its refresh left for this one.
    fn held_with_facts(&self) -> Option<(&'a Version, &'a KeptFacts)> {
        let held = self.held?;
        Some((held, held.kept_facts()?))
    }

    /// The facts of `held` and its `kept` facts, for a list that this refresh has found current `as_of`.
    fn renewed_facts(&self, held: &Version, kept: &KeptFacts, as_of: Moment) -> (Facts, KeptFacts) {
        let facts = Facts {
            life: life_from(as_of),
            generation: self.fill.generation,
            ..held.entry.facts.clone()
        };
        let kept = KeptFacts {
            number: clock::now().0,
            as_of,
            calls: self.fill.read.context.cost().calls,
            ..kept.clone()
        };
        (facts, kept)
    }

    /// Stores the version of `entry`, and replaces `entry` by one that says when it was stored.
    async fn store(&self, entry: &mut Arc<Entry>) {
        let lists = self.lists();
        let (Some(archive), Some(version)) = (&lists.archive, Version::of(entry)) else {
            return;
        };
        for tries_left in (0..STORE_TRIES).rev() {
            match stored::save_kept(&**archive, &self.list.key, &version).await {
                Ok(stored) => {
                    *entry = stored.entry;
                    return lists.cache.writes.settle().await;
                }
                Err(error) if tries_left == 0 => {
                    self.list
                        .report(&format!("The list could not be stored: {error}."));
                }
                Err(_) => {}
            }
        }
    }

    fn log(&self, decision: &str) {
        let list = self.list.path_for_log();
        tracing::debug!(id = self.run.id(), list, "{decision}");
    }
}

/// The life of a version that has all that was so at the vendor `as_of`.
fn life_from(as_of: Moment) -> ReplyLife {
    let headers = HeaderMap::new();
    let mut life = ReplyLife::of(StatusCode::OK, &headers, as_of, clock::now(), clock::wall());
    life.oldest_part = Some(as_of);
    life
}

fn outcome_of(version: Version) -> FillOutcome {
    FillOutcome::New(version.entry, Vec::new())
}

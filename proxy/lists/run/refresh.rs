//! Makes the next version of a kept list: by its changes or by a checksum where that works, else by a whole read.

use super::Run;
use crate::cache::{Entry, Facts, Fill, FillOutcome, Filler, Life, Read};
use crate::clock::{self, Moment};
use crate::config::Priority;
use crate::lists::kept::KeptList;
use crate::lists::kept::checksum::{ChecksumProbe, Probed};
use crate::lists::kept::notes::PendingInvalidations;

use crate::lists::render::merge;
use crate::lists::slot::{Machine, SlotEvent};
use crate::lists::stored;
use crate::lists::sync::{SyncPlan, SyncState, SyncStop};
use crate::lists::version::{KeptFacts, ListFacts, Method, Version};
use crate::lists::walk::resume::Resumption;
use crate::message::fields;
use crate::offload;
use crate::problem::{Code, Problem};
use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A refresh may wait this long for the budget, and its pages still be taken up.
const LIFE: Duration = Duration::from_secs(6 * 3600);
/// A store that fails is tried again while the lease is still held, since others would else read the list anew.
const STORE_TRIES: usize = 3;
/// From this size, the memory of a list that is replaced is worth giving back at once.
const LARGE: usize = 1 << 20;

pub struct KeptRefresh<'a> {
    pub run: &'a Run,
    pub list: &'a KeptList,
}

#[async_trait::async_trait]
impl Filler for KeptRefresh<'_> {
    async fn load(&self, _: &mut Fill<'_>) -> Option<Arc<Entry>> {
        let Run { slot, request, .. } = self.run;
        let archive = request.lists.archive.as_deref()?;
        let stored = stored::load_kept(archive, &self.list.key, self.held().as_ref()).await?;
        slot.step(SlotEvent::Adopted(stored.clone()));
        let is_enough = !slot.look(|machine| machine.needs_run(clock::now()));
        is_enough.then_some(stored.entry)
    }

    async fn fill(&self, fill: &Fill<'_>) -> Result<FillOutcome, Problem> {
        let held = self.held();
        let mut filled = self.refresh(held.as_ref(), fill).await;
        // The replica that took over may have stored a later version already.
        if fill.lost_lease.load(Relaxed) {
            return Err(Problem::caller_gone());
        }
        if let Ok(FillOutcome::New(entry, _)) = &mut filled {
            self.store(entry).await;
            if held.is_none_or(|held| held.entry.body.len() > LARGE) {
                crate::allocator::release_freed_memory();
            }
        }
        self.run.discard_journal().await;
        filled
    }

    /// As for a waiter on this replica, the rest of the walk has to fit the budget at that priority.
    fn lend(&self, read: &Read, priority: Option<Priority>) {
        let progress = read.context.progress().unwrap_or_default();
        let calls = progress.calls_left.unwrap_or(1);
        let max_wait = self.list.schedule.rules.max_wait;
        // Another replica's timer waits at low priority too.
        let urgent = priority.filter(|priority| *priority < Priority::Low);
        let has_room = |priority: &Priority| {
            let lists = &self.run.request.lists;
            progress.is_reserved
                || lists
                    .check_room(&read.call.target, calls, *priority, max_wait)
                    .is_ok()
        };
        self.run
            .slot
            .step(SlotEvent::Wanted(urgent.filter(has_room)));
    }

    fn is_incremental(&self) -> bool {
        true
    }
}

fn life(as_of: Moment) -> Life {
    let mut life = Life::of(
        StatusCode::OK,
        &HeaderMap::new(),
        as_of,
        clock::now(),
        clock::wall(),
    );
    life.oldest_part = Some(as_of);
    life
}

fn made(version: Version) -> FillOutcome {
    FillOutcome::New(version.entry, Vec::new())
}

/// `held`, which the checksum has shown to be still current.
fn confirmed(held: &Version, about: &KeptFacts, probed: &Probed, fill: &Fill<'_>) -> Version {
    let facts = Facts {
        life: life(probed.asked),
        generation: fill.generation,
        ..held.entry.facts.clone()
    };
    let about = KeptFacts {
        refresh: clock::now().0,
        as_of: probed.asked,
        calls: fill.read.context.cost().calls,
        ..about.clone()
    };
    held.renewed(facts, about)
}

impl KeptRefresh<'_> {
    fn held(&self) -> Option<Version> {
        self.run.slot.version()
    }

    async fn store(&self, entry: &mut Arc<Entry>) {
        let lists = &self.run.request.lists;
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

    async fn refresh(
        &self,
        held: Option<&Version>,
        fill: &Fill<'_>,
    ) -> Result<FillOutcome, Problem> {
        let began = clock::now();
        let Some(full_every) = self.list.config.full_every else {
            return self
                .read_whole(
                    held,
                    fill,
                    Some(Method::Whole),
                    PendingInvalidations::default(),
                    None,
                )
                .await;
        };
        let as_of = held.map_or(Moment::NEVER, Version::as_of);
        let mut pending = (self.run.request.lists.kept.notes)
            .pending_for(self.list, as_of)
            .await?;
        if let Some(probe) = &self.list.probe {
            return self
                .refresh_by_checksum(probe, held, fill, pending, full_every.0)
                .await;
        }
        let Some((held, about)) = held.and_then(|held| Some((held, held.about()?))) else {
            return self.read_whole(held, fill, None, pending, None).await;
        };
        let config = self.run.request.lists.table(&fill.read.rules);
        let state = match &about.method {
            Method::Changes(state) => Some(state.clone()),
            fallback @ Method::Fallback { until, .. } if began < *until => {
                return self
                    .read_whole(Some(held), fill, Some(fallback.clone()), pending, None)
                    .await;
            }
            Method::Fallback { .. } if merge::is_united(config, &held.entry.body) => None,
            Method::Fallback { .. } => {
                let mut state = SyncState::after_whole_read(about.walked, None);
                state.cover(about.items);
                Some(state)
            }
            Method::Whole => None,
        };
        let mut next = None;
        if let Some(state) = state
            && pending.allow_refresh_by_changes(about)
        {
            let plan = SyncPlan {
                every: self.list.config.every.0,
                full_every: full_every.0,
                touched: std::mem::take(&mut pending.touched),
            };
            let mut changed = self.read_changes(held, about, &state, &plan, fill).await;
            // A first refusal may be a slip, which is not worth a whole read.
            if matches!(changed, Err(SyncStop::Unusable(_)))
                && self.list.record.lock().fallbacks == 0
            {
                changed = self.read_changes(held, about, &state, &plan, fill).await;
            }
            match changed {
                Ok(version) => return Ok(made(version)),
                Err(SyncStop::Failed(problem)) => return Err(problem),
                Err(SyncStop::ReadWhole) => {}
                Err(SyncStop::Unusable(cause)) => next = Some(self.list.fall_back(cause, began)),
            }
        }
        self.read_whole(Some(held), fill, next, pending, None).await
    }

    /// Reads the list only if the checksum has moved, or if the checksum cannot vouch for what is held.
    async fn refresh_by_checksum(
        &self,
        probe: &ChecksumProbe,
        held: Option<&Version>,
        fill: &Fill<'_>,
        pending: PendingInvalidations,
        full_every: Duration,
    ) -> Result<FillOutcome, Problem> {
        let began = clock::now();
        let (lists, read) = (&self.run.request.lists, fill.read);
        let every = self.list.config.every.0;
        let about = held.and_then(Version::about);
        if let Some(fallback @ Method::Fallback { until, .. }) = about.map(|about| &about.method)
            && began < *until
        {
            let next = Some(fallback.clone());
            return self.read_whole(held, fill, next, pending, None).await;
        }
        // A caller that waits may want the list as it is now, and must not queue behind the background.
        let probed = if self.run.slot.look(Machine::is_awaited) {
            probe.ask(lists, read, fill.generation).await?
        } else {
            let after = held
                .map_or(Moment(0), Version::as_of)
                .max(began - every / 2);
            probe.shared(lists, read, fill.generation, after).await?
        };
        let checksum = match &probed.checksum {
            Ok(checksum) => checksum,
            Err(cause) => {
                let next = Some(self.list.fall_back(cause.clone(), began));
                return self.read_whole(held, fill, next, pending, None).await;
            }
        };
        self.list.record.lock().fallbacks = 0;
        if let (Some(held), Some(about)) = (held, about) {
            let is_unchanged = about.checksum.as_ref() == Some(checksum);
            // A checksum may not cover all that a write can change, such as a masked key.
            let is_unwritten = lists.cache.is_valid(held.entry.facts.generation, read);
            let can_wait = began + every + about.walk_took < about.walked + full_every;
            if is_unchanged && is_unwritten && can_wait && pending.allow_refresh_by_changes(about) {
                return Ok(made(confirmed(held, about, &probed, fill)));
            }
        }
        self.read_whole(held, fill, None, pending, Some(&probed))
            .await
    }

    async fn read_changes(
        &self,
        held: &Version,
        about: &KeptFacts,
        state: &SyncState,
        plan: &SyncPlan,
        fill: &Fill<'_>,
    ) -> Result<Version, SyncStop> {
        let began = clock::now();
        let (lists, read) = (
            self.run.request.lists.clone(),
            self.run.request.read.clone(),
        );
        let index = held.index().await.ok_or(SyncStop::ReadWhole)?.clone();
        let spare = self.list.record.lock().mirror.take();
        let mut mirror = match spare {
            Some((number, mirror)) if number == held.list.number => mirror,
            _ => {
                let (lists, read, index) = (lists.clone(), read.clone(), index.clone());
                let (body, state) = (held.entry.body.clone(), state.clone());
                let taking_apart = move || lists.mirror(&read, &body, &index, state);
                offload::run(taking_apart).await.map_err(SyncStop::Failed)?
            }
        };
        if let Some(warning) = lists.sync(&read, plan, &mut mirror).await? {
            self.list.report(&warning);
        }
        let facts = Facts {
            life: life(began),
            generation: fill.generation,
            ..held.entry.facts.clone()
        };
        let about = KeptFacts {
            refresh: clock::now().0,
            as_of: began,
            method: Method::Changes(mirror.current_state()),
            calls: read.context.cost().calls,
            ..about.clone()
        };
        self.list.record.lock().fallbacks = 0;
        if !mirror.has_changed {
            self.list.record.lock().mirror = Some((about.refresh, mirror));
            return Ok(held.renewed(facts, about));
        }
        let held = held.clone();
        let rebuilding = move || {
            let mut headers = held.entry.head.headers.clone();
            headers.remove(header::DATE);
            let items = mirror.items().map(|item| &item.bytes[..]);
            let body = merge::with_items(
                lists.table(&read.rules),
                &mut headers,
                &index,
                &about.items_at,
                items,
            )?;
            Ok(Version::kept(headers, body, facts, about, Some(&held)))
        };
        offload::run(rebuilding)
            .await
            .flatten()
            .map_err(SyncStop::Failed)
    }

    /// Without `next`, the refreshes after it ask for changes, or compare the checksum with `probed`.
    async fn read_whole(
        &self,
        held: Option<&Version>,
        fill: &Fill<'_>,
        next: Option<Method>,
        pending: PendingInvalidations,
        probed: Option<&Probed>,
    ) -> Result<FillOutcome, Problem> {
        let (lists, read) = (&self.run.request.lists, fill.read);
        let began = clock::now();
        let earlier = held.and_then(Version::about);
        let is_planned = self.list.config.full_every.is_none()
            || probed.is_some()
            || earlier.is_none_or(|about| about.purge != pending.purge);
        if !is_planned
            && !self.run.slot.look(Machine::is_awaited)
            && let Some(until) = earlier
                .and_then(|about| about.rests_until)
                .filter(|until| began < *until)
        {
            let detail = "The list has to be read whole again, which is put off so that it does not spend the budget.";
            // The query for changes is tried again before that.
            let retry_at = match &next {
                Some(Method::Fallback { until: query, .. }) if *query > began => until.min(*query),
                _ => until,
            };
            return Err(Code::BudgetExhausted
                .because(detail)
                .retry_after(retry_at.since(began)));
        }
        // Where changes can be asked for, the next refresh makes up for a write.
        let may_lack_writes = next.is_none() && probed.is_none();
        let resumption = Resumption {
            key: format!("{}\n{}", self.list.key, pending.purge.unwrap_or_default()),
            generation: fill.generation,
            is_valid: &|generation| may_lack_writes || lists.cache.is_valid(generation, read),
            // Pages from before the held version would undo what it has gained since.
            not_before: pending.lost_at.max(held.map_or(Moment(0), Version::as_of)),
            life: LIFE,
            lost_lease: &fill.lost_lease,
        };
        let fetched = self
            .run
            .walk(&read.call, &|_, _| 0, Some(&resumption))
            .await?;
        let (Some(assembly), Some(body)) = (&fetched.assembly, fetched.reply.body.bytes()) else {
            return Ok(FillOutcome::Unshared(fetched.reply));
        };

        let facts = Facts {
            life: life(fetched.began),
            vary: Vec::new(),
            etag: None,
            ..lists.cache.facts_of(&fetched, fill)
        };
        // A list of one page is the vendor's own body, which counts against `server.max_buffered`.
        let body = if fetched.calls <= 2 {
            Bytes::copy_from_slice(body)
        } else {
            body.clone()
        };
        let headers = fetched.reply.headers.clone();
        if assembly.is_doubtful {
            let entry = Entry::holding(StatusCode::OK, headers, body, facts);
            return Ok(FillOutcome::Unstored(entry.into()));
        }
        // `Date` is of the end of the first call, which may have taken this long.
        let first_call = clock::now()
            .since(fetched.began)
            .min(lists.cache.config.timeout.0);
        let since = fields::date(&headers, header::DATE).map(|date| date - first_call);
        let calls = read.context.cost().calls;
        // A walk that was taken up again has pages from before the checksum, which cannot vouch for them.
        let checksum = match probed {
            Some(probed) if probed.asked <= fetched.began => probed.checksum.clone().ok(),
            _ => None,
        };
        let mut about = KeptFacts {
            checksum,
            refresh: clock::now().0,
            tag: String::new(),
            items: 0,
            items_at: ListFacts::of(&facts)
                .and_then(|list| list.items_at.clone())
                .unwrap_or_default(),
            as_of: fetched.began,
            walked: fetched.began,
            walk_took: clock::now().since(began),
            method: Method::Whole,
            purge: pending.purge,
            stored: None,
            calls,
            rests_until: (!is_planned).then(|| began + self.list.schedule.rest_after(calls)),
        };
        about.method = match next {
            Some(next) => next,
            None if probed.is_none() && merge::is_united(lists.table(&read.rules), &body) => self
                .list
                .fall_back("its pages have fields in `lists.unite`".into(), began),
            None => Method::Changes(SyncState::after_whole_read(fetched.began, since)),
        };
        let held = held.cloned();
        let keeping = move || Version::kept(headers, body, facts, about, held.as_ref());
        offload::run(keeping).await.map(made)
    }
}

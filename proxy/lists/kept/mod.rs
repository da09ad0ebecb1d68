//! The lists that a config keeps. Each is a slot with a timer, so that callers get a hit.

mod answers;
pub mod checksum;
pub mod notes;
mod status;

pub use status::KeptStatus;

use super::{Lists, key};

use super::slot::timer::{Schedule, TimerEvent};
use super::slot::{ListRequest, Slot, SlotEvent, Slots, Storing};
use super::sync::Mirror;
use super::version::Method;
use crate::budget::{LONG, QueuePlace};
use crate::cache::{Cache, Directives, Read};
use crate::clock::Moment;
use crate::config::{self, Priority, Rules};
use crate::context::RequestContext;
use crate::message::path::NormalizedPath;
use crate::message::{Call, Purpose, query};
use crate::problem::Problem;
use crate::store::Store;
use crate::telemetry::LastError;
use checksum::ChecksumProbe;
use http::{HeaderValue, header};
use notes::WriteNotes;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

const DEFAULT_STALE_IF_ERROR: Duration = Duration::from_secs(3600);
/// A call in the background waits for the next window, even of a daily budget.
const MAX_WAIT: Duration = Duration::from_secs(25 * 3600);
/// The part of the budget that one list's timer may take over time.
const SHARE: f64 = 0.5;

/// Those of one upstream, under one config.
pub struct KeptLists {
    cache: Arc<Cache>,
    lists: Vec<Arc<KeptList>>,
    pub(super) notes: Arc<WriteNotes>,
    /// The requests that the timers have been set to.
    timers: Mutex<Vec<Weak<ListRequest>>>,
    /// That the lists do not fit the budget.
    has_warned: AtomicBool,
}

/// One `[[keep]]` table.
pub struct KeptList {
    pub config: config::Keep,
    pub key: String,
    upstream: String,
    /// As the vendor sees it.
    target: String,
    /// As it stands in keys.
    canonical: String,
    path: NormalizedPath<'static>,
    pub schedule: Schedule,
    /// Set if it is refreshed by the vendor's checksum. Lists that would make the same call share one.
    pub probe: Option<Arc<ChecksumProbe>>,
    pub slot: Arc<Slot>,
    pub record: Arc<Mutex<RefreshRecord>>,
    /// Under this config: its refreshes, their calls, and the calls that its answers would have taken.
    refreshes: AtomicU64,
    spent: AtomicU64,
    saved: AtomicU64,
}

/// What one refresh leaves for the next and for the status page. It stays with the slot through a reload.
#[derive(Default)]
pub struct RefreshRecord {
    /// The items of the version with this number, taken apart.
    pub mirror: Option<(u64, Mirror)>,
    /// How often in a row the query for changes has been of no use.
    pub fallbacks: u32,
    last_error: Option<LastError>,
    /// A write or purge could not be noted at this time, so only a later whole read will do.
    unnoted: Option<Moment>,
    /// The store's era when the notes were last read.
    notes_era: Option<u64>,
    /// The calls of each minute of the last hour, by its number.
    spent: VecDeque<(u64, u32)>,
}

impl KeptList {
    fn new(
        config: &config::Keep,
        cache: &Cache,
        tables: &[Arc<config::Lists>],
        slots: &Arc<Slots>,
        earlier: &[Arc<KeptList>],
    ) -> Option<Arc<KeptList>> {
        let path = NormalizedPath::read(query::path_of(&config.path))
            .ok()?
            .into_owned();
        let target = format!("{}{}", cache.origin().base, config.path);
        let key = format!("{}\nkept:{target}", cache.namespace());
        let mut rules = cache.config.rules_for(&path);
        rules.ttl = Some(config.every.0);
        rules.stale_while_revalidate = None;
        rules.stale_if_error.get_or_insert(DEFAULT_STALE_IF_ERROR);
        let limits = cache.config.budget.limits.iter();
        let per_call = limits.map(|rate| rate.period / rate.limit.max(1)).max();
        let slot = slots.get(key.clone());
        let checksum = config
            .full_every
            .and(tables[rules.lists].checksum_in_force());
        let probe = checksum.map(|checksum| {
            let own = ChecksumProbe::new(checksum, &cache.origin().base, &config.path);
            let mut others = earlier.iter().filter_map(|list| list.probe.clone());
            let shared = others.find(|other| other.is_same_call(&own));
            shared.unwrap_or_else(|| Arc::new(own))
        });
        Some(Arc::new(KeptList {
            probe,
            config: config.clone(),
            upstream: cache.upstream().to_owned(),
            schedule: Schedule {
                every: config.every.0,
                per_call: per_call.unwrap_or_default().div_f64(SHARE),
                rules,
            },
            record: slot.record(),
            canonical: key::canonical(&tables[rules.lists], &target).into_owned(),
            refreshes: 0.into(),
            spent: 0.into(),
            saved: 0.into(),
            key,
            target,
            path,
            slot,
        }))
    }

    pub(super) fn is(&self, canonical: &str) -> bool {
        self.canonical == canonical
    }

    pub(super) fn note_saved(&self, calls: u64) {
        self.saved.fetch_add(calls, Relaxed);
    }

    /// One refusal may be a slip, so the query is tried again soon, and then ever more rarely.
    pub fn fall_back(&self, cause: String, now: Moment) -> Method {
        let earlier = {
            let fallbacks = &mut self.record.lock().fallbacks;
            std::mem::replace(fallbacks, fallbacks.saturating_add(1))
        };
        let lasts = self.config.every.0 * (4_u32.pow(earlier.min(10)) - 1);
        self.report(&format!(
            "Each refresh now reads the whole list, because {cause}."
        ));
        let longest = self.config.full_every.map_or(lasts, |span| span.0);
        Method::Fallback {
            cause,
            until: now + lasts.min(longest),
        }
    }

    /// What its refreshes ask for. Each has a context of its own in place of this one.
    fn read(&self) -> Read {
        let mut call = Call::new(http::Method::GET, &*self.target, Purpose::Page);
        (call.headers).insert(header::ACCEPT, HeaderValue::from_static("application/json"));
        Read {
            call,
            path: self.path.clone(),
            rules: Rules {
                max_wait: MAX_WAIT,
                ..self.schedule.rules
            },
            gzip: false,
            key: self.key.clone(),
            earlier_key: None,
            asked: Directives::default(),
            context: RequestContext::own(Priority::Low, None).0,
        }
    }
}

impl KeptLists {
    pub(super) fn new(
        cache: &Arc<Cache>,
        tables: &[Arc<config::Lists>],
        slots: &Arc<Slots>,
        store: Arc<dyn Store>,
    ) -> KeptLists {
        let mut lists = Vec::new();
        for config in &cache.config.keep {
            let list = KeptList::new(config, cache, tables, slots, &lists);
            lists.extend(list);
        }
        KeptLists {
            notes: Arc::new(WriteNotes::new(store, cache.namespace(), &lists)),
            cache: cache.clone(),
            lists,
            timers: Mutex::default(),
            has_warned: false.into(),
        }
    }

    /// Whether the list's next refresh will be by its changes, and not a whole read.
    pub(super) async fn refreshes_by_changes(&self, list: &KeptList) -> bool {
        let version = list.slot.version();
        let Some(version) = version.filter(|version| version.verified().is_some()) else {
            return false;
        };
        let generation = version.entry.facts.generation;
        if list.probe.is_some() && !self.cache.is_valid(generation, &list.read()) {
            return false;
        }
        let pending = self.notes.pending_for(list, version.as_of()).await;
        pending.is_ok_and(|pending| {
            version
                .about()
                .is_some_and(|about| pending.allow_refresh_by_changes(about))
        })
    }

    /// The calls that a walk of `pages` needs to be free before it reads `at_once` more: those, and what
    /// the lists with cheaper refreshes need in a window. `None` if there are no such lists.
    pub(super) fn room_for_smaller(&self, pages: u64, at_once: u64) -> Option<u64> {
        let budget = &self.cache.config.budget;
        let windows = || budget.limits.iter().filter(|rate| rate.period >= LONG);
        let hours = windows().map(|rate| rate.period).max()?.as_secs_f64() / 3600.0;
        let is_smaller = |list: &&Arc<KeptList>| {
            list.slot.look(|machine| machine.version().is_some())
                && list.calls_needed_an_hour() / list.config.refreshes_an_hour()
                    < pages as f64 / 2.0
        };
        let smaller = self.lists.iter().filter(is_smaller);
        let needed: f64 = smaller
            .map(|list| (list.calls_needed_an_hour() * hours).ceil())
            .sum();
        // The walk itself has to get on too.
        let most =
            f64::from(windows().map(|rate| rate.limit).min()?) * (1.0 - budget.reserve.0) / 2.0;
        (needed > 0.0).then(|| (needed + at_once as f64).min(most) as u64)
    }
}

impl Lists {
    /// Sets the timers. Those of an earlier config end by that.
    pub fn start_keeping(self: &Arc<Self>) {
        let mut timers = self.kept.timers.lock();
        if !timers.is_empty() {
            return;
        }
        let notes = self.kept.notes.clone();
        tokio::spawn(async move { notes.note_config().await });
        for list in &self.kept.lists {
            let request = Arc::new(ListRequest {
                lists: self.clone(),
                read: Arc::new(list.read()),
                is_stream: false,
                storing: Storing::Kept(list.clone()),
            });
            list.slot.step(SlotEvent::Timer(TimerEvent::Set(
                request.clone(),
                list.schedule,
            )));
            list.slot.spawn_timer(request.clone());
            timers.push(Arc::downgrade(&request));
        }
    }

    /// Calls that queue are given up, and a walk pauses.
    pub fn stop_keeping(&self) {
        let timers = std::mem::take(&mut *self.kept.timers.lock());
        for (list, request) in self.kept.lists.iter().zip(timers) {
            if let Some(request) = request.upgrade() {
                list.slot.step(SlotEvent::Timer(TimerEvent::Unset(request)));
            }
        }
    }

    /// Refuses if so many `calls` of `priority` for `target` could not be made within `patience`.
    pub(super) fn check_room(
        &self,
        target: &str,
        calls: u64,
        priority: Priority,
        patience: Duration,
    ) -> Result<(), Problem> {
        let (context, _interest) = RequestContext::own(priority, None);
        let place = QueuePlace::new(&context, patience).toward(target);
        self.session.check_budget(calls, &place)
    }
}

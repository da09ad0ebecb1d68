//! One kept list: what its `[[keep]]` table says, and what its refreshes have cost.

use super::checksum::ChecksumProbe;
use crate::cache::{Cache, Directives, FillOutcome, Read};
use crate::clock::{self, Moment};
use crate::config::{self, Priority, Rules};
use crate::context::RequestContext;
use crate::lists::key;
use crate::lists::slot::timer::{Schedule, refresh_problem};
use crate::lists::slot::{Slot, Slots};
use crate::lists::sync::Mirror;
use crate::lists::version::Method;
use crate::message::path::NormalizedPath;
use crate::message::{Call, Purpose, query};
use crate::problem::{Code, Problem};
use crate::telemetry::{LastError, Meters};
use http::{HeaderValue, header};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const DEFAULT_STALE_IF_ERROR: Duration = Duration::from_secs(3600);
/// A call in the background waits for the next window, even of a daily budget.
const MAX_WAIT: Duration = Duration::from_secs(25 * 3600);
/// The part of the budget's tightest limit that one list's timer may take over time.
const SHARE: f64 = 0.5;

pub struct KeptList {
    pub config: config::Keep,
    pub key: String,
    upstream: String,
    /// The path and query as the vendor sees them.
    pub(super) target: String,
    /// The same as they stand in keys.
    canonical: String,
    pub(super) path: NormalizedPath<'static>,
    pub schedule: Schedule,
    /// Set if the list is refreshed by the vendor's checksum. Lists that would make the same call share one probe.
    pub probe: Option<Arc<ChecksumProbe>>,
    pub slot: Arc<Slot>,
    pub record: Arc<Mutex<RefreshRecord>>,
    pub(super) balance: CallBalance,
}

/// What a kept list has cost and saved under one config.
#[derive(Default)]
pub struct CallBalance {
    /// The refreshes that made a call.
    pub refreshes: AtomicU64,
    pub spent: AtomicU64,
    /// The calls that its answers would have taken.
    pub saved: AtomicU64,
}

/// What one refresh leaves for the next and for the status page. It stays with the slot through a reload.
#[derive(Default)]
pub struct RefreshRecord {
    /// The items of the version with this number, taken apart.
    pub mirror: Option<(u64, Mirror)>,
    /// How often in a row the query for changes, or the call for the checksum, has been of no use.
    pub fallbacks: u32,
    pub(super) last_error: Option<LastError>,
    /// A write or purge could not be noted at this time, so only a later whole read will do.
    pub(super) unnoted: Option<Moment>,
    /// The store's era when the notes were last read.
    pub(super) notes_era: Option<u64>,
    /// The number of each of the last 60 minutes in which a refresh ended, with its calls. The latest is first.
    calls_by_minute: VecDeque<(u64, u32)>,
}

impl KeptList {
    /// `earlier` are the lists that stand before this one in the config. `None` if the path cannot be read.
    pub(super) fn new(
        config: &config::Keep,
        cache: &Cache,
        tables: &[Arc<config::Lists>],
        slots: &Arc<Slots>,
        earlier: &[Arc<KeptList>],
    ) -> Option<Arc<KeptList>> {
        let path = NormalizedPath::read(query::path_of(&config.path))
            .ok()?
            .into_owned();
        let base = &cache.origin().base;
        let target = format!("{base}{}", config.path);
        let key = format!("{}\nkept:{target}", cache.namespace());
        let schedule = schedule_for(config, &cache.config, &path);
        let table = &tables[schedule.rules.lists];
        let slot = slots.get(key.clone());
        let mut probe = None;
        if config.full_every.is_some()
            && let Some(checksum) = table.checksum_in_force()
        {
            let own = ChecksumProbe::new(checksum, base, &config.path);
            probe = Some(shared_probe(own, earlier));
        }
        Some(Arc::new(KeptList {
            config: config.clone(),
            upstream: cache.upstream().to_owned(),
            record: slot.record(),
            canonical: key::canonical(table, &target).into_owned(),
            balance: CallBalance::default(),
            key,
            target,
            path,
            schedule,
            probe,
            slot,
        }))
    }

    /// Whether `canonical` asks for exactly this list.
    pub fn has_target(&self, canonical: &str) -> bool {
        self.canonical == canonical
    }

    /// The path as the config has it. The query is left out, since it may hold a secret.
    pub fn path_for_log(&self) -> &str {
        query::path_of(&self.config.path)
    }

    /// What the list's refreshes ask for. Each has a context of its own in place of this one.
    pub(super) fn read(&self) -> Read {
        let mut call = Call::new(http::Method::GET, &*self.target, Purpose::Page);
        let json = HeaderValue::from_static("application/json");
        call.headers.insert(header::ACCEPT, json);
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

    /// Has the list read whole for a while, because a cheap refresh did not work.
    ///
    /// One refusal may be a slip. So the cheap refresh is tried again next time, and then after pauses that grow
    /// fourfold, up to `full_every`.
    pub fn fall_back(&self, cause: String, now: Moment) -> Method {
        let earlier = {
            let mut record = self.record.lock();
            let earlier = record.fallbacks;
            record.fallbacks = earlier.saturating_add(1);
            earlier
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

    /// Logs a warning, and shows it on the status page.
    pub fn report(&self, message: &str) {
        let upstream = &*self.upstream;
        tracing::warn!(upstream, list = self.path_for_log(), "{message}");
        self.record.lock().last_error = Some(LastError::now(message));
    }

    /// Counts and logs what a run has come to.
    pub fn note_result(
        &self,
        result: &Result<FillOutcome, Problem>,
        context: &RequestContext,
        meters: &Meters,
    ) {
        self.note_spent(context.cost().calls);
        if let Some(problem) = refresh_problem(result) {
            if problem.code != Code::BudgetExhausted {
                meters.refreshed("failed");
            }
            self.report(without_header_advice(&problem.detail));
        } else if let Ok(FillOutcome::New(..)) = result {
            meters.refreshed("ok");
        }
    }

    fn note_spent(&self, calls: u32) {
        self.balance.spent.fetch_add(calls.into(), Relaxed);
        if calls > 0 {
            self.balance.refreshes.fetch_add(1, Relaxed);
        }
        self.record.lock().count_calls(calls, clock::now());
    }

    pub fn note_saved(&self, calls: u64) {
        self.balance.saved.fetch_add(calls, Relaxed);
    }

    /// The calls that the list's refreshes take in an hour while nothing changes.
    pub(super) fn calls_needed_an_hour(&self) -> f64 {
        let refreshes = self.config.refreshes_an_hour();
        let Some(version) = self.slot.version() else {
            return refreshes;
        };
        let pages = version.entry.facts.calls as f64;
        match self.config.full_every {
            Some(full_every) if version.is_synced() => {
                refreshes + pages * 3600.0 / full_every.0.as_secs_f64()
            }
            _ => refreshes * pages,
        }
    }
}

impl RefreshRecord {
    fn count_calls(&mut self, calls: u32, now: Moment) {
        let minute = now.secs() / 60;
        match self.calls_by_minute.front_mut() {
            Some((latest, sum)) if *latest == minute => *sum += calls,
            _ => self.calls_by_minute.push_front((minute, calls)),
        }
        self.calls_by_minute.truncate(60);
    }

    pub(super) fn calls_last_hour(&self, now: Moment) -> u32 {
        let minutes = self.calls_by_minute.iter();
        let recent = minutes.filter(|(minute, _)| minute + 60 > now.secs() / 60);
        recent.map(|(_, calls)| calls).sum()
    }
}

fn schedule_for(
    config: &config::Keep,
    upstream: &config::Upstream,
    path: &NormalizedPath,
) -> Schedule {
    let mut rules = upstream.rules_for(path);
    rules.ttl = Some(config.every.0);
    rules.stale_while_revalidate = None;
    rules.stale_if_error.get_or_insert(DEFAULT_STALE_IF_ERROR);
    let limits = upstream.budget.limits.iter();
    let per_call = limits.map(|rate| rate.period / rate.limit.max(1)).max();
    Schedule {
        every: config.every.0,
        per_call: per_call.unwrap_or_default().div_f64(SHARE),
        rules,
    }
}

/// The probe of an `earlier` list that makes the same call as `own`, or else `own`.
fn shared_probe(own: ChecksumProbe, earlier: &[Arc<KeptList>]) -> Arc<ChecksumProbe> {
    let mut others = earlier.iter().filter_map(|list| list.probe.clone());
    let shared = others.find(|other| other.is_same_call(&own));
    shared.unwrap_or_else(|| Arc::new(own))
}

/// A failure may end in advice for a caller to send a header, which a kept list has no way to follow.
fn without_header_advice(detail: &str) -> &str {
    let Some((before, _)) = detail.split_once("Sluicegate-Flatten") else {
        return detail;
    };
    before.rfind(". ").map_or(detail, |end| &detail[..=end])
}

//! Drives a budget that replicas share.
//!
//! A round reads the shared ledger and Redis's time, applies this replica's events, decides, and
//! swaps the result in. Grants are handed out only once the swap has succeeded.

use super::redis::Redis;
use crate::budget::ledger::clock_steps::LEAST_STEP;
use crate::budget::ledger::{Event, Ledger};
use crate::budget::queue::scheduler::{Claim, Decisions, Round};
use crate::budget::{Budget, LedgerStore, Reserved, State, Waiter, expect};
use crate::clock::{self, Moment, SECOND};
use crate::config;
use crate::store::{self, Record, Store, StoreError, StoredClock};
use crate::telemetry::{FleetStatus, Replica};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use tokio::sync::watch;
use tokio::task::JoinHandle;

const HEARTBEAT: Duration = Duration::from_millis(500);
/// A replica that is silent this long is dead: its permits are written off.
const SILENCE: Duration = Duration::from_secs(5);
/// Its claim lapses sooner, so that it keeps nobody waiting.
const CLAIM_LIFE: Duration = Duration::from_millis(1200);
/// Nobody spends for this long after Redis has lost data, so that every replica can restore what it knows.
const RESTORING: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(10);
const MAX_OUTAGE_ENTRIES: usize = 1024;

static HOST: LazyLock<String> = LazyLock::new(|| {
    let name = std::env::var("HOSTNAME")
        .or_else(|_| std::fs::read_to_string("/etc/hostname"))
        .unwrap_or_default();
    format!("{}/{}", name.trim(), std::process::id())
});

#[derive(Default, Serialize, Deserialize)]
struct Shared {
    ledger: Ledger,
    members: BTreeMap<u64, Member>,
    closed_until: Moment,
}

#[derive(Clone, Serialize, Deserialize)]
struct Member {
    name: String,
    /// How many rounds it has committed. Fewer than it remembers means that Redis has lost data.
    rounds: u64,
    seen: Moment,
    claim: Option<Claim>,
    #[serde(default)]
    reserved: Reserved,
}

impl Shared {
    /// `step` is how far Redis's clock has jumped against ours since the last round. Whoever comes
    /// first after a step moves the ledger. To the others it then looks freshly written.
    fn follow_clock(&mut self, step: i64, now: Moment) {
        let Some(written) = self.members.values().map(|member| member.seen).max() else {
            return self.ledger.cap_times(now);
        };
        let age = now.offset_from(written);
        let is_large = |micros: i64| Duration::from_micros(micros.unsigned_abs()) >= LEAST_STEP;
        let step = if is_large(step) && (age - step).abs() < age.abs() {
            step
        } else {
            age.min(0)
        };
        if is_large(step) {
            self.ledger.follow_step(step);
            self.ledger.cap_times(now);
            self.closed_until = self.closed_until.shifted(step);
            for member in self.members.values_mut() {
                member.seen = member.seen.shifted(step);
                member.claim = None;
            }
        }
    }
}

/// Its locks are taken after the budget's, never before.
pub struct RedisLedger {
    key: String,
    redis: Arc<Redis>,
    /// Events that the shared ledger has yet to hear of.
    outbox: Mutex<Vec<(u64, Event)>>,
    /// What another budget had spent when this one took its place.
    inherited: Mutex<Option<Ledger>>,
    status: Mutex<FleetStatus>,
    /// Keys under which earlier releases counted calls of the same account.
    former_keys: Vec<String>,
    /// When the latest round that has ended began.
    round_began: watch::Sender<Moment>,
}

impl RedisLedger {
    pub fn new(key: String, former_keys: Vec<String>, redis: Arc<Redis>) -> RedisLedger {
        RedisLedger {
            key,
            redis,
            outbox: Mutex::default(),
            inherited: Mutex::default(),
            status: Mutex::default(),
            former_keys,
            round_began: watch::Sender::new(Moment(0)),
        }
    }

    pub fn status(&self) -> FleetStatus {
        self.status.lock().clone()
    }
}

#[async_trait::async_trait]
impl LedgerStore for RedisLedger {
    fn owner(&self) -> u64 {
        self.redis.replica
    }

    async fn start(self: Arc<Self>, budget: Arc<Budget>) -> JoinHandle<()> {
        let me = self.redis.replica;
        let outage_share = self.redis.settings.outage_share.map(|share| share.0);
        let driver = Driver {
            budget,
            store: self,
            me,
            outage_share,
            rounds: 0,
            era: 0,
            events: Vec::new(),
            outage: None,
        };
        tokio::spawn(driver.run())
    }

    fn record(&self, _: &mut State, ticket: u64, event: Event) -> bool {
        self.outbox.lock().push((ticket, event));
        true
    }

    async fn publish(&self, budget: &Budget) {
        let asked = clock::now();
        let mut rounds = self.round_began.subscribe();
        budget.wake();
        let _ = tokio::time::timeout(SILENCE, rounds.wait_for(|began| *began >= asked)).await;
    }

    fn inherited(&self, state: &State) {
        *self.inherited.lock() = Some(state.ledger.clone());
    }
}

/// The budget's own ledger is the shared one as it was last seen.
struct Driver {
    store: Arc<RedisLedger>,
    budget: Arc<Budget>,
    me: u64,
    outage_share: Option<f64>,
    rounds: u64,
    era: u64,
    events: Vec<(u64, Event)>,
    outage: Option<Outage>,
}

/// Going on alone, within a fixed share.
struct Outage {
    ledger: Ledger,
    terms: config::Budget,
    /// Calls made meanwhile, by the second that ends after them.
    made: BTreeMap<Moment, u32>,
}

impl Driver {
    async fn run(mut self) {
        loop {
            let closing = self.budget.lock().closing;
            let began = clock::now();
            let wake = match self.transact(closing).await {
                Ok(wake) => wake,
                Err(error) => self.without_redis(error),
            };
            self.store.round_began.send_replace(began);
            if closing {
                self.budget.lock().scheduler.drain();
                return;
            }
            self.budget
                .rest_until(wake.min(clock::now() + HEARTBEAT))
                .await;
        }
    }

    async fn transact(&mut self, leaving: bool) -> Result<Moment, StoreError> {
        let budget = self.budget.clone();
        let redis = self.store.redis.clone();
        let key = self.store.key.clone();
        for conflicts in 0..store::MAX_CONFLICTS {
            let record = redis.read(&key).await?;
            let mut shared = match (&record.value, record.decode()) {
                (None, _) => Shared {
                    closed_until: record.now + RESTORING,
                    ..Shared::default()
                },
                (Some(_), Some(shared)) => shared,
                (Some(_), None) => {
                    return Err(StoreError(format!("`{key}` in Redis is not a ledger")));
                }
            };
            self.catch_up(&mut shared, &record).await?;
            let inherits = self.store.inherited.lock().is_some();
            let (mut decisions, changed) =
                self.decide(&mut shared, &record, &mut budget.lock(), leaving);
            let keep = shared.ledger.longest_period() + SECOND * 86_400;
            let swapped = if changed {
                redis
                    .swap(&key, &record, &store::encode(&shared), keep)
                    .await
            } else {
                Ok(true)
            };
            if swapped.as_ref().is_ok_and(|swapped| *swapped) {
                self.store.inherited.lock().take_if(|_| inherits);
                self.committed(shared, &record);
                let wake = if decisions.busy {
                    decisions.wake.min(clock::now() + POLL)
                } else {
                    decisions.wake
                };
                budget.announce(decisions);
                return Ok(wake);
            }
            for (ask, waiter, ticket) in decisions.granted.drain(..).rev() {
                budget.lock().scheduler.queue.put_back(ask, waiter);
                // A swap that failed without an answer may have been carried out.
                if swapped.is_err() {
                    self.events.push((ticket, Event::Ended));
                }
            }
            budget.announce(decisions);
            swapped?;
            store::stand_back(conflicts).await;
        }
        Err(store::contended())
    }

    /// Follows a step of Redis's clock, and in the first round takes in what earlier releases counted apart.
    async fn catch_up(&self, shared: &mut Shared, record: &Record) -> Result<(), StoreError> {
        if self.rounds > 0 {
            let state = &mut *self.budget.lock();
            let step = record.clock.least - state.offset;
            shared.follow_clock(step, record.now);
            if Duration::from_micros(step.unsigned_abs()) >= LEAST_STEP {
                state.ledger.follow_step(step);
            }
            return Ok(());
        }
        shared.follow_clock(0, record.now);
        let terms = self.budget.lock().terms.clone();
        shared.ledger.conform(&terms, record.now);
        for key in &self.store.former_keys {
            if let Some(former) = self.store.redis.read(key).await?.decode::<Shared>() {
                shared.ledger.absorb(key, former.ledger, &terms, record.now);
            }
        }
        Ok(())
    }

    /// Also says whether `shared` has to be written back.
    fn decide(
        &mut self,
        shared: &mut Shared,
        record: &Record,
        state: &mut State,
        leaving: bool,
    ) -> (Decisions<Waiter>, bool) {
        let terms = &*state.terms;
        let now = record.now;
        self.events.append(&mut self.store.outbox.lock());
        let inherited = self.store.inherited.lock().clone();
        shared.ledger.conform(terms, now);
        let mine = shared.members.remove(&self.me);
        let lost = self.rounds > 0
            && (record.era != self.era
                || mine.as_ref().is_none_or(|mine| mine.rounds < self.rounds));
        if lost {
            shared
                .ledger
                .restore(state.ledger.clone(), self.me, terms, now);
        }
        if let Some(spent) = &inherited {
            shared.ledger.cover(spent.clone(), terms, now);
        }
        if lost || self.outage.is_some() {
            shared.closed_until = now + RESTORING;
        }
        for (at, count) in self.outage.iter().flat_map(|outage| &outage.made) {
            shared.ledger.assume_spent(*count, terms, *at);
        }
        for (ticket, event) in &self.events {
            shared
                .ledger
                .apply(terms, *ticket, &shifted(event, record.clock));
        }
        shared
            .members
            .retain(|_, member| now < member.seen + SILENCE);
        let is_gone = |owner| {
            if owner == self.me {
                leaving
            } else {
                !shared.members.contains_key(&owner)
            }
        };
        shared.ledger.write_off(is_gone, terms, now);

        let live = shared
            .members
            .values()
            .filter(|member| now < member.seen + CLAIM_LIFE);
        let rivals: Vec<Claim> = live.filter_map(|member| member.claim).collect();
        let reserved = state.scheduler.reservations.own();
        state.scheduler.reservations.elsewhere = shared
            .members
            .values()
            .fold(Reserved::default(), |sum, member| sum.plus(member.reserved));
        let open = now >= shared.closed_until && !leaving;
        let claim = mine.as_ref().and_then(|mine| mine.claim);
        let credit = if open { u32::MAX } else { 0 };
        let round = Round {
            terms,
            now: record.clock.to_local(now),
            ledger_now: now,
            credit,
            claim,
            rivals: &rivals,
        };
        let mut decisions = state.scheduler.round(&mut shared.ledger, &round, expect);
        if !open {
            decisions.wake = decisions
                .wake
                .min(record.clock.to_local(shared.closed_until) + POLL);
        }

        let claim = state.scheduler.claim(&shared.ledger, &round, &decisions);
        let settled = mine.as_ref().is_some_and(|mine| {
            (mine.claim, mine.reserved) == (claim, reserved) && now < mine.seen + HEARTBEAT - POLL
        });
        let is_recovering = lost || inherited.is_some() || self.outage.is_some();
        let has_news = !self.events.is_empty() || !decisions.granted.is_empty();
        let changed = !settled || leaving || is_recovering || has_news;
        let next = Member {
            name: HOST.clone(),
            rounds: self.rounds + 1,
            seen: now,
            claim,
            reserved,
        };
        let member = if changed { Some(next) } else { mine };
        if !leaving && let Some(member) = member {
            shared.members.insert(self.me, member);
        }
        (decisions, changed)
    }

    fn committed(&mut self, shared: Shared, record: &Record) {
        self.rounds = shared.members.get(&self.me).map_or(0, |mine| mine.rounds);
        self.era = record.era;
        self.outage = None;
        self.events.clear();
        let state = &mut *self.budget.lock();
        let members = shared.members.iter().map(|(id, member)| Replica {
            name: member.name.clone(),
            this: *id == self.me,
            open: shared.ledger.open_calls_of(*id),
            waiting: member.claim.map_or(0, |claim| claim.count),
        });
        *self.store.status.lock() = FleetStatus {
            store_error: None,
            replicas: members.collect(),
        };
        state.ledger = shared.ledger;
        state.offset = record.clock.least;
    }

    fn without_redis(&mut self, error: StoreError) -> Moment {
        if self
            .store
            .status
            .lock()
            .store_error
            .replace(error.0.clone())
            .is_none()
        {
            tracing::warn!(budget = self.store.key, %error, "cannot reach the shared budget");
        }
        let Some(share) = self.outage_share else {
            self.budget.refuse_all(&error.into());
            return clock::now() + HEARTBEAT / 2;
        };
        let decisions = {
            let state = &mut *self.budget.lock();
            let now = clock::now();
            let offset = state.offset;
            let ledger_now = now.shifted(offset);
            state.scheduler.reservations.elsewhere = Reserved::default();
            let outage = self.outage.get_or_insert_with(|| {
                let (ledger, terms) = state.ledger.share(share, &state.terms, ledger_now);
                Outage {
                    ledger,
                    terms,
                    made: BTreeMap::new(),
                }
            });
            for (ticket, event) in self.store.outbox.lock().drain(..) {
                if state.ledger.is_open(ticket) {
                    self.events.push((ticket, event));
                } else {
                    outage.ledger.apply(
                        &outage.terms,
                        ticket,
                        &shifted(&event, StoredClock::ahead_by(offset)),
                    );
                }
            }
            let round = Round {
                terms: &outage.terms,
                now,
                ledger_now,
                credit: u32::MAX,
                claim: None,
                rivals: &[],
            };
            let decisions = state.scheduler.round(&mut outage.ledger, &round, expect);
            outage.note(decisions.granted.len() as u32, ledger_now);
            decisions
        };
        let wake = decisions.wake;
        self.budget.announce(decisions);
        wake
    }
}

impl Outage {
    fn note(&mut self, calls: u32, now: Moment) {
        if calls > 0 {
            *self
                .made
                .entry(Moment::from_secs(now.secs() + 1))
                .or_default() += calls;
        }
        if self.made.len() > MAX_OUTAGE_ENTRIES
            && let Some((_, oldest)) = self.made.pop_first()
            && let Some(mut next) = self.made.first_entry()
        {
            *next.get_mut() += oldest;
        }
    }
}

/// Moves an event's times to another clock, widening it by the doubt about that clock.
fn shifted(event: &Event, StoredClock { least, most }: StoredClock) -> Event {
    match event {
        Event::Written { began, ended } => Event::Written {
            began: began.shifted(least),
            ended: ended.shifted(most),
        },
        Event::Answered { at, signals } => Event::Answered {
            at: at.shifted(most),
            signals: signals.clone(),
        },
        Event::Ended => Event::Ended,
        Event::Resumed => Event::Resumed,
    }
}

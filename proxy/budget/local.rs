//! Drives a budget on one node.
//!
//! The saved ledger carries a credit: a number of further calls that may have been made. Calls are
//! granted only within it, so a crash never undercounts, and no call waits for a disk of its own.

use super::ledger::clock_steps::ClockReading;
use super::ledger::{Event, Ledger};
use super::queue::scheduler::Round;
use super::{Budget, LedgerStore, State, expect};
use crate::clock::{self, Moment, SECOND};
use crate::config;
use crate::store::{self, Disk, Store, StoreError};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;
use tokio::task::JoinHandle;

/// Unused credit is given back after this long, so that a crash at rest overcounts nothing.
const IDLE: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub(super) struct Saved {
    pub ledger: Ledger,
    pub credit: u32,
    #[serde(default)]
    pub clock: Option<ClockReading>,
}

impl Saved {
    pub fn of(ledger: &Ledger, with_credit: bool) -> Saved {
        // A call that is granted but unwritten is counted after a crash too, so it comes out of the credit.
        let credit = if with_credit {
            ledger.trust().saturating_sub(ledger.unwritten)
        } else {
            0
        };
        Saved {
            ledger: ledger.clone(),
            credit,
            clock: None,
        }
    }

    pub fn recover(mut self, terms: &config::Budget, now: Moment) -> Ledger {
        if let Some(then) = &self.clock {
            self.ledger
                .follow_step(ClockReading::take(now).step_since(then));
        }
        self.ledger.cap_times(now);
        self.ledger.conform(terms, now);
        self.ledger.write_off(|_| true, terms, now);
        self.ledger.assume_spent(self.credit, terms, now);
        self.ledger
    }
}

pub struct LocalLedger {
    key: String,
    /// Keys under which earlier releases counted calls of the same account.
    former_keys: Vec<String>,
    disk: Arc<Disk>,
}

impl LocalLedger {
    pub fn new(key: String, former_keys: Vec<String>, disk: Arc<Disk>) -> LocalLedger {
        LocalLedger {
            key,
            former_keys,
            disk,
        }
    }
}

#[async_trait::async_trait]
impl LedgerStore for LocalLedger {
    fn owner(&self) -> u64 {
        0
    }

    async fn start(self: Arc<Self>, budget: Arc<Budget>) -> JoinHandle<()> {
        let mut driver = Driver {
            budget,
            file: self,
            loaded: false,
            active: (0, clock::now()),
            failing_until: None,
        };
        if let Err(error) = driver.read().await {
            tracing::error!(%error, "cannot load the spent budget");
        }
        tokio::spawn(driver.run())
    }

    fn record(&self, state: &mut State, ticket: u64, event: Event) -> bool {
        state.must_save |= match &event {
            Event::Answered { signals, .. } => signals.refusal.is_some() || signals.pause.is_some(),
            Event::Resumed => true,
            Event::Written { .. } | Event::Ended => false,
        };
        state.ledger.apply(&state.terms, ticket, &event);
        state.must_save || state.scheduler.len() > 0
    }
}

struct Driver {
    file: Arc<LocalLedger>,
    budget: Arc<Budget>,
    loaded: bool,
    /// The credit when it last changed, and when that was.
    active: (u32, Moment),
    failing_until: Option<(Moment, StoreError)>,
}

impl Driver {
    async fn read(&mut self) -> Result<(), StoreError> {
        let record = self.file.disk.read(&self.file.key).await?;
        let mut former = Vec::new();
        for key in &self.file.former_keys {
            former.extend(
                self.file
                    .disk
                    .read(key)
                    .await?
                    .decode::<Saved>()
                    .map(|saved| (key, saved)),
            );
        }
        let state = &mut *self.budget.state.lock();
        match record.decode::<Saved>() {
            Some(saved) => state.ledger = saved.recover(&state.terms, clock::now()),
            None if record.damaged || record.value.is_some() => {
                tracing::error!(
                    file = format!("{}.state", self.file.key),
                    "a file in the state folder is damaged, so its budget counts as spent until the window has passed \
                     or the vendor reports otherwise; to start afresh instead, stop the gateway and delete the file"
                );
                state.ledger.assume_the_worst(&state.terms, clock::now());
                state.must_save = true;
            }
            None => {}
        }
        for (key, saved) in former {
            let now = clock::now();
            state
                .ledger
                .absorb(key, saved.recover(&state.terms, now), &state.terms, now);
        }
        self.loaded = true;
        Ok(())
    }

    pub async fn run(mut self) {
        loop {
            let wake = self.round();
            let (closing, save) = self.plan();
            match save {
                Some(with_credit) => self.save(with_credit).await,
                None => self.budget.rest_until(wake.min(clock::now() + IDLE)).await,
            }
            if closing {
                self.budget.state.lock().scheduler.drain();
                return;
            }
        }
    }

    fn round(&self) -> Moment {
        let decisions = {
            let state = &mut *self.budget.state.lock();
            if state.terms.limits.is_empty() {
                state.credit = u32::MAX;
            }
            let now = clock::now();
            let round = Round {
                terms: &state.terms,
                now,
                ledger_now: now,
                credit: state.credit,
                claim: None,
                rivals: &[],
            };
            let decisions = state.scheduler.round(&mut state.ledger, &round, expect);
            state.credit -= decisions.granted.len() as u32;
            decisions
        };
        let wake = decisions.wake;
        self.budget.announce(decisions);
        wake
    }

    /// Whether to stop, and whether to save now, with or without new credit.
    fn plan(&mut self) -> (bool, Option<bool>) {
        let state = &mut *self.budget.state.lock();
        let now = clock::now();
        if self.active.0 != state.credit {
            self.active = (state.credit, now);
        }
        if state.closing {
            return (true, Some(false));
        }
        if state.terms.limits.is_empty() {
            state.must_save = false;
            return (false, None);
        }
        let trust = state.ledger.trust();
        let running_low = match state.credit {
            0 => state.scheduler.len() > 0,
            credit => credit <= trust / 2 && self.failing_until.is_none(),
        };
        if running_low && trust.saturating_sub(state.ledger.unwritten) > state.credit + trust / 4 {
            return (false, Some(true));
        }
        let idle = state.credit > 0 && now >= self.active.1 + IDLE;
        (false, (state.must_save || idle).then_some(false))
    }

    async fn save(&mut self, with_credit: bool) {
        let resting = self
            .failing_until
            .as_ref()
            .filter(|(until, _)| with_credit && clock::now() < *until);
        let error = match resting {
            Some((_, error)) => error.clone(),
            None => match self.write(with_credit).await {
                Ok(()) => return self.failing_until = None,
                Err(error) => {
                    if self
                        .failing_until
                        .replace((clock::now() + SECOND, error.clone()))
                        .is_none()
                    {
                        tracing::error!(%error, "cannot save the spent budget, so vendor calls will be refused");
                    }
                    error
                }
            },
        };
        if self.budget.state.lock().credit == 0 {
            self.budget.refuse_all(&error.into());
        }
    }

    async fn write(&mut self, with_credit: bool) -> Result<(), StoreError> {
        self.budget.state.lock().must_save = false;
        if !self.loaded {
            self.read().await?;
        }
        let reading = ClockReading::take(clock::now());
        let LocalLedger {
            key, disk: store, ..
        } = &*self.file;
        let state = &self.budget.state;
        let (saved, credit_before) = {
            let state = &mut *state.lock();
            let saved = Saved {
                clock: Some(reading),
                ..Saved::of(&state.ledger, with_credit)
            };
            state.credit = state.credit.min(saved.credit);
            (saved, state.credit)
        };
        let seen = store.read(key).await?;
        if !store
            .swap(key, &seen, &store::encode(&saved), Duration::MAX)
            .await?
        {
            return Err(StoreError(
                "something else is writing in the state folder".into(),
            ));
        }
        // Calls went on during the write, on the old credit. They come out of the new one.
        let state = &mut *state.lock();
        if !state.must_save {
            state.credit = saved
                .credit
                .saturating_sub(credit_before.saturating_sub(state.credit));
        }
        Ok(())
    }
}

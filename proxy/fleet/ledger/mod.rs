//! Drives a budget that replicas share.
//!
//! A round reads the shared ledgers and Redis's time, applies this replica's events, decides, and
//! swaps the result in. Grants are handed out only once every swap has succeeded.
//!
//! An account's ledger and each of its routes' are values of their own, as they are for earlier
//! releases, which may be spending from them too. The routes' are swapped first. If the account's swap
//! is then lost to another replica, the round's calls go back into the queue, and the next attempt
//! takes their tickets out of the routes' ledgers before it decides anything.

mod driver;
mod membership;
mod outage;
mod shared;
#[cfg(test)]
mod tests;

use super::redis::Redis;
use crate::budget::ledger::Event;
use crate::budget::{Budget, BudgetState, LedgerStore};
use crate::clock::{self, Moment};
use crate::telemetry::FleetStatus;
use driver::RedisDriver;
use parking_lot::Mutex;
use shared::SILENCE;
use std::sync::Arc;
use tokio::sync::watch;
use tokio::task::JoinHandle;

/// Its locks are taken after the budget's, never before.
pub struct RedisLedger {
    redis: Arc<Redis>,
    /// Events that the driver has yet to take.
    outbox: Mutex<Vec<(u64, Event)>>,
    status: Mutex<FleetStatus>,
    /// When the latest round that has ended began.
    round_began: watch::Sender<Moment>,
}

impl RedisLedger {
    pub fn new(redis: Arc<Redis>) -> RedisLedger {
        RedisLedger {
            redis,
            outbox: Mutex::default(),
            status: Mutex::default(),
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

    fn start(self: Arc<Self>, budget: Arc<Budget>) -> JoinHandle<()> {
        tokio::spawn(RedisDriver::new(self, budget).run())
    }

    fn record(&self, _: &mut BudgetState, ticket: u64, event: Event) -> bool {
        self.outbox.lock().push((ticket, event));
        true
    }

    async fn publish(&self, budget: &Budget) {
        let asked = clock::now();
        let mut rounds = self.round_began.subscribe();
        budget.wake();
        let _ = tokio::time::timeout(SILENCE, rounds.wait_for(|began| *began >= asked)).await;
    }
}

//! Drives a budget that replicas share.
//!
//! A round reads the shared ledgers and Redis's time, applies this replica's events, decides, and swaps the
//! result in. Grants are handed out only once every swap has succeeded. Calls that queue together share one
//! round.
//!
//! An account's ledger and each of its routes' ledgers are separate values, as they are for earlier releases,
//! which may be spending from them too. The routes' ledgers are swapped first. If another replica then wins
//! the account's swap, the round's calls go back into the queue, and the next attempt takes their tickets out
//! of the routes' ledgers before it decides anything.
//!
//! Each replica is a *member* of a shared ledger. Its entry there holds a heartbeat, its reserved calls and
//! what it is waiting for.
//!
//! | Fault | What happens |
//! |---|---|
//! | A member falls silent | Its granted calls count as spent |
//! | Redis has lost data | Nobody spends while each replica restores the ledger that it last saw |
//! | Redis's clock steps | The first replica to notice moves the ledger's times |
//! | Redis is unreachable | Calls are refused, or go on within `store.outage_share` and are added later |
//!
//! | File | Job |
//! |---|---|
//! | `driver` | The task that holds the rounds |
//! | `shared` | The value in Redis |
//! | `draft` | That value between its read and its swap |
//! | `membership` | What this replica has yet to tell one ledger |
//! | `outage` | Going on without Redis |
//! | `compat` | Ledgers of earlier releases |

mod compat;
mod draft;
mod driver;
mod membership;
mod outage;
mod shared;
#[cfg(test)]
mod tests;

use super::redis::Redis;
use crate::budget::ledger::TicketEvent;
use crate::budget::{Budget, BudgetState, LedgerStore};
use crate::clock::{self, Moment};
use crate::telemetry::FleetStatus;
use driver::RedisDriver;
use parking_lot::Mutex;
use shared::SILENCE;
use std::sync::Arc;
use tokio::sync::watch;
use tokio::task::JoinHandle;

/// The budget's lock is always taken before any of the locks here.
pub struct RedisLedger {
    redis: Arc<Redis>,
    /// Events that the driver has yet to take.
    outbox: Mutex<Vec<(u64, TicketEvent)>>,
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

    fn record(&self, _: &mut BudgetState, ticket: u64, event: TicketEvent) -> bool {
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

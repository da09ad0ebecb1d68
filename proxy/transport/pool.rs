//! The idle connections to one origin.

use super::connection::PooledSocket;
use crate::clock::{self, Moment, SECOND};
use parking_lot::Mutex;
use std::time::Duration;

const MAX_IDLE_CONNECTIONS: usize = 256;
const MAX_IDLE: Duration = Duration::from_secs(50);
/// A write that meets a connection which the vendor is just closing cannot be sent again, so
/// writes use only connections that were in use a moment ago.
const MAX_IDLE_FOR_WRITES: Duration = SECOND;
/// Connections are retired at this age, so that the name is resolved again.
const MAX_AGE: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Pool {
    /// The most recently used is last.
    idle: Mutex<Vec<Idle>>,
}

struct Idle {
    pooled: Box<PooledSocket>,
    since: Moment,
}

impl Pool {
    pub fn take(&self, for_write: bool) -> Option<Box<PooledSocket>> {
        let max_idle = if for_write {
            MAX_IDLE_FOR_WRITES
        } else {
            MAX_IDLE
        };
        let now = clock::now();
        std::iter::from_fn(|| self.idle.lock().pop_if(|idle| now < idle.since + max_idle))
            .find_map(|mut idle| idle.pooled.is_quiet().then_some(idle.pooled))
    }

    pub fn keep(&self, pooled: Box<PooledSocket>) {
        let since = clock::now();
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE_CONNECTIONS && since < pooled.opened + MAX_AGE {
            idle.push(Idle { pooled, since });
        }
    }

    pub fn tidy(&self) {
        let now = clock::now();
        self.idle
            .lock()
            .retain_mut(|idle| now < idle.since + MAX_IDLE && idle.pooled.is_quiet());
    }
}
